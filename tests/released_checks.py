"""The synthetic runs behind `fixtures/released-checks.zip`: results of `check` in format 2, a table
of regions in format 1 and a ranking, each with the numbers that its release went on to give.

Run under the release 1dad7fe, this file wrote them. Never remake them.
"""

import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xrsst

ARCHIVE = Path(__file__).parent / "fixtures" / "released-checks.zip"
UNITS = {"units": "m/yr"}
AXIS = 100.0 * np.arange(16)
ROCK = np.broadcast_to(AXIS < 600, (16, 16))
#: How many of the scenes or points were stored.
STORED = {"time": 10, "obs": 60}


def model(error=0.0):
    speed = np.where(ROCK, 0.0, 100 - error * (AXIS > 1000))
    fields = {"vx": (("y", "x"), speed, UNITS), "vy": (("y", "x"), 0.3 * speed, UNITS)}
    return xr.Dataset(fields, {"y": AXIS, "x": AXIS})


def pairs(offset=0.0):
    """Sixteen pairs. Every fourth shares an image with the one before, and one is empty."""
    rng = np.random.default_rng(0)
    start = np.datetime64("2019", "ns") + np.arange(16) * np.timedelta64(30, "D")
    start[3::4] = start[2::4] + np.timedelta64(12, "D")
    end = start + np.timedelta64(12, "D")
    sigma = rng.uniform(4, 8, 16)
    data = xr.Dataset(coords={"time": start + (end - start) / 2, "y": AXIS, "x": AXIS})
    for name in ("vx", "vy"):
        noise = rng.standard_normal((16, 16, 16)) + offset * rng.standard_normal((16, 1, 1))
        values = model()[name].values + sigma[:, None, None] * noise
        values[rng.random(values.shape) < 0.1 * (name == "vx")] = np.nan
        values[5] = np.nan
        data[name] = ("time", "y", "x"), values, UNITS
        data[f"{name}_error"] = "time", sigma, UNITS
    data["vy"] = data.vy.where(data.vx.notnull())
    return data.assign_coords(time_start=("time", start), time_end=("time", end))


def stakes():
    rng = np.random.default_rng(1)
    x, y = np.tile(rng.uniform(700, 1500, (2, 20)), 5)
    time = pd.date_range("2015-07-01", periods=5, freq="365D").repeat(20)
    values = {"vx": rng.normal(100, 3, 100), "vy": rng.normal(30, 3, 100)}
    fields = {name: ("obs", own, UNITS) for name, own in values.items()}
    return xr.Dataset(fields, {"x": ("obs", x), "y": ("obs", y), "time": ("obs", time)})


def checks():
    """By name: all the observations, their sequence, and the options."""
    return {
        "pairs": (pairs(), "time", {}),
        "doubted": (pairs(offset=0.5), "time", {}),
        "stable": (pairs(offset=0.1), "time", {"stable": ROCK, "mask": ~ROCK, "regions": 400}),
        "onset": (pairs(), "time", {"noise": "symmetric", "onset": True, "tolerance": 1}),
        "stakes": (stakes(), "obs", {"sigma": 3}),
    }


def runs():
    return xrsst.residuals(pairs(), {"a": model(), "b": model(0.1), "c": model(9)})


def regions(data, **options):
    residuals = xrsst.residuals(data, model(3), along_flow=True)
    return xrsst.by_region(residuals, 500, tolerance="1%", onset=True, **options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name, (data, dim, options) in checks().items():
            first = xrsst.check(data.head({dim: STORED[dim]}), model(3), **options)
            first.result.to_netcdf(f"{name}.nc")
            later = xrsst.check(data, model(3), resume=first.result, **options)
            numbers = later.regions[["bias", "lower", "upper", "log_e", "n_obs"]]
            numbers = numbers.assign(trajectory=("step", later.result.log_e.values))
            numbers.to_netcdf(f"{name}-resumed.nc")
        regions(pairs().head(time=10)).to_netcdf("regions.nc")
        regions(pairs())[["bias", "log_e", "flagged", "onset"]].to_netcdf("regions-resumed.nc")
        for noise in (
            xrsst.noise.Gaussian(),
            xrsst.noise.AnyCorrelation(),
            xrsst.noise.Symmetric(),
        ):
            xrsst.rank(runs(), noise=noise).to_netcdf(f"ranking-{type(noise).__name__}.nc")
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip")
