from pathlib import Path

import pytest
import xarray as xr

import xrsst

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture(scope="module")
def poisson():
    return xr.load_dataset(DATA / "poisson.nc")


@pytest.fixture(scope="module")
def glacier():
    folder = DATA / "glacier"
    found = xrsst.residuals(
        folder / "velocity.nc", folder / "model.nc", mask=folder / "ice.geojson"
    )
    return xrsst.independent_pairs(found).compute()
