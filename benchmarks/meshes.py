"""A UGRID mesh of 10⁶ triangles on a 4,000 × 4,000 grid: python benchmarks/meshes.py

xrsst's time runs from opening the file to the largest residual. xugrid's is that of building
its tree and locating the same points, with no interpolation.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import xugrid
from measure import in_new_process, row

import xrsst
from xrsst.products.meshes._search import Search

NODES, PIXELS, SIDE = 709, 4000, 4e5
PER_YEAR = {"units": "m/yr"}


def field(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return 100 + 1e-3 * x - 2e-4 * y, 50 + 5e-4 * y + 0 * x


def new_mesh(count: int) -> xugrid.Ugrid2d:
    places = np.array(np.meshgrid(*[np.arange(count, dtype=float)] * 2))
    places[:, 1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.2, 0.2, (2, count - 2, count - 2))
    n = np.arange(count**2).reshape(count, count)
    a, b, c, d = n[:-1, :-1], n[:-1, 1:], n[1:, 1:], n[1:, :-1]
    faces = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    return xugrid.Ugrid2d(*places.reshape(2, -1) * SIDE / (count - 1), -1, faces)


def write(path: Path, count: int, times: int) -> Path:
    mesh = new_mesh(count)
    parts = zip(("vx", "vy"), field(mesh.node_x, mesh.node_y), strict=True)
    data = xr.Dataset({name: (mesh.node_dimension, part, PER_YEAR) for name, part in parts})
    if times > 1:
        data = data.expand_dims(time=pd.date_range("2018-01-01", periods=times, freq="30D"))
    mesh.to_dataset(data).to_netcdf(path)
    return path


def axis(pixels: int) -> np.ndarray:
    return (np.arange(pixels) + 0.5) * SIDE / pixels


def block(component: int, pixels: int, block_id: tuple[int, ...]) -> np.ndarray:
    """Observations are made by a task for each block, as they are read from a file."""
    y, x = (np.split(axis(pixels), 4)[i] for i in block_id[1:])
    return field(x[None, :], y[:, None])[component][None]


def evaluate(path: Path, pixels: int, scenes: int) -> float:
    """The largest residual of a model that is true."""
    dates = pd.date_range("2018-01-15", periods=scenes, freq="60D")
    observed = xr.Dataset(coords={"time": dates, "y": axis(pixels), "x": axis(pixels)})
    chunks = (1,) * scenes, (pixels // 4,) * 4, (pixels // 4,) * 4
    for i, name in enumerate(("vx", "vy")):
        values = da.map_blocks(
            block, i, pixels, chunks=chunks, dtype=float, meta=np.empty((0,) * 3)
        )
        observed[name] = ("time", "y", "x"), values, PER_YEAR
    return float(abs(xrsst.residuals(observed, path).residual).max(skipna=False))


def search(mesh: xugrid.Ugrid2d, points: np.ndarray) -> None:
    xugrid.Ugrid2d(mesh.node_x, mesh.node_y, -1, mesh.face_node_connectivity).locate_points(points)


def timed(work: Callable[[], object]) -> tuple[float, float]:
    began = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - began[0], time.process_time() - began[1]


def counted(path: Path, scenes: int) -> tuple[float, int]:
    counts, locate = [], Search.locate
    Search.locate = lambda self, x, y: counts.append(len(x)) or locate(self, x, y)
    return evaluate(path, PIXELS, scenes), sum(counts)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        evaluate(write(Path(folder, "small.nc"), 5, 1), 8, 1)  # compiles the search
        mesh, path = new_mesh(NODES), write(Path(folder, "steady.nc"), NODES, 1)
        points = np.stack(np.meshgrid(axis(PIXELS), axis(PIXELS)), axis=-1).reshape(-1, 2)
        works = (lambda: search(mesh, points), lambda: evaluate(path, PIXELS, 1))
        theirs, ours = np.min([[timed(work) for work in works] for _ in range(3)], axis=0)
        print(f"{mesh.n_face:,} triangles, {PIXELS**2:,} pixels")
        for clock, one, other in zip(("Wall", "CPU"), ours, theirs, strict=True):
            figure = f"{one:.1f} s against {other:.1f} s: {one / other:.2f}×"
            row(f"{clock} time, against xugrid's search", figure, "≤ 2×", one <= 2 * other)
        series = write(Path(folder, "series.nc"), NODES, 24)
        for case, file, scenes in (("Steady", path, 1), ("24 times, 8 scenes", series, 8)):
            (error, located), peak = in_new_process(counted, file, scenes)
            row(f"{case}: peak memory", f"{peak:.2f} GB", "< 2 GB", peak < 2)
            row(f"{case}: searches a pixel", f"{located / PIXELS**2:g}", "1", located == PIXELS**2)
            row(f"{case}: largest error", f"{error:.1e} m/yr", "< 1e-6", error < 1e-6)


if __name__ == "__main__":
    main()
