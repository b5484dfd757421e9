"""`linearise`, on a real icepack inversion and on plain Firedrake."""

import importlib
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from firedrake_needed import QUIET, needed

import xrsst
from xrsst import InputError
from xrsst.models import linearise

pytestmark = QUIET
SIDE = 20e3


def product(x, y, values, sigma, dims=("obs",)):
    arrays = {"vx": values[..., 0], "vy": values[..., 1]}
    arrays |= {f"{name}_error": np.broadcast_to(sigma, v.shape) for name, v in arrays.items()}
    return xr.Dataset(
        {name: (dims, array, {"units": "m/yr"}) for name, array in arrays.items()},
        {"x": (dims[-1], x), "y": (dims[0], y)},
    )


def changed(problem, **parts):
    names = ("simulation", "loss_functional", "regularization")
    return SimpleNamespace(**{name: getattr(problem, name) for name in names} | parts)


def with_values(function, values):
    copy = function.copy(deepcopy=True)
    copy.dat.data[:] = values
    return copy


def differences(problem, theta, observed, direction, step=1e-3):
    """Central differences, through `residuals` alone."""
    more, less = (
        xrsst.residuals(observed, problem.simulation(with_values(theta, values))).modelled.values
        for values in (theta.dat.data_ro + step * direction, theta.dat.data_ro - step * direction)
    )
    return np.nan_to_num(more - less).ravel() / (2 * step)


class Setting:
    """A mesh with 60 stations on it and one beyond, and the loss as icepack's users write it."""

    def __init__(self):
        self.fd = fd = needed("firedrake")
        importlib.import_module("firedrake.adjoint")
        self.mesh = fd.SquareMesh(6, 6, SIDE)
        self.scalars = fd.FunctionSpace(self.mesh, "CG", 1)
        self.vectors = fd.VectorFunctionSpace(self.mesh, "CG", 2)
        self.x, self.y = fd.SpatialCoordinate(self.mesh) / SIDE
        self.truth = self.field(0.4 * fd.sin(5 * self.x) * fd.cos(3 * self.y))

    def field(self, expression):
        return self.fd.Function(self.scalars).interpolate(self.fd.Constant(1) * expression)

    def smoothness(self, theta):
        return 0.5 * 10 / 60 * self.fd.inner(self.fd.grad(theta), self.fd.grad(theta)) * self.fd.dx

    def observe(self, velocity):
        fd, generator = self.fd, np.random.default_rng(1)
        points, sigma = generator.uniform(0, SIDE, (60, 2)), generator.uniform(1, 4, 60)
        cloud = fd.VertexOnlyMesh(self.mesh, points)

        def on_cloud(values):
            given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
            given.dat.data[:] = values
            return fd.Function(fd.FunctionSpace(cloud, "DG", 0)).interpolate(given)

        values = fd.PointEvaluator(self.mesh, points).evaluate(velocity)
        values += sigma[:, None] * generator.standard_normal((60, 2))
        measured, error = [on_cloud(column) for column in values.T], on_cloud(sigma)

        def loss(u):
            at = [fd.Function(error.function_space()).interpolate(u[k]) for k in (0, 1)]
            return 0.5 / 60 * sum(((at[k] - measured[k]) / error) ** 2 for k in (0, 1)) * fd.dx

        x, y = np.insert(points, 3, -500, axis=0).T
        self.observed = product(x, y, np.insert(values, 3, 9, axis=0), np.insert(sigma, 3, 1))
        self.loss, self.data = loss, xrsst.residuals(self.observed, velocity)


@pytest.fixture(scope="module")
def shelf():
    it, icepack = Setting(), needed("icepack")
    fd = it.fd
    thickness = it.field(500 - 100 * it.x)
    first = fd.Function(it.vectors).interpolate(fd.as_vector([100 + 200 * it.x, 0]))

    def viscosity(velocity, thickness, log_fluidity, **_):
        fluidity = icepack.rate_factor(fd.Constant(255)) * fd.exp(log_fluidity)
        return icepack.models.viscosity.viscosity_depth_averaged(
            velocity=velocity, thickness=thickness, fluidity=fluidity
        )

    model = icepack.models.IceShelf(viscosity=viscosity)
    solver = icepack.solvers.FlowSolver(model, dirichlet_ids=[1], side_wall_ids=[3, 4])

    def simulation(theta):
        return solver.diagnostic_solve(velocity=first, thickness=thickness, log_fluidity=theta)

    it.observe(simulation(it.truth))
    it.problem = icepack.statistics.StatisticsProblem(simulation, it.loss, it.smoothness, it.truth)
    estimator = icepack.statistics.MaximumProbabilityEstimator(
        it.problem, gradient_tolerance=1e-6, step_tolerance=1e-2
    )
    it.theta = estimator.solve()
    it.fit = linearise(it.problem, it.theta, it.data)
    return it


