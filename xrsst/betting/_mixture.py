"""The bank's own experts, each betting its Gaussian likelihood ratio."""

import math
from dataclasses import replace

import numpy as np

from xrsst.betting import _pairs
from xrsst.betting._rule import Projections, Rule
from xrsst.betting._series import RegionEvidence, Series
from xrsst.engine.steps import accumulate
from xrsst.engine.sums import Sums


def _margin(sums: Projections) -> np.ndarray:
    return _radius(sums.information, sums.spread, sums.level)


def _radius(information: np.ndarray, spread: np.ndarray, level: float) -> np.ndarray:
    return np.sqrt((1 + 1 / spread) * (np.log1p(spread) + 2 * level) / information)


def _scale_free_margin(sums: Projections) -> np.ndarray:
    # The amplitudes that, once subtracted, leave an expert's wealth below M/α.
    needed = -np.expm1(-(np.log1p(sums.spread) + 2 * sums.level) / sums.freedom)
    room = sums.spread / (1 + sums.spread) - needed
    unexplained = np.maximum(sums.squares - sums.score**2 / sums.information, 0)
    return np.where(room > 0, np.sqrt(needed * unexplained / (room * sums.information)), np.inf)


def _regions(series: Series, alpha: float) -> RegionEvidence:
    bias, information, spread = series.bias, series.information, series.spread
    excess = np.maximum(np.abs(bias) - series.mean_tolerance, 0)
    log_e = (information * excess**2 * spread / (1 + spread) - np.log1p(spread)) / 2
    radius = _radius(information, spread, -math.log(alpha))
    return RegionEvidence(bias, log_e, bias - radius, bias + radius)


def _scale_free_regions(series: Series, alpha: float) -> RegionEvidence:
    """Less a bias b, the wealth depends on H(b)/Q(b), and both are quadratic in b."""
    bias, totals, cost = series.bias, series.totals, np.log1p(series.spread)
    gain = series.information * series.spread / (1 + series.spread)

    def squares(b: np.ndarray) -> np.ndarray:
        return totals.weighted_squares - 2 * b * totals.weighted + b**2 * totals.weight

    # Beyond the tolerance, the ratio is least at one of its ends.
    ends = np.stack([series.mean_tolerance, -series.mean_tolerance])
    explained = np.fmin(gain * (bias - ends) ** 2 / squares(ends), 1 - 1e-15).min(axis=0)
    explained = np.where(np.abs(bias) > series.mean_tolerance, explained, 0)
    log_e = -(totals.count * np.log1p(-explained) + cost) / 2

    needed = -np.expm1((2 * math.log(alpha) - cost) / totals.count)
    room, tilt = gain - needed * totals.weight, needed * (bias * totals.weight - totals.weighted)
    radius = np.sqrt(tilt**2 + room * needed * np.maximum(squares(bias), 0))
    lower, upper = (
        np.where(room > 0, bias + (tilt + sign * radius) / room, sign * np.inf) for sign in (-1, 1)
    )
    return RegionEvidence(bias, log_e, lower, upper)


MIXTURE = Rule(
    "mixture",
    experts=lambda bank: bank.experts,
    state_size=lambda spec: spec.size,
    advance=lambda _: accumulate,
    log_wealth=lambda spec, state: Sums(state, spec).log_wealth(),
    margin=_margin,
    accumulates=True,
    trusts_errors=True,
    regions=_regions,
    pairs=_pairs.stated,
)
#: The same bets on the direction of residual/σ alone, so that its size does not matter.
SCALE_FREE = replace(
    MIXTURE,
    name="scale-free mixture",
    margin=_scale_free_margin,
    regions=_scale_free_regions,
    pairs=_pairs.scale_free,
    spec_options={"known_scale": False},
    signed=False,
    trusts_errors=False,
)
