"""Regularised fits, against dense algebra and against their level."""

import tracemalloc

import cloudpickle
import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from inversions import Counted, by_component, cosines, plain_log_e, smoothing, two_components
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import xrsst
from xrsst import InputError, ReliabilityWarning, eprocess, noise
from xrsst.engine import curvature

pytestmark = pytest.mark.filterwarnings("error::xrsst.ReliabilityWarning")
PROBLEM = smoothing()
R = 10 * PROBLEM.penalty


def rng(seed=1):
    return np.random.default_rng(seed)


THETA, RESIDUAL = PROBLEM.fit(PROBLEM.observed(rng())[0], 10)
DATA = PROBLEM.data(RESIDUAL)


def expected(problem, residual, weight=10):
    patterns = cosines(problem.x)
    gram = patterns.T @ problem.covariance(weight) @ patterns
    return plain_log_e(patterns.T @ (residual / problem.sigma), gram)


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize("penalty", [R, sparse.csr_matrix(R), xr.DataArray(R), sparse.coo_array(R)])
@pytest.mark.parametrize("form", [lambda _: "jacobian", np.asarray, sparse.csr_array, Counted])
def test_every_form_matches_dense_algebra(form, penalty):
    result = eprocess(DATA, jacobian=form(PROBLEM.jacobian), penalty=penalty)
    close(result.log_e, expected(PROBLEM, RESIDUAL))
    assert (result.n_obs, result.reliable, result.attrs["fitted_parameters"]) == (300, True, 100)


@pytest.mark.parametrize("kind", ["walk", "definite", "curvature", "half free", "badly scaled"])
def test_few_solves_give_the_same_on_a_fine_mesh(kind):
    problem, one = smoothing(900, 700, step=0.1, varying=False), np.eye(700)
    second, scales = np.diff(one, 2, axis=0) * 300, 10 ** rng().uniform(-4, 4, 700)
    penalty = {
        "definite": problem.penalty + 0.1 * one,
        "curvature": second.T @ second,
        "half free": np.diag(np.arange(700) % 140 > 0) * 0.2,
    }.get(kind, problem.penalty)
    problem = problem._replace(penalty=penalty)
    theta, residual = problem.fit(problem.observed(rng())[0])
    wanted = expected(problem, residual, 1)
    scales = scales if kind == "badly scaled" else np.ones(700)
    penalty = sparse.csr_array(penalty * scales * scales[:, None])
    for given in (None, theta / scales):
        operator = Counted(problem.jacobian * scales)
        result = eprocess(problem.data(residual), jacobian=operator, penalty=penalty, theta=given)
        np.testing.assert_allclose(result.log_e, wanted, rtol=0, atol=1e-7)
        assert operator.solves < 130


def test_few_observations_take_one_adjoint_solve_each():
    problem = smoothing(60, 700)
    residual, operator = problem.fit(problem.observed(rng())[0])[1], Counted(problem.jacobian)
    result = eprocess(problem.data(residual), jacobian=operator, penalty=problem.penalty)
    close(result.log_e, expected(problem, residual, 1))
    assert operator.solves == 60 + 2


def test_a_penalty_of_zero_is_the_plain_fit():
    line = PROBLEM._replace(
        jacobian=np.stack([PROBLEM.x**k for k in range(3)], 1), penalty=np.zeros((3, 3))
    )
    data = line.data(line.fit(line.sigma * rng().standard_normal(300))[1])
    for null in (noise.Gaussian(), noise.UnknownScale()):
        plain = eprocess(data, jacobian=line.jacobian, noise=null)
        result = eprocess(data, jacobian="jacobian", penalty=line.penalty, noise=null)
        close(result.log_e, plain.log_e[-1])


