"""Bets that a pattern keeps its sign from scene to scene.

The state holds each pattern's sum of squared projections and their count, then each expert's
log-wealth.
"""

import math
from functools import partial

import numpy as np

from xrsst.banks._bound import BoundBank
from xrsst.banks._experts import Expert
from xrsst.betting._rule import Rule
from xrsst.betting._series import RegionEvidence, Series
from xrsst.engine.sums import Sums

_STAKES = np.array([sign * size for size in (0.25, 0.5, 1, 2, 4) for sign in (1, -1)])


def _experts(bank: BoundBank) -> tuple[Expert, ...]:
    # The bank's prior on each pattern; a joint expert's is spread by its spectrum.
    priors = np.zeros(len(bank.patterns))
    for expert in bank.experts:
        power = np.square(expert.spectrum)
        priors[[bank.column[p] for p in expert.patterns]] += expert.prior * power / power.sum()
    return tuple(
        Expert("sign", (pattern,), stake, prior / len(_STAKES))
        for pattern, prior in zip(bank.patterns, priors, strict=True)
        for stake in _STAKES.tolist()
    )


def _advance(priors: np.ndarray, steps: Sums, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import logsumexp

    patterns, seen = steps.spec.patterns, steps.informed
    squares, counts, wealth = np.split(state[..., None, :], [patterns, 2 * patterns], -1)
    projection = seen * steps.score / np.sqrt(np.where(seen, steps.information, 1))
    squares, counts = squares + (projection**2).cumsum(axis=-2), counts + seen.cumsum(axis=-2)
    relative = projection * np.sqrt(counts / np.where(squares > 0, squares, 1))
    gains = _log_gain(relative[..., None] * _STAKES).reshape(*seen.shape[:-1], len(priors))
    wealth = wealth + gains.cumsum(axis=-2)
    log_e = np.where(counts.any(axis=-1), logsumexp(wealth, b=priors, axis=-1), 0.0)
    return log_e, np.concatenate([part[..., -1, :] for part in (squares, counts, wealth)], axis=-1)


def _regions(series: Series, alpha: float) -> RegionEvidence:
    """Bets that a scene's mean lies above the tolerance, and that it lies below its negative."""
    mean, tolerance = series.mean, series.tolerance
    above = _log_wealth((mean > tolerance).sum(axis=-1), (mean < tolerance).sum(axis=-1))
    below = _log_wealth((mean < -tolerance).sum(axis=-1), (mean > -tolerance).sum(axis=-1))
    # A shift is ruled out when too few scenes lie on one side of it.
    scenes = np.count_nonzero(series.precision, axis=-1)
    lengths, each = np.unique(scenes, return_inverse=True)
    outside = np.array([_ruled_out(n, alpha) for n in lengths.tolist()], int)[each]
    ends = np.stack([outside - 1, scenes - outside], axis=-1).clip(0, max(mean.shape[-1] - 1, 0))
    bounds = np.take_along_axis(np.sort(mean), ends, axis=-1)
    lower, upper = np.moveaxis(np.where(outside[..., None] > 0, bounds, [-np.inf, np.inf]), -1, 0)
    return RegionEvidence(np.logaddexp(above, below) - math.log(2), lower, upper)


def _log_wealth(won: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Of the mixture of positive stakes, after so many signs of each kind."""
    stakes = _STAKES[_STAKES > 0]
    each = won[..., None] * _log_gain(stakes) + lost[..., None] * _log_gain(-stakes)
    return np.logaddexp.reduce(each, axis=-1) - math.log(len(stakes))


def _ruled_out(scenes: int, alpha: float) -> int:
    """A shift with fewer than this many scenes on one side has a wealth of 1/α or more."""
    few = np.arange(scenes // 2 + 1)
    log_e = np.logaddexp(_log_wealth(scenes - few, few), _log_wealth(few, scenes - few))
    return int(np.count_nonzero(log_e >= math.log(2 / alpha)))


def _fewest_scenes(alpha: float) -> int:
    """The t-th scene has |u| ≤ √t."""
    scenes, log_wealth = 0, np.zeros(len(_STAKES))
    while np.logaddexp.reduce(log_wealth) < math.log(len(_STAKES) / alpha):
        scenes += 1
        log_wealth += _log_gain(_STAKES * math.sqrt(scenes))
    return scenes


def _log_gain(bet: np.ndarray) -> np.ndarray:
    return math.log(2) - np.logaddexp(0, -2 * bet)


SIGNS = Rule(
    "signs",
    experts=_experts,
    state_size=lambda spec: spec.patterns * (2 + len(_STAKES)),
    advance=lambda experts: partial(_advance, np.array([expert.prior for expert in experts])),
    log_wealth=lambda spec, state: state[..., 2 * spec.patterns :],
    spec_options={"bets": False},
    resists_outliers=True,
    regions=_regions,
    fewest_steps=_fewest_scenes,
)
