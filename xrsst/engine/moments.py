"""A grid's sums from separable moments: a few operations a pixel, whatever the bank's size."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from xrsst.engine.factors import ONE, Factor, multiply
from xrsst.engine.observations import BAD_COORDINATE, Observations, packed, raise_faults, slabs
from xrsst.engine.patches import Patch, Patched
from xrsst.engine.spec import SCORE, WEIGHT, SumSpec

_Term = tuple[Factor, ...]
#: The longest side and the most cells of a slab, so that its tables and copies stay in cache.
_SIDE, _CELLS = 2048, 2**18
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

    def of_block(self, block: Observations) -> Patched:
        """The moments (…, step, moment) of an in-memory block."""
        if len(block.pooled) == 1:
            block = block.each(lambda array: array[..., None, :])
        *lead, height, width = block.residual.shape
        if block.residual.size and height * width <= _SMALL:
            return Patched(tuple(lead), self._of_tile(_without_unplaced(block)))
        out = np.zeros((*lead, self.size))
        for top, left in itertools.product(range(0, height, _SIDE), range(0, width, _SIDE)):
            window = (slice(top, top + _SIDE), slice(left, left + _SIDE))
            self._add(_without_unplaced(block.cut((slice(None),) * len(lead) + window)), out)
        return Patched.whole(out)

    def _tables(self, block: Observations) -> list[tuple[np.ndarray, ...]]:
        """Down the block and across it: the functions of the first moments, and of the second."""
        unit = tuple(np.nan_to_num(u).tobytes() for u in block.unit())
        return [
            tuple(_table(side, axis, unit, length) for side in self.sides)
            for axis, length in enumerate(block.residual.shape[-2:])
        ]

    def _add(self, block: Observations, out: np.ndarray) -> None:
        from xrsst.engine.kernel_grid import Room, multiply_rows

        (height, width), (down, across) = block.residual.shape[-2:], self._tables(block)
        tools = self.scale, self.clip, across, across[1].sum(axis=1), Room.of(width)
        edges = np.cumsum([2, *map(len, across)])
        for index, residual, sigma in _slabs(block, height * max(width, edges[-1])):
            rows = np.zeros((len(residual), height, edges[-1]))
            raise_faults(multiply_rows(residual, sigma, *tools, rows.reshape(-1, edges[-1])))
            found = [rows[..., :2].sum(axis=1)]
            for side, table, start, stop in zip(self.sides, down, edges, edges[1:], strict=False):
                found.append((table @ rows[..., start:stop])[:, *side.terms.T])
            out[index] += np.concatenate(found, axis=1).reshape(out[index].shape)

    def _of_tile(self, block: Observations) -> list[Patch]:
        """Empty scenes get no row, and those without gaps share their second moments."""
        from xrsst.engine.kernel_grid import Room, multiply_rows
        from xrsst.engine.kernel_rows import gather

        *lead, height, width = block.residual.shape
        pixels, split = height * width, 2 + len(self.first.terms)
        tables = tuple(
            (down[side.terms[:, 0], :, None] * across[side.terms[:, 1], None]).reshape(
                len(side.terms), pixels
            )
            for side, down, across in zip(self.sides, *self._tables(block), strict=True)
        )
        tools = self.scale, self.clip, tables, np.empty(0), Room.of(pixels)
        scenes, each = math.prod(lead), max(pixels, self.size)
        room, count = np.empty((min(scenes, _CELLS // each or 1), self.size)), np.empty(scenes)
        columns = np.split(np.arange(self.size), [split])
        kept, lengths, done = [np.empty((scenes, len(own))) for own in columns], [0, 0], 0

        def with_own_rows(count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return count > 0, (count > 0) & ((count < pixels) | (self.scale != 0))

        for _, residual, sigma in _slabs(block, each):
            if math.prod(sigma.shape[1:]) > 1:
                sigma = packed(np.broadcast_to(sigma, (len(sigma), height, width)))
            rows = room[: len(residual)]
            rows[:, 0] = 0
            flat = (a.reshape(len(a), 1, math.prod(a.shape[1:])) for a in (residual, sigma))
            raise_faults(multiply_rows(*flat, *tools, rows))
            count[done : done + len(rows)] = rows[:, 0]
            done += len(rows)
            for side, chosen in enumerate(map(np.flatnonzero, with_own_rows(rows[:, 0]))):
                gather(packed(rows[None]), chosen, columns[side], kept[side][None, lengths[side] :])
                lengths[side] += len(chosen)
        for values, length in zip(kept, lengths, strict=True):
            values.resize((length, values.shape[1]), refcheck=False)
        filled, own = with_own_rows(count)
        return [
            Patch.at(np.flatnonzero(filled), 0, kept[0]),
            Patch.at(np.flatnonzero(own), split, kept[1]),
            Patch.at(np.flatnonzero(filled & ~own), split, tables[1].sum(axis=1)[None]),
        ]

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


def _slabs(
    block: Observations, each: int
) -> Iterator[tuple[tuple[slice, ...], np.ndarray, np.ndarray]]:
    """A few scenes of ``each`` cells: their index, and residuals and σ (scene, row, column)."""
    for index in slabs(block.residual.shape[:-2], _CELLS // each):
        slab = block.cut((*index, slice(None), slice(None)))
        residual, sigma = slab.residual, slab.sigma
        if math.prod(sigma.shape[:-2]) > 1:
            sigma = np.broadcast_to(sigma, residual.shape[:-2] + sigma.shape[-2:])
        kind = np.float32 if residual.dtype == np.float32 else np.float64
        arrays = (packed(residual, kind), packed(sigma))
        residual, sigma = (a.reshape(math.prod(a.shape[:-2]), *a.shape[-2:]) for a in arrays)
        yield index, residual, sigma


def _without_unplaced(block: Observations) -> Observations:
    if any(np.isinf(values).any() for values in block.coordinates):
        raise_faults(BAD_COORDINATE)
    return block.placed()
