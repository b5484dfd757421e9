"""The variance of a pattern's score under correlated noise, against the dense matrix."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xrsst


def test_narrow_bumps_on_a_lattice_with_gaps():
    random, y, x = np.random.default_rng(0), np.arange(22.0), np.arange(40.0)
    values = random.normal(size=(22, 40))
    values[(random.random(values.shape) < 0.3) | (x < 6)] = np.nan
    noise = xrsst.noise.Correlated(lambda distance: np.exp(-distance / 5))
    bank = xrsst.banks.localised(amplitudes=[2])
    result = xrsst.eprocess(xr.DataArray(values, {"y": y, "x": x}), bank, sigma=1, noise=noise)
    rows, columns = np.nonzero(np.isfinite(values))
    places = np.stack([x[columns], y[rows]], axis=1)
    covariance = np.exp(-cdist(places, places) / 5)
    for expert in np.flatnonzero(result.centre_x > 8)[::23]:
        own = result.isel(expert=expert)
        away = (places - [own.centre_x, own.centre_y]) / [own.width_x, own.width_y]
        bump = np.exp(-(away**2).sum(axis=1) / 2)
        ratio = bump @ bump / (bump @ covariance @ bump)
        score, information = ratio * bump @ values[rows, columns], ratio * bump @ bump
        expected = 2 * score**2 / (1 + 4 * information) - np.log1p(4 * information) / 2
        assert float(own.log_wealth) == pytest.approx(expected, abs=1e-9)
