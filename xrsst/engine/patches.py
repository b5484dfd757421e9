"""Adding up the sums of blocks, each of which has them for only some rows and columns.

A tile of a cube has so few pixels that a row of sums for every scene would be larger than the tile.
So blocks give patches, which are added together only once that takes less memory than they do.
"""

from typing import NamedTuple

import numpy as np

from xrsst.engine.observations import packed

#: How values for one entry combine: they are added, or the largest or the first above 0 is kept.
ADD, LARGEST, FIRST = range(3)


class Patch(NamedTuple):
    """Pieces that belong in some rows of a table."""

    rows: np.ndarray
    #: The values (row, piece, column). A single row serves them all.
    values: np.ndarray
    #: Pairs of a piece and the column at which it begins. A piece may go to several places.
    targets: np.ndarray

    @classmethod
    def at(cls, rows: np.ndarray, start: int, values: np.ndarray) -> "Patch":
        """Return a patch of one piece, whose values are over (row, column)."""
        return cls(rows, values[:, None], np.array([[0, start]]))

    @classmethod
    def whole(cls, table: np.ndarray) -> "Patch":
        """Return a table (…, column) as a patch, with its rows in C order."""
        values = table.reshape(int(np.prod(table.shape[:-1])), table.shape[-1])
        return cls.at(np.arange(len(values)), 0, values)


def table(patches: list[Patch], rows: np.ndarray, width: int, combine: int = ADD) -> np.ndarray:
    """Return these rows of the table that the patches make, along a new last axis of columns."""
    from xrsst.engine.kernel_rows import add_patch

    # Each row's place in the table, from the row before the first wanted to that after the last.
    before = rows.min() - 1 if rows.size else 0
    lookup = np.full(rows.max(initial=0) - before + 2, -1)
    lookup[rows.ravel() - before] = np.arange(rows.size)
    size = (rows.size, width)
    filled = np.full(size, -np.inf) if combine == LARGEST else np.zeros(size)
    for patch in patches:
        places = packed(lookup.take(patch.rows - before, mode="clip"), np.int64)
        add_patch(places, packed(patch.values), packed(patch.targets, np.int64), combine, filled)
    return filled.reshape(*rows.shape, width)


def merged(patches: list[Patch], combine: int) -> list[Patch]:
    """Return the same table in fewer patches, where that takes much less memory."""
    by_width: dict[int, list[Patch]] = {}
    for patch in patches:
        by_width.setdefault(patch.values.shape[-1], []).append(patch)
    return [patch for alike in by_width.values() for patch in _merged(alike, combine)]


def _merged(patches: list[Patch], combine: int) -> list[Patch]:
    if len(patches) == 1:
        return patches
    width = patches[0].values.shape[-1]
    rows = np.concatenate([patch.rows for patch in patches])
    rows = np.flatnonzero(np.bincount(rows[rows >= 0]))
    starts = np.flatnonzero(np.bincount(np.concatenate([p.targets[:, 1] for p in patches])))
    held = sum(patch.rows.size + patch.values.size for patch in patches)
    if held <= 2 * len(rows) * (1 + width * len(starts)):
        return patches
    moved = []
    for patch in patches:
        piece, start = patch.targets.T
        targets = np.column_stack([piece, width * np.searchsorted(starts, start)])
        moved.append(patch._replace(targets=targets))
    values = table(moved, rows, len(starts) * width, combine)
    targets = np.column_stack([np.arange(len(starts)), starts])
    return [Patch(rows, values.reshape(len(rows), len(starts), width), targets)]
