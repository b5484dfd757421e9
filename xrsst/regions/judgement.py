"""From the scenes' means to each region's bias, its interval and its flag."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst._pairs import Pairs
from xrsst.betting import RegionTotals, Rule, SceneMeans, Series
from xrsst.betting._series import RegionEvidence
from xrsst.engine import lazy
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.noise_measures import chance_of_variance
from xrsst.noise._faults import ERRORS
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import COMPONENT

#: Small, since every flagged region has this chance of being doubted in vain.
_CHANCE = 1e-4
#: Noise explains a bias of up to so many standard errors, for the breakdown factor.
_EXPLAINED = 1.96


class Judged(NamedTuple):
    """Over (…, region), with NaN for a region that was not tested. The last is the whole area."""

    bias: Array
    lower: Array
    upper: Array
    log_e: Array
    tolerance: Array
    rmse: Array
    chi2: Array
    breakdown: Array
    #: The modelled speed, or 0 where it is not known.
    speed: Array
    #: With onsets: the scene, from 0, at which the error began, and the mean residual since.
    onset_step: Array
    bias_since: Array
    #: Where the scenes scatter beyond their errors, and so much that this alone could have made the
    #: bias: the factor by which they do. Elsewhere 1.
    scatter: Array
    n_obs: Array


def judge(scenes: RegionScenes, rule: Rule, alpha: float) -> Judged:
    """Judge every region, lazily if the scenes are lazy."""
    arrays = [*(np.swapaxes(values, -1, -2) for values in scenes.means.known), scenes.totals]
    if lazy.is_lazy(*arrays):
        lead = arrays[0].chunks[:-2] if lazy.is_lazy(arrays[0]) else (-1,) * len(scenes.tests)
        arrays[0] = lazy.chunked(arrays[0], (*lead, max(1, BUDGET // max(scenes.count, 1)), -1))
    of_block = partial(_of_block, rule, alpha, Pairs.of(scenes.pairs), scenes.has_sigma)
    size = len(Judged._fields)
    fields = lazy.over_tests(of_block, len(scenes.tests) + 1, (size,), *arrays)
    return Judged(*(fields[..., field] for field in range(size)))


def series_of(scenes: RegionScenes) -> Series:
    """Return scenes that are in memory as a rule takes them."""
    means = SceneMeans(*(np.swapaxes(values, -1, -2) for values in scenes.means.known))
    totals = RegionTotals(*np.moveaxis(scenes.totals, -1, 0))
    return Series(means, totals, Pairs.of(scenes.pairs), scenes.has_sigma)


def _of_block(
    rule: Rule, alpha: float, pairs: Pairs, has_sigma: bool, *arrays: np.ndarray
) -> np.ndarray:
    *means, totals = arrays
    series = Series(SceneMeans(*means), RegionTotals(*np.moveaxis(totals, -1, 0)), pairs, has_sigma)
    if not len(pairs.start) or rule.regions is None:
        return np.stack(untested(totals), axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.stack(judged(series, rule.regions(series, alpha), rule), axis=-1)


def untested(totals: np.ndarray) -> Judged:
    """Return only the counts of regions with these ``RegionTotals``."""
    unknown = np.full((len(Judged._fields), *totals.shape[:-1]), np.nan)
    return Judged(*unknown)._replace(n_obs=totals[..., 0])


def judged(series: Series, evidence: RegionEvidence, rule: Rule) -> Judged:
    """Put a rule's evidence together with the plain figures of each region."""
    totals = series.totals
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.maximum(np.abs(evidence.bias) - series.mean_tolerance, 0)
        sigma = series.average(series.scenes.sigma) if series.has_sigma else np.nan
        fields = (
            evidence.bias,
            evidence.lower,
            evidence.upper,
            evidence.log_e,
            series.mean_tolerance,
            np.sqrt(totals.squares / totals.count),
            totals.weighted_squares / totals.count,
            excess / (_EXPLAINED * sigma),
            np.nan if series.scenes.speed is None else _speed(series),
            evidence.onset,
            evidence.since,
            _scatter(series, np.asarray(evidence.onset)) if rule.trusts_errors else 1.0,
        )
    return Judged(*[*(np.where(totals.count > 0, f, np.nan) for f in fields), totals.count])


def _speed(series: Series) -> np.ndarray:
    """Average it over the scenes that have one, which those of the first format do not."""
    speed = series.scenes.speed
    return series.average(speed) / np.maximum(series.average(speed > 0), 1e-300)


def flags(scenes: RegionScenes, judged: Judged, alpha: float, *, allow_none: bool = False) -> Array:
    """Flag all regions but the last. A test's components count together."""
    both = np.stack([judged.log_e, judged.n_obs], axis=-1)
    shared = scenes.tests.index(COMPONENT) if COMPONENT in scenes.tests else None
    both = both[..., None, :, :] if shared is None else np.moveaxis(both, shared, -3)
    shape = (both.shape[-3], both.shape[-2] - 1)
    flagged = (
        lazy.over_tests(partial(_discoveries, alpha, allow_none), both.ndim - 3, shape, both) > 0
    )
    return flagged[..., 0, :] if shared is None else np.moveaxis(flagged, -2, shared)


def reaching_the_tolerance(judged: Judged, established: Array) -> Judged:
    """Widen the interval of each bias that is not established, so that it does not seem to be."""
    return judged._replace(
        lower=np.where(established, judged.lower, np.minimum(judged.lower, judged.tolerance)),
        upper=np.where(established, judged.upper, np.maximum(judged.upper, -judged.tolerance)),
    )


def with_only(judged: Judged, flagged: Array) -> Judged:
    """Widen the intervals of the regions that are not flagged in that way."""
    is_whole_area = np.ones((*flagged.shape[:-1], 1), bool)
    return reaching_the_tolerance(judged, np.concatenate([flagged, is_whole_area], -1))


def is_erratic(judged: Judged, flagged: Array) -> Array:
    """Tell for each test whether a flag may be due to the scatter of its region's scenes."""
    return (flagged & (judged.scatter[..., :-1] > 1)).any(axis=-1)


def _scatter(series: Series, start: np.ndarray) -> np.ndarray:
    """Measure it in each region's scenes from its onset on, or else in all of them."""
    scenes = series.scenes.mean
    weight = series.precision * ~(np.arange(scenes.shape[-1]) < start[..., None])
    mean, information = np.where(weight > 0, scenes, 0), weight.sum(axis=-1)
    bias = np.einsum("...s,...s", weight, mean) / information
    mean -= bias[..., None]
    freedom = np.count_nonzero(weight, axis=-1) - 1
    ratio = np.einsum("...s,...s,...s", weight, mean, mean) / freedom
    clear = np.abs(bias) - series.mean_tolerance > ERRORS * np.sqrt(ratio / information)
    established = (ratio > 2) & (chance_of_variance(ratio, freedom) < _CHANCE)
    return np.where(established & ~clear, np.sqrt(ratio), 1.0)


def _discoveries(alpha: float, allow_none: bool, both: np.ndarray) -> np.ndarray:
    """e-BH (Wang and Ramdas 2022), which bounds the false discovery rate under any dependence."""
    log_e, count = both[..., :-1, 0], both[..., 1]
    if count[..., -1].any() and not (count[..., :-1].any() or allow_none):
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
