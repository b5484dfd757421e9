"""A glacier whose speed is a formula of its parameters, so that every answer is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

AXIS = 500.0 + 1000.0 * np.arange(20)
X, Y = (
    xr.DataArray(AXIS / 20_000, {name: (name, AXIS, {"units": "m"})}, name) for name in ("x", "y")
)
UNITS = {"units": "m year-1"}
TRUTH = {"softness": 1.3, "sliding": 0.4, "idle": 0.5}
BUMP = 0.6 * np.exp(-((X - 0.3) ** 2 + (Y - 0.7) ** 2) / 0.03)


def speed(softness, sliding, idle):
    return (100 * softness * (1 + Y) * np.exp(2 * sliding * (X - 0.5)) + 0 * idle).transpose(
        ..., "y", "x"
    )


def ensemble(table=None, truth=None, factor=1.0, sigma=2.0):
    """Return the residuals of a table's runs against the truth, times a factor, with noise."""
    table = TABLE if table is None else table
    modelled = speed(**table.rename_axis("model").to_xarray())
    noise = sigma * np.random.default_rng(1).standard_normal((20, 20))
    observed = speed(**TRUTH | (truth or {})) * factor + noise
    fields = {"observed": observed, "modelled": modelled, "residual": observed - modelled}
    fields = {name: field.assign_attrs(UNITS) for name, field in fields.items()}
    return xr.Dataset(fields | {"sigma": sigma}, attrs={"quantity": "speed"}).transpose(
        "model", ...
    )


TABLE = pd.DataFrame(
    qmc.scale(qmc.LatinHypercube(3, seed=0).random(30), [0.5, 0, 0], [2, 1, 1]),
    pd.Index([f"r{number}" for number in range(30)], name="run"),
    list(TRUTH),
)


@pytest.fixture(scope="session")
def glacier():
    return SimpleNamespace(
        ensemble=ensemble, speed=speed, table=TABLE, truth=TRUTH, bump=BUMP, x=X, y=Y
    )
