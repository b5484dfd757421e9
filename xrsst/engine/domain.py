"""The range of a coordinate, found block by block."""

import numpy as np

from xrsst.engine.lazy import Array, is_lazy, read_again


def coordinate_range(values: Array) -> Array:
    """The least and the greatest finite value, widened if they are equal."""
    if is_lazy(values):
        values = read_again(values)
        chunks = (*((1,) * n for n in values.numblocks[:-1]), (2,) * values.numblocks[-1])
        extremes = values.map_blocks(_extremes, chunks=chunks, dtype=np.float64)
        return (
            extremes.reshape(-1)
            .rechunk(-1)
            .map_blocks(coordinate_range, chunks=((2,),), dtype=float)
        )
    low, high = _extremes(np.atleast_1d(values)).ravel()
    if np.isnan(low):
        return np.array([0.0, 1.0])
    margin = 0.0 if low < high else max(0.5, abs(low) * 1e-6)
    return np.array([low - margin, high + margin])


def _extremes(values: np.ndarray) -> np.ndarray:
    found = np.array([values.min(), values.max()] if values.size else [np.nan] * 2, np.float64)
    if not np.isfinite(found).all() and np.isfinite(values).any():
        return _extremes(values[np.isfinite(values)]).reshape((1,) * (values.ndim - 1) + (2,))
    return np.where(np.isfinite(found), found, np.nan).reshape((1,) * (values.ndim - 1) + (2,))
