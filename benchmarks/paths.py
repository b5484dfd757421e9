"""The paths that users take, and how their cost grows, as ratios of CPU time within one run.

python benchmarks/paths.py [cube] [plane] [localised] [first] [clustered] [scenes] [resumes]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from cluster import write_cube, write_model
from measure import row
from speed import DOMAIN, baseline

import xrsst

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
RANDOM = np.random.default_rng(0)
GLACIER = Path(__file__).parents[1] / "data" / "glacier"
SAMPLE = [GLACIER / "velocity.nc", "--model", GLACIER / "model.nc"]
SAMPLE += ["--mask", GLACIER / "ice.geojson", "--stable", GLACIER / "rock.geojson"]


def cpu(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """The least CPU time of each, taken in turns."""

    def used() -> float:
        return time.process_time() + sum(os.times()[2:4])  # With that of finished commands.

    def once(work: Callable[[], object]) -> float:
        began = used()
        work()
        return used() - began

    return np.min([[once(work) for work in works] for _ in range(repeats)], axis=0).tolist()


def _points(places: np.ndarray, seed: int = 0) -> xr.Dataset:
    residual = np.random.default_rng(seed).standard_normal(places.shape[1])
    coords = {name: ("obs", along, DOMAIN) for name, along in zip("xy", places, strict=False)}
    return xr.Dataset({"residual": ("obs", residual), "sigma": 1.0}, coords)


def cube() -> None:
    """25,000 unsorted layers in ITS_LIVE's chunks: first with none empty, then as in real cubes."""
    for name, sparse in (("A cube of 10⁸ cells", False), ("A sparse one", True)):
        with tempfile.TemporaryDirectory() as scratch:
            plain, check, report = _cube_times(Path(scratch), sparse)
        for case, own, most in (("check", check, 2), ("check and report", check + report, 3)):
            figure = f"{own / plain:.2f}× the {plain:.1f} s of summing vx and vy"
            row(f"{name}: {case}", figure, f"≤ {most}×", own <= most * plain)


def _cube_times(folder: Path, sparse: bool) -> list[float]:
    store, model, page = (folder / name for name in ("a.zarr", "a.nc", "a.html"))
    write_cube(store, 25_000, 10, 4, sparse=sparse)
    write_model(model, error=0.5)
    found = {}

    def summed() -> None:
        with xr.open_zarr(store) as data:
            data[["vx", "vy"]].sum().compute()

    def checked() -> None:
        found["last"] = xrsst.check(store, model)

    return cpu(summed, checked, lambda: found["last"].to_html(page, overwrite=True))


def _command(*arguments: object, cache: str = "") -> Callable[[], object]:
    words = [sys.executable, "-m", "xrsst", "check", *map(str, arguments)]
    variables = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
    return partial(subprocess.run, words, env=variables, check=True, capture_output=True)


def localised() -> None:
    default, bumps = cpu(_command(*SAMPLE), _command(*SAMPLE, "--bank", "localised"))
    figure = f"{bumps / default:.2f}× the default bank's {default:.1f} s"
    row("--bank localised with --stable, on the sample", figure, "≤ 1.3×", bumps <= 1.3 * default)


def first() -> None:
    for name, arguments in (("glacier", SAMPLE), ("Poisson", [GLACIER.with_name("poisson.nc")])):
        times = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as cache:
                times.append(cpu(*[_command(*arguments, cache=cache)] * 2, repeats=1))
        cold, warm = np.min(times, axis=0)
        figure = f"{cold / warm:.1f}× the second's {warm:.1f} s"
        row(f"The first check of a new installation: {name}", figure, "≤ 3×", cold <= 3 * warm)


def _write_scenes(folder: Path, count: int) -> Path:
    folder.mkdir()
    place = rasterio.Affine(100, 0, 0, 0, -100, 0)
    for start in pd.date_range("2015", periods=count):
        dates = f"{start:%Y%m%d}-{start + pd.Timedelta(days=16):%Y%m%d}"
        for band in ("vx", "vy"):
            path = folder / f"S2_{dates}_{band}.tif"
            with rasterio.open(path, "w", "GTiff", 16, 16, 1, 3413, place, "float32") as raster:
                raster.write(RANDOM.normal(100, 5, (1, 16, 16)).astype("f4"))
    return folder


