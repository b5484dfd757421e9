"""Adding up the sums of blocks, each of which has them for only some scenes and columns.

A tile of a cube has so few pixels that a row of sums for every scene would be larger than the tile.
So blocks give patches, which are added together only once that takes less memory than they do.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrsst.engine.lazy import Array
from xrsst.engine.observations import packed

_MERGED_AT_ONCE = 4


class Patch(NamedTuple):
    """Pieces to be added to some rows of a table."""

    rows: np.ndarray
    #: (row, piece, column). A single row serves them all.
    values: np.ndarray
    #: (pair, 2): a piece, and the column at which it begins. A piece may go to several places.
    targets: np.ndarray

    @classmethod
    def at(cls, rows: np.ndarray, start: int, values: np.ndarray) -> "Patch":
        """Of one piece (row, column)."""
        return cls(rows, values[:, None], np.array([[0, start]]))


class Patched(NamedTuple):
    """A table of zeros with patches. Its rows are those of ``shape``, in C order."""

    shape: tuple[int, ...]
    patches: list[Patch]

    @classmethod
    def whole(cls, table: np.ndarray) -> "Patched":
        *shape, width = table.shape
        rows = np.arange(math.prod(shape))
        return cls(tuple(shape), [Patch.at(rows, 0, table.reshape(len(rows), width))])

    def table(self, *tail: int) -> np.ndarray:
        size = math.prod(self.shape), math.prod(tail)
        if len(self.patches) == 1:
            rows, values, targets = self.patches[0]
            in_place = targets.tolist() == [[0, 0]] and np.array_equal(rows, np.arange(size[0]))
            if in_place and values.shape == (size[0], 1, size[1]):
                return values.reshape(*self.shape, *tail)
        return _added(self.patches, size).reshape(*self.shape, *tail)


def total(blocks: Array, axes: tuple[int, ...], tail: tuple[int, ...], name: str) -> Array:
    """The tables (…, tail) of a Dask array whose blocks are ``Patched``, over its last ``axes``."""
    import dask.array

    lead = tuple(range(blocks.ndim - len(axes)))
    merged = dask.array.reduction(
        blocks,
        _gathered,
        _gathered,
        combine=_merged,
        axis=axes,
        dtype=float,
        concatenate=False,
        split_every=_MERGED_AT_ONCE,
        name=f"merge-{name}",
        meta=np.empty((0,) * len(lead)),
    )
    new = dict(enumerate(tail, len(lead)))
    meta = np.empty((0,) * (len(lead) + len(tail)))
    return dask.array.blockwise(
        partial(_table, tail), (*lead, *new), merged, lead, new_axes=new, meta=meta, token=name
    )


def _table(tail: tuple[int, ...], block: Patched) -> np.ndarray:
    return block.table(*tail)


def _gathered(blocks: Any, **_axes: Any) -> Patched:
    """From one block, or from nested lists of them."""
    if not isinstance(blocks, list):
        return blocks
    parts = [_gathered(block) for block in blocks]
    return Patched(parts[0].shape, [patch for part in parts for patch in part.patches])


def _merged(blocks: Any, **_axes: Any) -> Patched:
    shape, patches = _gathered(blocks)
    by_width: dict[int, list[Patch]] = {}
    for patch in patches:
        by_width.setdefault(patch.values.shape[-1], []).append(patch)
    starts = {
        width: np.unique(np.concatenate([patch.targets[:, 1] for patch in own]))
        for width, own in by_width.items()
    }
    rows = np.arange(math.prod(shape))
    needed = sum(len(rows) * (1 + width * len(own)) for width, own in starts.items())
    if sum(patch.rows.size + patch.values.size for patch in patches) <= needed:
        return Patched(shape, patches)
    return Patched(shape, [_as_one(rows, by_width[width], own) for width, own in starts.items()])


def _as_one(rows: np.ndarray, patches: list[Patch], starts: np.ndarray) -> Patch:
    """Of patches that are equally wide, whose pieces begin at these columns."""
    width, moved = patches[0].values.shape[-1], []
    for patch in patches:
        piece, start = patch.targets.T
        targets = np.column_stack([piece, width * np.searchsorted(starts, start)])
        moved.append(patch._replace(targets=targets))
    values = _added(moved, (len(rows), len(starts) * width)).reshape(len(rows), len(starts), width)
    return Patch(rows, values, np.column_stack([np.arange(len(starts)), starts]))


def _added(patches: list[Patch], size: tuple[int, int]) -> np.ndarray:
    from xrsst.engine.kernel_rows import add_patch

    table = np.zeros(size)
    for rows, values, targets in patches:
        add_patch(packed(rows, np.int64), packed(values), packed(targets, np.int64), table)
    return table
