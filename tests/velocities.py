"""Synthetic velocity products and models, on a map with a CRS."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

CRS, X0, Y0 = pyproj.CRS("EPSG:32607"), 500_000.0, 6_700_000.0
ATTRS = {"units": "m/yr", "grid_mapping": "mapping"}
MAPPING = {"mapping": ((), 0, CRS.to_cf())}


def grid(side):
    centres = 100 * (np.arange(side) + 0.5)
    return {"y": ("y", Y0 + centres, {"units": "m"}), "x": ("x", X0 + centres, {"units": "m"})}


def model(vx=100.0, vy=20.0, side=20, times=None):
    dims, shape = (("time", "y", "x"), (len(times), side, side)) if times else ("yx", (side, side))
    fields = {n: (tuple(dims), np.zeros(shape) + v, ATTRS) for n, v in (("vx", vx), ("vy", vy))}
    coords = grid(side) | ({"time": pd.to_datetime(times)} if times else {})
    return xr.Dataset(fields | MAPPING, coords)


def of_pairs(start, end, vx=100.0, vy=20.0, sigma=10.0, side=20, seed=0, sensor=None):
    """Image pairs with white noise of the stated σ. The velocities broadcast to (time, y, x)."""
    start, end = (np.asarray(dates, "M8[ns]") for dates in (start, end))
    sigma = np.zeros(len(start)) + sigma
    noise = np.random.default_rng(seed).standard_normal((2, len(start), side, side))
    fields = {
        "acquisition_date_img1": ("time", start),
        "acquisition_date_img2": ("time", end),
        **({} if sensor is None else {"sensor": ("time", np.resize(sensor, len(start)))}),
    }
    for name, true, own in zip(("vx", "vy"), (vx, vy), noise, strict=True):
        fields[name] = ("time", "y", "x"), true + sigma[:, None, None] * own, ATTRS
        fields[f"{name}_error"] = "time", sigma, {"units": "m/yr"}
    return xr.Dataset(fields | MAPPING, {"time": start + (end - start) / 2, **grid(side)})


def pairs(scenes=24, days=12, **options):
    """One pair every 30 days from 2019 on."""
    start = pd.date_range("2019-01-01", periods=scenes, freq="30D")
    return of_pairs(start, start + pd.Timedelta(days=days), **options)


def stack(scenes=24, **options):
    """The same as maps that each have one date, which are no image pairs."""
    return pairs(scenes, **options).drop_vars(["acquisition_date_img1", "acquisition_date_img2"])


def outlines(**pixels):
    """Named boxes, each given by its first column and row and those after its last."""
    corners = np.array([X0, Y0, X0, Y0]) + 100 * np.array(list(pixels.values()))
    return geopandas.GeoDataFrame({"name": list(pixels)}, geometry=shapely.box(*corners.T), crs=CRS)
