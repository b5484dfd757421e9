"""Regularised fits: the level and the power, the choice of the weight, and the cost of a large one.

python benchmarks/inversions.py [level] [noise] [bedrock] [weight] [large]

`bedrock` needs XRSST_TEST_DATA, as in satellite_noise.py.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from measure import in_new_process, rate, row
from satellite_noise import load_bedrock
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu
from scipy.special import logsumexp

import xrsst

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
DOMAIN = {"domain": (0.0, 1.0)}
#: The size of each bump of the truth on bedrock, in σ.
_FAINT = 0.1


class Blurred:
    """A random walk with steps of this size, blurred, and seen with noise of σ = 1."""

    def __init__(self, step: float, count: int = 500, parameters: int = 120) -> None:
        self.rng, self.step = np.random.default_rng(0), step
        self.x = self.rng.uniform(size=count)
        blur = np.exp(-0.5 * ((self.x[:, None] - np.linspace(0, 1, parameters)) / 0.03) ** 2)
        self.jacobian = blur / blur.sum(axis=1, keepdims=True)
        self.differences = np.diff(np.eye(parameters), axis=0)
        self.penalty = self.differences.T @ self.differences / step**2

    def draw(self, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """Truths from the prior, and white noise."""
        steps = self.rng.standard_normal((runs, len(self.penalty)))
        return self.step * steps.cumsum(axis=1), self.rng.standard_normal((runs, len(self.x)))

    def gain(self, weight: float) -> np.ndarray:
        curvature = self.jacobian.T @ self.jacobian + weight * self.penalty
        return np.linalg.solve(curvature, self.jacobian.T)

    def fit(self, observed: np.ndarray, weight: float) -> tuple[np.ndarray, xr.Dataset]:
        theta = observed @ self.gain(weight).T
        residual = ("mc_run", "obs"), observed - theta @ self.jacobian.T
        return theta, xr.Dataset(
            {"residual": residual, "sigma": 1.0}, {"x": ("obs", self.x, DOMAIN)}
        )

    def test(self, data: xr.Dataset, weight: float, *bank: object, **options: object) -> xr.Dataset:
        options = {"jacobian": self.jacobian, "penalty": weight * self.penalty} | options
        return xrsst.eprocess(data, *bank, **options)


def _dense(problem: Blurred, z: np.ndarray, weight: float) -> np.ndarray:
    """log E of the paper's bank, through the covariance of all the fitted residuals."""
    x = problem.x
    waves = [wave(j * np.pi * x) for j in range(1, 6) for wave in (np.sin, np.cos)]
    patterns = np.stack(waves + [(x - 0.5) ** d for d in (1, 2, 3)], axis=-1)
    covariance = np.eye(len(x)) - problem.jacobian @ problem.gain(weight)
    variances = (patterns * (covariance @ patterns)).sum(axis=0)
    sizes = np.outer([0.5, 1, 2, 3, 5, 8], [1, -1]).reshape(-1, 1)
    logs = sizes * (z @ patterns)[:, None] - sizes**2 * variances / 2
    return logsumexp(logs, axis=(1, 2)) - np.log(logs[0].size)


def level() -> None:
    for step in (0.3, 1.0):
        problem = Blurred(step)
        truth, noise = problem.draw(2000)
        for weight in (1, 10):
            data = problem.fit(truth @ problem.jacobian.T + noise, weight)[1]
            result, case = problem.test(data, weight), f"Steps of {step:g}σ, {weight}× the weight"
            share = float(result.rejected.mean())
            goal = ("≤ 0.05", share <= 0.05) if weight == 1 else ("≥ 0.85", share >= 0.85)
            row(f"{case}: rejected", rate(result.rejected), *goal)
            row("  doubted", rate(~result.reliable))
            row("  rejected without jacobian= and penalty=", rate(xrsst.eprocess(data).rejected))
            unknown = problem.test(data, weight, noise=xrsst.noise.UnknownScale())
            row("  rejected under an unknown scale", rate(unknown.rejected))
            # At this α nothing is rejected, so the noise is taken as independent throughout.
            bank = xrsst.banks.fourier_polynomial()
            found = problem.test(data, weight, bank, alpha=1e-300).log_e
            gap = float(abs(found - _dense(problem, data.residual.values, weight)).max())
            row("  log E against a dense calculation", f"{gap:.1e}", "≤ 1e-8", gap <= 1e-8)


