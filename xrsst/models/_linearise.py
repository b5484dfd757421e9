"""``linearise``: the Jacobian and the penalty of a user's own icepack inversion."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.models._model import ConvergenceError

if TYPE_CHECKING:
    from xrsst.models._firedrake_problem import Problem
    from xrsst.models._observed import Observed

_MOST_STEPS = 40
# A step that changes z by less than this, over all observations, needs no solve of its own.
_LINEAR = 0.3
# How far the loss may weigh one part of the observations above another, against their sigma.
_UNEVEN = 1.25


@dataclass(frozen=True)
class Linearisation:
    """An inversion at its minimum, as :func:`linearise` gives it for :func:`xrsst.eprocess`.

    Attributes
    ----------
    data : xarray.Dataset
        The data that were passed, with ``modelled`` and ``residual`` at the minimum.
    jacobian : scipy.sparse.linalg.LinearOperator
        The derivative of ``modelled``, flattened in C order, by the parameter's nodal values.
    penalty : scipy.sparse.csr_array
        The matrix R, scaled so that the fit minimises Σz²/2 + (θ − θ₀)ᵀR(θ − θ₀)/2. Here z is
        residual/σ, and θ₀ is the prior mean.
    theta : firedrake.Function or list of firedrake.Function
        The parameter at the minimum.
    shift : float
        How far the minimum's velocities are from those of the fit that was passed, as a root mean
        square over the observations, in units of ``sigma``.
    """

    data: xr.Dataset
    jacobian: Any
    penalty: Any
    theta: Any
    shift: float


def linearise(
    problem: Any, theta: Any, data: xr.Dataset, *, max_shift: float = 0.5
) -> Linearisation:
    """Find the Jacobian and the penalty of an icepack inversion, for :func:`xrsst.eprocess`.

    The penalty's scale is measured from the loss, so the loss may be divided by the number of
    observations, by the area, or by any other constant. The test holds only at the exact minimum
    of the loss plus the penalty, and optimisers stop short of it. So this also finishes the fit,
    by Gauss–Newton steps, and returns the residuals there.

    Parameters
    ----------
    problem
        An ``icepack.statistics.StatisticsProblem``, or any object with its ``simulation``,
        ``loss_functional`` and ``regularization``. The simulation must return a plan-view
        velocity in m/yr, the loss must be a sum or an integral of (residual / σ)², and the
        regularization must be quadratic.
    theta
        The fitted ``firedrake.Function``, or a list of them, as the estimator's ``solve()``
        returns it. It is not changed.
    data
        The Dataset of :func:`xrsst.residuals`, with ``sigma``. It must hold all the observations
        that were fitted, and no others. It is loaded into memory.
    max_shift
        Refuse a fit whose velocities are further than this from the minimum's, as a root mean
        square in units of ``sigma``, since the verdict would be about another fit than yours.
        With ``numpy.inf``, ``theta`` is only a first guess, such as the fit for another weight.

    Returns
    -------
    Linearisation
        The residuals, the Jacobian, the penalty and the parameter, all at the minimum.

    Raises
    ------
    InputError
        If the loss does not weigh the data by their ``sigma``, the regularization is not
        quadratic, the derivative disagrees with finite differences, or the fit is too far from
        its minimum.
    """
    from xrsst.models._observed import Observed, check_data

    parts = ("simulation", "loss_functional", "regularization")
    if lacking := [name for name in parts if not hasattr(problem, name)]:
        raise InputError(
            f"problem, a {type(problem).__name__}, has no {lacking[0]}. Pass the "
            "icepack.statistics.StatisticsProblem, which is an estimator's .problem."
        )
    if not isinstance(max_shift, int | float | np.number) or not max_shift > 0:
        raise InputError(f"max_shift must be a positive number, not {max_shift!r}.")
    check_data(data)
    if "firedrake" not in sys.modules:
        raise InputError(f"theta is a {type(theta).__name__}. Pass a firedrake.Function.")
    from xrsst.models._firedrake_problem import Problem

    model = Problem(problem, theta)
    velocity, derivative = model.linearised(model.start)
    observed = Observed(data, model.sampler)
    scale = _loss_scale(model, observed, velocity)
    slope, penalty = (part / scale for part in _quadratic_penalty(model))
    jacobian = derivative.then(observed.tangent(velocity))
    first = observed.residual(velocity)
    _check_derivative(model, observed, jacobian, velocity)

    def cost(values: np.ndarray, residual: np.ndarray) -> float:
        away = values - model.start
        misfit = np.sum((observed.weights * residual) ** 2)
        return float(misfit / 2 + away @ (slope + penalty @ away / 2))

    values, residual, newton = model.start, first, _Newton(penalty, observed.weights)
    for _ in range(_MOST_STEPS):
        step = newton.step(jacobian, residual, slope + penalty @ (values - model.start))
        change = jacobian @ step
        shift = np.linalg.norm(observed.weights * (residual - change - first)) / observed.count**0.5
        if shift > max_shift:
            raise InputError(
                f"theta is not the minimum for these data: that lies {shift:.2g} sigma away, as "
                "a root mean square of the velocities. Pass the observations that were fitted, and "
                "tighten the estimator's tolerances, or pass max_shift=numpy.inf to fit from here."
            )
        if np.linalg.norm(observed.weights * change) < _LINEAR:
            fitted = observed.labelled(residual - change)
            return Linearisation(fitted, jacobian, penalty, model.fields(values + step), shift)
        promised = np.sum((observed.weights * change) ** 2) + step @ penalty @ step
        for length in 0.5 ** np.arange(12):
            trial = values + length * step
            try:
                reached = cost(trial, observed.residual(model.solve(trial)))
            except ConvergenceError:
                continue
            if reached < cost(values, residual) - 0.25 * length * promised:
                break
        else:
            break
        values = trial
        velocity, derivative = model.linearised(values)
        jacobian = derivative.then(observed.tangent(velocity))
        residual = observed.residual(velocity)
    raise ConvergenceError(
        "Gauss–Newton steps from theta did not reach a minimum. Start from a better fit, or "
        "give the regularization more weight."
    )


class _Newton:
    """Conjugate gradients, whose count follows what the data resolve, and not the mesh."""

    def __init__(self, penalty: Any, weights: np.ndarray) -> None:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import LinearOperator, splu

        self._penalty, self._precision = penalty, weights**2
        diagonal = penalty.diagonal()
        # A smoothness penalty leaves the mean free, and a parameter may have no penalty at all.
        floor = diags_array(np.where(diagonal > 0, 1e-6 * diagonal, diagonal.max()))
        self._inverse = LinearOperator(penalty.shape, splu((penalty + floor).tocsc()).solve)

    def step(self, jacobian: Any, residual: np.ndarray, slope: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import LinearOperator, cg

        def curvature(step: np.ndarray) -> Any:
            return jacobian.rmatvec(self._precision * (jacobian @ step)) + self._penalty @ step

        pull = jacobian.rmatvec(self._precision * residual)
        step, failed = cg(
            LinearOperator(self._penalty.shape, curvature, dtype=float),
            pull - slope,
            rtol=1e-6,
            atol=1e-8 * np.linalg.norm(pull),
            maxiter=5000,
            M=self._inverse,
        )
        if failed:
            raise ConvergenceError(
                "The data and the penalty barely determine theta, so its minimum was not found. "
                "Give the regularization more weight."
            )
        return np.asarray(step)


def _loss_scale(model: "Problem", observed: "Observed", velocity: np.ndarray) -> float:
    """The c for which the loss is c Σz²/2, from its curvature in several parts of the mesh."""
    (x, y), scales = model.nodes().T, []
    centre, tangent = model.loss(velocity), observed.tangent(velocity)
    typical = observed.count / observed.weights.sum()
    nodal = velocity.reshape(-1, 2)
    # Along the flow, where a speed is linear too; then each component apart, if they are observed.
    directions = [nodal / np.hypot(*nodal.T).mean()]
    directions += list(np.eye(2)) if observed.has_components else []
    for direction in directions:
        # The sizes differ, so that a loss that is not quadratic shows.
        for size in (1 + 0 * x, 3 * x**2, 0.3 * (1 - x) ** 2, 3 * y**2, 0.3 * (1 - y) ** 2):
            change = typical * (size[:, None] * direction).ravel()
            found = model.loss(velocity + change) + model.loss(velocity - change) - 2 * centre
            expected = np.sum((observed.weights * (tangent @ change)) ** 2)
            if expected > 0 or abs(found) > 1e-9 * abs(centre):
                scales.append(found / expected if expected > 0 else np.inf)
    if not 0 < max(scales) <= _UNEVEN * min(scales):
        raise InputError(
            "The loss is not a multiple of the sum of (residual / sigma)² over these data: the "
            f"factor ranges from {min(scales):.3g} to {max(scales):.3g} over the mesh and the "
            "components. Pass the observations and errors that were fitted. A loss that is an "
            "integral suits only observations that cover the mesh evenly; otherwise sum over a "
            "firedrake.VertexOnlyMesh."
        )
    return scales[0]


def _quadratic_penalty(model: "Problem") -> tuple[np.ndarray, Any]:
    gradient, hessian = model.penalty_derivatives()
    centre = model.penalty(model.start)
    # Seeded, so that the same problem always gets the same answer.
    change = np.random.default_rng(0).normal(0, np.abs(model.start).max() or 1, model.start.size)
    curvature = change @ hessian @ change / 2
    found = model.penalty(model.start + change) - centre - gradient @ change
    if not (curvature > 0 and abs(found - curvature) <= 1e-4 * curvature):
        raise InputError(
            "The regularization is not a positive quadratic function of theta, so it states no "
            "Gaussian prior and the test does not apply. Use one such as "
            "0.5 * weight * inner(grad(theta), grad(theta)) * dx, written in theta itself."
        )
    return gradient, hessian


def _check_derivative(
    model: "Problem", observed: "Observed", jacobian: Any, velocity: np.ndarray
) -> None:
    """A step that the tape missed would give a wrong Jacobian, and no other sign of it."""
    speeds = observed.weights * (observed.tangent(velocity) @ velocity)
    direction = jacobian.rmatvec(observed.weights * speeds)
    response = observed.weights * (jacobian @ direction)
    error = np.inf
    if response.any():
        # A thousandth of the speed is far above a solver's tolerance, and still linear.
        length = 1e-3 * np.linalg.norm(speeds) / np.linalg.norm(response)
        less, more = (
            observed.residual(model.solve(model.start + sign * length * direction))
            for sign in (1, -1)
        )
        found = observed.weights * (more - less) / (2 * length)
        error = float(np.linalg.norm(found - response) / np.linalg.norm(response))
    if not error < 0.01:
        raise InputError(
            f"The simulation's derivative is {error:.0%} off its finite differences. It may have "
            "a step that firedrake.adjoint cannot see, such as a change through .dat.data, "
            "boundary values that depend on theta, or a solver that stops early."
        )
