"""Bets that a pattern keeps its sign from scene to scene.

A scene multiplies an expert's wealth by e^(λu) / cosh(λu), where λ is the stake and u the scene's
projection over the root mean square of those so far. The state holds each pattern's sum of squared
projections and their count, then each expert's log-wealth.
"""

import math
from functools import partial

import numpy as np

from xrsst.betting import _pairs
from xrsst.betting._pairs import log_gain
from xrsst.betting._rule import Rule, priors_of, staked_experts
from xrsst.betting._series import RegionEvidence, Series
from xrsst.engine.sums import Sums

STAKES = np.array([sign * size for size in (0.25, 0.5, 1, 2, 4) for sign in (1, -1)])
_log_wealth = partial(_pairs.sign_wealth, STAKES[STAKES > 0])


def gains(steps: Sums, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-factors (…, step, expert), and the patterns' squares and counts after them."""
    projection = steps.projection
    squares, counts = np.split(memory[..., None, :], 2, axis=-1)
    squares = squares + (projection**2).cumsum(axis=-2)
    counts = counts + steps.informed.cumsum(axis=-2)
    relative = projection * np.sqrt(counts / np.where(squares > 0, squares, 1))
    factors = log_gain(relative[..., None] * STAKES)
    memory = np.concatenate([squares[..., -1, :], counts[..., -1, :]], axis=-1)
    return factors.reshape(*factors.shape[:-2], steps.spec.patterns * len(STAKES)), memory


def region_gains(mean: np.ndarray, _: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    beyond = np.sign(np.sign(STAKES) * mean[..., None] - tolerance[..., None])
    return log_gain(np.nan_to_num(beyond) * np.abs(STAKES))


def _advance(priors: np.ndarray, steps: Sums, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import logsumexp

    memory, wealth = np.split(state, [2 * steps.spec.patterns], axis=-1)
    begun = memory.any(axis=-1, keepdims=True) | (steps.informed.any(axis=-1).cumsum(axis=-1) > 0)
    factors, memory = gains(steps, memory)
    wealth = wealth[..., None, :] + factors.cumsum(axis=-2)
    log_e = np.where(begun, logsumexp(wealth, b=priors, axis=-1), 0.0)
    return log_e, np.concatenate([memory, wealth[..., -1, :]], axis=-1)


def _regions(series: Series, alpha: float) -> RegionEvidence:
    """Bets that a scene's mean lies above the tolerance, and that it lies below its negative."""
    mean, tolerance = series.scenes.mean, series.scenes.tolerance
    above = _log_wealth((mean > tolerance).sum(axis=-1), (mean < tolerance).sum(axis=-1))
    below = _log_wealth((mean < -tolerance).sum(axis=-1), (mean > -tolerance).sum(axis=-1))
    # A shift is ruled out when too few scenes lie on one side of it.
    scenes = np.count_nonzero(series.precision, axis=-1)
    lengths, each = np.unique(scenes, return_inverse=True)
    outside = np.array([_ruled_out(n, alpha) for n in lengths.tolist()], int)[each]
    ends = np.stack([outside - 1, scenes - outside], axis=-1).clip(0, max(mean.shape[-1] - 1, 0))
    ordered = np.sort(mean)
    bounds = np.take_along_axis(ordered, ends, axis=-1)
    middle = np.stack([np.maximum(scenes - 1, 0) // 2, scenes // 2], axis=-1)
    median = np.take_along_axis(ordered, middle, axis=-1).mean(axis=-1)
    lower, upper = np.moveaxis(np.where(outside[..., None] > 0, bounds, [-np.inf, np.inf]), -1, 0)
    return RegionEvidence(median, np.logaddexp(above, below) - math.log(2), lower, upper)


def _ruled_out(scenes: int, alpha: float) -> int:
    """A shift with fewer than this many scenes on one side has a wealth of 1/α or more."""
    few = np.arange(scenes // 2 + 1)
    log_e = np.logaddexp(_log_wealth(scenes - few, few), _log_wealth(few, scenes - few))
    return int(np.count_nonzero(log_e >= math.log(2 / alpha)))


def _fewest_scenes(alpha: float) -> int:
    """At best, scene t has a projection of √t times the root mean square of those so far."""
    scenes, log_wealth = 0, np.zeros(len(STAKES))
    while np.logaddexp.reduce(log_wealth) < math.log(len(STAKES) / alpha):
        scenes += 1
        log_wealth += log_gain(STAKES * math.sqrt(scenes))
    return scenes


SIGNS = Rule(
    "signs",
    experts=partial(staked_experts, "sign", STAKES),
    state_size=lambda spec: spec.patterns * (2 + len(STAKES)),
    advance=lambda experts: partial(_advance, priors_of(experts)),
    log_wealth=lambda spec, state: state[..., 2 * spec.patterns :],
    spec_options={"bets": False},
    resists_outliers=True,
    regions=_regions,
    pairs=_pairs.observed,
    fewest_steps=_fewest_scenes,
)
