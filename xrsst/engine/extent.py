"""Where on its grid an array holds anything, found without reading any block twice."""

from functools import partial

import numpy as np

from xrsst.engine import lazy
from xrsst.engine.lazy import Array

#: So many blocks are read at once, at the most.
_AT_ONCE = 32


def box_of(flags: np.ndarray) -> tuple[slice, ...]:
    """Return the least slices that hold every true value, or all of an array that has none."""
    box = []
    for axis in range(flags.ndim):
        at = np.flatnonzero(flags.any(axis=tuple(set(range(flags.ndim)) - {axis})))
        box.append(slice(int(at[0]), int(at[-1]) + 1) if len(at) else slice(None))
    return tuple(box)


def gaps_outside(array: Array, inside: np.ndarray) -> Array:
    """Put gaps in place of the blocks that have no part ``inside``, so that they are never read."""
    if not lazy.is_lazy(array):
        return array
    touched: Array = inside
    for axis, lengths in enumerate(array.chunks):
        if inside.shape[axis] > 1 and array.shape[axis] > 1:
            touched = np.logical_or.reduceat(touched, np.cumsum([0, *lengths[:-1]]), axis)
        else:
            touched = touched.any(axis=axis, keepdims=True)
    unread = np.argwhere(~np.broadcast_to(touched, array.numblocks)).tolist()
    return lazy.with_blocks(array, {tuple(at): _gaps(array, at) for at in unread})


def filled_box(array: Array, axes: tuple[int, int], room: float) -> tuple[Array, tuple[slice, ...]]:
    """Return the array, and the least slices along two axes that hold all of its values.

    Blocks are read from each edge inwards, until values are met. The array that is returned holds
    up to ``room`` bytes of those blocks, and knows which were empty.
    """
    if not lazy.is_lazy(array):
        return array, box_of(_seen(axes, array))
    search = _Search(array, axes, room)
    for side in range(2):
        for step in (1, -1):
            search.from_edge(side, step)
    box = tuple(box_of(filled)[0] for filled in search.filled)
    return lazy.with_blocks(array, search.known), box


class _Search:
    def __init__(self, array: Array, axes: tuple[int, int], room: float) -> None:
        self.array, self.axes, self.room = array, axes, room
        self.tasks = array.to_delayed()
        self.edges = [np.cumsum([0, *array.chunks[axis]]) for axis in axes]
        self.filled = [np.zeros(array.shape[axis], bool) for axis in axes]
        self.unread = np.ones(array.numblocks, bool)
        self.known: dict[tuple[int, ...], np.ndarray] = {}

    def from_edge(self, side: int, step: int) -> None:
        """Read strips of blocks until one holds values, and in that one until its outermost do."""
        edges = self.edges[side]
        for strip in range(len(edges) - 1)[::step]:
            filled = self.filled[side][edges[strip] : edges[strip + 1]][::step]
            blocks = np.argwhere(self.unread)
            blocks = blocks[blocks[:, self.axes[side]] == strip][::step]
            count = 1
            while len(blocks) and not filled[0]:
                self._read(blocks[:count].tolist())
                blocks = blocks[count:]
                count = min(4 * count, _AT_ONCE)
            if filled.any():
                return

    def _read(self, blocks: list[list[int]]) -> None:
        import dask

        size = np.prod(self.array.chunksize) * self.array.dtype.itemsize
        look = dask.delayed(partial(_looked_at, self.axes, size * len(blocks) <= self.room))
        tasks = [look(self.tasks[tuple(at)]) for at in blocks]
        for at, (seen, values) in zip(blocks, dask.compute(*tasks), strict=True):
            self.unread[tuple(at)] = False
            for side, axis in enumerate(self.axes):
                start = self.edges[side][at[axis]]
                self.filled[side][start : start + seen.shape[side]] |= seen.any(axis=1 - side)
            if not seen.any():
                self.known[tuple(at)] = _gaps(self.array, at)
            elif values is not None:
                self.known[tuple(at)] = values
                self.room -= values.nbytes


def _looked_at(
    axes: tuple[int, int], keep: bool, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    seen = _seen(axes, block)
    return seen, block if keep and seen.any() else None


def _seen(axes: tuple[int, int], block: np.ndarray) -> np.ndarray:
    others = tuple(axis for axis in range(block.ndim) if axis not in axes)
    seen = ~np.isnan(np.fmax.reduce(block, others, initial=np.nan))
    return seen if axes[0] < axes[1] else seen.T


def _gaps(array: Array, at: list[int]) -> np.ndarray:
    shape = [lengths[block] for lengths, block in zip(array.chunks, at, strict=True)]
    return np.broadcast_to(np.array(np.nan, array.dtype), shape)
