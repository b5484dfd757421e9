"""The synthetic runs behind `fixtures/rankings-and-fits.zip`: a ranking of format 1, results with a
record of their fit, and a check that records its CRS and its measures.

Run under the release that brought these, this file wrote them. Never remake them.
"""

import os
import shutil
import tempfile
from pathlib import Path

import format_1
import numpy as np
import xarray as xr
from reference import record

import xrsst
from xrsst.cli import main

ARCHIVE = Path(__file__).parent / "fixtures" / "rankings-and-fits.zip"
MEASURES = ["--metres", "map", "--model-metres", "ground", "--model-year-days", "365"]


def ranking():
    data = format_1.stack()
    errors = xr.DataArray([0.0, 0.01, 3.0], {"model": ["a", "b", "c"]})
    return xrsst.rank(data.assign(residual=data.residual + errors))


def refitted(part, theta, **options):
    data = record(signal=0.5).isel(obs=part)
    line = np.stack([data.x**0, data.x], axis=1)
    data["residual"] = data.residual - line @ theta
    return xrsst.eprocess(data, jacobian=line, theta=theta, **options)


def regularised():
    data = record(signal=0.5)
    jacobian = np.cos(np.outer(data.x, np.arange(3)))
    return xrsst.eprocess(data, jacobian=jacobian, penalty=1e6 * np.eye(3), theta=np.zeros(3))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        ranking().to_netcdf("ranking.nc")
        refitted(slice(120), [0.1, 0.2]).to_netcdf("refitted.nc")
        regularised().to_netcdf("regularised.nc")
        main(["check", *format_1.monitored(8), *MEASURES, "-o", "check.zarr"])
        Path("8.nc").unlink()
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip")
