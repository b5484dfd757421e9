"""A covariance's product with values at scattered points, over the pairs that are near."""

import numpy as np

from xrsst.engine.spectrum import Covariance

#: The most points in a tile, and the most partners that it meets at once.
_TILE, _PARTNERS = 64, 512
#: For a product of more rows, BLAS starts threads, which then spin while the covariance is found.
_ROWS = 8


def half_spread(
    covariance: Covariance, radius: float, points: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """HP, where H + Hᵀ is C − C(radius) for the pairs closer than ``radius``, and 0 for others.

    Points are sorted along strips as wide as the radius. A tile of successive points then has its
    partners in two runs: ahead of it in its own strip, and beside it in the next.
    """
    from scipy.spatial.distance import cdist

    along, *across = ((points - points.min(axis=0)) / radius).T
    length = 2 * (along.max() // 2 + 3)
    keys = along + length * np.floor(sum(across))
    order = np.argsort(keys)
    keys, points, values = keys[order], points[order], values[order]
    edge, spread, start = covariance(np.array([radius]))[0], np.zeros(values.shape), 0
    reach = 1 + 1e-6  # In radii, with room for the keys' rounding.
    while start < len(keys):
        stop = min(start + _TILE, np.searchsorted(keys, keys[start] + 2))
        low, high = keys[start] - reach, keys[stop - 1] + reach
        ahead, *beside = np.searchsorted(keys, [high, low + length, high + length])
        runs = np.concatenate([np.arange(start, ahead), np.arange(*beside)])
        for first in range(0, len(runs), _PARTNERS):
            partners = runs[first : first + _PARTNERS]
            distances = cdist(points[start:stop], points[partners])
            entries = covariance(np.minimum(distances, radius, out=distances)) - edge
            if not first:
                entries[:, : stop - start] /= 2
            theirs = values[partners]
            for row in range(0, len(entries), _ROWS):
                spread[start:stop][row : row + _ROWS] += entries[row : row + _ROWS] @ theirs
        start = stop
    return spread[np.argsort(order)]
