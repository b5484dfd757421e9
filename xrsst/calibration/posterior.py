"""The posterior of the parameters on the unit box, and the evidence that no values fit.

The misfit at the true values is noise, the emulator's error and perhaps a discrepancy: an error of
the model itself. A hypothesis gives a size to each of the three, and a reach to the discrepancy.
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xrsst.calibration.emulator import Emulator

#: The discrepancy's sizes in typical standard errors, and its reaches as shares of the extent.
_SIZES = (1.0, 2.0, 4.0, 10.0, 40.0, 250.0)
_REACHES = (0.01, 0.06, 0.2)
#: Factors on the emulator's covariance, which is far larger for some runs than for most.
_EMULATOR_FACTORS = (1.0, 4.0)
_BATCH, _MOST_ROUNDS, _CLUSTERS = 2048, 60, 6
#: Sampling ends once it is worth so many independent draws.
_ENOUGH = 1500


def matern(separations: np.ndarray, reach: float) -> np.ndarray:
    """Return Matérn's correlation of smoothness 3/2."""
    scaled = np.minimum(separations / reach, 1e3)
    return (1 + scaled) * np.exp(-scaled)


@dataclass(frozen=True)
class Likelihood:
    emulator: Emulator
    #: Over (column, axis): the directions in which the emulator's misfits can lie.
    axes: np.ndarray
    #: For each hypothesis: the matrix that whitens a misfit on those axes, the log of its
    #: covariance's determinant, and the size of its discrepancy.
    whitened: np.ndarray
    log_volumes: np.ndarray
    sizes: np.ndarray
    #: The degrees of freedom of the errors, which are Student's t unless this is infinite.
    freedom: float = math.inf

    @classmethod
    def of(
        cls,
        emulator: Emulator,
        noises: Sequence[np.ndarray],
        unit: np.ndarray,
        separations: np.ndarray,
        slivers: np.ndarray,
    ) -> "Likelihood":
        """``noises`` are the observations' possible covariances, the least first.

        The size of a discrepancy is a share of ``unit``. A small region averages less of it away,
        and ``slivers`` is the share of its variance that each therefore has besides.
        """
        from scipy import linalg

        # An emulator's error is often smooth, and then hides far less than its size suggests.
        precision = np.linalg.inv(emulator.covariance + noises[0])
        typical = np.median(np.diag(precision) ** -0.5 / unit)
        shapes = [(0.0, 1.0), *itertools.product(typical * np.array(_SIZES), _REACHES)]
        axes = np.linalg.qr(emulator.coefficients.T)[0]
        whitened = []
        log_volumes = []
        sizes = []
        for size, reach in shapes:
            shape = matern(separations, reach) + np.diag(slivers)
            discrepancy = size**2 * np.outer(unit, unit) * shape
            for noise, factor in itertools.product(noises, _EMULATOR_FACTORS):
                covariance = noise + factor * emulator.covariance + discrepancy
                root = linalg.cholesky(covariance, lower=True)
                matrix = linalg.solve_triangular(root, axes, lower=True)
                whitened.append(np.linalg.qr(matrix, mode="r"))
                log_volumes.append(2 * np.log(np.diag(root)).sum())
                sizes.append(size)
        return cls(emulator, axes, np.array(whitened), np.array(log_volumes), np.array(sizes))

    def without_discrepancy(self) -> "Likelihood":
        kept = self.sizes == 0
        parts = self.whitened[kept], self.log_volumes[kept], self.sizes[kept]
        return Likelihood(self.emulator, self.axes, *parts, self.freedom)

    @property
    def log_priors(self) -> np.ndarray:
        """Half of the prior is on the hypotheses that have no discrepancy."""
        is_exact = self.sizes == 0
        return -np.log(2 * np.where(is_exact, is_exact.sum(), (~is_exact).sum()))

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return the squared length of the whitened misfit, over (point, hypothesis)."""
        misfits = self.emulator(points) @ self.axes
        whitened = (misfits @ matrix.T for matrix in self.whitened)
        return np.column_stack([np.einsum("pc,pc->p", each, each) for each in whitened])

    def log_each(self, distances: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of each hypothesis, but for a constant."""
        if math.isfinite(self.freedom):
            distances = (self.freedom + len(self.axes)) * np.log1p(distances / self.freedom)
        return -(distances + self.log_volumes) / 2

    def log_total(self, distances: np.ndarray) -> np.ndarray:
        from scipy.special import logsumexp

        return logsumexp(self.log_each(distances) + self.log_priors, axis=-1)


