"""Speed and memory of the e-process, as ratios within one run. Needs Linux, 8 GB of RAM and disk.

python benchmarks/speed.py [records] [long] [cube] [regions] [timed] [start]
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from measure import in_new_process, row, seconds, side_by_side

import xrsst

warnings.filterwarnings("ignore", "Consolidated metadata")
PAPER = xrsst.banks.fourier_polynomial()
DOMAIN = {"domain": [0.0, 1.0]}


def baseline(residual: np.ndarray, x: np.ndarray, sigma: float = 1.0) -> np.ndarray:
    """The paper's Algorithm 1 in plain NumPy, by running sums in blocks that stay in the cache."""
    amplitudes = sigma * np.outer([0.5, 1, 2, 3, 5, 8], [1, -1]).ravel()
    weights = np.vstack([np.kron(np.eye(13), a) for a in (amplitudes, -(amplitudes**2) / 2)])
    weights /= sigma**2
    log_e = np.empty(x.shape)
    for run in np.ndindex(x.shape[:-1]):
        score = information = np.zeros((1, 13))
        for start in range(0, x.shape[-1], 512):
            block = (*run, slice(start, start + 512))
            waves = [wave(j * np.pi * x[block]) for j in range(1, 6) for wave in (np.sin, np.cos)]
            patterns = np.stack(waves + [(x[block] - 0.5) ** d for d in (1, 2, 3)], axis=-1)
            score = score[-1] + (residual[block][:, None] * patterns).cumsum(axis=0)
            information = information[-1] + (patterns**2).cumsum(axis=0)
            wealth = np.hstack([score, information]) @ weights
            highest = wealth.max(axis=-1, keepdims=True)
            relative = np.exp(np.maximum(wealth - highest, -100, out=wealth), out=wealth)
            log_e[block] = highest[:, 0] + np.log(relative.mean(axis=-1))
    return log_e


def records(_: Path) -> None:
    rng = np.random.default_rng(0)
    for name, shape, signal, targets in (
        ("10⁶ points, pure noise", (10**6,), 0, (13, 1)),
        ("10⁶ points, with an error", (10**6,), 0.5, (13, 1)),
        ("200 runs × 501 points", (200, 501), 0, (1, 1)),
    ):
        dims, x = ("mc_run", "obs")[-len(shape) :], rng.uniform(size=shape)
        residual = rng.standard_normal(shape) + signal * np.cos(2 * np.pi * x)
        data = xr.Dataset({"residual": (dims, residual), "sigma": 1.0}, {"x": (dims, x, DOMAIN)})
        np.testing.assert_allclose(
            xrsst.eprocess(data, PAPER).log_e, baseline(residual, x), 1e-9, 1e-9
        )
        plain = seconds(lambda: baseline(residual, x), 2)  # noqa: B023
        for label, bank, target in zip(("paper's", "default"), (PAPER, None), targets, strict=True):
            ours = seconds(lambda: xrsst.eprocess(data, bank), 7)  # noqa: B023
            figure = f"{plain / ours:.0f}× the baseline ({1e9 * ours / x.size:.0f} ns a point)"
            row(f"{name}, {label} bank", figure, f"≥ {target}×", plain / ours >= target)


def _store_to_store(source: Path, target: Path) -> float:
    data = xr.open_zarr(source)
    xrsst.eprocess(data.head(obs=1000), PAPER).compute()
    return seconds(lambda: xrsst.eprocess(data, PAPER).to_zarr(target, mode="w"))


def long(folder: Path) -> None:
    found = {}
    for n in (10**7, 10**8):
        rng, source = da.random.default_rng(0), folder / f"{n}.zarr"
        values = {"residual": ("obs", rng.standard_normal(n, chunks=10**6)), "sigma": 1.0}
        xr.Dataset(values, {"x": ("obs", rng.uniform(size=n, chunks=10**6))}).to_zarr(source)
        found[n] = in_new_process(_store_to_store, source, folder / "trajectory.zarr")
    (short, _), (time, memory) = found.values()
    case = "10⁸ points from Zarr, trajectory to Zarr"
    row(f"{case}: memory", f"{memory:.2f} GB", "< 2 GB", memory < 2)
    row(
        f"{case}: time",
        f"{time / short:.1f}× that of 10⁷ ({time:.1f} s)",
        "≤ 12×",
        time <= 12 * short,
    )


