"""How the cost of opening and choosing scenes grows with their number.

python benchmarks/products_paths.py
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from measure import row, side_by_side

import xrsst

RANDOM = np.random.default_rng(0)


def write_scenes(folder: Path, count: int) -> Path:
    folder.mkdir()
    place = rasterio.Affine(100, 0, 0, 0, -100, 0)
    for start in pd.date_range("2015", periods=count):
        dates = f"{start:%Y%m%d}-{start + pd.Timedelta(days=16):%Y%m%d}"
        for band in ("vx", "vy"):
            path = folder / f"S2_{dates}_{band}.tif"
            with rasterio.open(path, "w", "GTiff", 16, 16, 1, 3413, place, "float32") as raster:
                raster.write(RANDOM.normal(100, 5, (1, 16, 16)).astype("f4"))
    return folder


def pairs(count: int) -> xr.Dataset:
    """Of 5 to 500 days, over 40 years, as in a cube of ITS_LIVE."""
    start = np.datetime64("1985", "ns") + RANDOM.integers(0, 40 * 365 * 86400, count).astype(
        "m8[s]"
    )
    end = start + RANDOM.integers(5, 500, count).astype("m8[D]")
    sensor = RANDOM.choice(np.array(["L8", "S1A", "S2A"], object), count)
    labels = {"time_start": start, "time_end": end, "sensor": sensor}
    return xr.Dataset({"v": ("time", np.ones(count))}, {k: ("time", v) for k, v in labels.items()})


def growth(case: str, few: partial, many: partial, most: float, repeats: int) -> None:
    short, long = side_by_side(few, many, repeats=repeats)
    row(case, f"{long / short:.1f}× ({long:.1f} s)", f"≤ {most}×", long / short <= most)


if __name__ == "__main__":
    choose = (partial(xrsst.independent_pairs, pairs(count)) for count in (10**4, 10**5))
    growth("independent_pairs on 100,000 scenes against 10,000", *choose, 13, 3)
    with tempfile.TemporaryDirectory() as scratch:
        folders = [write_scenes(Path(scratch) / str(count), count) for count in (200, 2000)]
        opening = (partial(xrsst.open_velocity, folder, units="m/yr") for folder in folders)
        growth("2,000 GeoTIFF scenes against 200", *opening, 12, 1)
