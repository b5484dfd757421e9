"""The side of the tiles that a check uses when it is given no regions."""

import numpy as np

#: The tiles that hold data are about this many, in a plane and on a line.
_TILES, _TILES_ON_A_LINE, _FEWEST_IN_TILE = 48, 20, 10
_ROUND = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8])


def default_side(points: np.ndarray) -> float | None:
    """Return the least round side that puts points (point, axis) in few enough tiles.

    It is None for a single place.
    """
    if not points.size or not (extent := np.ptp(points, axis=0).max()):
        return None
    most = _TILES if np.ptp(points, axis=0).all() and points.shape[1] > 1 else _TILES_ON_A_LINE
    most = min(most, max(len(points) // _FEWEST_IN_TILE, 4))
    points = points[:: 1 + len(points) // 20_000]
    decades = 10.0 ** (np.floor(np.log10(extent)) + np.arange(-2, 2))
    for side in np.outer(decades, _ROUND).ravel().tolist():
        cells = np.floor(points / side) @ np.array([1, 1j])[: points.shape[1]]
        if len(np.unique(cells)) <= most:
            return float(f"{side:.3g}")
    return None
