"""A betting rule is one record and one entry: here is a toy, which nothing else knows of."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference import cube, pattern_values
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import xrsst
from xrsst.banks._experts import Expert
from xrsst.betting import RULES, Rule
from xrsst.noise import Correlated, Gaussian
from xrsst.noise._null import NULLS, null_of

STAKES = np.array([0.5, -0.5])


def advance(steps, state):
    """Half of the wealth goes on the sign of each scene's weighed score."""
    gains = np.log1p(np.sign(steps.score)[..., None] * STAKES)
    wealth = state[..., None, :] + gains.reshape(*gains.shape[:-2], -1).cumsum(axis=-2)
    return logsumexp(wealth, axis=-1) - np.log(wealth.shape[-1]), wealth[..., -1, :]


TOY = Rule(
    "toy",
    experts=lambda bank: tuple(
        Expert("sign", (pattern,), stake, 0.5 / len(bank.patterns))
        for pattern in bank.patterns
        for stake in STAKES.tolist()
    ),
    state_size=lambda spec: 2 * spec.patterns,
    advance=lambda _: advance,
    log_wealth=lambda _, state: state,
)
BANK = xrsst.banks.smooth(frequencies=3)


def covariance(distance):
    return 0.9 * (distance == 0) + 0.5 * np.exp(-distance / 0.2)


@pytest.mark.parametrize("noise", [Gaussian(), Correlated(covariance)])
def test_it_runs_through_check_resuming_and_the_plots(noise, monkeypatch, tmp_path):
    monkeypatch.setitem(RULES, TOY.name, TOY)
    monkeypatch.setitem(NULLS, null_of(noise).flag, replace(null_of(noise), rule=TOY.name))
    data = cube(20, 12, 12, signal=1)
    xrsst.check(data.head(time=9), bank=BANK, noise=noise).result.to_netcdf(tmp_path / "r.nc")
    findings = xrsst.check(data, noise=noise, resume=tmp_path / "r.nc")

    flat = data.stack(obs=("y", "x"))
    p = pattern_values(BANK, x=flat.x.values, y=flat.y.values)
    scores = flat.residual.values @ p
    if isinstance(noise, Correlated):
        places = np.column_stack([flat.x, flat.y])
        scores = scores @ np.linalg.solve(p.T @ covariance(cdist(places, places)) @ p, p.T @ p)
    wealth = (1 + np.sign(scores)[..., None] * STAKES).cumprod(axis=0)
    assert_allclose(findings.result.log_e, np.log(wealth.mean(axis=(1, 2))), atol=1e-9)
    assert findings.verdict == "rejected" and findings.result.rule == "toy"
    leading = findings.to_dict()["patterns"][0]["pattern"]
    assert findings.result.basis_best.sel(basis=leading) == pytest.approx(np.log(wealth[-1].max()))

    findings.to_html(tmp_path / "page.html")
    panels = findings.result.sst.plot.summary(data, fig=Figure()).subfigs
    assert panels[1].axes[0].get_yticklabels()[0].get_text() == leading
    monkeypatch.undo()
    with pytest.raises(ValueError, match="different betting rule"):
        xrsst.eprocess(cube(seed=1), BANK, noise=noise, resume=xr.load_dataset(tmp_path / "r.nc"))