def _pairs(count: int) -> xr.Dataset:
    """Of 5 to 500 days, over 40 years, as in a cube of ITS_LIVE."""
    start = np.datetime64("1985", "ns") + RANDOM.integers(0, 40 * 365 * 86400, count).astype(
        "m8[s]"
    )
    end = start + RANDOM.integers(5, 500, count).astype("m8[D]")
    sensor = RANDOM.choice(np.array(["L8", "S1A", "S2A"], object), count)
    labels = {"time_start": start, "time_end": end, "sensor": sensor}
    return xr.Dataset({"v": ("time", np.ones(count))}, {k: ("time", v) for k, v in labels.items()})


def scenes() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folders = [_write_scenes(Path(scratch) / str(count), count) for count in (200, 2000)]
        few, many = cpu(
            *(partial(xrsst.open_velocity, f, units="m/yr") for f in folders), repeats=1
        )
    row(
        "2,000 GeoTIFF scenes against 200",
        f"{many / few:.1f}× ({many:.1f} s)",
        "≤ 12×",
        many <= 12 * few,
    )
    few, many = cpu(*(partial(xrsst.independent_pairs, _pairs(n)) for n in (10**4, 10**5)))
    figure = f"{many / few:.1f}× ({many:.1f} s)"
    row("independent_pairs on 10⁵ scenes against 10⁴", figure, "≤ 13×", many <= 13 * few)


def plane() -> None:
    data = _points(np.random.default_rng(1).uniform(size=(2, 10**6)))
    ours, plain = cpu(
        lambda: xrsst.eprocess(data), lambda: baseline(data.residual.values, data.x.values)
    )
    figure = f"{plain / ours:.1f}× the baseline ({ours:.1f} µs a point)"
    row("Default bank, 10⁶ points on x and y, full trajectory", figure, "≥ 1×", plain >= ours)


def clustered() -> None:
    noise = xrsst.noise.Correlated(lambda d: 0.5 * np.exp(-d / 0.1) + 0.5 * np.exp(-d / 0.001))

    def work(count: int, spread: float) -> Callable[[], object]:
        rng = np.random.default_rng(1)
        centres = rng.uniform(size=(2, 12))[:, rng.integers(12, size=count)]
        data = _points(centres + spread * rng.standard_normal((2, count)))
        return lambda: xrsst.eprocess(data, noise=noise)

    for spread in (3e-2, 1e-3, 0):
        work(100, spread)()
        few, many = cpu(work(10_000, spread), work(40_000, spread), repeats=1)
        case = f"Correlated, 12 clusters {spread:g} wide, 40,000 points against 10,000"
        row(case, f"{many / few:.1f}× ({many:.1f} s)", "≤ 6×", many <= 6 * few)


def resumes() -> None:
    rng = np.random.default_rng(1)
    record = _points(rng.uniform(size=(1, 70 * 500)))
    dates = np.datetime64("2015-01-01", "ns") + np.arange(140) * np.timedelta64(12, "D")
    coords = {"time": dates, "y": np.arange(32.0), "x": np.arange(32.0)}
    stack = xr.DataArray(rng.standard_normal((140, 32, 32)), coords, name="residual").to_dataset()

    def work(data: xr.Dataset, dim: str, count: int) -> Callable[[], object]:
        size = data.sizes[dim] // 70

        def resumed() -> object:
            result = None
            for start in range(0, count * size, size):
                batch = data.isel({dim: slice(start, start + size)}).chunk()
                result = xrsst.eprocess(batch, sigma=1, resume=result)
            return result.compute(scheduler="synchronous")

        return resumed

    for name, data, dim in (("points", record, "obs"), ("scenes", stack, "time")):
        work(data, dim, 2)()
        few, many = cpu(work(data, dim, 10), work(data, dim, 70), repeats=1)
        case = f"70 lazy resumes against 10, of {name}"
        row(case, f"{many / few:.1f}× ({many:.1f} s)", "≤ 9×", many <= 9 * few)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (cube, plane, localised, first, clustered, scenes, resumes)
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
