"""Resuming after the model was refitted."""

import numpy as np
import pytest
import xarray as xr
from inversions import Counted

import xrsst
from xrsst import InputError, eprocess

RNG = np.random.default_rng(0)
X, NOISE = RNG.uniform(size=300), RNG.standard_normal((2, 300))
JACOBIAN = np.stack([X**0, X, np.sin(9 * X)], axis=1)
OBSERVED = JACOBIAN @ [3, -2, 1] + 0.3 * np.cos(5 * np.pi * X) + NOISE
OBSERVED[0, ::7] = np.nan


def fitted_to(count):
    """The residuals of all the data, from each run's fit to the first ``count``."""
    rows = [np.flatnonzero(np.isfinite(run[:count])) for run in OBSERVED]
    fits = [
        np.linalg.lstsq(JACOBIAN[at], run[at])[0] for run, at in zip(OBSERVED, rows, strict=True)
    ]
    variables = {
        "residual": (("mc_run", "obs"), OBSERVED - fits @ JACOBIAN.T),
        "jacobian": (("obs", "parameter"), JACOBIAN),
        "theta": (("mc_run", "parameter"), fits),
        "sigma": ("obs", np.linspace(1, 1.2, 300)),
    }
    return xr.Dataset(variables, {"x": ("obs", X, {"domain": (0.0, 1.0)})})


@pytest.mark.parametrize("null", [xrsst.noise.Gaussian(), xrsst.noise.UnknownScale()])
@pytest.mark.parametrize("lazy", [False, True])
def test_it_ends_where_one_run_at_the_first_parameters_does(null, lazy, tmp_path):
    result = None
    for end in (100, 200, 300):
        batch = fitted_to(end).isel(obs=slice(end - 100, end))
        batch = batch.chunk(obs=60) if lazy else batch
        eprocess(batch, jacobian="jacobian", theta="theta", noise=null, resume=result).to_netcdf(
            tmp_path / f"{end}.nc"
        )
        result = xr.load_dataset(tmp_path / f"{end}.nc")
    whole = eprocess(fitted_to(100), jacobian="jacobian", noise=null)
    for name in ("log_e", "basis_estimate", "sums", "reliable"):
        np.testing.assert_allclose(result[name], whole[name], rtol=1e-9, atol=1e-8)
    np.testing.assert_array_equal(result.theta, fitted_to(100).theta)


def test_plain_arrays_and_operators_serve_too():
    first, second = fitted_to(150).isel(mc_run=1), fitted_to(300).isel(mc_run=1)
    saved = eprocess(first.head(obs=150), jacobian=JACOBIAN[:150], theta=first.theta.values)
    options = {"jacobian": Counted(JACOBIAN[150:]), "theta": list(second.theta.values)}
    result = eprocess(second.tail(obs=150), resume=saved, **options)
    np.testing.assert_allclose(result.log_e, eprocess(first, jacobian="jacobian").log_e, atol=1e-9)


def test_a_repeated_batch_is_known_at_other_parameters():
    saved = eprocess(fitted_to(100).head(obs=100), jacobian="jacobian", theta="theta")
    with pytest.raises(InputError, match="already seen"):
        eprocess(fitted_to(300).head(obs=150), jacobian="jacobian", theta="theta", resume=saved)


@pytest.mark.parametrize(
    ("before", "now", "message"),
    [("theta", None, "without theta="), (None, "theta", "at which parameters it began")],
)
def test_theta_comes_with_every_batch_or_with_none(before, now, message):
    saved = eprocess(fitted_to(100).head(obs=100), jacobian="jacobian", theta=before)
    with pytest.raises(InputError, match=message):
        eprocess(fitted_to(200).tail(obs=200), jacobian="jacobian", theta=now, resume=saved)


def test_a_newer_description_of_the_fit_is_refused():
    saved = eprocess(fitted_to(100).head(obs=100), jacobian="jacobian", theta="theta")
    with pytest.raises(InputError, match="Upgrade"):
        eprocess(fitted_to(200).tail(obs=200), resume=saved.assign_attrs(fit='{"format": 2}'))
