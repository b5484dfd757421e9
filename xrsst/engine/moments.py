"""A grid's sums from separable moments: a few operations a pixel, whatever the bank's size."""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from xrsst.engine.factors import ONE, Factor, multiply
from xrsst.engine.observations import BAD_COORDINATE, Observations, raise_faults
from xrsst.engine.patches import Patch
from xrsst.engine.spec import SCORE, WEIGHT, SumSpec

_Term = tuple[Factor, ...]
#: The longest side of a window, so that its tables stay in the processor's cache.
_SIDE = 2048
#: A block of at most this many pixels a scene, such as a tile of a cube, is taken as one row.
_SMALL = 512
_SCENES = 32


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
    def sides(self) -> tuple[_Separated, _Separated]:
        return self.first, self.second

    @property
    def size(self) -> int:
        return 2 + len(self.first.terms) + len(self.second.terms)

    def of_slab(self, slab: Observations) -> list[Patch]:
        """Return the moments of each of a few scenes."""
        if len(slab.pooled) == 1:
            slab = slab.each(lambda array: array[..., None, :])
        *lead, height, width = slab.residual.shape
        if height * width <= _SMALL:
            return self._of_tile(_without_unplaced(slab))
        out = np.zeros((*lead, self.size))
        for top, left in itertools.product(range(0, height, _SIDE), range(0, width, _SIDE)):
            window = (slice(top, top + _SIDE), slice(left, left + _SIDE))
            self._add(_without_unplaced(slab.cut((slice(None),) * len(lead) + window)), out)
        return [Patch.whole(out)]

    def _tables(self, block: Observations) -> list[tuple[np.ndarray, ...]]:
        """Down the block and across it: the functions of the first moments, and of the second."""
        unit = tuple(np.nan_to_num(u).tobytes() for u in block.unit())
        return [
            tuple(_table(side, axis, unit, length) for side in self.sides)
            for axis, length in enumerate(block.residual.shape[-2:])
        ]

    def _add(self, block: Observations, out: np.ndarray) -> None:
        height, width = block.residual.shape[-2:]
        down, across = self._tables(block)
        first, second = self._multiplied(block, across, across[1].sum(axis=1), (height, width))
        moments = [first[..., :2].sum(axis=1)]
        for side, table, rows in zip(self.sides, down, (first[..., 2:], second), strict=True):
            moments.append((table @ rows)[:, *side.terms.T])
        out += np.concatenate(moments, axis=1).reshape(out.shape)

    def _of_tile(self, block: Observations) -> list[Patch]:
        """Take a small block as one row. Scenes without gaps share their second moments."""
        pixels = math.prod(block.residual.shape[-2:])
        split = 2 + len(self.first.terms)
        tables = tuple(
            (down[side.terms[:, 0], :, None] * across[side.terms[:, 1], None]).reshape(-1, pixels)
            for side, down, across in zip(self.sides, *self._tables(block), strict=True)
        )
        first, second = (a[:, 0] for a in self._multiplied(block, tables, np.empty(0), (1, pixels)))
        whole = (first[:, 0] == pixels) & (self.scale == 0)
        with_gaps = np.flatnonzero((first[:, 0] > 0) & ~whole)
        return [
            Patch.whole(first),
            Patch.at(with_gaps, split, second[with_gaps]),
            Patch.at(np.flatnonzero(whole), split, tables[1].sum(axis=1)[None]),
        ]

    def _multiplied(
        self,
        block: Observations,
        tables: tuple[np.ndarray, ...],
        without_gaps: np.ndarray,
        shape: tuple[int, int],
    ) -> list[np.ndarray]:
        """Return n, Q and the products with each table, for each scene and row of this shape."""
        from xrsst.engine.kernel_grid import Room, multiply_rows

        kind = np.float32 if block.residual.dtype == np.float32 else np.float64
        residual = block.by_pixel(block.residual, kind).reshape(-1, *shape)
        sigma = block.by_pixel(block.sigma)
        sigma = sigma.reshape(-1, *(shape if sigma.shape[1] > 1 else (1, 1)))
        rows = len(residual) * shape[0]
        out = np.zeros((rows, 2 + len(tables[0]))), np.zeros((rows, len(tables[1])))
        tools = self.scale, self.clip, tables, without_gaps, Room.of(shape[1])
        raise_faults(multiply_rows(residual, sigma, *tools, out))
        return [products.reshape(len(residual), shape[0], -1) for products in out]

    def sums(self, moments: np.ndarray) -> np.ndarray:
        """Vectors of sums from vectors of moments."""
        patterns, rows = len(self.first.terms), moments.reshape(-1, self.size)
        sums = np.empty((len(rows), SCORE + patterns + len(self.sources)))
        sums[:, :WEIGHT] = rows[:, :2]
        sums[:, WEIGHT : SCORE + patterns] = rows[:, [2 + patterns, *range(2, 2 + patterns)]]
        room = np.empty((*self.sources.shape, _SCENES))
        for start in range(0, len(rows), _SCENES):
            # Turned, so that each gather takes a run of scenes.
            second = np.ascontiguousarray(rows[start : start + _SCENES, 2 + patterns :].T)
            into = room if second.shape[1] == _SCENES else None
            terms = second.take(self.sources, axis=0, out=into, mode="clip")
            gram = np.einsum("ijk,ij->ik", terms, self.weights)
            sums[start : start + _SCENES, SCORE + patterns :] = gram.T
        return sums.reshape(*moments.shape[:-1], sums.shape[-1])


def grid_moments(observations: Observations, spec: SumSpec) -> GridMoments | None:
    """The shortcut for these observations, or None where their patterns do not separate."""
    if spec.columns > len(spec.separable) or len(observations.pooled) not in (1, 2):
        return None
    if len(observations.pooled) == 1 == math.prod(observations.residual.shape[:-1]):
        return None  # A lone record shares its patterns' values with no other.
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
    if any(np.isinf(values).any() for values in block.coordinates):
        raise_faults(BAD_COORDINATE)
    return block.placed()
