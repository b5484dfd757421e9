"""The paths that users take, and how their cost grows, as ratios of CPU time within one run.

python benchmarks/paths.py [plane] [clustered] [resumes]
"""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from measure import row
from speed import DOMAIN, baseline

import xrsst

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)


def cpu(*works: Callable[[], object], repeats: int = 3) -> list[float]:
    """The least CPU time of each, taken in turns."""

    def once(work: Callable[[], object]) -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return np.min([[once(work) for work in works] for _ in range(repeats)], axis=0).tolist()


def _points(places: np.ndarray, seed: int = 0) -> xr.Dataset:
    residual = np.random.default_rng(seed).standard_normal(places.shape[1])
    coords = {name: ("obs", along, DOMAIN) for name, along in zip("xy", places, strict=False)}
    return xr.Dataset({"residual": ("obs", residual), "sigma": 1.0}, coords)


def plane() -> None:
    data = _points(np.random.default_rng(1).uniform(size=(2, 10**6)))
    ours, plain = cpu(
        lambda: xrsst.eprocess(data), lambda: baseline(data.residual.values, data.x.values)
    )
    figure = f"{plain / ours:.1f}× the baseline ({ours:.1f} µs a point)"
    row("Default bank, 10⁶ points on x and y, full trajectory", figure, "≥ 8×", plain >= 8 * ours)


def clustered() -> None:
    noise = xrsst.noise.Correlated(lambda d: 0.5 * np.exp(-d / 0.1) + 0.5 * np.exp(-d / 0.001))

    def work(count: int, spread: float) -> Callable[[], object]:
        rng = np.random.default_rng(1)
        centres = rng.uniform(size=(2, 12))[:, rng.integers(12, size=count)]
        data = _points(centres + spread * rng.standard_normal((2, count)))
        return lambda: xrsst.eprocess(data, noise=noise)

    for spread in (3e-2, 1e-3):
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
    parts = {part.__name__: part for part in (plane, clustered, resumes)}
    for part in sys.argv[1:] or parts:
        parts[part]()
