"""Small synthetic inputs of ordinary use, and the command line as a function."""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xrsst.cli import main


def rng(seed=0):
    return np.random.default_rng(seed)


def run(*arguments):
    """The status, the output and the messages of `xrsst check`."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(["check", *map(str, arguments)])
    return status, out.getvalue(), err.getvalue()


def printed(*arguments):
    status, out, err = run(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def refusal(*arguments):
    status, out, err = run(*arguments)
    assert (status, out, err.count("xrsst: error:")) == (2, "", 1), out + err
    return err


def save(data, name="a.nc", **options):
    if isinstance(data, pd.DataFrame):
        data.to_csv("a.csv", index=False, **options)
        return "a.csv"
    Path(name).unlink(missing_ok=True)
    data.to_netcdf(name, **options)
    return name


def months(count):
    return pd.date_range("2019", periods=count, freq="MS")


def grid(values, **coords):
    """A map or a monthly stack with σ = 1, in pixels of 100 m."""
    coords |= {"y": np.arange(values.shape[-2]) * 100.0, "x": np.arange(values.shape[-1]) * 100.0}
    if values.ndim == 3:
        coords.setdefault("time", months(len(values)))
    dims = ("time", "y", "x")[-values.ndim :]
    return xr.Dataset({"residual": (dims, values), "sigma": 1.0}, coords)


def points(values, **coords):
    along = {name: ("obs", np.asarray(labels)) for name, labels in coords.items()}
    return xr.Dataset({"residual": ("obs", values), "sigma": 1.0}, along)


def table(random, count):
    x, y = random.uniform(0, 5000, (2, count))
    return pd.DataFrame({"x": x, "y": y, "residual": random.normal(size=count), "sigma": 1.0})


def stakes(random, count):
    x, y = random.uniform(0, 5000, (2, count))
    columns = {f"{name} [m/yr]": random.normal(size=count) for name in ("vx", "vy")}
    return pd.DataFrame({"x": x, "y": y, **columns, "vx_error [m/yr]": 1, "vy_error [m/yr]": 1})


def lagged(values, rho):
    """Correlated along the first axis, with the same variance."""
    for i in range(1, len(values)):
        values[i] = rho * values[i - 1] + np.sqrt(1 - rho**2) * values[i]
    return values
