"""What a rule bets on, to tell whether a region's bias exceeds a tolerance."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrsst.engine.lazy import Array


class RegionTotals(NamedTuple):
    """Sums over all of a region's observations so far. w is 1/σ²."""

    count: Array
    squares: np.ndarray
    weight: np.ndarray
    weighted: np.ndarray
    weighted_squares: np.ndarray


class RegionEvidence(NamedTuple):
    #: The current evidence of a bias beyond the tolerance, and the bias's interval.
    log_e: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Series:
    """Each scene's mean residual, its standard error and its tolerance, over (…, region, scene).

    They are NaN where a scene did not see the region.
    """

    def __init__(
        self,
        mean: np.ndarray,
        error: np.ndarray,
        tolerance: np.ndarray,
        totals: RegionTotals,
        size: np.ndarray,
    ) -> None:
        self.mean, self.error, self.tolerance, self.totals = mean, error, tolerance, totals
        self.precision = np.nan_to_num(1 / error**2)
        #: V, and g·V for a bias of the ``size`` to which the bets are tuned.
        self.information = self.precision.sum(axis=-1)
        self.spread = size**2 * self.information

    @cached_property
    def bias(self) -> np.ndarray:
        return self._average(self.mean)

    @cached_property
    def mean_tolerance(self) -> np.ndarray:
        return self._average(self.tolerance)

    def _average(self, values: np.ndarray) -> np.ndarray:
        weighted = np.where(self.precision > 0, values * self.precision, 0)
        return weighted.sum(axis=-1) / self.information
