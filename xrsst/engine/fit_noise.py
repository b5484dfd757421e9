"""Whether correlated noise explains what a regularised fit leaves, and the evidence if it does.

A fit absorbs the smooth part of the noise, and the rest looks like a pattern. So the residuals are
summed in a few hundred cells, whose likelihood is known under many covariances of the noise.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xrsst.engine.curvature import MOST_VALUES, Curvature
from xrsst.engine.lazy import BUDGET
from xrsst.engine.observations import Observations
from xrsst.engine.scores import sums_of
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums

_MOST_CELLS = 512
#: Independent noise has the stated σ², with half of the prior, or one of these shares of it.
_SMALLER = np.geomspace(1 / 64, 1, 24, endpoint=False)
#: Correlated noise has the covariance v·σ²·((1 − ρ)·I + ρ·exp(−distance/ℓ)). These are v, ρ, and ℓ
#: as a share of the extent. v is bounded, so that no large error passes for noise.
_VARIANCES = np.array([0.125, 0.35, 1, 1.5, 3, 8])
_SHARES = np.append([0.03, 0.1, 0.2, 0.35], 1 - np.geomspace(0.5, 0.02, 11))
_RANGES = np.geomspace(0.003, 0.3, 7)
#: Noise that exceeds σ has at most this independent part. With all of σ² there, it could not be
#: told from an error of the model.
_MOST_INDEPENDENT = 0.75
#: The factors by which the penalty may be too strong.
_TOO_STRONG = np.geomspace(3, 3000, 10)
#: The cells' variances are solved for to this.
_TOLERANCE = 1e-6
#: A direction is left out if the fit leaves less than this share of it.
_ABSORBED = 1e-3


class Layout(NamedTuple):
    """Where a fit's observations lie. Each array has a row for each of them."""

    #: Places, as shares of their extent, and the coordinates along which the patterns vary.
    places: np.ndarray
    coordinates: np.ndarray
    #: Each one's test, and its scene. Only the noise of one test in one scene is correlated.
    members: np.ndarray
    scenes: np.ndarray

    @classmethod
    def of(cls, fit: Observations, spec: SumSpec, members: np.ndarray) -> "Layout":
        """Without ``x`` or ``y``, distance is in the bank's coordinates, or else in steps."""
        seen = fit.seen()

        def columns(arrays: Sequence[np.ndarray]) -> np.ndarray:
            values = [np.broadcast_to(array, seen.shape)[seen] for array in arrays]
            return np.array(values, np.float64).reshape(len(arrays), len(members)).T

        coordinates = columns(fit.unit())
        steps = columns([fit.along([fit.tests], np.arange(seen.shape[fit.tests]))])
        in_space = min((coordinate for _, coordinate in spec.timed), default=None)
        choices = columns(fit.places), coordinates[:, :in_space], steps
        places = next(c for c in choices if c.size and np.isfinite(c).all())
        places = (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1.0)
        is_stack = math.prod(seen.shape[fit.tests + 1 :]) > 1
        return cls(places, coordinates, members, steps[:, 0].astype(np.int64) * is_stack)


class _Covariances(NamedTuple):
    """Covariances of the cells' sums that are diagonal along the same axes."""

    axes: np.ndarray
    #: (covariance, axis)
    variances: np.ndarray
    #: (member, axis, pattern)
    patterns: np.ndarray


