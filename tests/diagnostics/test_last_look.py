"""The last look, against closed forms and against its level."""

import dask
import numpy as np
import pytest
import xarray as xr
from inversions import smoothing
from scipy import stats

import xrsst
from xrsst import InputError, banks, eprocess, noise

pytestmark = pytest.mark.filterwarnings("ignore::xrsst.ReliabilityWarning")
X = np.random.default_rng(0).uniform(size=120)
PLACES = xr.Variable("obs", X, {"domain": (0, 1)})
RAMP = banks.from_patterns({"ramp": lambda x: x})


def runs(count, error=0.0, seed=1):
    values = error + np.random.default_rng(seed).standard_normal((count, len(X)))
    return xr.Dataset({"residual": (("mc_run", "obs"), values), "sigma": 1.0}, {"x": PLACES})


def assert_just_above(p_values, exact):
    """The draws are good to a few standard errors, and lean to the safe side."""
    error = np.sqrt(exact * (1 - exact) / 2**14) + 1e-4
    assert (abs(p_values - exact) < 5 * error).all()
    assert np.mean(p_values - exact) > 0


def test_one_pattern_gives_the_z_test():
    data = runs(40, 0.2 * X)
    z = data.residual.values @ X / np.linalg.norm(X)
    result = eprocess(data, RAMP, last_look=True)
    assert_just_above(result.last_p_value.values, 2 * stats.norm.sf(abs(z)))


def test_one_pattern_beside_a_fit_gives_the_t_test_under_an_unknown_scale():
    data = runs(40, X).head(obs=9)
    exact = np.array([stats.linregress(X[:9], values).pvalue for values in data.residual.values])
    options = {"jacobian": np.ones((9, 1)), "noise": noise.UnknownScale(), "last_look": True}
    result = eprocess(data.assign(residual=7 * data.residual + 3), RAMP, **options)
    assert_just_above(result.last_p_value.values, exact)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bank": banks.fourier_polynomial()},
        {"noise": noise.UnknownScale()},
        {"jacobian": np.stack([X**0, X, X**3], axis=1)},
    ],
)
def test_it_spends_nearly_all_of_alpha_and_no_more(options):
    result = eprocess(runs(3000), alpha=0.2, last_look=True, **options)
    assert 0.16 < result.rejected.mean() < 0.2 + 2 * np.sqrt(0.16 / 3000)
    assert (result.rejected == (result.p_value <= 0.2)).all()


def test_the_level_holds_under_a_known_correlation_and_under_any():
    x = np.arange(30.0)
    root = np.linalg.cholesky(np.exp(-abs(x - x[:, None]) / 4))
    values = np.random.default_rng(2).standard_normal((1500, 2, 30)) @ root.T
    data = xr.DataArray(values, {"x": x}, ("mc_run", "time", "x"))
    known, unknown = (
        eprocess(data, sigma=1, alpha=0.2, noise=null, last_look=True).rejected.mean()
        for null in (noise.Correlated(lambda d: np.exp(-d / 4)), noise.AnyCorrelation())
    )
    assert unknown < 0.15 < known < 0.22


def test_it_finds_more_on_the_same_evidence_and_still_stops_early():
    faint = runs(300, 0.4 * np.sin(8 * X))
    running, last = eprocess(faint), eprocess(faint, last_look=True)
    np.testing.assert_allclose(last.log_e, running.log_e, atol=1e-9)
    assert last.rejected.mean() > running.rejected.mean() + 0.15
    crossed = last.log_e >= np.log(20 / 0.05)
    expected = xr.where(crossed.any("obs"), crossed.argmax("obs") + 1, len(X))
    np.testing.assert_array_equal(last.stop, expected.where(last.rejected))
    assert (last.stop < len(X)).any()


def test_a_run_has_its_p_value_whatever_its_chunks_and_its_neighbours():
    data = runs(4, 0.3 * X)
    data["residual"][1, ::3] = np.nan
    data["residual"][3] = np.nan
    alone = [eprocess(data.isel(mc_run=run), last_look=True).last_p_value for run in range(4)]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It computed.")):
        lazy = eprocess(data.chunk(mc_run=3, obs=50), last_look=True)
    np.testing.assert_allclose(lazy.last_p_value, alone, rtol=1e-9)
    assert alone[3] == 1


def test_a_fit_that_absorbs_every_pattern_is_never_rejected():
    result = eprocess(runs(50, 5 * X), RAMP, jacobian=X[:, None], last_look=True)
    assert (result.p_value == 1).all()


def test_combined_tests_share_the_last_look():
    result = eprocess(runs(3, 0.25 * np.sin(8 * X)), last_look=True)
    both = xrsst.combine(result, "mc_run")
    assert both.last_p_value == 3 * result.last_p_value.min()
    assert both.p_value == both.last_p_value / 0.95


def test_a_penalised_fit_keeps_its_level_and_gains_power():
    problem = smoothing(100, 40)
    observed = problem.observed(np.random.default_rng(3), 40)

    def rejected(weight, last_look):
        data = problem.data(problem.fit(observed, weight)[1])
        options = {"penalty": weight * problem.penalty, "last_look": last_look}
        return eprocess(data, jacobian="jacobian", **options).rejected.mean()

    assert rejected(1, True) < 0.1
    assert rejected(5, True) > rejected(5, False) + 0.1


@pytest.mark.parametrize(
    "options", [{"onset": True}, {"noise": noise.Symmetric()}, {"noise": noise.Robust()}]
)
def test_it_is_refused_where_the_final_evidence_has_no_known_distribution(options):
    with pytest.raises(InputError, match=r"last_look .* not known with onsets"):
        eprocess(runs(1).rename(mc_run="time"), last_look=True, **options)


def test_it_goes_with_no_resuming(tmp_path):
    first, second = runs(1).head(obs=60), runs(1).tail(obs=60)
    eprocess(first, last_look=True).to_netcdf(tmp_path / "last.nc")
    for last_look in (False, True):
        with pytest.raises(InputError, match="had its last look"):
            eprocess(second, resume=xr.load_dataset(tmp_path / "last.nc"), last_look=last_look)
    with pytest.raises(InputError, match="could already spend all"):
        eprocess(second, resume=eprocess(first), last_look=True)
