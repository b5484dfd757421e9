"""A friction field on the ice stream: the level and power of the test, and the choice of weight.

    python benchmarks/friction_field.py [RUNS] [RUNS_OF_ALL_WEIGHTS] [SPREAD]

The flow is the embedded solver's, on 50 × 9 cells, and log friction is linear between their 510
corners. The observations are the paper's: vx at 200 points, with 1.3 m/yr of noise. Each truth is
a draw from the prior that the right weight states, with the standard deviation SPREAD at a node.
Every fit is non-linear. The same draws through the linearised flow show what that costs.
"""

import sys
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.stats
import skfem
import xarray as xr
from measure import row
from scipy.interpolate import CubicSpline
from skfem.models.poisson import laplace, mass
from threadpoolctl import threadpool_limits

import xrsst
from xrsst.models import ConvergenceError, IceStream
from xrsst.models._icestream_skfem import NewtonIceStream

CELLS, CORRELATION_LENGTH = (50, 9), 10e3
#: As multiples of the right one, from the smoothest.
WEIGHTS = 10 ** np.arange(3, -2.1, -0.5)


class Flow(NewtonIceStream):
    """The embedded solver, with a friction that varies across the flow too."""

    def __init__(self) -> None:
        self.model = IceStream(cells=CELLS)
        super().__init__(self.model)
        self.experiment = self.model.experiment()
        points = np.stack([self.experiment.locations[name] for name in "xy"])
        self.corners = self.basis.with_element(skfem.ElementTriP1())
        self.to_points = self.corners.probes(self.basis.global_coordinates().reshape(2, -1)).tocsr()
        self._to_friction = scipy.sparse.eye_array(self._area.size)
        self.sampler = self.basis.probes(points).tocsr()[: points.shape[1]] / self.experiment.sigma
        self.velocity = None

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """vx over σ."""
        self.friction = self.model._baseline * np.exp(self.to_points @ theta)
        self.velocity = self.solve(self.friction, self.velocity)
        return self.sampler @ self.velocity[self._nodes]

    def jacobian(self) -> np.ndarray:
        """Of the last prediction, from one adjoint solve for each observation."""
        flow = self._flow(self.velocity[self._nodes], self.friction * self._area)
        self._factorise(flow)
        drag = [scipy.sparse.diags_array(flow.drag * part) for part in flow.velocity]
        forces = self._to_velocity.T @ scipy.sparse.vstack(drag) @ self.to_points
        return -(forces.T @ self._divide(self.sampler.T.toarray())).T


class Linearised:
    def __init__(self, flow: Flow) -> None:
        flow.predict(np.zeros(flow.corners.N))
        self.matrix = flow.jacobian()

    def predict(self, theta: np.ndarray) -> np.ndarray:
        return self.matrix @ theta

    def jacobian(self) -> np.ndarray:
        return self.matrix


def prior(flow: Flow, spread: float) -> np.ndarray:
    """The precision of ∫ |∇θ|² + θ² / length², scaled to that spread."""
    shape = laplace.assemble(flow.corners) + mass.assemble(flow.corners) / CORRELATION_LENGTH**2
    return shape.toarray() * np.linalg.inv(shape.toarray()).diagonal().mean() / spread**2


def fitted(flow, observed, penalty, theta):
    """θ, z and J at the minimum, by Gauss–Newton steps from theta."""
    z = observed - flow.predict(theta)
    for _ in range(50):
        jacobian = flow.jacobian()
        pull = jacobian.T @ z - penalty @ theta
        step = scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(jacobian.T @ jacobian + penalty), pull
        )
        if step @ pull < 0.01:  # Within 0.1 standard errors; eprocess takes the rest of the way.
            return theta, z, jacobian
        cost = z @ z + theta @ penalty @ theta
        for length in 0.5 ** np.arange(20):
            trial = theta + length * step
            z = observed - flow.predict(trial)
            if z @ z + trial @ penalty @ trial <= cost - 0.5 * length * step @ pull:
                break
        theta = trial
    raise ConvergenceError("The fit did not converge.")