@pytest.fixture(scope="module")
def linear():
    """The velocity is a smoothed copy of θ, so that the minimum has a formula."""
    it = Setting()
    fd = it.fd

    def simulation(theta):
        u, v = fd.TrialFunction(it.vectors), fd.TestFunction(it.vectors)
        left = (fd.inner(u, v) + 1e6 * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
        right = fd.inner(fd.as_vector([200 + 50 * theta, 30 * theta * it.x]), v) * fd.dx
        solution, wall = fd.Function(it.vectors), fd.DirichletBC(it.vectors, (200, 0), 1)
        fd.solve(left == right, solution, wall)
        return solution

    it.observe(simulation(it.truth))
    it.problem = SimpleNamespace(
        simulation=simulation, loss_functional=it.loss, regularization=it.smoothness
    )
    it.fit = linearise(it.problem, it.field(0), it.data, max_shift=np.inf)
    return it


def test_the_jacobian_matches_finite_differences(shelf):
    jacobian, generator = shelf.fit.jacobian, np.random.default_rng(2)
    assert jacobian.shape == (122, 49)
    for direction in generator.standard_normal((3, 49)):
        expected = differences(shelf.problem, shelf.theta, shelf.observed, direction)
        np.testing.assert_allclose(jacobian @ direction, expected, atol=1e-4 * abs(expected).max())
    dense = jacobian @ np.eye(49)
    np.testing.assert_allclose(jacobian.T @ np.eye(122), dense.T, atol=1e-8 * abs(dense).max())


def test_icepack_s_own_minimum_is_that_of_the_misfit_plus_the_penalty(shelf):
    fit, theta = shelf.fit, shelf.theta.dat.data_ro
    assert fit.shift < 0.01
    data = xrsst.residuals(shelf.observed, shelf.problem.simulation(shelf.theta))
    pull = fit.jacobian.T @ (data.residual / data.sigma**2).fillna(0).values.ravel()
    np.testing.assert_allclose(fit.penalty @ theta, pull, atol=0.01 * abs(pull).max())
    # The user's functional is a 60th of the convention's.
    stated = shelf.fd.assemble(shelf.smoothness(shelf.theta))
    assert theta @ fit.penalty @ theta / 2 == pytest.approx(60 * stated, rel=1e-6)
    xr.testing.assert_allclose(fit.data, data, atol=0.05)


def test_a_fit_that_stopped_early_is_finished_or_refused(shelf):
    early = with_values(shelf.theta, 0.97 * shelf.theta.dat.data_ro)
    fit = linearise(shelf.problem, early, shelf.data)
    assert 0.02 < fit.shift < 0.5
    xr.testing.assert_allclose(fit.data.residual, shelf.fit.data.residual, atol=0.01)
    np.testing.assert_array_equal(early.dat.data_ro, 0.97 * shelf.theta.dat.data_ro)
    with pytest.raises(InputError, match="not the minimum"):
        linearise(shelf.problem, shelf.field(0), shelf.data)
    afar = linearise(shelf.problem, shelf.field(0), shelf.data, max_shift=np.inf)
    np.testing.assert_allclose(afar.theta.dat.data_ro, shelf.theta.dat.data_ro, atol=2e-3)


def test_the_users_tape_is_left_alone(shelf):
    from pyadjoint import annotate_tape, continue_annotation, get_working_tape, pause_annotation

    tape = get_working_tape()
    before = len(tape.get_blocks())
    assert not annotate_tape()
    continue_annotation()
    try:
        linearise(shelf.problem, shelf.theta, shelf.data)
        assert annotate_tape()
    finally:
        pause_annotation()
    assert get_working_tape() is tape and len(tape.get_blocks()) == before


def test_a_linear_problem_gives_the_ridge_formula(linear):
    fd, zero = linear.fd, linear.field(0)
    columns = [differences(linear.problem, zero, linear.observed, e, 1) for e in np.eye(49)]
    data = xrsst.residuals(linear.observed, linear.problem.simulation(zero))
    weights = (1 / data.sigma).values.ravel()
    whitened = weights[:, None] * np.transpose(columns)
    trial, test = fd.TrialFunction(linear.scalars), fd.TestFunction(linear.scalars)
    penalty = 10 * fd.assemble(fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx).M.values
    z = weights * data.residual.fillna(0).values.ravel()
    theta = np.linalg.solve(whitened.T @ whitened + penalty, whitened.T @ z)
    np.testing.assert_allclose(linear.fit.penalty.toarray(), penalty, atol=1e-6)
    np.testing.assert_allclose(linear.fit.theta.dat.data_ro, theta, atol=1e-6)
    found = weights * linear.fit.data.residual.fillna(0).values.ravel()
    np.testing.assert_allclose(found, z - whitened @ theta, atol=1e-6)
    assert linear.fit.data.residual.isel(obs=3).isnull().all()


@pytest.mark.parametrize(("weight", "rejected"), [(1, False), (1000, True)])
def test_eprocess_takes_it_and_rejects_too_much_smoothing(shelf, weight, rejected):
    weight = shelf.fd.Constant(weight)
    problem = changed(shelf.problem, regularization=lambda t: weight * shelf.smoothness(t))
    fit = linearise(problem, shelf.theta, shelf.data, max_shift=np.inf)
    result = xrsst.eprocess(fit.data, jacobian=fit.jacobian, penalty=fit.penalty)
    assert xrsst.combine(result, "component").rejected == rejected
    # Given θ, eprocess finishes the fit by its own algebra, and must find nothing left to do.
    theta = fit.theta.dat.data_ro
    again = xrsst.eprocess(fit.data, jacobian=fit.jacobian, penalty=fit.penalty, theta=theta)
    np.testing.assert_allclose(again.log_e, result.log_e, atol=1e-3)


@pytest.mark.parametrize("factor", [1e-9, 1e6])
def test_a_factor_on_the_whole_objective_changes_nothing(linear, factor):
    factor = linear.fd.Constant(factor)
    problem = changed(
        linear.problem,
        loss_functional=[lambda u: factor * linear.loss(u)],
        regularization=[lambda theta: factor / 2 * linear.smoothness(theta)] * 2,
    )
    fit = linearise(problem, linear.fit.theta, linear.data)
    np.testing.assert_allclose(fit.penalty.toarray(), linear.fit.penalty.toarray(), atol=1e-6)


def test_rows_follow_the_order_of_the_dimensions(linear):
    fit = linearise(linear.problem, linear.fit.theta, linear.data.transpose("obs", "component"))
    expected = (linear.fit.jacobian @ np.eye(49)).reshape(2, 61, 49).transpose(1, 0, 2)
    np.testing.assert_allclose(fit.jacobian @ np.eye(49), expected.reshape(122, 49), atol=1e-8)


@pytest.mark.parametrize("speed", [False, True])
def test_an_integral_loss_on_a_grid_counts_the_pixels(linear, speed):
    fd, velocity = linear.fd, linear.problem.simulation(linear.truth)
    centres = (np.arange(40) + 0.5) * SIDE / 40
    points = np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)
    values = fd.PointEvaluator(linear.mesh, points).evaluate(velocity).reshape(40, 40, 2)
    observed = product(centres, centres, values, 2.0, ("y", "x"))
    if speed:
        observed = observed.assign(vx=observed.vx.copy(data=np.hypot(observed.vx, observed.vy)))
        observed = observed[["vx", "vx_error"]].rename(vx="v", vx_error="v_error")

    def loss(u):
        misfit = fd.sqrt(u**2) - fd.sqrt(velocity**2) if speed else u - velocity
        return 0.5 / SIDE**2 * (misfit / 2) ** 2 * fd.dx(degree=4)

    problem = changed(linear.problem, loss_functional=loss)
    fit = linearise(problem, linear.truth, xrsst.residuals(observed, velocity), max_shift=np.inf)
    expected = linear.fit.penalty.toarray() * 1600 / 60
    np.testing.assert_allclose(fit.penalty.toarray(), expected, rtol=1e-3, atol=1e-6)
    direction = np.random.default_rng(3).standard_normal(49)
    expected = differences(problem, fit.theta, observed, direction)
    np.testing.assert_allclose(fit.jacobian @ direction, expected, atol=1e-3 * abs(expected).max())