def _cube_times(source: Path, default: bool) -> list[float]:
    data = xr.open_zarr(source)
    bank = None if default else xrsst.banks.fourier_polynomial(coords=("x", "y"))
    return side_by_side(lambda: xrsst.eprocess(data, bank).compute(), data.residual.sum().compute)


def _write_cube(folder: Path) -> Path:
    values = da.random.default_rng(0).standard_normal(
        (200, 1000, 1000), dtype="float32", chunks=(10, 500, 500)
    )
    axis = np.arange(1000.0)
    variables = {
        "residual": (("time", "y", "x"), values),
        "sigma": ("time", np.linspace(1, 2, 200)),
    }
    dates = np.datetime64("2015-01-01", "ns") + np.arange(200) * np.timedelta64(12, "D")
    xr.Dataset(variables, {"time": dates, "y": axis, "x": axis}).to_zarr(folder / "cube.zarr")
    return folder / "cube.zarr"


def cube(folder: Path) -> None:
    _write_cube(folder)
    for label, default, target in (
        ("paper's bank on x and y", False, 1.5),
        ("default bank", True, 2),
    ):
        (ours, plain), memory = in_new_process(_cube_times, folder / "cube.zarr", default)
        figure = f"{ours / plain:.2f}× residual.sum() ({ours:.2f} s), {memory:.2f} GB"
        met = ours <= target * plain and memory < 2
        row(f"200 × 1000 × 1000 cube, {label}", figure, f"≤ {target}×, 2 GB", met)


def _region_times(source: Path, side: float) -> tuple[int, float, float, float]:
    from flox.xarray import xarray_reduce

    data = xr.open_zarr(source)
    ours, plain = side_by_side(
        lambda: xrsst.by_region(data, side).compute(), data.residual.sum().compute
    )
    labels = (data.y // side * 1000 + data.x // side).astype(int).rename("tile")
    grouped = seconds(lambda: xarray_reduce(data.residual, labels, func="nanmean").compute(), 1)
    return np.unique(labels).size, ours, plain, grouped


def _only_regions(source: Path, side: float) -> None:
    xrsst.by_region(xr.open_zarr(source), side).compute()


def regions(folder: Path) -> None:
    source = _write_cube(folder)
    for side, target in ((32, 2), (5.78, 4)):
        count, ours, plain, grouped = _region_times(source, side)
        memory = in_new_process(_only_regions, source, side)[1]
        figure = f"{ours / plain:.2f}× residual.sum(), {memory:.2f} GB; flox {grouped / plain:.2f}×"
        met = ours <= target * plain and memory < 2
        row(f"The cube in {count:,} tiles", figure, f"≤ {target}×, 2 GB", met)


def timed(folder: Path) -> None:
    data, banks = xr.open_zarr(_write_cube(folder)), xrsst.banks
    cases = {
        "onsets": {"onset": True},
        "seasonal()": {"bank": banks.seasonal()},
        "smooth() + seasonal() + trend()": {
            "bank": banks.smooth() + banks.seasonal() + banks.trend()
        },
    }
    plain = seconds(lambda: xrsst.eprocess(data).compute())
    for name, options in cases.items():
        ours = seconds(lambda: xrsst.eprocess(data, **options).compute())  # noqa: B023
        row(
            f"The cube with {name}",
            f"{ours / plain:.2f}× the plain test",
            "≤ 1.5×",
            ours <= 1.5 * plain,
        )


def start(_: Path) -> None:
    def command(*words: str | Path) -> float:
        return seconds(
            lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True), 6
        )

    ours = command("-m", "xrsst", "check", Path(__file__).parents[1] / "data" / "poisson.nc")
    plain = command("-c", "import xarray, dask.array")
    figure = f"{ours / plain:.2f}× importing xarray and dask.array ({ours:.2f} s)"
    row("Second start of xrsst check on the sample", figure, "≤ 3×", ours <= 3 * plain)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (records, long, cube, regions, timed, start)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
