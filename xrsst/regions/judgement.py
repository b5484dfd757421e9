"""From the scenes' means to each region's bias, its interval and its flag."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.betting import Onset, RegionTotals, Rule, Series
from xrsst.engine import lazy
from xrsst.engine import onset as onsets
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.noise_measures import chance_of_variance
from xrsst.engine.onset import Onsets
from xrsst.noise._faults import ERRORS
from xrsst.regions.scenes import RegionScenes

#: Small, since every flagged region has this chance of being doubted in vain.
_CHANCE = 1e-4


class Judged(NamedTuple):
    """Over (…, region), with NaN for a region that was not tested. The last is everywhere."""

    bias: Array
    lower: Array
    upper: Array
    log_e: Array
    tolerance: Array
    rmse: Array
    chi2: Array
    #: With onsets: the scene, from 0, at which the error began, and the mean residual since.
    onset_step: Array
    bias_since: Array
    #: Where the scenes scatter beyond their errors, and so much that this alone could have made the
    #: bias: the factor by which they do. Elsewhere 1.
    scatter: Array
    n_obs: Array


def advanced(scenes: RegionScenes, onset: Onset) -> RegionScenes:
    """With the bets of the scenes that its state of the onsets has not yet seen."""
    new = [np.moveaxis(values[..., scenes.onset_scenes :, :], -2, -1) for values in scenes.means]
    size, state = onsets.size(onset.region_experts), scenes.onset_state
    state = np.broadcast_to(0.0, (*new[0].shape[:-1], size)) if state is None else state
    bet = partial(_advance, onset.region_gains, onset.region_experts)
    state = lazy.over_tests(
        bet, state.ndim - 1, (size,), *_by_regions(new[0], new[1], new[3], state)
    )
    return replace(scenes, onset_state=state, onset_scenes=scenes.means.mean.shape[-2])


def _advance(gains: Any, experts: int, *arrays: np.ndarray) -> np.ndarray:
    *series, state = arrays
    priors, length = np.full(experts, 1 / experts), max(1, BUDGET // max(state.size, 1))
    for start in range(0, series[0].shape[-1], length):
        part = [values[..., start : start + length] for values in series]
        state = onsets.advance(gains(*part), np.isfinite(part[0] + part[1]), priors, state)[1]
    return state


def _by_regions(first: Array, *others: Array) -> tuple[Array, ...]:
    """Arrays (…, region, any), the first in chunks of whole regions if any of them is lazy."""
    if not lazy.is_lazy(first, *others):
        return first, *others
    lead = first.chunks[:-2] if lazy.is_lazy(first) else (-1,) * (first.ndim - 2)
    return lazy.chunked(first, (*lead, max(1, BUDGET // max(first.shape[-1], 1)), -1)), *others


def judge(scenes: RegionScenes, rule: Rule, alpha: float) -> Judged:
    series = [np.moveaxis(values, -2, -1) for values in scenes.means]
    arrays = _by_regions(*series, scenes.totals, *[scenes.onset_state] * (rule.onset is not None))
    size = (len(Judged._fields),)
    found = lazy.over_tests(partial(_judge, rule, alpha), series[0].ndim - 1, size, *arrays)
    return Judged(*(found[..., field] for field in range(size[0])))


def flags(judged: Judged, alpha: float, shared: int | None) -> Array:
    """For all regions but the last. Those along the axis ``shared`` of tests count together."""
    both = np.stack([judged.log_e, judged.n_obs], axis=-1)
    both = both[..., None, :, :] if shared is None else np.moveaxis(both, shared, -3)
    shape = (both.shape[-3], both.shape[-2] - 1)
    found = lazy.over_tests(partial(_discoveries, alpha), both.ndim - 3, shape, both) > 0
    return found[..., 0, :] if shared is None else np.moveaxis(found, -2, shared)


def _judge(rule: Rule, alpha: float, *arrays: np.ndarray) -> np.ndarray:
    mean, error, sigma, tolerance, packed, *state = arrays
    totals = RegionTotals(*np.moveaxis(packed, -1, 0))
    found = np.full((*totals.count.shape, len(Judged._fields)), np.nan)
    if mean.shape[-1] and rule.regions is not None:
        # The bets are tuned to a bias that the first scene's errors fix, before it is seen.
        first = np.argmax(error > 0, axis=-1, keepdims=True)
        sizes = (np.take_along_axis(values, first, axis=-1)[..., 0] for values in (sigma, error))
        with np.errstate(divide="ignore", invalid="ignore"):
            series = Series(
                mean, error, tolerance, totals, np.maximum(next(sizes), 2 * next(sizes))
            )
            log_e, lower, upper = rule.regions(series, alpha)
            fit = np.sqrt(totals.squares / totals.count), totals.weighted_squares / totals.count
            start = since = np.full(log_e.shape, np.nan)
            if state:
                log_e, start, since = _since(series, Onsets.of(state[0]))
            scatter = _scatter(series, start) if rule.trusts_errors else np.ones(log_e.shape)
            values = series.bias, lower, upper, log_e, series.mean_tolerance, *fit, start, since
        found[..., :-1] = np.where(
            totals.count[..., None] > 0, np.stack([*values, scatter], axis=-1), np.nan
        )
    found[..., -1] = totals.count
    return found


def _since(series: Series, bets: Onsets) -> tuple[np.ndarray, ...]:
    """log E, the onset, and the mean residual from it on."""
    experts = bets.experts.shape[-1]
    log_e = np.logaddexp.reduce(bets.log_wealth, axis=-1) - np.log(experts)
    start = bets.likeliest(np.ones(experts))
    weight = series.precision * (np.arange(series.mean.shape[-1]) >= start[..., None])
    since = np.where(weight > 0, weight * series.mean, 0).sum(axis=-1) / weight.sum(axis=-1)
    return np.where(series.information > 0, log_e, np.nan), start, since


def _scatter(series: Series, start: np.ndarray) -> np.ndarray:
    """Of each region's scenes from its onset on, or else of all of them."""
    weight = series.precision * ~(np.arange(series.mean.shape[-1]) < start[..., None])
    mean, information = np.where(weight > 0, series.mean, 0), weight.sum(axis=-1)
    bias = np.einsum("...s,...s", weight, mean) / information
    mean -= bias[..., None]
    freedom = np.count_nonzero(weight, axis=-1) - 1
    ratio = np.einsum("...s,...s,...s", weight, mean, mean) / freedom
    clear = np.abs(bias) - series.mean_tolerance > ERRORS * np.sqrt(ratio / information)
    established = (ratio > 2) & (chance_of_variance(ratio, freedom) < _CHANCE)
    return np.where(established & ~clear, np.sqrt(ratio), 1.0)


def _discoveries(alpha: float, both: np.ndarray) -> np.ndarray:
    """e-BH (Wang and Ramdas 2022), which bounds the false discovery rate under any dependence."""
    log_e, count = both[..., :-1, 0], both[..., 1]
    if count[..., -1].any() and not count[..., :-1].any():
        raise InputError(
            "No region holds an observation. Check that the regions cover the data within any "
            "mask, and that they are larger than a pixel."
        )
    flat = log_e.reshape(*log_e.shape[:-2], log_e.shape[-2] * log_e.shape[-1])
    tested = np.maximum(np.count_nonzero(count[..., :-1], axis=(-2, -1)), 1)[..., None]
    ranked = -np.sort(-flat)
    enough = ranked >= np.log(tested / (alpha * np.arange(1, flat.shape[-1] + 1)))
    least = np.where(enough, ranked, np.inf).min(axis=-1)
    return (log_e >= least[..., None, None]).astype(np.float64)
