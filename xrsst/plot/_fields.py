"""Residuals of any size as a field small enough to draw: means weighted by 1/σ²."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst.engine.lazy import is_lazy

#: More points than this are binned, and a longer side of a grid is coarsened.
MOST_POINTS, _LONGEST_SIDE = 5000, 400
_BINS = {1: 200, 2: 100}


class Field(NamedTuple):
    """Values at scattered ``places``, or on the grid that they span."""

    places: tuple[np.ndarray, ...]
    values: np.ndarray
    weights: np.ndarray
    gridded: bool
    #: Whether some values stand for several observations.
    averaged: bool


def reduced(
    values: xr.Variable, sigma: xr.Variable, places: list[xr.Variable], bounds: np.ndarray
) -> Field:
    """Average over every dimension that ``places`` lack, and coarsen; lazily, if it is lazy."""
    import dask

    seen = values.notnull() & (sigma > 0)
    weights = (sigma.where(sigma > 0).astype(np.float64) ** -2).where(seen, 0)
    dims = list(dict.fromkeys(dim for place in places for dim in place.dims))
    others = [dim for dim in seen.dims if dim not in dims]
    sums = xr.Dataset(
        {
            "total": (weights * values.where(seen, 0)).sum(others, skipna=False),
            "weight": weights.sum(others, skipna=False),
        },
        {f"place_{axis}": place.to_base_variable() for axis, place in enumerate(places)},
    ).transpose(*dims)
    averaged = seen.size > sums["total"].size
    if len(places) == len(dims) == 2 and all(place.ndim == 1 for place in places):
        return _coarsened(sums, averaged)
    parts = [sums[name] for name in ("total", "weight", *sums.coords)]
    total, weight, *located = (part.data.ravel() for part in xr.unify_chunks(*xr.broadcast(*parts)))
    if total.size > MOST_POINTS:
        return binned(total, weight, located, bounds, _BINS[len(places)])
    total, weight, *located = dask.compute(total, weight, *located)
    kept = (weight > 0) & np.isfinite(located).all(axis=0)
    means = total[kept] / weight[kept]
    return Field(tuple(place[kept] for place in located), means, weight[kept], False, averaged)


def binned(total: Any, weight: Any, places: list[Any], bounds: np.ndarray, bins: int) -> Field:
    """Means in equal bins, from weighted totals."""
    import dask.array

    if is_lazy(total, weight, *places):
        total, weight, *places = dask.array.broadcast_arrays(total, weight, *places)
    shape, bounds = (bins,) * len(places), np.sort(bounds)
    cell: Any = 0
    inside = True
    for place, (low, high) in zip(places, bounds, strict=True):
        inside = inside & (place >= low) & (place <= high)
        along = np.where(inside, (place - low) * (bins / (high - low)), 0).astype(np.int64)
        cell = cell * bins + np.minimum(along, bins - 1)
    sums = (np.bincount(cell, part * inside, math.prod(shape)) for part in (total, weight))
    total, weight = (part.reshape(shape) for part in dask.compute(*sums))
    centres = tuple(low + (high - low) * (np.arange(bins) + 0.5) / bins for low, high in bounds)
    return Field(centres, total / np.where(weight > 0, weight, np.nan), weight, True, True)


def _coarsened(sums: xr.Dataset, averaged: bool) -> Field:
    for name in list(sums.coords):
        place = sums[name].compute()
        if not ((steps := np.diff(place)) > 0).all() and not (steps < 0).all():
            sums = sums.sortby(place)
    factors = {dim: math.ceil(size / _LONGEST_SIDE) for dim, size in sums.sizes.items()}
    if max(factors.values()) > 1:
        sums, averaged = sums.coarsen(factors, boundary="pad").sum(), True  # type: ignore[attr-defined]
    sums = sums.compute()
    weight = sums["weight"].values
    means = sums["total"].values / np.where(weight > 0, weight, np.nan)
    return Field((sums["place_0"].values, sums["place_1"].values), means, weight, True, averaged)
