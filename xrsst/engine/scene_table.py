"""A few numbers for each scene: enough to know it again, and to compare it with the others."""

from typing import NamedTuple

import numpy as np

from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.sums import Sums

#: The table follows this many of a bank's first patterns, which are its smoothest.
PATTERNS = 6
SIZE = 4 + 3 * PATTERNS
#: The count of a scene of which only the label is known.
UNKNOWN = -1.0


class SceneTable(NamedTuple):
    """Arrays over (…, scene), and for the last three over (…, scene, pattern)."""

    time: Array
    count: Array
    #: Σ(residual/σ)² and Σ1/σ².
    squares: Array
    weight: Array
    #: Each pattern's amplitude, in the residual's units; its precision under independent noise,
    #: or 0; and how many times more variance the null allows it.
    amplitude: Array
    precision: Array
    inflation: Array

    @classmethod
    def of(cls, rows: Array) -> "SceneTable":
        parts = (rows[..., 4 + i * PATTERNS : 4 + (i + 1) * PATTERNS] for i in range(3))
        return cls(*(rows[..., i] for i in range(4)), *parts)

    def packed(self) -> np.ndarray:
        """As rows (…, scene, term), with the patterns cut or padded to their fixed number."""
        rows = np.zeros((*np.shape(self.count), SIZE))
        for target, values in zip(SceneTable.of(rows), self, strict=True):
            if target.ndim == rows.ndim:
                values = values[..., :PATTERNS]
                target = target[..., : values.shape[-1]]
            target[...] = values
        return rows


def rows(sums: Sums, inflation: Array) -> Array:
    """From each scene's unweighed sums, with patterns weighted by 1/σ. They have no time."""
    first = (..., slice(PATTERNS))
    seen = sums.informed[first]
    precision = seen * sums.information[first]
    amplitude = seen * sums.score[first] / np.where(seen, precision, 1)
    inflation = np.broadcast_to(inflation[first], precision.shape)
    columns = (sums.count, sums.squares, sums.weight, amplitude, precision, inflation)
    return lazy.over_tests(_packed, sums.count.ndim, (SIZE,), *columns)


def dated(rows: Array, times: np.ndarray) -> Array:
    return np.where(np.arange(SIZE) == 0, times[:, None], rows)


def unknown(filled: Array) -> Array:
    """Rows for scenes of which it is known only whether they held anything."""
    return np.where(filled, UNKNOWN, 0.0)[..., None] * (np.arange(SIZE) == 1)


def _packed(*columns: np.ndarray) -> np.ndarray:
    return SceneTable(0, *columns).packed()