@pytest.mark.parametrize("null", [noise.Gaussian(), noise.UnknownScale()])
def test_the_level_holds_and_too_strong_a_penalty_is_found(null):
    observed = PROBLEM.observed(rng(), 300)
    right, strong = (
        eprocess(
            PROBLEM.data(PROBLEM.fit(observed, w)[1]),
            jacobian="jacobian",
            penalty=w * PROBLEM.penalty,
            noise=null,
        )
        for w in (1, 10)
    )
    assert right.rejected.mean() <= 0.05 < 0.5 < strong.rejected.mean()
    assert right.reliable.mean() > 0.95
    found = xrsst.attribute(right)
    assert not ((found.lower > 0) | (found.upper < 0)).any("pattern").mean() > 0.05


def test_an_unknown_scale_counts_the_penalty_among_the_squares():
    z, patterns = RESIDUAL / PROBLEM.sigma, cosines(PROBLEM.x)
    gram = patterns.T @ PROBLEM.covariance(10) @ patterns
    wanted = plain_log_e(patterns.T @ z, gram, z @ z + THETA @ R @ THETA, 300 - 1)
    for factor, theta in ((1, None), (1, THETA), (7, None)):
        data, null = DATA.assign(sigma=DATA.sigma * factor), noise.UnknownScale()
        result = eprocess(data, jacobian="jacobian", penalty=R / factor**2, theta=theta, noise=null)
        close(result.log_e, wanted)


def test_correlated_noise_enters_through_what_the_fit_leaves():
    def covariance(distance):
        return 0.5 * np.exp(-distance / 0.02) + 0.7 * (distance == 0)

    fitted, patterns = PROBLEM.covariance(10), cosines(PROBLEM.x)
    left, beyond = (
        fitted @ patterns,
        covariance(np.abs(PROBLEM.x - PROBLEM.x[:, None])) - np.eye(300),
    )
    gram = patterns.T @ left
    weigh = gram @ np.linalg.inv(gram + left.T @ beyond @ left)
    wanted = plain_log_e(weigh @ patterns.T @ (RESIDUAL / PROBLEM.sigma), weigh @ gram)
    result = eprocess(DATA, jacobian="jacobian", penalty=R, noise=noise.Correlated(covariance))
    np.testing.assert_allclose(result.log_e, wanted, atol=1e-6)


def test_any_correlation_raises_sigma_by_the_root_of_the_count():
    patterns = cosines(PROBLEM.x)
    gram = patterns.T @ PROBLEM.covariance(10) @ patterns
    wanted = plain_log_e(patterns.T @ (RESIDUAL / PROBLEM.sigma) / 300**0.5, gram)
    close(
        eprocess(DATA, jacobian="jacobian", penalty=R, noise=noise.AnyCorrelation()).log_e, wanted
    )


def test_amplitudes_are_those_of_generalised_least_squares():
    found = xrsst.attribute(eprocess(DATA, jacobian="jacobian", penalty=R))
    patterns = cosines(PROBLEM.x)[:, 1:] / PROBLEM.sigma[:, None]
    information = (patterns * (PROBLEM.covariance(10) @ patterns)).sum(axis=0)
    close(found.amplitude[1:], patterns.T @ (RESIDUAL / PROBLEM.sigma) / information)
    assert np.isnan(found.amplitude.sel(pattern="constant"))  # The penalty leaves it free.


def test_components_share_one_fit():
    problem = two_components()
    residual = problem.fit(problem.observed(rng())[0], 10)[1]
    data, patterns, wanted = by_component(problem.data(residual)), cosines(problem.x[:150]), []
    for own in (slice(150), slice(150, None)):
        gram = patterns.T @ problem.covariance(10)[own, own] @ patterns
        wanted.append(plain_log_e(patterns.T @ (residual / problem.sigma)[own], gram))
    turned = data.jacobian.transpose("obs", "component", "parameter").values.reshape(300, -1)
    for given, jacobian in (
        (data, "jacobian"),
        (data.chunk(component=1, obs=40), "jacobian"),
        (data, Counted(problem.jacobian)),
        (data.transpose("obs", ...), Counted(turned)),
    ):
        close(eprocess(given, jacobian=jacobian, penalty=10 * problem.penalty).log_e, wanted)
    with pytest.warns(ReliabilityWarning, match="exactly the data"):
        eprocess(data.sel(component="vx"), jacobian="jacobian", penalty=10 * problem.penalty)
    with pytest.raises(InputError, match="whether one fit covered all of 'axis'"):
        eprocess(data.rename(component="axis"), jacobian="jacobian", penalty=problem.penalty)


