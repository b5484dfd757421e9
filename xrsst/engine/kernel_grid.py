"""Compiled loops over scenes: each row's products with some functions."""

from typing import NamedTuple

import numpy as np

from xrsst.engine.kernel_math import aligned, jit, jit_inner_sums, standardise

#: So many rows are multiplied together, to reuse what is loaded.
_ROWS = 4


class Room(NamedTuple):
    """Rows of wz and of w² that wait to be multiplied, their numbers, and a row of σ."""

    rows: np.ndarray
    numbers: np.ndarray
    sigma: np.ndarray

    @classmethod
    def of(cls, width: int) -> "Room":
        return cls(aligned((2, _ROWS, width)), np.zeros((2, _ROWS), np.int64), aligned((width,)))


@jit_inner_sums
def _prepare(
    residual: np.ndarray,
    sigma: np.ndarray,
    scale: float,
    clip: float,
    first: np.ndarray,
    second: np.ndarray,
) -> tuple[float, float, int]:
    """Fill one row's weighted z and squared weights; return its n, Q and any fault."""
    count, squares, fault = 0.0, 0.0, 0
    for k in range(residual.size):
        value = np.float64(residual[k])
        seen = not (np.isnan(value) | np.isnan(sigma[k]))
        z, inverse, found = standardise(value, sigma[k], seen, clip)
        counted = 1.0 if seen else 0.0
        weight = scale * inverse if scale > 0.0 else counted
        first[k], second[k] = weight * z, weight * weight
        count += counted
        squares += z * z
        fault |= found
    return count, squares, fault


@jit_inner_sums
def _across(rows: np.ndarray, table: np.ndarray, out: np.ndarray, at: np.ndarray, n: int) -> None:
    """Four rows times every function, three at a time. The first ``n`` go to the rows ``at``."""
    last = len(table) - 1
    o0, o1, o2, o3 = out[at[0]], out[at[min(1, n - 1)]], out[at[min(2, n - 1)]], out[at[n - 1]]
    for f in range(0, len(table), 3):
        g, h = min(f + 1, last), min(f + 2, last)
        f0 = f1 = f2 = f3 = g0 = g1 = g2 = g3 = h0 = h1 = h2 = h3 = 0.0
        for k in range(rows.shape[1]):
            r0, r1, r2, r3 = rows[0, k], rows[1, k], rows[2, k], rows[3, k]
            t = table[f, k]
            f0, f1, f2, f3 = f0 + t * r0, f1 + t * r1, f2 + t * r2, f3 + t * r3
            t = table[g, k]
            g0, g1, g2, g3 = g0 + t * r0, g1 + t * r1, g2 + t * r2, g3 + t * r3
            t = table[h, k]
            h0, h1, h2, h3 = h0 + t * r0, h1 + t * r1, h2 + t * r2, h3 + t * r3
        # Backwards, so that what is beyond the first n is overwritten.
        o3[f], o2[f], o1[f], o0[f] = f3, f2, f1, f0
        o3[g], o2[g], o1[g], o0[g] = g3, g2, g1, g0
        o3[h], o2[h], o1[h], o0[h] = h3, h2, h1, h0


@jit
def multiply_rows(
    residual: np.ndarray,
    sigma: np.ndarray,
    scale: float,
    clip: float,
    tables: tuple[np.ndarray, np.ndarray],
    without_gaps: np.ndarray,
    room: Room,
    out: tuple[np.ndarray, np.ndarray],
) -> int:
    """Fill both ``out`` (scene and row, term): with each row's n, Q and products.

    Those are of wz with the first of the ``tables`` (function, column), and of w² with the second,
    whose sums are ``without_gaps``, or are left out if that is empty. ``residual`` is (scene, row,
    column); any axis of ``sigma`` may have length 1. Empty rows are not written.
    """
    scenes, height, width = residual.shape
    fault, firsts, seconds, spread = 0, 0, 0, np.nan
    for number in range(scenes * height):
        scene, row = divmod(number, height)
        line = sigma[min(scene, len(sigma) - 1), min(row, sigma.shape[1] - 1)]
        if line.size < width:
            if line[0] != spread:
                spread = line[0]
                for k in range(width):
                    room.sigma[k] = spread
            line = room.sigma
        values, seen = residual[scene, row], 0
        while seen < width and np.isnan(values[seen]):
            seen += 1
        if seen < width:
            first, second = room.rows[0, firsts], room.rows[1, seconds]
            count, squares, found = _prepare(values, line, scale, clip, first, second)
            out[0][number, 0], out[0][number, 1], fault = count, squares, fault | found
            room.numbers[0, firsts], firsts = number, firsts + 1
            if count == width and scale == 0.0:
                target = out[1][number]
                for function in range(without_gaps.size):
                    target[function] = without_gaps[function]
            else:
                room.numbers[1, seconds], seconds = number, seconds + 1
        for side in range(2):
            waiting = seconds if side else firsts
            if waiting == _ROWS or (waiting and number == scenes * height - 1):
                products = out[side][:, 2 * (1 - side) :]
                _across(room.rows[side], tables[side], products, room.numbers[side], waiting)
                firsts, seconds = firsts * side, seconds * (1 - side)
    return fault
