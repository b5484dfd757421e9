"""H and D of an expert who bets on many patterns, for many steps at once.

Each lane factorises I + √Λ G √Λ once, and reaches the next few points by updating that. With L
its Cholesky factor, w = L⁻¹√Λ S and u = L⁻¹√Λ p, those points' z − uᵀw have the covariance I + UᵀU.
A second, small factorisation turns them into independent innovations e of the variances d, and
each point adds z² − e²/d to H and log d to D.
"""

import numpy as np

from xrsst.engine.kernel_math import inline_sums, jit_inner, jit_sums, log
from xrsst.engine.spec import SCORE, ExpertTables

LANES = 32
#: Rows of a tile: a point's z, whether it was seen, its patterns' weight, 1/σ; then the columns.
Z, SEEN, WEIGHTED, INVERSE, COLUMNS = range(5)


@inline_sums
def _less_run(entry: np.ndarray, flat: np.ndarray, first: int, second: int, count: int) -> None:
    left, right = flat[first * LANES :], flat[second * LANES :]
    for lane in range(entry.size):
        total = entry[lane]
        for k in range(count):
            total -= left[lane + k * LANES] * right[lane + k * LANES]
        entry[lane] = total


@jit_sums
def _less_products(
    entry: np.ndarray, flat: np.ndarray, first: int, second: int, count: int
) -> None:
    """Subtract the products of two runs of rows.

    Runs of a constant length are unrolled, which lets the loop over lanes vectorise around them.
    """
    for k in range(0, count - 7, 8):
        _less_run(entry, flat, first + k, second + k, 8)
    if count & 4:
        _less_run(entry, flat, first + (count & ~7), second + (count & ~7), 4)
    if count & 2:
        _less_run(entry, flat, first + (count & ~3), second + (count & ~3), 2)
    if count & 1:
        _less_run(entry, flat, first + count - 1, second + count - 1, 1)


@jit_inner
def joint(
    sums: np.ndarray,
    later: np.ndarray,
    experts: ExpertTables,
    expert: int,
    work: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill ``found`` (step, H or D, lane): at the ``sums``, and after each of the ``later`` points.

    Those are (step, row, lane), as in a tile.
    """
    first, lanes = experts.starts[expert], sums.shape[1]
    size = experts.starts[expert + 1] - first
    entry, product, gain, cost = work[-1], work[-2], found[0, 0], found[0, 1]
    flat = work.reshape(work.size)
    for lane in range(lanes):
        product[lane], cost[lane] = 1.0, 0.0
    # Rows lie one after another: L, with reciprocals on its diagonal, then w, then each point's.
    score = size * (size + 1) // 2
    for i in range(size + 1 + len(later)):
        here = i * (i + 1) // 2
        for j in range(min(i + 1, size)):
            there, weight = j * (j + 1) // 2, experts.amplitudes[first + j]
            if i < size:
                source = sums[experts.gram_rows[experts.gram_starts[expert] + here + j]]
                weight *= experts.amplitudes[first + i]
            elif i == size:
                source = sums[SCORE + experts.columns[first + j]]
            else:
                source = later[i - size - 1, COLUMNS + experts.columns[first + j]]
            for lane in range(lanes):
                entry[lane] = weight * source[lane]
            _less_products(entry, flat, here, there, j)
            target, pivot = work[here + j], work[there + j]
            if i == j:
                for lane in range(lanes):
                    root = np.sqrt(abs(1.0 + entry[lane]))
                    product[lane] *= root
                    target[lane] = 1.0 / root
            else:
                for lane in range(lanes):
                    target[lane] = entry[lane] * pivot[lane]
        if i < size and (i % 10 == 9 or i == size - 1):  # before the product can overflow
            for lane in range(lanes):
                cost[lane] += 2.0 * log(product[lane])
                product[lane] = 1.0
    for lane in range(lanes):
        entry[lane] = 0.0
    _less_products(entry, flat, score, score, size)
    for lane in range(lanes):
        gain[lane] = -entry[lane]

    # A point's row holds u, its innovation, and its row of the second factorisation.
    for step in range(len(later)):
        here = (size + 1 + step) * (size + 2 + step) // 2
        z, innovation = later[step, Z], work[here + size]
        for lane in range(lanes):
            entry[lane] = z[lane]
        _less_products(entry, flat, here, score, size)
        for lane in range(lanes):
            innovation[lane] = entry[lane]
        for other in range(step + 1):
            there = (size + 1 + other) * (size + 2 + other) // 2
            for lane in range(lanes):
                entry[lane] = 0.0
            _less_products(entry, flat, here, there, size)
            for lane in range(lanes):
                entry[lane] = -entry[lane]
            _less_products(entry, flat, here + size + 1, there + size + 1, other)
            target, pivot = work[here + size + 1 + other], work[there + size + 1 + other]
            if other < step:
                earlier = work[there + size]
                for lane in range(lanes):
                    value = entry[lane] * pivot[lane]
                    target[lane] = value
                    innovation[lane] -= value * earlier[lane]
        before, after = found[step], found[step + 1]
        for lane in range(lanes):
            variance = 1.0 + abs(entry[lane])
            inverse = 1.0 / np.sqrt(variance)
            target[lane] = inverse
            innovation[lane] *= inverse
            entry[lane] = log(variance)
        for lane in range(lanes):
            after[0, lane] = before[0, lane] + (z[lane] ** 2 - innovation[lane] ** 2)
            after[1, lane] = before[1, lane] + entry[lane]