def test_runs_have_their_own_gaps_and_jacobians():
    runs, wanted = [], []
    for run in range(3):
        kept, whole = (
            rng(run).uniform(size=300) > 0.2,
            PROBLEM._replace(jacobian=PROBLEM.jacobian * (1 + run)),
        )
        part = whole._replace(**{n: getattr(whole, n)[kept] for n in ("x", "sigma", "jacobian")})
        residual = np.full(300, np.nan)
        residual[kept] = part.fit(part.observed(rng(run))[0], 10)[1]
        wanted.append(expected(part, residual[kept]))
        runs.append(whole.data(residual).where(xr.DataArray(kept, dims="obs")))
        close(eprocess(runs[-1], jacobian=Counted(whole.jacobian), penalty=R).log_e, wanted[-1])
    data = xr.concat([*runs, runs[0] * np.nan], "mc_run", coords="minimal", compat="equals")
    for given in (data, data.chunk(mc_run=3, obs=70, parameter=30)):
        close(eprocess(given, jacobian="jacobian", penalty=R).log_e, [*wanted, 0])


@pytest.mark.parametrize("null", [noise.Gaussian(), noise.Correlated(lambda d: 1.0 * (d == 0))])
def test_a_stack_is_one_step_that_ends_with_its_last_scene(null, tmp_path):
    time = np.array(["2020-01", "2020-05", "2020-09"], "M8[ns]")
    coords = {"time": time, "y": np.arange(14.0), "x": np.arange(16.0)}
    jacobian = rng().standard_normal((3 * 14 * 16, 40))
    problem = smoothing(len(jacobian), 40, varying=False)._replace(jacobian=jacobian)
    residual = problem.fit(problem.observed(rng())[0])[1].reshape(3, 14, 16)
    stack = xr.DataArray(residual, coords).transpose("time", "y", "x")
    points = stack.stack(obs=["time", "y", "x"]).reset_index("obs")
    options = {"sigma": 0.8, "penalty": problem.penalty, "jacobian": jacobian}
    bank = xrsst.banks.smooth(frequencies=3, scale=2.0) + xrsst.banks.trend(scale=2.0)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It computed.")):
        lazy = eprocess(stack.chunk(time=1, x=5), bank, noise=null, **options)
    cloudpickle.loads(cloudpickle.dumps(lazy)).to_netcdf(tmp_path / "result.nc")
    found = xr.load_dataset(tmp_path / "result.nc").log_e
    np.testing.assert_allclose(found, [0, 0, eprocess(points, bank, **options).log_e], atol=1e-6)


def test_a_fit_that_stopped_short_is_doubted_or_completed():
    def stopped_at(place, **options):
        data = PROBLEM.data(RESIDUAL - PROBLEM.jacobian @ (place - THETA))
        return eprocess(data, jacobian="jacobian", penalty=R, **options)

    with pytest.warns(ReliabilityWarning, match="not at the minimum"):
        assert not stopped_at(THETA + 0.02).reliable
    close(stopped_at(THETA + 0.02, theta=THETA + 0.02).log_e, expected(PROBLEM, RESIDUAL))
    with pytest.warns(ReliabilityWarning, match="standard errors from the minimum"):
        assert not stopped_at(THETA + 1, theta=THETA + 1).reliable
    with pytest.warns(ReliabilityWarning, match="0.5 times this penalty"):
        assert not eprocess(DATA, jacobian="jacobian", penalty=2 * R, theta=THETA).reliable


def test_a_solve_that_is_cut_short_is_doubted_and_errs_on_the_safe_side(monkeypatch):
    monkeypatch.setattr(curvature, "_MOST_DIRECTIONS", 5)
    monkeypatch.setattr(curvature, "_PRODUCTS", 0)
    with pytest.warns(ReliabilityWarning, match="did not converge"):
        result = eprocess(DATA, jacobian=Counted(PROBLEM.jacobian), penalty=R)
    assert not result.reliable
    assert result.log_e < expected(PROBLEM, RESIDUAL)