def test_two_fields_through_interpolate_assign_and_project(linear):
    fd = linear.fd

    def simulation(fields):
        first = fd.Function(fd.FunctionSpace(linear.mesh, "CG", 2))
        first.interpolate(fd.exp(fields[0]) * (1 + fields[1]) - 1)
        second = fd.project(first, linear.scalars)
        return linear.problem.simulation(fd.Function(linear.scalars).assign(2 * second - fields[1]))

    def penalty(fields):
        return linear.smoothness(fields[0]) + 1e-7 * (fields[1] - fields[0] + 0.5) ** 2 * fd.dx

    problem = changed(linear.problem, simulation=simulation, regularization=penalty)
    fit = linearise(problem, [linear.field(0), linear.field(0)], linear.data, max_shift=np.inf)
    fit, values = linearise(problem, fit.theta, linear.data), [f.dat.data_ro for f in fit.theta]
    direction = 1e-4 * np.random.default_rng(4).standard_normal((2, 49))
    ends = [[with_values(linear.truth, v) for v in values + s * direction] for s in (1, -1, 0)]
    more, less, _ = (xrsst.residuals(linear.observed, simulation(e)).modelled for e in ends)
    expected = ((more - less) / 2).fillna(0).values.ravel()
    np.testing.assert_allclose(fit.jacobian @ direction.ravel(), expected, atol=1e-8)
    curvature = np.dot([1, 1, -2], [60 * fd.assemble(penalty(end)) for end in ends])
    assert direction.ravel() @ fit.penalty @ direction.ravel() == pytest.approx(curvature, rel=1e-4)


