"""The nulls on real and simulated satellite noise, with the default bank. α = 0.05.

    XRSST_TEST_DATA=FOLDER python benchmarks/satellite_noise.py [bedrock] [simulated] [mosaic]

`bedrock` needs FOLDER/kaskawulsh: the Sentinel-2 pairs and bedrock outline of GLAFT,
doi:10.5281/zenodo.7527956. Zero is the true velocity there.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from measure import in_new_process, rate, row, seconds

import xrsst
from xrsst import eprocess
from xrsst.noise import Correlated, Symmetric

warnings.filterwarnings("ignore", "Consolidated metadata")
warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
RUNS = 1000


def load_bedrock(folder: Path) -> tuple[xr.Dataset, xr.DataArray]:
    """The residuals of the model "zero", and the pattern to add: σ·cos(2πx)cos(πy)."""
    observed = xrsst.open_velocity(str(folder / "*.tif"), units="m/day")
    data = xrsst.residuals(observed, 0, mask=folder / "bedrock_V2.shp")[
        ["residual", "sigma"]
    ].compute()
    x, y = (data.x - 602e3) / 38e3, (data.y - 6723e3) / 30e3
    return data, data.sigma * np.cos(2 * np.pi * x) * np.cos(np.pi * y)


def one_by_one(data: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    return data.drop_vars([n for n in data.coords if "time" in data[n].dims]).rename(time="map")


def bedrock() -> None:
    if "XRSST_TEST_DATA" not in os.environ:
        return row("Bedrock", "skipped: XRSST_TEST_DATA is not set")
    data, pattern = load_bedrock(Path(os.environ["XRSST_TEST_DATA"]) / "kaskawulsh")

    def plus(amplitude: float) -> xr.Dataset:
        return data.assign(residual=data.residual + amplitude * pattern)

    for name, bank in (("paper's", xrsst.banks.fourier_polynomial()), ("default", None)):
        alarms = eprocess(one_by_one(data), bank).rejected
        row(
            f"Bedrock maps, Gaussian, {name} bank: false alarms",
            f"{int(alarms.sum())} of {alarms.size}",
        )
    scenes, counts = np.arange(data.sizes["time"]), dict.fromkeys((0, 1, 1.5, 2), 0)
    for scene in scenes:
        # Its neighbours share an image with it, so they are left out of the fit too.
        fitted = Correlated.fit(data.isel(time=abs(scenes - scene) > 1))
        for amplitude in counts:
            counts[amplitude] += int(
                eprocess(plus(amplitude).isel(time=scene), noise=fitted).rejected.sum()
            )
    goals = {0: ("≤ 2", counts[0] <= 2), 1.5: ("≥ 26", counts[1.5] >= 26)}
    for amplitude, count in counts.items():
        case = (
            f"pattern at {amplitude}σ: detected"
            if amplitude
            else "fitted on other scenes: false alarms"
        )
        row(f"Bedrock maps, Correlated, {case}", f"{count} of 32", *goals.get(amplitude, ()))

    signs = np.random.default_rng(1).choice([-1, 1], (RUNS, len(scenes)))
    alarms = np.array(
        [
            eprocess(
                data.assign(residual=data.residual * xr.DataArray(s, dims="time")),
                noise=Symmetric(),
            ).rejected
            for s in signs
        ]
    )
    for component, hits in zip(data.component.values, alarms.T, strict=True):
        row(
            f"Bedrock stack, random signs, Symmetric, {component}",
            rate(hits),
            "≤ 0.05",
            hits.mean() <= 0.05,
        )
    for amplitude in (0, 0.5):
        result = eprocess(plus(amplitude), noise=Symmetric())
        figure = f"{int(result.rejected.sum())} of 2; p = {result.p_value.values.round(4).tolist()}"
        goal = ("both", result.rejected.all()) if amplitude else ()
        row(f"Bedrock stack, own signs, Symmetric, pattern at {amplitude}σ", figure, *goal)
    flagged = int(xrsst.check_noise(one_by_one(data)).flagged.sum())
    row("check_noise on the bedrock maps: flagged", f"{flagged} of 32", "≥ 30", flagged >= 30)
    white = one_by_one(data.residual).copy()
    hits = []
    for seed in range(10):
        z = np.random.default_rng(seed).standard_normal(white.shape)
        made = (one_by_one(data.sigma) * white.copy(data=z) + 1.5 * one_by_one(pattern)).where(
            white.notnull()
        )
        hits.append(xrsst.check_noise(made, sigma=one_by_one(data.sigma)).flagged)
    hits = np.array(hits)
    row(
        "check_noise, bedrock's gaps and σ, white noise, pattern at 1.5σ",
        rate(hits),
        "≤ 0.05",
        hits.mean() <= 0.05,
    )


def fields(rng: np.random.Generator, shape: tuple[int, int], side: int = 48) -> xr.Dataset:
    """Ranges of 2 and 30 pixels, with Student-t tails of 4 degrees of freedom, and 20% gaps."""
    lags = np.minimum(np.arange(4 * side), 4 * side - np.arange(4 * side))
    distance = np.hypot(lags[:, None], lags)
    power = np.fft.rfft2(0.7 * np.exp(-distance / 2) + 0.3 * np.exp(-distance / 30)).real.clip(0)
    values = np.empty((np.prod(shape), side, side))
    for start in range(0, len(values), 200):
        white = rng.standard_normal((len(values[start : start + 200]), 4 * side, 4 * side))
        values[start : start + 200] = np.fft.irfft2(np.fft.rfft2(white) * power**0.5)[
            :, :side, :side
        ]
    values /= np.sqrt(rng.chisquare(4, values.shape) / 2)
    values[:, np.random.default_rng(0).uniform(size=(side, side)) < 0.2] = np.nan
    dims, axis = ("mc_run", "time", "y", "x"), np.arange(float(side))
    return xr.Dataset(
        {"residual": (dims, values.reshape(*shape, side, side)), "sigma": 1.0},
        {"y": axis, "x": axis},
    )


def simulated() -> None:
    rng = np.random.default_rng(2)
    stacks = fields(rng, (RUNS, 16))
    for name, data in (("maps", stacks.isel(time=0)), ("16-scene stacks", stacks)):
        row(f"Simulated {name}, Gaussian: false alarms", rate(eprocess(data).rejected))
        for scenes in (16, 4, 1):
            hits, warned = np.zeros((2, RUNS), bool)
            # A new fit for every 20 runs, so that the fit's own error counts.
            for runs in np.split(np.arange(RUNS), RUNS // 20):
                fitted = Correlated.fit(fields(rng, (1, scenes)))
                with warnings.catch_warnings(record=True, action="always") as raised:
                    hits[runs] = eprocess(data.isel(mc_run=runs), noise=fitted).rejected
                warned[runs] = bool(raised)
            figure = f"{rate(hits)}; {(hits & ~warned).mean():.3f} without a warning"
            goal = ("≤ 0.05", hits.mean() <= 0.05) if not warned.any() else ()
            row(f"Simulated {name}, Correlated fitted on {scenes} other", figure, *goal)
    hits = eprocess(stacks, noise=Symmetric()).rejected
    row("Simulated 16-scene stacks, Symmetric", rate(hits), "≤ 0.05", hits.mean() <= 0.05)

    maps = stacks.isel(time=0)
    error = 2 * np.cos(2 * np.pi * maps.x / 47) * np.cos(np.pi * maps.y / 47)
    white = 0 * maps.residual + rng.standard_normal(maps.residual.shape) + error
    hits = xrsst.check_noise(white, sigma=1).flagged
    row(
        "check_noise, white noise and a smooth 2σ error: flagged",
        rate(hits),
        "≤ 0.05",
        hits.mean() <= 0.05,
    )


def _mosaic_seconds(store: Path, correlated: bool) -> float:
    null = (
        Correlated(lambda d: 0.7 * np.exp(-d / 2) + 0.3 * np.exp(-d / 3000)) if correlated else None
    )
    return seconds(lambda: eprocess(xr.open_zarr(store), noise=null).compute(), 2)


def mosaic() -> None:
    rng, shape, axis = da.random.default_rng(3), (10_000, 10_000), np.arange(10_000.0)
    values = rng.standard_normal(shape, dtype="float32", chunks=2000)
    values = da.where(rng.random(shape, chunks=2000) < 0.3, np.float32("nan"), values)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "mosaic.zarr"
        xr.Dataset(
            {"residual": (("y", "x"), values), "sigma": 1.0}, {"y": axis, "x": axis}
        ).to_zarr(store)
        (plain, _), (time, memory) = (
            in_new_process(_mosaic_seconds, store, c) for c in (False, True)
        )
    figure = f"{time / plain:.1f}× Gaussian ({time:.1f} s), {memory:.2f} GB"
    row(
        "10,000 × 10,000 mosaic with gaps, Correlated",
        figure,
        "≤ 10×, 3 GB",
        time <= 10 * plain and memory < 3,
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bedrock, simulated, mosaic)}
    for name in sys.argv[1:] or parts:
        parts[name]()