def test_a_bank_that_the_fit_absorbs_is_called_blind():
    data = PROBLEM.data(PROBLEM.fit(PROBLEM.observed(rng())[0], 1e-3)[1])
    with pytest.warns(ReliabilityWarning, match="absorbs nearly all"):
        eprocess(data, jacobian="jacobian", penalty=1e-3 * PROBLEM.penalty)


def test_labels_put_the_penalty_in_the_jacobians_order():
    order, names = rng().permutation(100), np.arange(100) * 2
    penalty = xr.DataArray(R, {"a": names, "b": names}).isel(a=order, b=order[::-1])
    result = eprocess(DATA.assign_coords(parameter=names), jacobian="jacobian", penalty=penalty)
    close(result.log_e, expected(PROBLEM, RESIDUAL))


def test_the_figures_draw_it():
    result = eprocess(DATA, jacobian="jacobian", penalty=R)
    figure = result.sst.plot.summary(DATA)
    assert figure.axes[0].lines[0].get_ydata() == [float(result.log_e)]


J = PROBLEM.jacobian
INDEFINITE = R - 1e-3 * R.max() * np.eye(100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": np.triu(R)}, "not symmetric"),
        ({"penalty": sparse.csr_array(np.triu(R))}, "not symmetric"),
        ({"penalty": -R}, "not positive"),
        ({"penalty": INDEFINITE}, "not positive"),
        ({"penalty": sparse.csr_array(INDEFINITE)}, "not positive"),
        ({"penalty": sparse.csr_array(np.eye(100)[::-1])}, "not positive"),
        ({"penalty": R[1:, 1:]}, "100 × 100 matrix"),
        ({"penalty": 3.0}, "100 × 100 matrix"),
        ({"penalty": R * np.nan}, "NaN or infinite"),
        ({"penalty": Counted(R)}, "an array or a sparse matrix"),
        ({"jacobian": None}, "needs jacobian="),
        ({"jacobian": J.T}, "a row for each"),
        ({"jacobian": J * np.nan}, "NaN or infinite"),
        ({"jacobian": LinearOperator(J.shape, J.dot)}, "needs rmatvec"),
        ({"jacobian": LinearOperator(J.shape, J.dot, J[::-1].T.dot)}, "not the transpose"),
        ({"theta": np.zeros(99)}, "one value for each"),
        ({"onset": True}, "couples all the steps"),
        ({"noise": noise.Symmetric()}, "couples the scenes"),
        ({"noise": noise.Correlated(lambda d: np.exp(-d), clip=3)}, "clip= cannot"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        eprocess(DATA, **{"jacobian": J, "penalty": R, **options})


def test_a_regularised_fit_is_not_resumed():
    options = {"jacobian": "jacobian", "penalty": R}
    for saved, given in ((eprocess(DATA, **options), {}), (eprocess(DATA), options)):
        with pytest.raises(InputError, match="whose data are one step"):
            eprocess(DATA, resume=saved, **given)


def test_a_jacobian_past_its_limit_is_refused_before_it_is_read():
    x = np.linspace(0, 1, 20_000)
    data = xr.DataArray(x, dims="obs", coords={"x": ("obs", x)})
    jacobian = xr.DataArray(np.broadcast_to(1.0, (20_000, 20_000)), dims=("obs", "parameter"))
    tracemalloc.start()
    for penalty, message in ((None, "the limit is 1,000"), (sparse.eye_array(20_000), "2 GB")):
        with pytest.raises(InputError, match=message):
            eprocess(data, sigma=1, jacobian=jacobian, penalty=penalty)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e7


def test_the_graph_does_not_grow_with_the_parameters():
    def tasks(count):
        jacobian = xr.DataArray(dask.array.ones((300, count)), dims=("obs", "parameter"))
        return len(eprocess(DATA, jacobian=jacobian, penalty=np.eye(count)).__dask_graph__())

    assert tasks(5) == tasks(500)
