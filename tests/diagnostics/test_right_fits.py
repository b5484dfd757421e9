"""A right fit is not rejected in silence: under correlated noise, in part, or in another order."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from inversions import Counted, by_component, smoothing, two_components

import xrsst
from xrsst import InputError, ReliabilityWarning, eprocess, noise
from xrsst.engine import fit_noise

pytestmark = pytest.mark.filterwarnings("ignore::xrsst.ReliabilityWarning")
PROBLEM = smoothing(120, 60, step=0.05)


def rng(seed=0):
    return np.random.default_rng(seed)


def correlated(x, runs, share=0.5):
    distance = abs(x - x[:, None])
    root = np.linalg.cholesky(share * np.exp(-distance / 0.05) + (1 - share) * np.eye(len(x)))
    return rng(1).standard_normal((runs, len(x))) @ root.T


def fitted(runs, error=0.0, problem=PROBLEM, share=0.5):
    observed = problem.observed(rng(), runs, correlated(problem.x, runs, share))
    return problem.data(problem.fit(observed + error)[1])


def of_the_fit(data, problem=PROBLEM, **options):
    return eprocess(data, **{"jacobian": "jacobian", "penalty": problem.penalty, **options})


def rejected_if_independent(data, problem=PROBLEM, **options):
    """At so small an α nothing is rejected, so the correlation is never measured."""
    return (of_the_fit(data, problem, alpha=1e-300, **options).log_e > np.log(20)).mean()


@pytest.mark.parametrize("null", [noise.Gaussian(), noise.UnknownScale()])
def test_correlated_noise_is_told_and_allowed_for(null):
    data = fitted(60)
    with pytest.warns(ReliabilityWarning, match="look more like correlated noise"):
        result = of_the_fit(data, noise=null)
    assert result.rejected.mean() <= 0.05 < 0.3 < rejected_if_independent(data, noise=null)


def test_cells_serve_for_more_points_and_for_two_components(monkeypatch):
    monkeypatch.setattr(fit_noise, "_MOST_CELLS", 128)
    problem = two_components(500, 40)
    problem = problem._replace(penalty=30 * problem.penalty)
    errors = correlated(problem.x[:500], 60).reshape(30, 1000)
    data = by_component(problem.data(problem.fit(problem.observed(rng(), 30, errors))[1]))
    result = xrsst.combine(of_the_fit(data, problem), "component")
    assert result.rejected.mean() <= 0.05 < 0.5 < rejected_if_independent(data, problem)


def test_a_larger_error_is_rejected_more_surely_in_correlated_noise():
    sizes = np.array([[5], [50], [500]])
    observed = correlated(PROBLEM.x, 1) + sizes * np.sin(17 * PROBLEM.x)
    log_e = of_the_fit(PROBLEM.data(PROBLEM.fit(observed)[1])).log_e.values
    assert np.log(20) < log_e[0] < log_e[1] < log_e[2]


def test_the_allowance_is_the_same_for_chunks_and_for_an_operator():
    data = fitted(4, share=0.9)
    expected = of_the_fit(data).log_e
    assert (expected < of_the_fit(data, alpha=1e-300).log_e - 1).any()
    np.testing.assert_allclose(of_the_fit(data.chunk(mc_run=2, obs=50)).log_e, expected, atol=1e-6)
    solved = of_the_fit(data, jacobian=Counted(PROBLEM.jacobian))
    np.testing.assert_allclose(solved.log_e, expected, atol=1e-3)


def test_regions_alone_do_not_reject_a_fit_in_correlated_noise():
    data = fitted(12, share=0.9)
    checks = [
        xrsst.check(data.isel(mc_run=run), penalty=PROBLEM.penalty, tolerance=tolerance)
        for run, tolerance in enumerate([None, 0.01] * 6)
    ]
    assert any("Some regions stand out, although" in " ".join(c.caveats) for c in checks)
    assert "rejected" not in [findings.verdict for findings in checks]


def stack():
    """Return a right model, fitted with the identity as its penalty to four scenes."""
    bumps = np.exp(-0.5 * ((np.linspace(0, 1, 12)[:, None] - np.linspace(0, 1, 5)) / 0.15) ** 2)
    jacobian = np.tile(np.kron(bumps, bumps), (4, 1))
    observed = jacobian @ rng().standard_normal(25) + rng(1).standard_normal(len(jacobian))
    theta = np.linalg.solve(jacobian.T @ jacobian + np.eye(25), jacobian.T @ observed)
    dims = ("time", "y", "x")
    variables = {
        "residual": (dims, (observed - jacobian @ theta).reshape(4, 12, 12)),
        "sigma": 1.0,
        "jacobian": ((*dims, "parameter"), jacobian.reshape(4, 12, 12, 25)),
        "theta": ("parameter", theta),
    }
    time = pd.date_range("2020", periods=4, freq="30D")
    return xr.Dataset(variables, {"time": time, "y": np.arange(12.0), "x": np.arange(12.0)})


STACK = stack()
WEST = (STACK.x < 6) & (STACK.y >= 0)


@pytest.mark.parametrize("choice", [{"end": "2020-02"}, {"start": "2020-02"}, {"mask": WEST}])
def test_check_doubts_a_fit_whose_data_it_left_out(choice):
    findings = xrsst.check(STACK, penalty=np.eye(25), **choice)
    assert findings.verdict == "unreliable"
    assert not findings.result.reliable
    assert "Some observations were left out" in " ".join(findings.caveats)
    assert xrsst.check(STACK, penalty=np.eye(25), theta="theta", **choice).verdict == "unreliable"


def test_choices_that_leave_out_nothing_raise_no_doubt():
    masked = STACK.assign(residual=STACK.residual.where(WEST))
    findings = xrsst.check(masked, penalty=np.eye(25), mask=WEST, end="2021")
    assert "left out" not in " ".join(findings.caveats)


def test_eprocess_doubts_a_fit_whose_jacobian_had_more_rows():
    parts = (xrsst.sample(STACK, 70), "jacobian"), (STACK.head(time=2), STACK.jacobian)
    for data, jacobian in parts:
        with pytest.warns(ReliabilityWarning, match="Some observations were left out"):
            assert not eprocess(data, jacobian=jacobian, penalty=np.eye(25)).reliable
    assert eprocess(xrsst.sample(STACK), jacobian="jacobian", penalty=np.eye(25)).reliable


NAMES = [f"node {number}" for number in range(60)]
ORDER = rng().permutation(60)


def test_a_penalty_and_theta_are_matched_by_any_labels_that_they_have():
    theta, residual = PROBLEM.fit(PROBLEM.observed(rng())[0])
    data = PROBLEM.data(residual).assign_coords(parameter=NAMES)
    expected = of_the_fit(data).log_e
    table = pd.DataFrame(PROBLEM.penalty, NAMES, NAMES).iloc[ORDER, ORDER]
    series = pd.Series(theta, NAMES).iloc[ORDER[::-1]]
    rows_only = xr.DataArray(table.values, {"row": list(table.index)}, ("row", "column"))
    for penalty in (table, table.iloc[::-1], rows_only):
        result = of_the_fit(data, penalty=penalty, theta=series)
        np.testing.assert_allclose(result.log_e, expected, atol=1e-8)
    with pytest.raises(InputError, match="no labels to match them with"):
        of_the_fit(data, jacobian=PROBLEM.jacobian, penalty=table, theta=series)
    with pytest.raises(InputError, match="other labels than the Jacobian's"):
        of_the_fit(data, theta=series.rename({"node 0": "level"}))


@pytest.mark.parametrize("theta", [None, "theta"])
@pytest.mark.parametrize("test", [eprocess, lambda *a, **k: xrsst.check(*a, **k).result])
def test_parameters_and_components_may_come_in_another_order_on_resuming(test, theta):
    x = rng().uniform(size=200)
    jacobian = rng(1).standard_normal((2, 200, 3)) + np.stack([x**0, x, np.sin(9 * x)], axis=1)
    values = jacobian @ [3.0, -2.0, 1.0] + rng(2).standard_normal((2, 200))
    data = xr.Dataset(
        {
            "residual": (("component", "obs"), values),
            "jacobian": (("component", "obs", "parameter"), jacobian),
            "theta": ("parameter", [0.1, 0.5, 0.9]),
            "sigma": 1.0,
        },
        {"x": ("obs", x, {"domain": (0, 1)}), "parameter": list("abc"), "component": ["vx", "vy"]},
    )
    options = {"jacobian": "jacobian", "theta": theta}
    result = None
    for start, order in ((0, "abc"), (70, "cab"), (140, "bac")):
        batch = data.isel(obs=slice(start, start + 70)).sel(parameter=list(order))
        batch = batch.isel(component=[1, 0]) if order == "cab" else batch
        result = test(batch, resume=result, **options)
    np.testing.assert_allclose(result.log_e, test(data, **options).log_e, atol=1e-7)
    first = test(data.head(obs=70), **options)
    with pytest.raises(InputError, match="other labels than the Jacobian's"):
        test(data.tail(obs=70).assign_coords(parameter=list("abd")), resume=first, **options)
