"""The compiled loop that compares several models on the observations that they all cover."""

import numpy as np

from xrsst.engine.kernel_math import jit_inner_sums, jit_sums


@jit_sums
def add_scene(
    residual: np.ndarray,
    sigma: np.ndarray,
    weight: np.ndarray,
    power: int,
    places: np.ndarray,
    tile: np.ndarray,
    models: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """Add a scene (model, point) to ``models``, the terms of ``ModelSums``, and to ``pairs``.

    With x = weight·σ·residual, a pair gets Σ|x − x′| to this ``power``, and the first such term
    that is not zero. A gap in σ is a gap for all. ``places`` and ``tile`` are room to work in.
    """
    size, length = len(residual), len(places)
    for start in range(0, residual.shape[1], length):
        stop = min(start + length, residual.shape[1])
        places[:] = 0
        for model in range(size):
            own = 0
            for k in range(start, stop):
                seen = not (np.isnan(residual[model, k]) | np.isnan(sigma[k]))
                places[k - start] += seen
                own += seen
            models[1, model] -= own
        shared = covered = 0
        for k in range(start, stop):
            covered += places[k - start] > 0
            if places[k - start] == size:
                places[shared], shared = k, shared + 1
        for model in range(size):
            total = squares = chi2 = loss = 0.0
            for j in range(shared):
                k = places[j]
                value = residual[model, k]
                total, squares = total + value, squares + value * value
                chi2, loss = chi2 + (value / sigma[k]) ** 2, loss + weight[k] * value * value
                tile[model, j] = weight[k] * sigma[k] * value
            counts = (1.0 * shared, 1.0 * covered, 1.0 * (covered - shared))
            for term, added in enumerate((*counts, total, squares, chi2, loss)):
                models[term, model] += added
        if power and shared:
            _add_pairs(tile, shared, power, pairs)


@jit_inner_sums
def _add_pairs(tile: np.ndarray, count: int, power: int, pairs: np.ndarray) -> None:
    for a in range(len(tile)):
        for b in range(a):
            first, second, total = tile[a, :count], tile[b, :count], 0.0
            if power == 1:
                for j in range(count):
                    total += abs(first[j] - second[j])
            else:
                for j in range(count):
                    total += (first[j] - second[j]) ** 2
            pairs[0, a, b] += total
            if total > 0 and pairs[1, a, b] == 0:
                for j in range(count):
                    if first[j] != second[j]:
                        pairs[1, a, b] = abs(first[j] - second[j]) ** power
                        break
