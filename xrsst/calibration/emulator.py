"""A polynomial that stands in for the model, with its error measured on runs that it did not see.

It takes the parameters scaled to the unit box that the runs span.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

_MOST_TERMS, _HIGHEST_DEGREE = 300, 6
#: The ridge penalties that are tried on the linear terms, and their growth with each degree.
_PENALTIES, _GROWTHS = (1e-7, 1e-5, 1e-3, 1e-1), (3.0, 10.0, 100.0, 1e4)
_SHRINKAGES = np.geomspace(1e-6, 1, 25)
_FOLDS, _LARGEST_FAMILY = 10, 0.2


@dataclass(frozen=True)
class Emulator:
    #: Over (term, parameter): the degree of each factor of a term.
    degrees: np.ndarray
    #: Over (term, column).
    coefficients: np.ndarray
    #: Its errors on held-out runs over (run, column), and the covariance that they suggest.
    errors: np.ndarray
    covariance: np.ndarray
    #: The share of the variance between runs that it explains in held-out runs.
    explained: float
    families: int

    @classmethod
    def fit(cls, points: np.ndarray, outputs: np.ndarray, noise: np.ndarray) -> "Emulator":
        """Fit (run, column) at (run, parameter). ``noise`` is the observations' standard error."""
        degrees = _degrees(points)
        terms = _terms(points, degrees)
        family = families(points)
        order = degrees.sum(axis=1)
        variance = outputs.var(axis=0) + noise**2
        fits = [
            _ridge(terms, outputs, (order > 0) * penalty * growth ** (order - 1.0), family)
            for penalty, growth in itertools.product(_PENALTIES, _GROWTHS)
        ]
        coefficients, errors = min(fits, key=lambda fit: (fit[1] ** 2 / variance).sum())
        total = (outputs.var(axis=0) / variance).sum()
        explained = 1 - ((errors**2).mean(axis=0) / variance).sum() / max(total, 1e-300)
        covariance = _covariance(errors, family, noise)
        return cls(degrees, coefficients, errors, covariance, explained, family.max() + 1)

    def terms(self, points: np.ndarray) -> np.ndarray:
        return _terms(points, self.degrees)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.terms(points) @ self.coefficients


def families(points: np.ndarray) -> np.ndarray:
    """Number the groups of runs that share values, and so much of their error.

    Where shared values chain the runs into one large group, as on a grid, more must be shared.
    """
    from scipy.sparse.csgraph import connected_components

    shared = sum(column[:, None] == column for column in points.T)
    for least in range(1, points.shape[1] + 1):
        family = connected_components(shared >= least, directed=False)[1]
        if np.bincount(family).max() <= _LARGEST_FAMILY * len(points):
            break
    # Numbered by their values, so that the order of the runs does not matter.
    firsts = np.unique(family[np.lexsort(points.T)], return_index=True)[1]
    return firsts.argsort().argsort()[family]


def _degrees(points: np.ndarray) -> np.ndarray:
    """Return all the terms up to the highest degree that keeps them few, and at least squares."""
    count = points.shape[1]
    fitting = [d for d in range(_HIGHEST_DEGREE + 1) if math.comb(count + d, d) <= _MOST_TERMS]
    factors = [
        chosen
        for degree in range(max(*fitting, 2) + 1)
        for chosen in itertools.combinations_with_replacement(range(count), degree)
        if degree in fitting or len(set(chosen)) == 1
    ]
    degrees = np.array([np.bincount(np.array(f, int), minlength=count) for f in factors])
    levels = [len(np.unique(column)) for column in points.T]
    return degrees[(degrees < levels).all(axis=1)]


def _terms(points: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Return products of Legendre polynomials, over (point, term)."""
    factors = np.polynomial.legendre.legvander(2 * points.T - 1, degrees.max()).swapaxes(1, 2)
    terms = np.ones((len(degrees), len(points)))
    for factor, degree in zip(factors, degrees.T, strict=True):
        terms[degree > 0] *= factor[degree[degree > 0]]
    return terms.T


def _ridge(
    terms: np.ndarray, outputs: np.ndarray, penalties: np.ndarray, family: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients, and each run's error in the fit that leaves out its family."""
    from scipy import linalg

    basis, triangle = linalg.qr(np.vstack([terms, np.diag(np.sqrt(penalties))]), mode="economic")
    basis = basis[: len(terms)]
    coefficients = linalg.solve_triangular(triangle, basis.T @ outputs)
    errors = outputs - terms @ coefficients
    for number in range(family.max() + 1):
        held = family == number
        leverage = basis[held] @ basis[held].T
        errors[held] = np.linalg.solve(np.eye(len(leverage)) - leverage, errors[held])
    return coefficients, errors


def _covariance(errors: np.ndarray, family: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Add to the errors' covariance the share of its diagonal that suits held-out families.

    It is then scaled so that those families lie as far from zero as it claims.
    """
    size = np.sqrt((errors**2).mean(axis=0) + (noise / 1e3) ** 2)
    scaled = errors / size
    columns = scaled.shape[1]
    shrinkages = _SHRINKAGES[:, None]
    distances = np.zeros(len(shrinkages))
    log_volumes = np.zeros(len(shrinkages))
    for fold in np.unique(family % _FOLDS):
        held, others = scaled[family % _FOLDS == fold], scaled[family % _FOLDS != fold]
        _, singular, axes = np.linalg.svd(others / math.sqrt(len(others)), full_matrices=False)
        padding = (0, columns - len(singular))
        variances = np.pad(singular**2, padding) + shrinkages
        along = ((held @ axes.T) ** 2).sum(axis=0)
        distances += (np.pad(along, padding) / variances).sum(axis=1)
        distances += max((held**2).sum() - along.sum(), 0) / shrinkages[:, 0]
        log_volumes += len(held) * np.log(variances).sum(axis=1)
    factors = np.maximum(distances / scaled.size, 1)
    best = np.argmin(distances / factors + scaled.size * np.log(factors) + log_volumes)
    correlation = scaled.T @ scaled / len(scaled)
    correlation += _SHRINKAGES[best] * np.eye(columns)
    return factors[best] * correlation * np.outer(size, size)
