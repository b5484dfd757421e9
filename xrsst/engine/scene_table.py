"""A few numbers for each scene: enough to know it again, and to compare it with the others."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.sums import Sums

#: The table follows this many of a bank's first patterns, which are its smoothest.
PATTERNS = 6
_SCALARS = 5
SIZE = _SCALARS + 3 * PATTERNS
#: The count of a scene of which only the label is known.
UNKNOWN = -1.0


class SceneTable(NamedTuple):
    """Arrays over (…, scene), and for the last three over (…, scene, pattern)."""

    #: Its middle and its length, in seconds; or its number and 0.
    time: Array
    span: Array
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
        parts = (rows[..., i : i + PATTERNS] for i in range(_SCALARS, SIZE, PATTERNS))
        return cls(*(rows[..., i] for i in range(_SCALARS)), *parts)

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
    if np.ndim(inflation) == 1:
        return sums.each(partial(_rows, inflation=inflation), (SIZE,))
    return sums.each(_rows, (SIZE,), inflation)


def _rows(sums: Sums, inflation: np.ndarray) -> np.ndarray:
    steady = len(sums.spec.separable) + len(sums.spec.functions) if sums.spec.timed else PATTERNS
    first = (..., slice(min(steady, PATTERNS)))
    seen = sums.informed[first]
    precision = seen * sums.information[first]
    amplitude = seen * sums.score[first] / np.where(seen, precision, 1)
    scalars = sums.count, sums.squares, sums.weight
    inflation = np.broadcast_to(inflation[first], precision.shape)
    return SceneTable(0, 0, *scalars, amplitude, precision, inflation).packed()


def dated(rows: Array, times: np.ndarray) -> Array:
    """With the times (2, scene) and the spans of their scenes."""
    if lazy.is_lazy(rows):
        times = lazy.chunked(times, (-1, rows.chunks[-2]))
    term = np.arange(SIZE)
    return np.where(term == 0, times[0][:, None], np.where(term == 1, times[1][:, None], rows))


def unknown(filled: Array) -> Array:
    """Rows for scenes of which it is known only whether they held anything."""
    return np.where(filled, UNKNOWN, 0.0)[..., None] * (np.arange(SIZE) == 2)
