"""From the scenes' means to each region's bias, its interval and its flag."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.betting import RegionTotals, Rule, Series
from xrsst.engine import lazy
from xrsst.engine.lazy import BUDGET, Array
from xrsst.regions.scenes import RegionScenes


class Judged(NamedTuple):
    """Over (…, region), with NaN for a region that was not tested. The last is everywhere."""

    bias: Array
    lower: Array
    upper: Array
    log_e: Array
    tolerance: Array
    rmse: Array
    chi2: Array
    n_obs: Array


def judge(scenes: RegionScenes, rule: Rule, alpha: float) -> Judged:
    series = [np.moveaxis(values, -2, -1) for values in scenes.means]
    tests = series[0].ndim - 2
    if lazy.is_lazy(*series, scenes.totals):
        lead = next((a.chunks[:tests] for a in series if lazy.is_lazy(a)), (-1,) * tests)
        series[0] = lazy.chunked(
            series[0], (*lead, max(1, BUDGET // max(series[0].shape[-1], 1)), -1)
        )
    size = (len(Judged._fields),)
    found = lazy.over_tests(partial(_judge, rule, alpha), tests + 1, size, *series, scenes.totals)
    return Judged(*(found[..., field] for field in range(size[0])))


def flags(judged: Judged, alpha: float, shared: int | None) -> Array:
    """For all regions but the last. Those along the axis ``shared`` of tests count together."""
    both = np.stack([judged.log_e, judged.n_obs], axis=-1)
    both = both[..., None, :, :] if shared is None else np.moveaxis(both, shared, -3)
    shape = (both.shape[-3], both.shape[-2] - 1)
    found = lazy.over_tests(partial(_discoveries, alpha), both.ndim - 3, shape, both) > 0
    return found[..., 0, :] if shared is None else np.moveaxis(found, -2, shared)


def _judge(rule: Rule, alpha: float, *arrays: np.ndarray) -> np.ndarray:
    mean, error, sigma, tolerance, packed = arrays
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
            values = series.bias, lower, upper, log_e, series.mean_tolerance, *fit
        found[..., :-1] = np.where(totals.count[..., None] > 0, np.stack(values, axis=-1), np.nan)
    found[..., -1] = totals.count
    return found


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
