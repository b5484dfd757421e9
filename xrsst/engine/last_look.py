"""The chance that noise alone ends with so large a log E, at the places that were observed.

Under the null S is N(0, G). So draws of S stand for whole records, however long those are.
"""

from dataclasses import replace

import numpy as np

from xrsst.engine.lazy import BUDGET
from xrsst.engine.scores import sums_of
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums

_DRAWS = 2**14
#: The chance is given as an upper bound, at this confidence, as the draws are always the same.
_CONFIDENCE = 0.95
#: Values of log E, or shares of G, that differ by less than this are equal but for rounding.
_ROUNDING = 1e-10


def chance(sums: Sums) -> np.ndarray:
    """Return it for each test. The sums are in memory, and hold the whole of G."""
    from scipy.special import betaincinv

    shape = sums.count.shape
    sums = replace(sums, vectors=sums.vectors.reshape(-1, sums.spec.size))
    log_e = sums.log_e()
    spec = replace(sums.spec, fitted=0, coupled=())
    sizes = np.sqrt(np.where(sums.information > 0, sums.information, 1))
    left = sums.without_fit()
    grams = left.gram(range(spec.patterns))

    beyond = np.full(len(log_e), _DRAWS)
    drawn_for = None
    for test in np.flatnonzero(left.count > 0):
        rounding = _ROUNDING * np.outer(sizes[test], sizes[test])
        is_alike = drawn_for is not None and left.count[test] == left.count[drawn_for]
        if not (is_alike and (abs(grams[test] - grams[drawn_for]) <= rounding).all()):
            draws = _drawn_log_e(spec, grams[test], sizes[test], int(left.count[test]))
            drawn_for = test
        beyond[test] -= np.searchsorted(draws, log_e[test] - _ROUNDING)
    bound = betaincinv(beyond + 1, np.maximum(_DRAWS - beyond, 1), _CONFIDENCE)
    bound = np.where(beyond < _DRAWS, bound, 1.0)
    # Markov's inequality reaches further into the tail than the draws do.
    return np.minimum(bound, np.exp(-np.maximum(log_e, 0))).reshape(shape)


def _drawn_log_e(spec: SumSpec, gram: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """Return log E of pure noise, in ascending order. ``sizes`` scale the patterns alike."""
    values, axes = np.linalg.eigh(gram / np.outer(sizes, sizes))
    rank = min(int((values > _ROUNDING).sum()), count)
    values = values[len(values) - rank :]
    axes = axes[:, len(axes) - rank :]
    root = (axes * np.sqrt(values)).T * sizes
    # Q is what lies inside the span of the patterns, and an independent χ² outside it.
    outside = 2 * np.random.default_rng(0).standard_gamma((count - rank) / 2, _DRAWS)
    rng = np.random.default_rng(1)
    log_e = []
    for squares in np.array_split(outside, -(-_DRAWS * spec.size // BUDGET)):
        # Turned there and back, the draws do not depend on the signs that rounding gave the axes.
        inside = rng.standard_normal((len(squares), spec.patterns)) @ axes
        squares = squares + (inside**2).sum(axis=1)
        log_e.append(sums_of(spec, inside @ root, gram, count, squares).log_e())
    return np.sort(np.concatenate(log_e))
