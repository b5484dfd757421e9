"""From an ITS_LIVE-style cube to a verdict, on a cluster of processes with little memory.

    python benchmarks/cluster.py [--cells 1e9] [--folder DIR]

Times `xrsst check` on a synthetic cube and on one a tenth of its size. No layer is empty and no
two share an image, so every cell is tested: real cubes cost less.
"""

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numcodecs
import numpy as np
import xarray as xr
import zarr
from distributed import Client, LocalCluster

PIXEL, TILE, TIME_CHUNK, FILL = 120.0, 10, 20_000, -32767
MEMORY_LIMIT = 1.5e9
WHOLE_CUBE = 834**2 * 58_000


@dataclass(frozen=True)
class Run:
    seconds: float
    verdict: dict
    messages: str


def flow(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In m/yr. Bilinear, so that the model's coarser grid loses nothing."""
    return 100 + x / 500 + 0 * y, y / 1000 + 0 * x


def write_cube(path: Path, layers: int, rows: int, columns: int, *, sparse: bool = False) -> None:
    """The flow plus noise, of rows × columns stored chunks, unsorted and with half in gaps.

    A ``sparse`` one is like a real cube: four layers in five are empty, 5% of the values are valid,
    the pairs have many lengths and share images, and the components' errors differ.
    """
    rng = np.random.default_rng(0)
    start = np.datetime64("1990-01-01T01", "ns") + rng.permutation(layers) * np.timedelta64(6, "h")
    end = start + np.timedelta64(16 * 24 + 3, "h")
    sigma = rng.uniform(10, 40, layers).round(1).astype("f4")
    is_filled = rng.random(layers) < 0.2
    if sparse:
        start = start.min() + rng.integers(0, 1200, layers) * np.timedelta64(8, "D")
        end = start + rng.integers(1, 68, layers) * np.timedelta64(8, "D")
    x, y = PIXEL * np.arange(columns * TILE), PIXEL * np.arange(rows * TILE)[::-1]
    units = {"units": "meter/year"}
    xr.Dataset(
        {
            "acquisition_date_img1": ("mid_date", start),
            "acquisition_date_img2": ("mid_date", end),
            "vx_error": ("mid_date", sigma, units),
            "vy_error": ("mid_date", sigma * np.float32(1.1 if sparse else 1), units),
        },
        {"mid_date": start + (end - start) / 2, "y": y, "x": x},
    ).to_zarr(path, zarr_format=2, consolidated=False)
    arrays = [
        zarr.open_group(path).create_array(
            name,
            shape=(layers, len(y), len(x)),
            chunks=(TIME_CHUNK, TILE, TILE),
            dtype="<i2",
            fill_value=None,
            compressors=numcodecs.Blosc("zlib", 2, numcodecs.Blosc.SHUFFLE),
            attributes={
                "_ARRAY_DIMENSIONS": ["mid_date", "y", "x"],
                "missing_value": FILL,
                **units,
            },
        )
        for name in ("vx", "vy")
    ]

    def write_tile(tile: tuple[int, ...]) -> None:
        rng = np.random.default_rng([1, *tile])
        down, across = (slice(i * TILE, (i + 1) * TILE) for i in tile)
        seen = rng.random(layers) < 0.5 if any(tile) else np.ones(layers, bool)
        seen &= is_filled | (not sparse)
        gaps = rng.random((seen.sum(), TILE, TILE), "f4") < 0.5 if sparse else False
        for array, truth in zip(arrays, flow(x[None, across], y[down, None]), strict=True):
            noise = rng.standard_normal((seen.sum(), TILE, TILE), "f4") * sigma[seen, None, None]
            values = np.full((layers, TILE, TILE), FILL, "i2")
            values[seen] = np.where(gaps, FILL, np.rint(truth + noise))
            array[:, down, across] = values

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write_tile, product(range(rows), range(columns))))
    zarr.consolidate_metadata(path)


