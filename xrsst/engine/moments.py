"""A grid's sums from separable moments: a few operations a pixel, whatever the bank's size."""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from xrsst.engine.factors import ONE, Factor, multiply
from xrsst.engine.observations import BAD_COORDINATE, Observations, packed, raise_faults, slabs
from xrsst.engine.spec import SCORE, WEIGHT, SumSpec

_Term = tuple[Factor, ...]
#: The longest side and the most cells of a slab, so that its tables and copies stay in cache.
_SIDE, _CELLS = 2048, 2**20


@dataclass(frozen=True, eq=False)
class _Separated:
    """Terms, each split into a function down the grid and a function across it."""

    functions: tuple[list[_Term], list[_Term]]
    terms: np.ndarray

    @classmethod
    def of(cls, terms: list[_Term], axes: tuple[int, ...]) -> "_Separated":
        found: tuple[dict[_Term, int], dict[_Term, int]] = ({}, {})
        places = np.empty((len(terms), 2), dtype=np.int64)
        for (row, term), axis in itertools.product(enumerate(terms), range(2)):
            part = tuple(f if on == axis else ONE for f, on in zip(term, axes, strict=True))
            places[row, axis] = found[axis].setdefault(part, len(found[axis]))
        return cls((list(found[0]), list(found[1])), places)


@lru_cache(maxsize=32)
def _table(terms: _Separated, axis: int, unit: tuple[bytes, ...], length: int) -> np.ndarray:
    """The functions' values. Cached, as blocks of the same rows or columns come again and again."""
    table = np.ones((len(terms.functions[axis]), length))
    for row, function in zip(table, terms.functions[axis], strict=True):
        for factor, values in zip(function, unit, strict=True):
            if factor != ONE:
                row *= factor.at(np.frombuffer(values))
    return table


@dataclass(frozen=True)
class GridMoments:
    """The moments that give a spec's sums, when each coordinate follows one axis of a grid."""

    scale: float
    clip: float
    first: _Separated
    second: _Separated
    #: Each Gram entry is a weighted sum of a few second moments.
    sources: np.ndarray
    weights: np.ndarray
    token: tuple[object, ...]

    def __dask_tokenize__(self) -> tuple[object, ...]:
        return self.token

    @property
    def size(self) -> int:
        return 2 + len(self.first.terms) + len(self.second.terms)

    def of_block(self, block: Observations) -> np.ndarray:
        """The moments (…, step, moment) of an in-memory block."""
        from xrsst.engine.kernel_grid import Moments, add_moments

        if len(block.pooled) == 1:
            block = block.each(lambda array: array[..., None, :])
        *lead, height, width = block.residual.shape
        out = np.zeros((*lead, self.size))
        for top, left in itertools.product(range(0, height, _SIDE), range(0, width, _SIDE)):
            window = (slice(top, top + _SIDE), slice(left, left + _SIDE))
            part = _without_unplaced(block.cut((slice(None),) * len(lead) + window))
            grid = part.residual.shape[-2:]
            unit = tuple(np.nan_to_num(values).tobytes() for values in part.unit())
            first, second = [
                Moments(_table(side, 0, unit, grid[0]), _table(side, 1, unit, grid[1]), side.terms)
                for side in (self.first, self.second)
            ]
            for index in slabs(tuple(lead), _CELLS // math.prod(grid)):
                slab = part.cut((*index, slice(None), slice(None)))
                kind = np.float32 if slab.residual.dtype == np.float32 else np.float64
                residual = packed(slab.residual, kind).reshape(-1, *grid)
                sigma, each = slab.sigma, slab.sigma.shape[-2:]
                if math.prod(sigma.shape[:-2]) > 1:
                    sigma = np.broadcast_to(sigma, slab.residual.shape[:-2] + each)
                sigma, rows = packed(sigma).reshape(-1, *each), out[index].reshape(-1, self.size)
                raise_faults(
                    add_moments(residual, sigma, self.scale, self.clip, first, second, rows)
                )
        return out

    def sums(self, moments: np.ndarray) -> np.ndarray:
        """Vectors of sums from vectors of moments."""
        patterns = len(self.first.terms)
        second = moments[..., 2 + patterns :]
        sums = np.zeros((*moments.shape[:-1], SCORE + patterns + len(self.sources)))
        sums[..., :WEIGHT] = moments[..., :2]
        sums[..., WEIGHT] = second[..., 0]
        sums[..., SCORE : SCORE + patterns] = moments[..., 2 : 2 + patterns]
        for sources, weights in zip(self.sources.T, self.weights.T, strict=True):
            sums[..., SCORE + patterns :] += second[..., sources] * weights
        return sums


def grid_moments(observations: Observations, spec: SumSpec) -> GridMoments | None:
    """The shortcut for these observations, or None where their patterns do not separate."""
    if spec.columns > len(spec.separable) or len(observations.pooled) not in (1, 2):
        return None
    last, axes = observations.residual.ndim - 1, []
    for coordinate in observations.coordinates:
        varying = [axis for axis, size in enumerate(coordinate.shape) if size > 1] or [last]
        if len(varying) > 1 or varying[0] not in observations.pooled:
            return None
        axes.append(varying[0] - last + 1)
    return _grid_moments(spec, tuple(axes))


@lru_cache(maxsize=16)
def _grid_moments(spec: SumSpec, axes: tuple[int, ...]) -> GridMoments:
    seconds: dict[_Term, int] = {(ONE,) * len(axes): 0}
    sources = np.zeros((len(spec.rows), 2 ** len(axes)), dtype=np.int64)
    weights = np.zeros(sources.shape)
    for row, (i, j) in enumerate(spec.rows):
        products = map(multiply, spec.separable[i], spec.separable[j])
        for slot, parts in enumerate(itertools.product(*products)):
            term = tuple(factor for _, factor in parts)
            sources[row, slot] = seconds.setdefault(term, len(seconds))
            weights[row, slot] = math.prod(weight for weight, _ in parts)
    return GridMoments(
        spec.pattern_tables.scale,
        spec.pattern_tables.clip,
        _Separated.of(list(spec.separable), axes),
        _Separated.of(list(seconds), axes),
        sources,
        weights,
        (spec.__dask_tokenize__(), axes),
    )


def _without_unplaced(block: Observations) -> Observations:
    """Make gaps of the observations whose coordinates are NaN."""
    if all(np.isfinite(values).all() for values in block.coordinates):
        return block
    if any(np.isinf(values).any() for values in block.coordinates):
        raise_faults(BAD_COORDINATE)
    return block.with_arrays(np.where(block.seen(), block.residual, np.nan), *block.arrays[1:])