def noise() -> None:
    """At the right weight, with noise that is not as the fit assumed. The truth is faint."""
    for count in (500, 150):
        problem = Blurred(0.05, count)
        truth, white = problem.draw(1000)
        cases = {f"σ {factor:g} times too small": (factor * white, None) for factor in (1.3, 2)}
        distances = np.abs(problem.x - problem.x[:, None])
        for share, length in ((0.5, 0.005), (0.5, 0.05), (0.2, 0.05), (0.9, 0.1)):
            covariance = partial(_exponential, share, length)
            root = np.linalg.cholesky(covariance(distances))
            cases[f"{share:.0%} correlated over {length:.1%}"] = white @ root.T, covariance
        for name, (errors, known) in cases.items():
            data = problem.fit(truth @ problem.jacobian.T + errors, 1)[1]
            _report(f"{count} points, {name}", partial(problem.test, data, 1))
            if known and count == 150:
                last = problem.test(data.head(mc_run=200), 1, last_look=True)
                row("  as reliable, with a last look", rate(last.rejected & last.reliable))
            if known:
                hits = problem.test(data, 1, noise=xrsst.noise.Correlated(known)).rejected
                row("  under Correlated", rate(hits), "≤ 0.05", bool(hits.mean() <= 0.05))


def _exponential(share: float, length: float, distance: np.ndarray) -> np.ndarray:
    return share * np.exp(-distance / length) + (1 - share) * (distance == 0)


def _report(case: str, test: Callable[..., xr.Dataset]) -> None:
    """Print how often right fits are rejected, and how often with no doubt."""
    result = test()
    trusted = result.rejected & result.reliable
    row(f"{case}: rejected", rate(result.rejected))
    row("  as reliable", rate(trusted), "≤ 0.05", bool(trusted.mean() <= 0.05))
    row("  with the noise taken as independent", rate(test(alpha=1e-300).log_e >= np.log(20)))


def bedrock() -> None:
    """Fit a faint field of 64 bumps at the right weight, under the noise of 32 real maps."""
    if "XRSST_TEST_DATA" not in os.environ:
        return row("Bedrock", "skipped: XRSST_TEST_DATA is not set")
    data = load_bedrock(Path(os.environ["XRSST_TEST_DATA"]) / "kaskawulsh")[0]
    maps = (data.residual / data.sigma).stack(mc_run=["component", "time"], obs=["y", "x"])
    maps = maps.dropna("obs", how="all")
    x, y = maps.x.values, maps.y.values
    rng = np.random.default_rng(0)
    for count in (500, 4000):
        at = rng.choice(len(x), count, replace=False)
        fits = _on_bedrock(maps.values[:, at], x[at], y[at], rng)
        test = partial(xrsst.eprocess, fits, jacobian="jacobian", penalty=np.eye(64) / _FAINT**2)
        _report(f"32 fits to {count:,} pixels of bedrock", test)