def write_model(path: Path, *, error: float) -> None:
    """The flow on a 500 m grid in m/day, too slow in vx by ``error`` m in ITS_LIVE's year."""
    axis = np.arange(-250.0, 110_000, 500)
    vx, vy = flow(axis[None, :], axis[:, None])
    fields = {"uvelsurf": vx - error, "vvelsurf": vy}
    xr.Dataset(
        {name: (("y", "x"), v / 365, {"units": "m day-1"}) for name, v in fields.items()},
        {"x": axis, "y": axis},
    ).to_netcdf(path)


def start_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


def check(cube: Path, model: Path, *options: str, timeout: float | None = None) -> Run:
    command = [sys.executable, "-m", "xrsst", "check", cube, "--model", model, "--json", *options]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return Run(time.perf_counter() - began, json.loads(done.stdout), done.stderr)


def peak_bytes(who: int = resource.RUSAGE_SELF) -> int:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(folder: Path, cells: float, layers: int, workers: int) -> bool:
    # A tenth is 2a × 5b against a × b stored chunks, so that the ratio is exactly ten.
    tenth = cells / 10 / layers / TILE**2
    columns = max(1, round(math.sqrt(tenth * 0.4)))
    rows = math.ceil(tenth / columns)
    shapes = {"start-up": (200, 1, 1), "tenth": (layers, rows, columns)}
    shapes["full"] = (layers, 2 * rows, 5 * columns)
    cubes = {name: folder / "{}x{}x{}.zarr".format(*shape) for name, shape in shapes.items()}
    for name, cube in cubes.items():
        if not (cube / ".zmetadata").exists():
            print(f"Writing {cube}", file=sys.stderr)
            write_cube(cube, *shapes[name])
    write_model(model := folder / "model.nc", error=30)

    with start_cluster(workers) as cluster, Client(cluster) as client:
        option = "--scheduler", cluster.scheduler_address
        before = client.run(os.getpid)
        check(cubes["tenth"], model, *option)  # Every worker loads the compiled kernels.
        runs = {name: check(cube, model, *option) for name, cube in cubes.items()}
        restarted = client.run(os.getpid) != before
        peak = max(client.run(peak_bytes).values())

    sizes = {name: math.prod(shape) * TILE**2 for name, shape in shapes.items()}
    print(f"{workers} workers of one thread, on {os.cpu_count()} cores")
    for name, run in runs.items():
        print(
            f"{name:9} {sizes[name]:9.3g} cells {run.seconds:7.1f} s  {run.verdict['n_obs']:13,} "
            f"observations  log E {run.verdict['log_e']:.1f}"
        )
    work = {name: run.seconds - runs["start-up"].seconds for name, run in runs.items()}
    rate = sizes["full"] / work["full"] / workers
    print(f"{rate:.3g} cells a second per worker")
    print(
        f"At that rate a cube of 834 × 834 × 58,000 takes {WHOLE_CUBE / rate / 3600:.1f} core-hours"
    )
    ratio, net = runs["full"].seconds / runs["tenth"].seconds, work["full"] / work["tenth"]
    warned = any("large graph" in run.messages for run in runs.values())
    targets = {
        f"Ten times the cells: {ratio:.1f}× the time (at most 12), {net:.1f}× less start-up": ratio
        <= 12,
        f"Peak memory of a worker: {peak / 1e9:.2f} GB (under 1.5)": peak < MEMORY_LIMIT,
        "No worker restarted": not restarted,
        "No warning of a large graph": not warned,
        "The model's error of 30 m/yr is found": runs["full"].verdict["rejected"],
    }
    for target, met in targets.items():
        print("met   " if met else "MISSED", target)
    return all(targets.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=float, default=1e9, help="at least this many (1e9)")
    parser.add_argument("--layers", type=int, default=25_000, help="image pairs (25,000)")
    parser.add_argument("--workers", type=int, default=2, help="processes (2)")
    parser.add_argument("--folder", type=Path, help="keep the cubes here, for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        return 0 if measure(folder, options.cells, options.layers, options.workers) else 1


if __name__ == "__main__":
    sys.exit(main())