def test_a_nonlinear_solver_that_is_reused_as_in_icepack(linear):
    fd = linear.fd
    first = fd.Function(linear.vectors).assign(200)
    u = fd.Function(linear.vectors)
    v = fd.TestFunction(linear.vectors)
    log_drag = fd.Function(linear.scalars)
    drag = fd.exp(log_drag) * (1 + fd.inner(u, u) / 1e5) * u - fd.as_vector([300, 100])
    balance = (fd.inner(drag, v) + 1e6 * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
    wall = fd.DirichletBC(linear.vectors, (200, 0), 1)
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(balance, u, wall))

    def simulation(theta):
        u.assign(first)
        log_drag.assign(theta)
        solver.solve()
        return u.copy(deepcopy=True)

    problem = changed(linear.problem, simulation=simulation)
    fit = linearise(problem, linear.field(0), linear.data, max_shift=np.inf)
    fit = linearise(problem, fit.theta, linear.data)
    direction = np.random.default_rng(5).standard_normal(49)
    expected = differences(problem, fit.theta, linear.observed, direction)
    np.testing.assert_allclose(fit.jacobian @ direction, expected, atol=1e-3 * abs(expected).max())


def test_what_would_give_a_wrong_verdict_is_refused(linear):
    fd, theta, data = linear.fd, linear.fit.theta, linear.data
    solve = linear.problem.simulation

    def unseen(theta):
        return with_values(linear.truth, theta.dat.data_ro)

    def total(theta):
        return fd.Function(linear.scalars).assign(fd.assemble(theta / SIDE**2 * fd.dx))

    def variation(theta):
        return fd.sqrt(fd.grad(theta) ** 2 + 1e-12) * fd.dx

    for match, parts in [
        ("does not depend", {"simulation": lambda theta: solve(unseen(theta))}),
        ("finite differences", {"simulation": lambda t: solve((t + unseen(t)) / 2)}),
        ("cannot be linearised", {"simulation": lambda t: solve(total(t))}),
        ("velocity alone", {"simulation": lambda theta: (solve(theta), theta)}),
        ("two components", {"simulation": lambda theta: theta}),
        ("not a positive quadratic", {"regularization": variation}),
        ("not a positive quadratic", {"regularization": lambda t: -linear.smoothness(t)}),
        ("not a positive quadratic", {"regularization": []}),
        ("not yet assembled", {"loss_functional": lambda u: fd.assemble(linear.loss(u))}),
    ]:
        with pytest.raises(InputError, match=match):
            linearise(changed(linear.problem, **parts), theta, data)
    for match, other in [
        ("not a multiple", data.assign(sigma=data.sigma * xr.where(data.x > SIDE / 2, 2, 1))),
        ("not a multiple", data.sel(component="vx")),
        ("not a multiple", data.isel(obs=data.y < SIDE / 2)),
        ("not the minimum", data.assign(residual=data.residual + 10)),
        ("No observation lies", data.assign_coords(x=data.x + 2 * SIDE)),
        ("positive sigma", data.assign(sigma=0)),
    ]:
        with pytest.raises(InputError, match=match):
            linearise(linear.problem, theta, other)
    for match, other in [
        ("ndarray", theta.dat.data_ro),
        ("NaN", with_values(theta, np.nan)),
        ("single number", fd.Function(fd.FunctionSpace(linear.mesh, "R", 0))),
    ]:
        with pytest.raises(InputError, match=match):
            linearise(linear.problem, other, data)


def test_wrong_arguments_are_named_without_firedrake():
    problem = SimpleNamespace(simulation=None, loss_functional=None, regularization=None)
    observed = product(np.arange(3.0), np.arange(3.0), np.ones((3, 2)), 1.0)
    data = xrsst.residuals(observed, (1, 1))
    for match, arguments in [
        ("has no simulation", (object(), None, data)),
        ("is a DataArray", (problem, None, data.residual)),
        ("lack residual, modelled", (problem, None, observed)),
        ("no sigma", (problem, None, data.drop_vars("sigma"))),
        ("along_flow", (problem, None, xrsst.residuals(observed, (1, 1), along_flow=True))),
        ("theta is a ndarray", (problem, np.zeros(3), data)),
    ]:
        with pytest.raises(InputError, match=match):
            linearise(*arguments)
    with pytest.raises(InputError, match="max_shift"):
        linearise(problem, None, data, max_shift=0)
