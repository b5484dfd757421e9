"""A small regularised inversion, and its test by plain dense algebra."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse.linalg import LinearOperator
from scipy.special import logsumexp

import xrsst


class Problem(NamedTuple):
    x: np.ndarray
    sigma: np.ndarray
    jacobian: np.ndarray
    penalty: np.ndarray

    def observed(self, rng, runs=1, noise=None):
        """(run, observation), with truths from the prior, and any level, which it leaves free."""
        values, axes = np.linalg.eigh(self.penalty)
        spread = np.where(values > 1e-9 * values[-1], np.maximum(values, 1e-99) ** -0.5, 30)
        truth = rng.standard_normal((runs, len(values))) * spread @ axes.T
        noise = rng.standard_normal((runs, len(self.x))) if noise is None else noise
        return truth @ self.jacobian.T + self.sigma * noise

    def fit(self, observed, weight=1.0):
        scaled = self.jacobian / self.sigma[:, None]
        curvature = scaled.T @ scaled + weight * self.penalty
        theta = np.linalg.solve(curvature, scaled.T @ (observed / self.sigma).T).T
        return theta, observed - theta @ self.jacobian.T

    def data(self, residual):
        dims = ("mc_run", "obs")[-residual.ndim :]
        return xr.Dataset(
            {
                "residual": (dims, residual),
                "sigma": ("obs", self.sigma),
                "jacobian": (("obs", "parameter"), self.jacobian),
            },
            {"x": ("obs", self.x, {"domain": (0.0, 1.0)})},
        )

    def covariance(self, weight=1.0):
        """Of the fitted residuals over σ."""
        scaled = self.jacobian / self.sigma[:, None]
        hat = scaled @ np.linalg.solve(scaled.T @ scaled + weight * self.penalty, scaled.T)
        return np.eye(len(self.x)) - hat


def smoothing(count=300, parameters=100, seed=0, step=0.3, varying=True):
    """A blurred random walk. The penalty is on first differences, and so singular."""
    rng = np.random.default_rng(seed)
    x, nodes = rng.uniform(size=count), np.linspace(0, 1, parameters)
    blur = np.exp(-0.5 * ((x[:, None] - nodes) / 0.03) ** 2)
    differences = np.diff(np.eye(parameters), axis=0) / step
    sigma = rng.uniform(0.7, 1.4, count) if varying else np.full(count, 0.8)
    return Problem(x, sigma, blur / blur.sum(axis=1, keepdims=True), differences.T @ differences)


def cosines(x):
    return np.cos(np.pi * x[:, None] * np.arange(9))


def plain_log_e(score, gram, squares=None, freedom=None):
    """Of the default bank on a line, expert by expert."""
    bank = xrsst.banks._bank.bind(xrsst.banks.smooth(), ("x",))
    logs = []
    for expert in bank.experts:
        own = [bank.column[pattern] for pattern in expert.patterns]
        prior = np.diag((expert.amplitude * np.array(expert.spectrum)) ** 2)
        block = gram[np.ix_(own, own)]
        gain = score[own] @ np.linalg.solve(np.linalg.inv(prior) + block, score[own])
        gain = gain if squares is None else -freedom * np.log1p(-gain / squares)
        cost = np.linalg.slogdet(np.eye(len(own)) + prior @ block)[1]
        logs.append((gain - cost) / 2 + np.log(expert.prior))
    return logsumexp(logs)


def two_components(count=150, parameters=60):
    """One random walk that is seen twice at each place, through different blurs."""
    first = smoothing(count, parameters)
    other = first.jacobian * np.cos(3 * first.x)[:, None] + 0.5 * first.jacobian[:, ::-1]
    both = np.vstack([first.jacobian, other])
    return Problem(np.tile(first.x, 2), np.tile(first.sigma, 2), both, first.penalty)


def by_component(data):
    """The first half of the observations as vx, and the second as vy."""
    half = data.sizes["obs"] // 2
    parts = [data.head(obs=half), data.tail(obs=half)]
    both = xr.concat(parts, "component", data_vars="all", coords="minimal", compat="equals")
    return both.assign_coords(component=np.array(["vx", "vy"], object))


class Counted(LinearOperator):
    """A matrix behind tangent and adjoint solves, which it counts."""

    def __init__(self, matrix):
        super().__init__(float, matrix.shape)
        self.matrix, self.solves = matrix, 0

    def _matvec(self, direction):
        self.solves += 1
        return self.matrix @ direction

    def _rmatvec(self, values):
        self.solves += 1
        return self.matrix.T @ values
