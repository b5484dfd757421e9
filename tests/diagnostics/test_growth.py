"""Work that must grow no faster than the data, and shortcuts that must change no result."""

import numpy as np
import pytest
import xarray as xr
from situations import grid, points, rng

import xrsst
from xrsst.engine import lazy


def tasks(result):
    return len(result.__dask_graph__())


@pytest.mark.parametrize("kind", ["record", "stack"])
def test_the_graph_is_linear_in_the_chunks(kind):
    def size(chunks):
        if kind == "stack":
            return tasks(xrsst.eprocess(grid(np.zeros((chunks, 16, 16))).chunk(time=1, x=8)))
        data = points(np.zeros(100 * chunks), x=np.arange(100.0 * chunks))
        return tasks(xrsst.eprocess(data.chunk(obs=100)))

    assert size(320) / 320 <= 1.1 * size(20) / 20


def test_lazy_resumes_keep_their_graph_shallow(monkeypatch):
    monkeypatch.setattr(lazy, "_MOST_LAYERS", 0)
    data = points(rng().standard_normal(400), x=rng(1).uniform(size=400))
    bank, result, layers = xrsst.banks.smooth(domain={"x": (0, 1)}), None, []
    for start in range(0, 400, 100):
        batch = data.isel(obs=slice(start, start + 100)).chunk()
        result = xrsst.eprocess(batch, bank, resume=result)
        layers.append(len(result.__dask_graph__().layers))
    assert layers[3] <= layers[2]
    np.testing.assert_allclose(result.log_e, xrsst.eprocess(data, bank).log_e, atol=1e-9)


@pytest.mark.parametrize("noise", [xrsst.noise.Gaussian(), xrsst.noise.UnknownScale()])
def test_updated_factorisations_give_what_fresh_ones_do(noise):
    """A record that is cut short ends with the wealth that is computed from its sums alone."""
    x, y = rng().uniform(size=(2, 1500))
    values = np.where(x < 0.1, np.nan, rng(1).standard_normal(1500) + np.cos(5 * x * y))
    data = points(values, x=x, y=y).assign(sigma=xr.DataArray(0.5 + y, dims="obs"))
    bank = xrsst.banks.smooth(domain={"x": (0, 1), "y": (0, 1)}, scale=3.0)
    log_e = xrsst.eprocess(data, bank, noise=noise).log_e
    for count in (7, 60, 639, 641, 1013, 1500):
        cut = xrsst.eprocess(data.head(obs=count), bank, noise=noise)
        fresh = np.logaddexp.reduce((cut.log_wealth + np.log(cut.prior)).values)
        assert log_e[count - 1] == pytest.approx(fresh, abs=1e-9)
