"""What a rule bets on, to tell whether a region's bias exceeds a tolerance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrsst._pairs import Pairs
from xrsst.engine.lazy import Array


class RegionTotals(NamedTuple):
    """Sums over all of a region's observations so far. w is 1/σ²."""

    count: Array
    squares: np.ndarray
    weight: np.ndarray
    weighted: np.ndarray
    weighted_squares: np.ndarray


class RegionEvidence(NamedTuple):
    bias: np.ndarray
    #: The current evidence of a bias beyond the tolerance, and the bias's interval.
    log_e: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: For bets that begin at every scene: the scene at which the error began, and its mean since.
    onset: np.ndarray | float = np.nan
    since: np.ndarray | float = np.nan


class SceneMeans(NamedTuple):
    """What each scene saw of each region, with NaN where it saw nothing."""

    #: The mean residual, and its standard error under the noise model.
    mean: Array
    error: Array
    #: The means of σ and of the tolerance.
    sigma: Array
    tolerance: Array
    #: These are known only where the robust test may need them. They are the number of
    #: observations, the mean of the modelled speed or 0, and the standard error that the scatter
    #: of the residuals within the scene gives their mean.
    count: Array = None
    speed: Array = None
    scatter: Array = None

    @property
    def known(self) -> tuple[Array, ...]:
        return tuple(values for values in self if values is not None)


@dataclass(frozen=True)
class Series:
    """The scenes of some regions, over (…, region, scene)."""

    scenes: SceneMeans
    totals: RegionTotals
    pairs: Pairs
    has_sigma: bool

    @cached_property
    def precision(self) -> np.ndarray:
        return np.nan_to_num(1 / self.scenes.error**2)

    @cached_property
    def information(self) -> np.ndarray:
        """V, the precision of the bias."""
        return self.precision.sum(axis=-1)

    @cached_property
    def spread(self) -> np.ndarray:
        """g·V. The bets are tuned to a bias that the first scene's errors fix before it is seen."""
        first = np.argmax(self.scenes.error > 0, axis=-1, keepdims=True)
        sigma = np.take_along_axis(self.scenes.sigma, first, axis=-1)[..., 0]
        error = np.take_along_axis(self.scenes.error, first, axis=-1)[..., 0]
        return np.maximum(sigma, 2 * error) ** 2 * self.information

    @cached_property
    def bias(self) -> np.ndarray:
        return self.average(self.scenes.mean)

    @cached_property
    def mean_tolerance(self) -> np.ndarray:
        return self.average(self.scenes.tolerance)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over the scenes, weighted by their precision."""
        weighted = np.einsum("...s,...s", np.where(self.precision > 0, values, 0), self.precision)
        return weighted / self.information
