"""The part of the reduction that sums a bank's patterns over each scene."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrsst.engine import lazy, points
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.moments import GridMoments, grid_moments
from xrsst.engine.observations import Observations
from xrsst.engine.patches import Patch
from xrsst.engine.reduce import Layout, Patches, reduce
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums


@dataclass(frozen=True)
class PatternSums:
    """Its table holds the fewest numbers from which the sums of ``spec`` follow."""

    name: str
    spec: SumSpec
    #: The number of the first coordinate that is a factor in time, if those are applied afterwards.
    first_factor: int | None
    moments: GridMoments | None

    @classmethod
    def of(cls, name: str, observations: Observations, spec: SumSpec) -> "PatternSums":
        """Choose the quickest way to these sums."""
        step = observations.tests
        first = min((factor for _, factor in spec.timed), default=0)
        factors = observations.coordinates[first:]
        # A factor f that is one number a scene turns its sums into f·S and f²·G.
        by_scene = spec.timed and all(
            f.size == f.shape[step] and not np.isnan(f).any() for f in factors
        )
        part = cls(name, spec, first if by_scene else None, None)
        return replace(part, moments=grid_moments(part._steady(observations), part._summed))

    @property
    def tables(self) -> dict[str, Layout]:
        return {self.name: Layout(((self.moments or self._summed).size,))}

    def of_slab(self, slab: Observations) -> Patches:
        slab = self._steady(slab)
        if self.moments is not None:
            return {self.name: self.moments.of_slab(slab)}
        return {self.name: [Patch.whole(points.block_totals(self._summed, slab, slab.tests + 1))]}

    def sums(self, table: Array, observations: Observations) -> Sums:
        """Return the sums (…, scene) from the table's rows for the scenes of these observations."""
        step = observations.tests
        if lazy.is_lazy(table):
            tests = math.prod(table.chunksize[:step])
            table = table.rechunk({step: max(1, BUDGET // (tests * self.spec.size))})
        if self.moments is not None:
            table = lazy.over_tests(self.moments.sums, step + 1, (self._summed.size,), table)
        if self.first_factor is None:
            return Sums(table, self.spec)
        factors = np.ones((table.shape[step], len(observations.coordinates) + 1))
        for number in range(self.first_factor, len(observations.coordinates)):
            factors[:, number] = observations.coordinates[number].ravel()
        factors = np.broadcast_to(factors, table.shape[:step] + factors.shape)
        timed = partial(_timed, *self.spec.untimed[1:])
        return Sums(lazy.over_tests(timed, step + 1, (self.spec.size,), table, factors), self.spec)

    def __dask_tokenize__(self) -> tuple[object, ...]:
        return self.name, self.spec.__dask_tokenize__(), self.first_factor, self.moments is None

    @property
    def _summed(self) -> SumSpec:
        return self.spec if self.first_factor is None else self.spec.untimed[0]

    def _steady(self, observations: Observations) -> Observations:
        steady = slice(self.first_factor)
        domain = None if observations.domain is None else observations.domain[steady]
        return replace(
            observations, coordinates=observations.coordinates[steady], domain=domain, extras={}
        )


def scene_sums(observations: Observations, spec: SumSpec) -> Sums:
    """Return the sums (…, scene) of observations of which nothing else is wanted."""
    part = PatternSums.of("patterns", observations, spec)
    return part.sums(reduce(observations, [part]).table(part.name), observations)


def _timed(
    sources: np.ndarray, by: np.ndarray, vectors: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    return vectors[..., sources] * factors[..., by[:, 0]] * factors[..., by[:, 1]]
