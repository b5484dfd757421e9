"""Regions' sums along and across the flow, against a plain loop."""

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose

from xrsst.engine import regions
from xrsst.engine.observations import Observations


def looped(residual, sigma, model, tolerance, labels):
    """All are (run, component, scene, pixel)."""
    sums = np.zeros((*tolerance.shape[:3], labels.max() + 1, 9))
    for run, component, scene, pixel in np.ndindex(tolerance.shape):
        r, s, flow = (a[run, :, scene, pixel].astype(float) for a in (residual, sigma, model))
        if (component < 2) != flow.any() or labels[pixel] < 0:
            continue
        if component < 2:
            angle = np.arctan2(flow[1], flow[0]) + component * np.pi / 2
            unit = np.array([np.cos(angle), np.sin(angle)])
            r, s = unit @ r, np.linalg.norm(unit * s)
        else:
            r, s = r[component - 2], s[component - 2]
        if not np.isnan(r):
            limit = tolerance[run, component, scene, pixel]
            terms = 1, r, r**2, s, s**2, limit, s**-2, r / s**2, (r / s) ** 2
            sums[run, component, scene, labels[pixel]] += terms
    return sums


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("errors", [(1, 1, 1, 1), (1, 2, 7, 1), (3, 2, 7, 10)])
def test_turned_sums_are_those_of_a_loop(axis, errors, monkeypatch):
    monkeypatch.setattr(regions, "_SLAB", 50)
    rng = np.random.default_rng(0)
    residual = rng.normal(size=(3, 2, 7, 10)).astype("f4")
    residual[rng.random(residual.shape) < 0.1] = residual[:, :, 2] = np.nan
    sigma, tolerance = rng.uniform(1, 2, errors), rng.random((1, 4, 1, 10))
    model = rng.normal(size=(3, 2, 1, 10)) * (np.arange(10) > 2)
    labels = np.array([0, 1, 1, 2, 0, -1, 2, 2, 1, 0], np.int32)

    def laid(array):
        return dask.array.from_array(np.moveaxis(array, 1, axis), chunks=(2, 2, 4, 6))

    def observations(values):
        return Observations(laid(values), laid(sigma), (), None, (), tests=2)

    whole = [np.broadcast_to(a, residual.shape) for a in (residual, sigma, model)]
    expected = looped(*whole, np.broadcast_to(tolerance, (3, 4, 7, 10)), labels)
    source = regions.Unturned(observations(residual), laid(model), axis)
    layers = (labels.reshape(1, 1, 1, -1),)
    turned = observations(np.zeros((3, 4, 7, 10)))
    given = regions.Regioned(turned, np.moveaxis(tolerance, 1, axis), layers, 3, unturned=source)
    assert_allclose(np.moveaxis(regions.sums(given).compute(), axis, 1), expected, atol=1e-12)
