"""The cubes of one map as one array, each block of which is read from whole stored chunks."""

import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from xrsst import remote
from xrsst.products._blocks import tiles
from xrsst.products.its_live.cube import GAP, Velocities

#: A block holds all the layers unless it would then have more cells than this.
_LARGEST_BLOCK = 2**23
#: Chunks of few layers are joined side by side, into blocks of up to so many cells.
_JOINED = 2**19


@dataclass(frozen=True)
class Part:
    """What a cube gives to a mosaic."""

    velocities: Velocities
    #: The cube's row and column at the mosaic's first pixel, which may lie outside the cube.
    corner: tuple[int, int]
    #: For each layer of the mosaic, that of the cube or −1.
    layers: np.ndarray
    #: For each pixel of the mosaic, the row of ``taken`` that holds there.
    kinds: np.ndarray
    #: Over (kind of pixel, layer of the mosaic): whether the cube's value is taken. Row 0 is false.
    taken: np.ndarray

    def reads(self, name: str, block: tuple[slice, ...]) -> Iterator[tuple[int, int, int]]:
        """Yield the indices of the stored chunks from which a block takes anything."""
        times, *box = block
        length, *sides = self.velocities.shape_of_chunks(name)
        edges = []
        for span, offset, side in zip(box, self.corner, sides, strict=True):
            edges.append(range((span.start + offset) // side, -(-(span.stop + offset) // side)))
        for row, column in product(*edges):
            kinds = np.unique(self.kinds[self.window(name, (row, column), box)])
            if kinds.any():
                is_taken = self.taken[kinds, times].any(axis=0)
                for number in np.flatnonzero(np.bincount(self.layers[times][is_taken] // length)):
                    yield int(number), row, column

    def window(self, name: str, tile: tuple[int, ...], box: list[slice]) -> tuple[slice, ...]:
        """Return the mosaic's pixels that lie both in a box and in a tile of stored chunks."""
        sides = self.velocities.shape_of_chunks(name)[1:]
        sizes = self.velocities.arrays[name].shape[1:]
        window = []
        for span, at, side, size, offset in zip(box, tile, sides, sizes, self.corner, strict=True):
            stop = min(span.stop, min((at + 1) * side, size) - offset)
            window.append(slice(max(span.start, at * side - offset), max(stop, 0)))
        return tuple(window)

    def paint(self, name: str, block: tuple[slice, ...], values: np.ndarray) -> None:
        """Write this cube's share of a block into its values."""
        times, *box = block
        length, *sides = self.velocities.shape_of_chunks(name)
        numbers, layers = np.divmod(self.layers[times], length)
        for index in self.reads(name, block):
            if (stored := self.velocities.chunk(name, index)) is None:
                continue
            window = self.window(name, index[1:], box)
            rows, columns = _moved(window, np.multiply(index[1:], sides) - self.corner)
            target = values[:, *_moved(window, [span.start for span in box])]
            scenes = _as_slice(np.flatnonzero(numbers == index[0]))
            new = stored[_as_slice(layers[scenes]), rows, columns]
            is_taken = self.taken[:, times][:, scenes]
            if not is_taken[np.unique(self.kinds[window])].all():
                new = np.where(is_taken.T[:, self.kinds[window]], new, target[scenes])
            target[scenes] = new


def _as_slice(positions: np.ndarray) -> Any:
    """Return positions that follow each other as a slice, which takes no copy."""
    return slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions


def _moved(window: tuple[slice, ...], origin: Any) -> tuple[Any, ...]:
    return tuple(slice(s.start - at, s.stop - at) for s, at in zip(window, origin, strict=True))


@dataclass(frozen=True, eq=False)
class Mosaic:
    """One component's stored numbers, over (layer, y, x), for Dask to take blocks from."""

    name: str
    parts: list[Part]
    #: The sizes of the blocks along each axis.
    blocks: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    ndim = 3

    @classmethod
    def of(cls, name: str, parts: list[Part]) -> "Mosaic":
        """Lay out blocks whose edges are those of every cube's chunks."""
        side = max(max(part.velocities.shape_of_chunks(name)[1:]) for part in parts)
        side = max(side, math.isqrt(_JOINED // len(parts[0].layers)))
        sides = [_between_chunks(name, parts, axis, side) for axis in range(2)]
        length = max(1, _LARGEST_BLOCK // (max(sides[0]) * max(sides[1])))
        stored = parts[0].velocities.shape_of_chunks(name)[0]
        if stored <= length < len(parts[0].layers):
            length -= length % stored
        dtype = np.result_type(*(part.velocities.arrays[name].dtype for part in parts))
        times = tuple(tile.stop - tile.start for tile in tiles([len(parts[0].layers)], length))
        return cls(name, parts, (times, *sides), dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.blocks))

    def lazy(self) -> Any:
        """Return the Dask array. Reading a block begins to fetch the chunks around it too."""
        import dask.array

        name = f"its-live-{self.name}-{uuid.uuid4().hex}"
        meta = np.empty((0, 0, 0), self.dtype)
        array = dask.array.from_array(self, self.blocks, name, fancy=False, meta=meta)
        remote.follow(name, self)
        whole = tuple(slice(0, size) for size in self.shape)
        remote.Download(self._chunks(whole))
        return array

    def chunks_of(self, name: str, block: tuple[int, ...]) -> list[remote.Chunk]:
        starts = (sum(sizes[:at]) for sizes, at in zip(self.blocks, block, strict=True))
        ends = (sum(sizes[: at + 1]) for sizes, at in zip(self.blocks, block, strict=True))
        return self._chunks(tuple(map(slice, starts, ends)))

    def _chunks(self, block: tuple[slice, ...]) -> list[remote.Chunk]:
        return [
            (store, store.layouts[self.name].key(index))
            for part in self.parts
            if (store := part.velocities.chunks) is not None
            for index in part.reads(self.name, block)
        ]

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        spans = [range(size)[index] for size, index in zip(self.shape, key, strict=True)]
        spans = [range(s, s + 1) if isinstance(s, int) else s for s in spans]
        if not all(spans):
            shape = (len(s) for s, at in zip(spans, key, strict=True) if isinstance(at, slice))
            return np.empty(tuple(shape), self.dtype)
        block = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) for s in spans)
        values = np.full([span.stop - span.start for span in block], GAP, self.dtype)
        for store, chunk in self._chunks(block):
            store.start(chunk)
        for part in self.parts:
            part.paint(self.name, block, values)
        steps = (slice(None, None, at.step) if isinstance(at, slice) else 0 for at in key)
        return values[tuple(steps)]


def _between_chunks(name: str, parts: list[Part], axis: int, longest: int) -> tuple[int, ...]:
    """Return the sizes of blocks along y or x, which end where the cubes' chunks do."""
    size = parts[0].kinds.shape[axis]
    edges = {0, size}
    for part in parts:
        side = part.velocities.shape_of_chunks(name)[1 + axis]
        length = part.velocities.arrays[name].shape[1 + axis]
        edges |= {edge - part.corner[axis] for edge in (*range(0, length, side), length)}
    sizes = np.diff(np.unique(np.clip(list(edges), 0, size)))
    return tuple(tile.stop - tile.start for tile in tiles(sizes.tolist(), longest))
