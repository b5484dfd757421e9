"""H and D of the experts who bet on many patterns, for many steps at once.

Each lane factorises A = I + √Λ G √Λ once, and reaches its next few points by bordering that with
their patterns P and their values z. The factorisation is Cholesky's, with the points' signs turned:

    ⎡ A      √Λ P ⎤
    ⎢ Pᵀ√Λ   −I   ⎥
    ⎣ Sᵀ√Λ   zᵀ   ⎦

A's pivots give D, and the squares below them in the last row give H. A point's pivot is the
variance d of its innovation, and its entry e in the last row is that innovation over √d. So each
point adds z² − e² to H, and log d to D.

The matrix lies in panels of four columns, as (panel, row, column, lane). Every inner loop runs over
the lanes and takes their number from an array, since a constant loop is unrolled and stays scalar.
"""

import numpy as np

from xrsst.engine.kernel_math import inline, jit, jit_inner, log
from xrsst.engine.spec import JOINT, SCORE, ExpertTables

LANES, PANEL = 32, 4
#: Rows of a tile: a point's z, whether it was seen, its patterns' weight, 1/σ; then the columns.
Z, SEEN, WEIGHTED, INVERSE, COLUMNS = range(5)
_CELL = PANEL * LANES
_SECOND, _THIRD, _FOURTH = (np.uint64(k * LANES) for k in (1, 2, 3))


@inline
def _cell(flat: np.ndarray, at: int) -> tuple[float, float, float, float]:
    first = np.uint64(at)  # Unsigned, so that Numba does not test for an index from the end.
    return flat[first], flat[first + _SECOND], flat[first + _THIRD], flat[first + _FOURTH]


@jit_inner
def _update(own: np.ndarray, earlier: np.ndarray, rows: int, lanes: int) -> None:
    """Take an earlier panel's products out of a panel, two rows at a time.

    Both begin at the latter's diagonal.
    """
    for row in range(0, rows, 2):
        target, left = own[row * _CELL :], earlier[row * _CELL :]
        for lane in range(lanes):
            a, b, c, d = _cell(left, lane)
            e, f, g, h = _cell(left, lane + _CELL)
            for column in range(PANEL):
                p, q, r, s = _cell(earlier, lane + column * _CELL)
                at = lane + column * LANES
                target[at] = target[at] - a * p - b * q - c * r - d * s
                target[at + _CELL] = target[at + _CELL] - e * p - f * q - g * r - h * s


@jit_inner
def _factorise(own: np.ndarray, below: np.ndarray, rows: int, lanes: int) -> None:
    """Finish a panel's square, whose diagonal is left as its reciprocal, and the rows below it."""
    for row in range(PANEL):
        target = own[row * _CELL :]
        for column in range(row + 1):
            entry, above = target[column * LANES :], own[column * _CELL :]
            for k in range(column):
                left, right = target[k * LANES :], above[k * LANES :]
                for lane in range(lanes):
                    entry[lane] -= left[lane] * right[lane]
            if column < row:
                pivot = above[column * LANES :]
                for lane in range(lanes):
                    entry[lane] *= pivot[lane]
            else:
                for lane in range(lanes):
                    entry[lane] = 1.0 / np.sqrt(abs(entry[lane]))
    for row in range(rows):
        target = below[row * _CELL :]
        for lane in range(lanes):
            a, b, c, d = _cell(target, lane)
            a *= _cell(own, lane)[0]
            p, q, r, s = _cell(own, lane + _CELL)
            b = (b - a * p) * q
            p, q, r, s = _cell(own, lane + 2 * _CELL)
            c = (c - a * p - b * q) * r
            p, q, r, s = _cell(own, lane + 3 * _CELL)
            d = (d - a * p - b * q - c * r) * s
            target[lane], target[lane + LANES] = a, b
            target[lane + 2 * LANES], target[lane + 3 * LANES] = c, d


@jit
def joint_terms(
    sums: np.ndarray,
    points: np.ndarray,
    experts: ExpertTables,
    followed: np.ndarray,
    work: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Fill ``terms`` (tile, joint expert, step, H or D, lane). Step 0 is before any point.

    ``sums`` is (tile, sum, lane), and ``points`` (row, tile, step, lane), in whole panels of steps.
    An expert who is not ``followed`` gets step 0 alone.
    """
    lanes = sums.shape[2]
    for tile in range(len(sums)):
        number = 0
        for expert in range(experts.kinds.size):
            if experts.kinds[expert] != JOINT:
                continue
            found, first = terms[tile, number], experts.starts[expert]
            number += 1
            size = experts.starts[expert + 1] - first
            padded = size + -size % PANEL
            last = padded + (points.shape[2] if followed[expert] else 0)
            for lane in range(lanes):
                found[0, 0, lane] = found[0, 1, lane] = 0.0
            for top in range(0, last, PANEL):
                own = work[(top // PANEL * (last + 2) + top) * _CELL :]
                sign, rows = 1.0 if top < padded else -1.0, last + 1 - top
                for i in range(top, last + 2):  # The row after the last makes their number even.
                    for j in range(top, top + PANEL):
                        weight, source = 0.0, sums[tile, 0]
                        if j >= padded and i == last:
                            weight, source = 1.0, points[Z, tile, j - padded]
                        elif j < size and (j <= i < size or padded <= i <= last):
                            weight = experts.amplitudes[first + j]
                            column = experts.columns[first + j]
                            if i == last:
                                source = sums[tile, SCORE + column]
                            elif i >= padded:
                                source = points[COLUMNS + column, tile, i - padded]
                            else:
                                at = experts.gram_starts[expert] + i * (i + 1) // 2 + j
                                source = sums[tile, experts.gram_rows[at]]
                                weight *= experts.amplitudes[first + i]
                        entry, unit = own[((i - top) * PANEL + j - top) * LANES :], sign * (i == j)
                        for lane in range(lanes):
                            entry[lane] = unit + weight * source[lane]
                for left in range(0, top + 1, PANEL):
                    if left == padded:
                        for at in range(rows * _CELL):
                            own[at] = -own[at]
                    if left < top:
                        _update(
                            own, work[(left // PANEL * (last + 2) + top) * _CELL :], rows, lanes
                        )
                _factorise(own, own[PANEL * _CELL :], rows - PANEL, lanes)
                for column in range(PANEL):
                    pivot = own[column * (_CELL + LANES) :]
                    entry = own[(rows - 1) * _CELL + column * LANES :]
                    step = max(top + column + 1 - padded, 0)
                    gain, cost = found[step, 0], found[step, 1]
                    if step:
                        z = points[Z, tile, step - 1]
                        gained, paid = found[step - 1, 0], found[step - 1, 1]
                        for lane in range(lanes):
                            gain[lane] = gained[lane] + z[lane] * z[lane]
                            cost[lane] = paid[lane]
                    for lane in range(lanes):
                        gain[lane] += sign * entry[lane] * entry[lane]
                        cost[lane] -= 2.0 * log(pivot[lane])