def is_rejected(experiment, penalty, theta, z, jacobian):
    coords = {n: ("obs", experiment.locations[n], {"domain": experiment.domain[n]}) for n in "xy"}
    fit = {"jacobian": jacobian, "penalty": scipy.sparse.csr_array(penalty), "theta": theta}
    return bool(xrsst.eprocess(xr.DataArray(z, coords, "obs"), sigma=1, **fit).rejected)


def sweep(run, flow, experiment, penalty, weights):
    """For one truth, at each weight: the verdict, and the RMS misfit, roughness and error."""
    generator = np.random.default_rng([18, run])
    root = scipy.linalg.cholesky(penalty)
    truth = scipy.linalg.solve_triangular(root, generator.standard_normal(len(penalty)))
    observed = flow.predict(truth)
    observed = observed + generator.standard_normal(observed.size)
    theta, rejected, squares = np.zeros_like(truth), [], []
    for weight in weights:
        theta, z, jacobian = fitted(flow, observed, weight * penalty, theta)
        rejected.append(is_rejected(experiment, weight * penalty, theta, z, jacobian))
        squares.append([np.mean(z**2), theta @ penalty @ theta, np.mean((theta - truth) ** 2)])
    return np.array(rejected), *np.sqrt(squares).T


def sweeps(runs, *arguments):
    for run in range(int(runs)):
        try:
            yield sweep(run, *arguments)
        except ConvergenceError as error:
            row(f"Run {run} is left out", str(error))


def rates(name, runs, *problem):
    found = np.array([rejected for rejected, *_ in sweeps(runs, *problem, (10, 1))])
    for weight, hits in zip((10, 1), found.T, strict=True):
        low, high = scipy.stats.binomtest(int(hits.sum()), hits.size).proportion_ci()
        figure = f"{hits.sum()} of {hits.size} (95%: {low:.1%} to {high:.1%})"
        row(f"{name}: rejected at {weight} × the right weight", figure)


def corner(misfits, roughness):
    """The weight nearest to the L-curve's greatest curvature."""
    along = np.log(WEIGHTS[::-1])
    fine = np.linspace(along[0], along[-1], 201)
    x, y = (CubicSpline(along, np.log(values[::-1])) for values in (misfits, roughness))
    turning = x(fine, 1) * y(fine, 2) - y(fine, 1) * x(fine, 2)
    best = fine[np.argmax(turning / np.hypot(x(fine, 1), y(fine, 1)) ** 3)]
    return np.abs(np.log(WEIGHTS) - best).argmin()


def first(accepted):
    """The largest weight that a rule accepts, or else the least."""
    return next(iter(np.flatnonzero(accepted)), -1)


def choices(runs, *problem):
    ratios, least = {}, []
    for rejected, misfits, roughness, errors in sweeps(runs, *problem, WEIGHTS):
        chosen = {
            "largest not rejected": first(~rejected),
            "L-curve's corner": corner(misfits, roughness),
            "Morozov, τ = 1": first(misfits <= 1),
            "Morozov, τ = 1.5": first(misfits <= 1.5),
            "right weight": np.abs(WEIGHTS - 1).argmin(),
        }
        for rule, index in chosen.items():
            ratios.setdefault(rule, []).append(errors[index] / errors.min())
        least.append(errors.min())
    row(f"RMS error in θ at the best weight, {len(least)} runs", f"median {np.median(least):.3f}")
    for rule, values in ratios.items():
        low, high = scipy.stats.quantile_test(values, q=1).confidence_interval()
        figure = f"median {np.median(values):.2f} (95%: {low:.2f} to {high:.2f})"
        row(f"Error over the best's: {rule}", f"{figure}, 90th {np.quantile(values, 0.9):.2f}")


def main(runs=200, choosing_runs=30, spread=0.3):
    flow = Flow()
    penalty = prior(flow, spread)
    rates("Non-linear", runs, flow, flow.experiment, penalty)
    rates("Linearised", runs, Linearised(flow), flow.experiment, penalty)
    if choosing_runs:
        choices(choosing_runs, flow, flow.experiment, penalty)


if __name__ == "__main__":
    warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
    with threadpool_limits(1):
        main(*map(float, sys.argv[1:]))