class Sample(NamedTuple):
    """Points of the unit box, whose mean of weight × likelihood is that over the prior."""

    points: np.ndarray
    log_ratios: np.ndarray
    distances: np.ndarray


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_number(weights: np.ndarray) -> float:
    """Return Kish's effective sample size, for weights that sum to 1."""
    return float(1 / (weights**2).sum())


def draw(likelihood: Likelihood) -> Sample:
    """Sample by adaptive importance sampling, on normal scores so that the box has no walls.

    Each round fits its proposal to the last one's points, under as much of the likelihood as leaves
    enough of them. The seed is fixed, so the same data always give the same answer.
    """
    from scipy import special, stats

    generator = np.random.default_rng(0)
    count = likelihood.emulator.degrees.shape[1]
    prior = stats.multivariate_normal(np.zeros(count))
    proposal = [(1.0, prior)]
    kept: list[Sample] = []
    worth = power = 0.0
    for _ in range(_MOST_ROUNDS):
        drawn = [part.rvs(round(share * _BATCH), generator) for share, part in proposal]
        scores = np.concatenate([np.reshape(each, (-1, count)) for each in drawn])
        densities = [math.log(share) + part.logpdf(scores) for share, part in proposal]
        log_ratios = prior.logpdf(scores) - special.logsumexp(densities, axis=0)
        points = special.ndtr(scores)
        sample = Sample(points, log_ratios, likelihood.distances(points))
        log_likelihood = likelihood.log_total(sample.distances)

        kept = [*kept, sample] if power == 1 else [sample]
        weights = normalised(log_ratios + log_likelihood)
        worth = worth * (power == 1) + effective_number(weights)
        if worth >= _ENOUGH:
            break
        power = _bearable_power(log_ratios, log_likelihood, power)
        weights = normalised(log_ratios + power * log_likelihood)
        proposal = [(0.0625, prior), *_fitted(scores, weights, generator)]
    return Sample(*map(np.concatenate, zip(*kept, strict=True)))


def _bearable_power(log_ratios: np.ndarray, log_likelihood: np.ndarray, least: float) -> float:
    """Return the highest power of the likelihood, up to 1, that leaves enough effective points."""
    powers = np.geomspace(max(least, 1e-6), 1, 60)
    numbers = np.array(
        [effective_number(normalised(log_ratios + p * log_likelihood)) for p in powers]
    )
    return float(powers[numbers >= min(_BATCH / 20, numbers[0] / 2)][-1])


def _fitted(scores: np.ndarray, weights: np.ndarray, generator: Any) -> list[tuple[float, Any]]:
    """Return Student-t densities with their shares: one for all the points, and one a cluster."""
    from scipy import cluster, stats

    def student(points: np.ndarray, floor: np.ndarray) -> Any:
        shape = np.atleast_2d(np.cov(points.T)) + floor
        return stats.multivariate_t(points.mean(axis=0), shape, df=8, allow_singular=False)

    count = scores.shape[1]
    points = scores[generator.choice(len(scores), _BATCH // 2, p=weights)]
    whole = student(points, (1e-8 * points.var(axis=0).max() + 1e-20) * np.eye(count))
    whitened = np.linalg.solve(np.linalg.cholesky(whole.shape), (points - whole.loc).T).T
    with warnings.catch_warnings(action="ignore"):  # A cluster may end up empty.
        labels = cluster.vq.kmeans2(whitened, whitened[:_CLUSTERS], minit="matrix")[1]
    groups = [points[labels == label] for label in range(_CLUSTERS)]
    groups = [group for group in groups if len(np.unique(group[:, 0])) > 2 * count + 2]
    total = sum(map(len, groups))
    parts = [(len(g) / total / 2, student(g, whole.shape / 1000)) for g in groups]
    return [(0.9375 - 0.5 * bool(parts), whole), *parts]


def log_evidence(likelihood: Likelihood, sample: Sample, freedom: float = math.inf) -> float:
    """Return log E against "some values fit", for errors with these degrees of freedom.

    E is the likelihood with a discrepancy, over the highest of those without one. Each is averaged
    over the prior, so E has a mean of at most 1 if the true values are as likely as any others.
    """
    from scipy.special import logsumexp

    def log_means(of: Likelihood, drawn: Sample) -> np.ndarray:
        each = of.log_each(drawn.distances) + drawn.log_ratios[:, None]
        return logsumexp(each, axis=0) - math.log(len(each))

    likelihood = replace(likelihood, freedom=freedom)
    means = log_means(likelihood, sample)
    is_exact = likelihood.sizes == 0
    # Values that fit exactly may lie where the posterior's sample is thin, so they get their own.
    exact = likelihood.without_discrepancy()
    highest = max(means[is_exact].max(), log_means(exact, draw(exact)).max())
    return float(logsumexp(means[~is_exact]) - math.log((~is_exact).sum()) - highest)