def _on_bedrock(
    noise: np.ndarray, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    across = [((axis - axis.min()) / np.ptp(axis))[:, None] for axis in (x, y)]
    bumps = [np.exp(-0.5 * ((axis - np.linspace(0, 1, 8)) / 0.1) ** 2) for axis in across]
    jacobian = np.einsum("ia,ib->iab", *bumps).reshape(len(x), -1)
    residual = noise + _FAINT * rng.standard_normal((len(noise), 64)) @ jacobian.T
    for values in residual:
        seen = np.isfinite(values)
        rows = jacobian[seen]
        curvature = rows.T @ rows + np.eye(64) / _FAINT**2
        values -= jacobian @ np.linalg.solve(curvature, rows.T @ values[seen])
    variables = {
        "residual": (("mc_run", "obs"), residual),
        "sigma": 1.0,
        "jacobian": (("obs", "parameter"), jacobian),
    }
    return xr.Dataset(variables, {"x": ("obs", x), "y": ("obs", y)})


def corner(misfit: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Where the L-curve bends most, for norms along a first axis of log-spaced weights."""
    (dx, dy) = slopes = np.gradient(np.log([misfit, roughness]), axis=1)
    ddx, ddy = np.gradient(slopes, axis=1)
    return ((dx * ddy - dy * ddx) / (dx**2 + dy**2) ** 1.5)[2:-2].argmax(axis=0) + 2


def _last(passed: np.ndarray) -> np.ndarray:
    return np.where(passed.any(axis=0), len(passed) - 1 - passed[::-1].argmax(axis=0), 0)


def weight() -> None:
    weights = np.logspace(-3, 3, 25)
    for step in (0.3, 1.0):
        problem = Blurred(step)
        truth, white = problem.draw(400)
        fits = [problem.fit(truth @ problem.jacobian.T + white, w) for w in weights]
        errors = np.array([np.linalg.norm(theta - truth, axis=1) for theta, _ in fits])
        misfit = np.array([np.sqrt((data.residual**2).mean("obs")) for _, data in fits])
        roughness = np.linalg.norm([theta @ problem.differences.T for theta, _ in fits], axis=-1)
        rejected = [problem.test(fit[1], w).rejected for fit, w in zip(fits, weights, strict=True)]
        choices = {
            "the largest before the first rejection": _last(np.cumsum(rejected, axis=0) == 0),
            "the L-curve's corner": corner(misfit, roughness),
            "Morozov's rule, τ = 1": _last(misfit <= 1),
        }
        for name, chosen in choices.items():
            ratio = errors[chosen, np.arange(len(truth))] / errors.min(axis=0)
            figure = "error over the best: median {:.2f}, 90% {:.2f}"
            row(f"Steps of {step:g}σ, {name}", figure.format(*np.quantile(ratio, [0.5, 0.9])))


def _large(parameters: tuple[int, ...], count: int) -> tuple[int, float, float, bool]:
    """A source under diffusion, seen at scattered nodes. Each product is a sparse solve."""
    from scipy.sparse.linalg import cg

    rng, size, solves = np.random.default_rng(0), int(np.prod(parameters)), []
    slopes = [sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in parameters]
    laplacian = slopes[0].T @ slopes[0]
    if len(slopes) > 1:
        laplacian = sparse.kronsum(slopes[1].T @ slopes[1], laplacian)
    one, length = sparse.eye_array(size), 0.03 * parameters[0]
    diffusion, nodes = splu((one + length**2 * laplacian).tocsc()), rng.integers(size, size=count)

    def tangent(direction: np.ndarray) -> np.ndarray:
        solves.append(1)
        return diffusion.solve(direction)[nodes]

    def adjoint(values: np.ndarray) -> np.ndarray:
        solves.append(1)
        return diffusion.solve(np.bincount(nodes, values, size))

    jacobian = LinearOperator((count, size), tangent, adjoint, dtype=float)
    root = (one + length**2 * laplacian).tocsc()
    penalty, prior = (root @ root) / 25, splu(root)
    observed = tangent(5 * prior.solve(rng.standard_normal(size))) + rng.standard_normal(count)
    curvature = LinearOperator(
        (size, size), lambda v: adjoint(tangent(v)) + penalty @ v, dtype=float
    )
    inverse = LinearOperator((size, size), lambda v: prior.solve(prior.solve(v)), dtype=float)
    theta = cg(curvature, adjoint(observed), rtol=1e-12, M=inverse)[0]
    places = zip("xy", np.unravel_index(nodes, parameters), strict=False)
    coords = {name: ("obs", at + rng.uniform(size=count)) for name, at in places}
    data = xr.DataArray(observed - tangent(theta), dims="obs", coords=coords)
    solves.clear()
    began = time.process_time()
    result = xrsst.eprocess(data, sigma=1, jacobian=jacobian, penalty=penalty)
    return len(solves), time.process_time() - began, float(result.log_e), bool(result.reliable)


def large() -> None:
    for name, shape in (("on a line", (5000,)), ("in a plane", (100, 50))):
        (solves, seconds, log_e, reliable), memory = in_new_process(_large, shape, 10**5)
        figure = f"{memory:.2f} GB, {solves:,} solves, {seconds:.0f} s, log E {log_e:.1f}"
        row(f"5,000 parameters {name}, 10⁵ observations", figure, "< 4 GB", memory < 4 and reliable)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (level, noise, bedrock, weight, large)}
    for part in sys.argv[1:] or parts:
        parts[part]()
