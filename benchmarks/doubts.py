"""How often sound noise is doubted, and how often faulty noise gives a confident false alarm.

python benchmarks/doubts.py [sound] [faulty] [bedrock]

The last part reads the real files of XRSST_TEST_DATA.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from measure import rate, row
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import xrsst
from xrsst.noise import AnyCorrelation, Gaussian, Symmetric, UnknownScale

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
RUNS = int(os.environ.get("RUNS", 1000))
RANDOM = np.random.default_rng(0)
SMALL = xrsst.banks.smooth(frequencies=4)


def dates(count: int) -> np.ndarray:
    return np.datetime64("2020-01-01", "ns") + np.arange(count) * np.timedelta64(12, "D")


def noise(coords: dict, dims: tuple[str, ...], shape: tuple[int, ...], runs: int) -> xr.DataArray:
    return xr.DataArray(RANDOM.standard_normal((runs, *shape)), coords, ("mc_run", *dims))


def points(count: int, axes: str = "x", runs: int = RUNS) -> xr.DataArray:
    return noise({a: ("obs", RANDOM.uniform(size=count)) for a in axes}, ("obs",), (count,), runs)


def stack(scenes: int, side: int, runs: int = RUNS) -> xr.DataArray:
    axis = np.linspace(0, 1, side)
    coords = {"time": dates(scenes), "y": axis, "x": axis}
    return noise(coords, ("time", "y", "x"), (scenes, side, side), runs)


def stations(count: int, visits: int, runs: int = RUNS) -> xr.DataArray:
    places = {a: ("obs", np.tile(RANDOM.uniform(size=count), visits)) for a in "xy"}
    coords = {**places, "time": ("obs", dates(visits).repeat(count))}
    return noise(coords, ("obs",), (count * visits,), runs)


def clouded(data: xr.DataArray) -> xr.DataArray:
    clouds = gaussian_filter(RANDOM.standard_normal(data.shape), (0, 0, 5, 5))
    return data.where(clouds < 0.5 * clouds.std())


def lagged(data: xr.DataArray, dim: str, rho: float) -> xr.DataArray:
    values = lfilter([np.sqrt(1 - rho**2)], [1, -rho], data, axis=data.get_axis_num(dim))
    return data.copy(data=values)


def sound() -> None:
    layouts = {
        "30 points on a line": points(30),
        "500 points on a line": points(500),
        "300 points in the plane": points(300, "xy"),
        "30 stations, 20 dates": stations(30, 20),
        "one map of 48 × 48": stack(1, 48),
        "12 maps of 24 × 24": stack(12, 24),
        "12 maps of 32 × 32, with clouds": clouded(stack(12, 32)),
        "40 maps of 8 × 8": stack(40, 8),
    }
    for name, data in layouts.items():
        error = np.cos(2 * np.pi * data.x) * (np.cos(np.pi * data.y) if "y" in data.coords else 1)
        doubted = [
            ~xrsst.eprocess(data + size * error, SMALL, sigma=1).reliable.values
            for size in (0, 1, 5)
        ]
        shares = ", ".join(f"{flags.mean():.3f}" for flags in doubted)
        met = max(flags.mean() for flags in doubted) <= 0.05
        row(f"Doubted at errors of 0, 1 and 5σ: {name}", shares, "≤ 0.05", met)
    for null in (UnknownScale(), AnyCorrelation(), Symmetric()):
        data = layouts["12 maps of 32 × 32, with clouds"]
        data = data + np.cos(2 * np.pi * data.x) * np.cos(np.pi * data.y)
        doubted = ~xrsst.eprocess(data, SMALL, sigma=1, noise=null).reliable.values
        row(f"Doubted with clouds and 1σ: {null}", rate(doubted), "≤ 0.05", doubted.mean() <= 0.05)


def faults(runs: int) -> Iterator[tuple[str, xr.DataArray, object]]:
    null, maps = Gaussian(), stack(12, 24, runs)
    yield "σ too small by 1.3, 500 points", 1.3 * points(500, runs=runs), null
    yield (
        "a traverse with correlation 0.5",
        lagged(points(400, runs=runs).sortby("x"), "obs", 0.5),
        null,
    )
    wild = points(500, runs=runs)
    wild[:, 7] = 100
    yield "one outlier of 100σ in 500 points", wild, null
    one = stack(1, 64, runs)
    yield "rows offset by 0.3σ", 0.95 * one + 0.3 * stack(1, 64, runs).isel(x=0, drop=True), null
    yield "correlation 0.6 along x only", lagged(one, "x", 0.6), null
    cloudy = clouded(stack(12, 32, runs)) + 0.2 * stack(12, 32, runs).isel(x=0, y=0, drop=True)
    yield "cloudy scenes offset by 0.2σ", cloudy, null
    offsets = stack(12, 24, runs).isel(x=0, y=0, drop=True)
    yield "scenes offset by 0.1σ", maps + 0.1 * offsets, null
    yield "correlation 0.6 in time", lagged(maps, "time", 0.6), null
    fixed = stack(1, 24, runs).isel(time=0, drop=True)
    yield "pixels offset by 0.4σ for good", 0.9 * maps + 0.4 * fixed, null
    yield (
        "every scene twice",
        maps.isel(time=np.arange(12) // 2).assign_coords(time=dates(12)),
        null,
    )
    visits = stations(30, 20, runs)
    yield "stations offset by 0.5σ", 0.87 * visits + 0.5 * np.tile(visits[:, :30], 20), null
    long = stack(60, 16, runs)
    drift = lagged(stack(60, 16, runs).isel(x=0, y=0, drop=True), "time", 0.8)
    for other in (Symmetric(), AnyCorrelation()):
        yield f"scene offsets correlated 0.8, {other}", 0.5 * long + 0.87 * drift, other
    fixed = stack(1, 16, runs).isel(time=0, drop=True)
    yield "pixels offset by 0.4σ, Symmetric()", 0.9 * long + 0.4 * fixed, Symmetric()


def faulty() -> None:
    for name, data, null in faults(RUNS // 4):
        result = xrsst.eprocess(data, sigma=1, noise=null)
        confident = (result.rejected & result.reliable).values
        figure = f"{float(result.rejected.mean()):.3f} rejected, {confident.mean():.3f} as reliable"
        row(f"True model, {name}", figure, "≤ 0.05", confident.mean() <= 0.05)


def bedrock() -> None:
    folder = Path(os.environ["XRSST_TEST_DATA"]) / "kaskawulsh"
    observed = xrsst.open_velocity(folder, units="m/day")
    rock = xrsst.residuals(observed, 0, mask=folder / "bedrock_V2.shp").compute()
    maps = [rock.isel(time=t, component=c) for t in range(rock.sizes["time"]) for c in range(2)]
    results = [one.sst.eprocess() for one in maps]
    confident = sum(bool(result.rejected & result.reliable) for result in results)
    row("Bedrock maps rejected as reliable, eprocess", f"{confident} of 32", "≤ 1", confident <= 1)
    found = [xrsst.check(one).to_dict() for one in maps]
    confident = sum(one["verdict"] == "rejected" for one in found)
    highest = max(one["fallback"]["log_e"] for one in found)
    figure = f"{confident} of 32; fallback's log E ≤ {highest:.2f}"
    row("Bedrock maps with the verdict 'rejected', check", figure, "≤ 1", confident <= 1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sound, faulty, bedrock)}
    for name in sys.argv[1:] or parts:
        parts[name]()