class FitNoise:
    """The likelihoods of one design. They take an adjoint solve for each cell."""

    def __init__(
        self,
        layout: Layout,
        curvature: Curvature,
        patterns: np.ndarray,
        absorbed: np.ndarray,
        spec: SumSpec,
    ) -> None:
        """``patterns`` are P, by member and pattern, and ``absorbed`` is (JᵀJ + R)⁻¹JᵀP."""
        self.spec = replace(spec, known_scale=True, coupled=())
        most = min(_MOST_CELLS, MOST_VALUES // (8 * curvature.jacobian.parameters))
        self.cells = _cells(layout, most)
        self.sides = _adjoint(curvature, self.cells)
        # A copy keeps one run's verdict from changing the solves of the next.
        solution = copy.copy(curvature).solve(self.sides, lambda taken: 0 * taken + _TOLERANCE)
        left, axes = np.linalg.eigh(np.eye(self.sides.shape[1]) - self.sides.T @ solution)
        axes = axes[:, left > _ABSORBED]
        #: Of each direction's variance, this share is the noise's, and the rest the prior's.
        self.left = left[left > _ABSORBED]
        #: It makes the cells' sums standard normal under the stated noise and the right penalty.
        self.whitening = axes / np.sqrt(self.left)
        patterns = self.whitening.T @ (self.cells @ patterns - self.sides.T @ absorbed)
        self.patterns = np.stack(np.hsplit(patterns, patterns.shape[1] // spec.patterns))
        variances = 1 + (np.append(1, _SMALLER)[:, None] - 1) * self.left
        self.independent = _Covariances(np.eye(len(self.left)), variances, self.patterns)
        noise = axes * np.sqrt(self.left)
        excesses = [noise.T @ excess @ noise for excess in _excesses(layout, self.cells)]
        self.correlated = [self._correlated(v, excess) for v in _VARIANCES for excess in excesses]
        # The data tell 1 − ρ closely, so the shares crowd towards 1. This prior makes up for that.
        priors = np.concatenate([np.sqrt(1 - _shares(v)) for v in _VARIANCES for _ in excesses])
        self.log_priors = np.log(priors / priors.mean())

    def ceiling(self, z: np.ndarray, step: np.ndarray, scale: float) -> float:
        """Return log E with the correlation unknown, or infinity if independent noise is likelier.

        ``z`` is residual/σ, in which the noise has the size ``scale``. ``step`` is the rest of the
        fit's way to its minimum.
        """
        if not self.left.size:
            return math.inf
        sums = self.whitening.T @ (self.cells @ z - self.sides.T @ step)[:, 0] / scale
        if_independent = self._if_independent(sums)
        if_correlated = _log_mean(self._likelihoods(self.correlated, sums) + self.log_priors)
        if _log_mean(if_correlated) < _log_mean(if_independent):
            return math.inf
        right, wrong = np.logaddexp(if_independent, if_correlated)
        return float(wrong - right)

    def _correlated(self, variance: float, excess: np.ndarray) -> _Covariances:
        diagonal = 1 + (variance - 1) * self.left
        scaling = diagonal**-0.5
        values, axes = np.linalg.eigh(excess * scaling * scaling[:, None])
        # Axes that preserve volume keep the densities of all the families comparable.
        volume = math.exp(np.log(diagonal).sum() / max(len(diagonal), 1))
        variances = volume * (1 + variance * _shares(variance)[:, None] * values)
        axes *= scaling[:, None] * math.sqrt(volume)
        return _Covariances(axes, variances, axes.T @ self.patterns)

    def _if_independent(self, sums: np.ndarray) -> np.ndarray:
        """Return the log-likelihoods of a right fit, and of a pattern or too strong a penalty."""
        right, with_pattern = self._likelihoods([self.independent], sums)
        rougher = self.independent.variances[:, None] + (_TOO_STRONG[:, None] - 1) * (1 - self.left)
        too_strong = _log_mean(_log_density(sums, rougher))
        both = np.array([right, np.logaddexp(with_pattern, too_strong) - math.log(2)])
        return np.logaddexp(both[:, 0], _log_mean(both[:, 1:])) - math.log(2)

    def _likelihoods(self, families: list[_Covariances], sums: np.ndarray) -> np.ndarray:
        """Return each covariance's log-likelihoods: without a pattern, and with the bank's."""
        densities, vectors = [], []
        for axes, variances, patterns in families:
            along = sums @ axes
            weighted = patterns / variances[:, None, :, None]
            densities.append(_log_density(along, variances))
            gram = patterns.mT @ weighted
            vectors.append(sums_of(self.spec, along @ weighted, gram, len(sums)).vectors)
        density = np.concatenate(densities)
        log_e = Sums(np.concatenate(vectors), self.spec).log_e()
        return np.array([density, density + _log_mean(log_e)])


def _shares(variance: float) -> np.ndarray:
    return _SHARES[(variance <= 1) | (variance * (1 - _SHARES) <= _MOST_INDEPENDENT)]


def _log_density(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return -(values**2 / variances + np.log(variances)).sum(axis=-1) / 2


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(logs, axis=-1) - math.log(logs.shape[-1])


def _cells(layout: Layout, most: int) -> Any:
    """Return a sparse matrix with orthonormal rows, each of which sums some near observations."""
    from scipy import sparse

    features = np.hstack([layout.places, layout.coordinates])
    cells = [np.flatnonzero(layout.members == member) for member in np.unique(layout.members)]
    while 2 * len(cells) <= most and len(cells) < len(features):
        halves = []
        for cell in cells:
            widest = np.ptp(features[cell], axis=0).argmax()
            halves += np.array_split(cell[np.argsort(features[cell, widest], kind="stable")], 2)
        cells = [half for half in halves if len(half)]
    sizes = np.array([len(cell) for cell in cells])
    rows = np.repeat(np.arange(len(cells)), sizes)
    return sparse.csr_array((sizes[rows] ** -0.5, (rows, np.concatenate(cells))))


def _adjoint(curvature: Curvature, cells: Any) -> np.ndarray:
    at_once = max(1, 4 * BUDGET // curvature.jacobian.given.shape[0])
    parts = (cells[start : start + at_once] for start in range(0, cells.shape[0], at_once))
    return np.hstack([curvature.jacobian.adjoint(part.toarray().T) for part in parts])


def _excesses(layout: Layout, cells: Any) -> list[np.ndarray]:
    """Return for each range the covariance of the cells' sums, less that of independent noise.

    All the pairs of two cells are taken to lie at their root-mean-square distance.
    """
    from scipy import sparse
    from scipy.spatial.distance import cdist

    places = layout.places
    means = cells * cells
    centres = means @ places
    spread = np.maximum((means @ places**2 - centres**2).sum(axis=1), 0)
    distance = np.sqrt(cdist(centres, centres, "sqeuclidean") + spread + spread[:, None])
    fields = layout.scenes * (layout.members.max() + 1) + layout.members
    in_field = cells @ sparse.csr_array((np.ones(len(fields)), (np.arange(len(fields)), fields)))
    pairs = (in_field @ in_field.T).toarray() - np.eye(len(centres))
    return [pairs * np.exp(-distance / length) for length in _RANGES]
