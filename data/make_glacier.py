"""Make the synthetic satellite sample in data/glacier: `python data/make_glacier.py`.

Nothing in it was measured. A glacier winds from west to east between stable rock. The model is
the truth, less one smooth bump in vx on the lower glacier.
"""

from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pyproj
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter

FOLDER = Path(__file__).parent / "glacier"
CRS = pyproj.CRS("EPSG:32607")
WEST, SOUTH, PIXEL, SIDE = 500_000.0, 6_700_000.0, 120.0, 80
WIDTH = PIXEL * SIDE
HALF_WIDTH = 1_900.0
YEAR = 365.25 * 86400
SYNTHETIC = {"comment": "Synthetic: made by data/make_glacier.py of xrsst. Nothing was measured."}


def centre_line(x: np.ndarray) -> np.ndarray:
    return SOUTH + WIDTH / 2 + 500 * np.sin(2 * np.pi * (x - WEST) / WIDTH)


def profile(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """1 on the centre line, falling smoothly to 0 at the margins."""
    return np.clip(1 - ((y - centre_line(x)) / HALF_WIDTH) ** 2, 0, None) ** 2


def truth(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    vx = (110 + 50 * (x - WEST) / WIDTH) * profile(x, y)
    return vx, vx * (centre_line(x + 1) - centre_line(x - 1)) / 2


def model_error(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """What the model lacks in vx, in m/yr."""
    return 30 * np.exp(-(((x - WEST - 0.7 * WIDTH) / 1_800) ** 2)) * profile(x, y)


def smooth_field(rng: np.random.Generator, pixels: float) -> np.ndarray:
    """A Gaussian field of unit variance, correlated over about this many pixels."""
    field = gaussian_filter(rng.standard_normal((4 * SIDE, 4 * SIDE)), pixels, mode="wrap")
    return (field / field.std())[:SIDE, :SIDE]


def image_error(rng: np.random.Generator) -> np.ndarray:
    """One image's matching error, of about unit variance: patchy, heavy-tailed and biased."""
    field = 0.75 * smooth_field(rng, 1) + 0.45 * smooth_field(rng, 5)
    return field * np.exp(0.5 * smooth_field(rng, 2) - 0.25) + 0.4 * rng.standard_normal()


def grid(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    axes = {"x": x, "y": y}
    return {
        name: (name, values, {"units": "m", "standard_name": f"projection_{name}_coordinate"})
        for name, values in axes.items()
    }


def make_cube(rng: np.random.Generator) -> xr.Dataset:
    x = WEST + PIXEL * (np.arange(SIDE) + 0.5)
    y = SOUTH + PIXEL * (np.arange(SIDE)[::-1] + 0.5)
    days = np.cumsum(rng.choice([10, 15, 20], 56))
    dates = np.datetime64("2019-01-01T20:30", "ns") + days * np.timedelta64(1, "D")
    satellites = np.where(days % 10, "2B", "2A").astype(object)
    errors = np.array([[image_error(rng) for _ in "xy"] for _ in days])
    # 28 pairs that share no image, then 12 that use those images again.
    apart = [(first, first + 1) for first in range(0, 56, 2)]
    again = [(first, first + 3) for first in rng.choice(53, 12, replace=False)]
    first, second = np.array([*rng.permutation(apart), *again]).T

    interval = (days[second] - days[first]).astype("f4")
    sigma = 0.8 * 365.25 / interval  # 0.8 m of displacement
    noise = (errors[second] - errors[first]) / np.sqrt(2) * sigma[:, None, None, None]
    velocity = np.array(truth(*np.meshgrid(x, y))) + noise
    clouds = np.array([smooth_field(rng, 6) > rng.uniform(0.6, 2) for _ in first])
    clouds[[30, 37]] = True  # Real cubes have layers with nothing in them.

    cube = xr.Dataset(
        {
            "acquisition_date_img1": ("mid_date", dates[first]),
            "acquisition_date_img2": ("mid_date", dates[second]),
            "date_dt": ("mid_date", interval, {"units": "days"}),
            "satellite_img1": ("mid_date", satellites[first]),
            "mapping": ((), 0, CRS.to_cf()),
        },
        {"mid_date": dates[first] + (dates[second] - dates[first]) / 2, **grid(x, y)},
        {"title": "Synthetic cube of image-pair velocities, laid out as ITS_LIVE's", **SYNTHETIC},
    )
    cube.attrs["year_days"] = YEAR / 86400  # ITS_LIVE's own year has 365 days.
    for index, name in enumerate(("vx", "vy")):
        cube[name] = xr.Variable(
            ("mid_date", "y", "x"),
            np.where(clouds, np.nan, velocity[:, index].round()),
            {"units": "meter/year", "grid_mapping": "mapping"},
            {"dtype": "int16", "_FillValue": -32767, "zlib": True, "complevel": 9},
        )
        cube[f"{name}_error"] = "mid_date", sigma.round(1), {"units": "meter/year"}
    return cube


def make_model() -> xr.Dataset:
    x, y = (np.arange(edge - 300, edge + WIDTH + 400, 100, "f4") for edge in (WEST, SOUTH))
    places = np.meshgrid(x.astype(float), y.astype(float))
    vx, vy = truth(*places)
    fields = {"uvelsurf": vx - model_error(*places), "vvelsurf": vy}
    attrs = {"units": "m s-1", "grid_mapping": "mapping"}
    return xr.Dataset(
        {
            name: (("y", "x"), (values / YEAR).astype("f4"), attrs, {"zlib": True})
            for name, values in fields.items()
        }
        | {"mapping": ((), 0, CRS.to_cf())},
        grid(x, y),
        {"title": "Synthetic model output, laid out as PISM's", **SYNTHETIC},
    )


def write_outlines() -> None:
    x = np.linspace(WEST, WEST + WIDTH, 41)

    def band(half_width: float) -> shapely.Polygon:
        north, south = (np.column_stack([x, centre_line(x) + s * half_width]) for s in (1, -1))
        return shapely.Polygon([*south, *north[::-1]])

    rock = shapely.box(WEST, SOUTH, WEST + WIDTH, SOUTH + WIDTH) - band(HALF_WIDTH + 250)
    for name, shape in (("ice", band(HALF_WIDTH)), ("rock", rock)):
        frame = geopandas.GeoDataFrame({"name": [f"synthetic {name}"]}, geometry=[shape], crs=CRS)
        frame.to_file(FOLDER / f"{name}.geojson", RFC7946=True, COORDINATE_PRECISION=6)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    make_cube(np.random.default_rng(0)).to_netcdf(FOLDER / "velocity.nc")
    make_model().to_netcdf(FOLDER / "model.nc")
    write_outlines()
