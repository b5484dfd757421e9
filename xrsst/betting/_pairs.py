"""One-sided bets that one model's loss exceeds another's.

Each function gives the log-wealth from a ``Contest``, and from the count and Σ(residual/σ)² of its
observations. The wealth grows with the difference D. So wherever the true difference is not above
zero, it is at most the wealth of the noise alone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xrsst.engine.runs import ROUNDING

#: Stakes are half-normal. Their variance is one of these, over the first step's variance of D.
_SIZES = 8 / 16.0 ** np.arange(12)
_PRIORS = 1 / (np.arange(12) + 1) / (np.arange(12) + 2)
#: On signs. The least of them gains only if more than seven scenes in ten go one way.
_STAKES = np.array([1.0, 2.0, 4.0])


class Contest(NamedTuple):
    """Sums over the scenes of each one's D and its standard error s."""

    difference: np.ndarray
    variance: np.ndarray
    squares: np.ndarray
    #: In how many scenes D was above zero, and below.
    above: np.ndarray
    below: np.ndarray
    #: The first s² and the first D² that are not zero.
    first_variance: np.ndarray
    first_square: np.ndarray


def stated(contest: Contest, *_: np.ndarray) -> np.ndarray:
    return _mixed(_normal, contest.difference, contest.variance, contest.first_variance)


def scale_free(contest: Contest, count: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The models' own errors are part of ``squares``, which only overstates the noise."""
    gain = partial(_student, np.maximum(count, 1), np.where(squares > 0, squares, 1))
    return _mixed(gain, contest.difference, contest.variance, contest.first_variance)


def observed(contest: Contest, *_: np.ndarray) -> np.ndarray:
    """Half on the sizes of D, with ΣD² as their variance; and half on their signs alone.

    Both stay below the fair factor eˣ/cosh x. Signs resist outliers and need fewer scenes, but a
    model may lose most scenes and be best all the same. So they count only if it loses in sum too,
    by at least the root of ΣD², as it always does if it loses every scene.
    """
    sizes = _mixed(_normal, contest.difference, contest.squares, contest.first_square)
    signs = sign_wealth(_STAKES, contest.above, contest.below)
    clear = contest.difference >= np.sqrt(contest.squares) * (1 - ROUNDING)
    signs = np.where(clear, signs, np.minimum(signs, 0))
    return np.where(contest.squares > 0, np.logaddexp(sizes, signs) - math.log(2), 0.0)


def log_gain(bet: np.ndarray) -> np.ndarray:
    """The log of the fair factor eˣ/cosh x."""
    return math.log(2) - np.logaddexp(0, -2 * bet)


def sign_wealth(stakes: np.ndarray, won: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The log-wealth of an equal mixture of these stakes, after so many signs of each kind."""
    each = won[..., None] * log_gain(stakes) + lost[..., None] * log_gain(-stakes)
    return np.logaddexp.reduce(each, axis=-1) - math.log(len(stakes))


def _mixed(
    gain: Callable[[np.ndarray], np.ndarray],
    difference: np.ndarray,
    variance: np.ndarray,
    first: np.ndarray,
) -> np.ndarray:
    differs = (variance > 0) & (first > 0)
    score = difference / np.sqrt(np.where(differs, variance, np.inf))
    growth, wealth = variance / np.where(differs, first, np.inf), np.full(score.shape, -np.inf)
    for size, prior in zip(_SIZES, _PRIORS / _PRIORS.sum(), strict=True):
        spread = size * growth
        each = gain(score * np.sqrt(spread / (1 + spread))) - np.log1p(spread) / 2
        wealth = np.logaddexp(wealth, each + math.log(2 * prior))
    return np.where(differs, wealth, 0.0)


def _normal(score: np.ndarray) -> np.ndarray:
    from scipy.special import log_ndtr

    score = np.maximum(score, -1e3)  # Beyond, the two terms cancel to nothing but rounding.
    return score**2 / 2 + log_ndtr(score)


def _student(count: np.ndarray, squares: np.ndarray, score: np.ndarray) -> np.ndarray:
    from scipy.special import stdtr

    explained = np.minimum(score**2 / squares, 1 - 1e-15)
    side = stdtr(count, np.sign(score) * np.sqrt(count * explained / (1 - explained)))
    with np.errstate(divide="ignore"):
        return np.log(side) - count / 2 * np.log1p(-explained)
