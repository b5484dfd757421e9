"""``check`` on a model that was fitted to the data, with a penalty or between batches."""

import numpy as np
import pytest
from inversions import Counted, by_component, smoothing, two_components
from scipy import sparse
from situations import printed

import xrsst

PROBLEM = smoothing()
OBSERVED = PROBLEM.observed(np.random.default_rng(0))[0]


def fitted(weight):
    return PROBLEM.data(PROBLEM.fit(OBSERVED, weight)[1])


@pytest.mark.parametrize(("weight", "verdict"), [(1, "not rejected"), (30, "rejected")])
def test_the_verdict_is_that_of_eprocess(weight, verdict):
    data, penalty = fitted(weight), weight * PROBLEM.penalty
    expected = xrsst.eprocess(data, jacobian="jacobian", penalty=penalty).log_e
    for given, jacobian in ((data, True), (data.drop_vars("jacobian"), Counted(PROBLEM.jacobian))):
        found = xrsst.check(given, jacobian=jacobian, penalty=penalty)
        assert (found.verdict, found.caveats) == (verdict, [])
        np.testing.assert_allclose(found.result.log_e, expected, atol=1e-8)
    assert found.to_dict()["comparison"] is None
    assert "penalty" in str(found)


def test_the_command_reads_a_penalty_from_a_file_or_a_variable(tmp_path):
    data, penalty = fitted(30), 30 * PROBLEM.penalty
    data.assign(R=(("parameter", "other"), penalty)).to_netcdf(tmp_path / "fit.nc")
    sparse.save_npz(tmp_path / "R.npz", sparse.csr_array(penalty))
    expected = float(xrsst.eprocess(data, jacobian="jacobian", penalty=penalty).log_e)
    for more in (["R", "--report", tmp_path / "page.html"], [tmp_path / "R.npz"]):
        assert printed(tmp_path / "fit.nc", "--penalty", *more)["log_e"] == pytest.approx(expected)
    with pytest.raises(xrsst.InputError, match="no variable of the residuals"):
        xrsst.check(data, penalty="R.txt")


def test_a_fit_that_stopped_short_is_never_rejected_by_the_fallback():
    data = fitted(1)
    found = xrsst.check(data.assign(residual=data.residual + 40), penalty=PROBLEM.penalty)
    assert found.result.rejected
    assert found.verdict == "unreliable"
    assert "not at the minimum" in " ".join(found.caveats)


def test_a_fit_whose_noise_is_not_as_assumed_is_unreliable():
    problem, rng = two_components(), np.random.default_rng(0)
    noise = 0.3 * rng.standard_t(1.5, (1, 300))
    data = by_component(problem.data(problem.fit(problem.observed(rng, noise=noise)[0])[1]))
    found = xrsst.check(data, penalty=problem.penalty).to_dict()
    assert found["verdict"] == "unreliable"
    assert found["fallback"]["log_e"] < 0 and found["fallback"]["sigma_factor"] == [3, 3]


def test_a_refitted_model_resumes_without_regions():
    rng, x = np.random.default_rng(0), PROBLEM.x
    line = PROBLEM._replace(jacobian=np.stack([x**0, x], axis=1))
    noise = line.sigma * rng.standard_normal(300)

    def at(theta):
        return line.data(noise - line.jacobian @ theta).assign(theta=("parameter", theta))

    first = xrsst.check(at([0.2, 0.1]).head(obs=150), theta="theta")
    later = at([-1.0, 2.0]).tail(obs=150)
    resumed = xrsst.check(later, resume=first.result)
    whole = xrsst.check(at([0.2, 0.1]), jacobian=True)
    np.testing.assert_allclose(resumed.result.log_e, whole.result.log_e, atol=1e-8)
    assert first.regions is not None
    assert resumed.regions is None
    strict = xrsst.check(at([0.2, 0.1]).head(obs=150), theta="theta", tolerance=1)
    with pytest.raises(xrsst.InputError, match="Regions cannot be resumed with theta"):
        xrsst.check(later, resume=strict.result)
