"""The compiled loop that compares several runs on the observations that they all cover."""

import numpy as np

from xrsst.engine.kernel_math import jit_inner_sums, jit_sums


@jit_sums
def add_cell(
    residual: np.ndarray,
    sigma: np.ndarray,
    weight: np.ndarray,
    pixels: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    sums: np.ndarray,
    distances: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add these pixels of (run, scene, pixel) to ``sums`` (run, scene, term) of ``RunTerms``.

    With x = weight·σ·residual, a pair of runs gets Σ|x − x′| in the first of ``distances`` (run,
    scene, other run), and Σ(x − x′)² in the second. One scene there takes the sum of them all, and
    none leaves it out. A gap in σ is a gap for all the runs.
    """
    places, tile = room
    runs = len(residual)
    for scene in range(residual.shape[1]):
        errors = sigma[scene]
        weights = weight[scene]
        for start in range(0, len(pixels), len(places)):
            stretch = pixels[start : start + len(places)]
            places[:] = 0
            for run in range(runs):
                own = 0
                for j in range(len(stretch)):
                    seen = not np.isnan(residual[run, scene, stretch[j]] + 0.0 * errors[stretch[j]])
                    places[j] += seen
                    own += seen
                sums[run, scene, 1] -= own
            shared = covered = 0
            for j in range(len(stretch)):
                covered += places[j] > 0
                if places[j] == runs:
                    places[shared] = stretch[j]
                    shared += 1
            for run in range(runs):
                total = squares = chi2 = loss = sigmas = spread = 0.0
                for j in range(shared):
                    k = places[j]
                    value = residual[run, scene, k]
                    total += value
                    squares += value * value
                    chi2 += (value / errors[k]) ** 2
                    loss += weights[k] * value * value
                    sigmas += errors[k]
                    spread += weights[k] * errors[k]
                    tile[run, j] = weights[k] * errors[k] * value
                counts = (1.0 * shared, 1.0 * covered, 1.0 * (covered - shared))
                for term, added in enumerate((*counts, total, squares, chi2, loss, sigmas, spread)):
                    sums[run, scene, term] += added
            for power in range(2):
                table = distances[power]
                if shared and table.shape[1]:
                    _add_pairs(tile, shared, power + 1, table, min(scene, table.shape[1] - 1))


@jit_inner_sums
def _add_pairs(tile: np.ndarray, count: int, power: int, table: np.ndarray, scene: int) -> None:
    for a in range(len(tile)):
        for b in range(a):
            first = tile[a, :count]
            second = tile[b, :count]
            total = 0.0
            if power == 1:
                for j in range(count):
                    total += abs(first[j] - second[j])
            else:
                for j in range(count):
                    total += (first[j] - second[j]) ** 2
            table[a, scene, b] += total
            table[b, scene, a] += total
