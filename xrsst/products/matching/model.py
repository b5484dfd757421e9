"""A model's velocity at the places and over the time spans of the observations."""

import os
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import apply, is_lazy, take
from xrsst.products._crs import is_geographic, projection
from xrsst.products._dates import as_dates, seconds
from xrsst.products._options import ReadOptions
from xrsst.products._sampling import Places, sample
from xrsst.products.matching import firedrake
from xrsst.products.reading.layout import UNKNOWN_AXES
from xrsst.products.reading.scenes import KIND
from xrsst.products.reading.velocity import as_product


def as_constant(model: Any) -> np.ndarray | None:
    """One number or two, also when typed as ``0`` or ``10,-5``; None for any other model."""
    if isinstance(model, str) and not os.path.exists(model):
        try:
            model = [float(word) for word in model.split(",")]
        except ValueError:
            return None
    items = list(np.asarray(model).flat) if isinstance(model, np.ndarray | Real) else model
    if not isinstance(items, list | tuple) or not all(isinstance(item, Real) for item in items):
        return None
    if len(items) not in (1, 2) or not np.isfinite(items).all():
        raise InputError(
            "A constant model is one finite number or two (vx and vy). Give a field as a Dataset "
            "with x and y coordinates and units."
        )
    return np.array(items, float)


def evaluate(model: Any, observed: xr.Dataset) -> xr.Variable:
    """The model at the observations, with a ``component`` dimension unless it is a speed."""
    places = Places.of(observed)
    constant = as_constant(model)
    if constant is not None:
        if len(constant) == 1 and "vx" not in observed:
            return xr.Variable((), constant[0])
        return xr.Variable("component", np.resize(constant, 2))
    if firedrake.is_function(model):
        x, y = (axis.ravel() for axis in np.broadcast_arrays(*places.mesh()))
        values = np.asarray(firedrake.evaluate(model, x, y), float).T.reshape(-1, *places.shape)
        if np.isnan(values).all():
            raise InputError(
                f"The model's mesh and the observations, which span {places.extent()}, do not "
                "overlap. Check that they share a CRS."
            )
        field = xr.Variable(("component", *places.dims), values[:2])
        return field[0] if len(values) == 1 else field

    model = as_product(model, ReadOptions(is_model=True))
    if model.sizes.get("time") == 1:
        model = model.isel(time=0)
    grid = Places.of(model)
    _check_frames(places, grid, vectors="vx" in model and "vx" in observed)
    if not grid.is_grid:
        return _at_same_points(model, grid, observed, places)
    if "time" not in model.dims:
        return sample(stacked(model), grid, places, "model")
    return _over_time(model, grid, observed, places)


def stacked(data: xr.Dataset, suffix: str = "") -> xr.Variable:
    """vx and vy along ``component``, in one block, or the speed alone."""
    if "vx" not in data:
        return data[f"v{suffix}"].variable
    parts = [data[f"{name}{suffix}"].variable for name in ("vx", "vy")]
    dims = [dim for dim in data["vx"].dims if any(dim in part.dims for part in parts)]
    dtype = np.result_type(*(part.dtype for part in parts))
    return apply(_stack, *parts, dims=dims, dtype=dtype, new={"component": 2})


def _stack(*components: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*components))


def _check_frames(places: Places, grid: Places, *, vectors: bool) -> None:
    for one, other, flag in ((places, grid, "--model-crs"), (grid, places, "--crs")):
        if is_geographic(one.crs) and other.crs is None:
            whose = "model has" if one is places else "observations have"
            raise InputError(
                f"The {whose} no CRS, so longitude and latitude cannot be placed on that grid. "
                f"Give it with open_velocity(..., crs='EPSG:3413') or {flag} EPSG:3413."
            )
    if vectors and grid.is_grid and UNKNOWN_AXES in (places.crs or {}):
        raise InputError(
            "The points have longitude and latitude, but do not say along which axes vx and vy "
            "lie. Pass that projection, as in crs='EPSG:3413' (--crs EPSG:3413), or EPSG:4326 if "
            "they point east and north."
        )


def _at_same_points(
    model: xr.Dataset, points: Places, observed: xr.Dataset, places: Places
) -> xr.Variable:
    """A model that was evaluated at the observations. Sorting by time may have reordered one."""
    if places.shape == points.shape and not projection(places.crs, points.crs, places.x, places.y):
        orders = [np.arange(len(places.x))]
        if "layer" in observed.coords and "layer" in model.coords:
            ranks = np.argsort(np.argsort(observed["layer"].values))
            by_arrival = np.argsort(model["layer"].values)[ranks]
            orders = [by_arrival, *orders] if "time" not in model.coords else [*orders, by_arrival]
        dated = "time" in model.coords and "time" in observed.coords
        for order in orders:
            pairs = ((points.x[order], places.x), (points.y[order], places.y))
            if all(np.allclose(a, b, rtol=2e-7, atol=0, equal_nan=True) for a, b in pairs) and (
                not dated or _same_times(model["time"].values[order], observed["time"].values)
            ):
                return stacked(take(model, "obs", order))
    raise InputError(
        "The model is given at scattered points that are not the observations'. Give it on a "
        "grid, or evaluate it at the observations' own places and times."
    )


def _same_times(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or (first.dtype.kind == "M") != (second.dtype.kind == "M"):
        return False
    if first.dtype.kind == "M":
        return bool((abs(seconds(first) - seconds(second)) < 1).all())
    return np.array_equal(first, second)


def _over_time(
    model: xr.Dataset, grid: Places, observed: xr.Dataset, places: Places
) -> xr.Variable:
    """The model's mean from each scene's start to its end, which is what a displacement shows."""
    if "time" in observed.dims and _same_times(model["time"].values, observed["time"].values):
        return sample(stacked(model), grid, places, "model")
    if "time" not in observed.coords or observed["time"].dtype.kind != "M":
        raise InputError(
            f"The model has {model.sizes['time']} times, but the observations have no dates. "
            "Select one time of the model, or its mean."
        )
    left, right, stepwise = _model_intervals(model)
    start, end = (_seconds(observed, name) for name in ("time_start", "time_end"))
    covered = (start >= left[0]) & (end <= right[-1])
    if not covered.any():
        span = [np.datetime64(int(t), "s").astype("M8[D]") for t in (left[0], right[-1])]
        dates = observed["time"].values.astype("M8[D]")
        raise InputError(
            f"The model and the observations do not overlap in time: the model runs from {span[0]} "
            f"to {span[1]}, which covers none of the scenes of {dates.min()} to {dates.max()}. "
            "Correct the model's dates, or select one time of it to test it as a steady state."
        )
    start, end = np.where(covered, start, np.nan), np.where(covered, end, np.nan)

    along = observed["time"].dims
    if not places.is_grid:
        start, end = (np.broadcast_to(side, places.shape) for side in (start, end))
    first = observed["vx" if "vx" in observed else "v"].variable
    lengths = first.chunksizes.get("time", (start.size,)) if places.is_grid else (start.size,)
    edges, pieces = np.cumsum(lengths)[:-1], []
    for begins, ends in zip(
        np.split(start.ravel(), edges), np.split(end.ravel(), edges), strict=True
    ):
        # Only the model's times that these scenes need.
        known = np.isfinite(begins)
        low = max(np.searchsorted(left, begins[known].min(initial=left[-1])) - 1, 0)
        high = max(np.searchsorted(right, ends[known].max(initial=right[0])) + 2, low + 2)
        field = sample(stacked(model.isel(time=slice(low, high))), grid, places, "model")
        mean = partial(_mean, left=left[low:high], right=right[low:high], stepwise=stepwise)
        pieces.append(_reduce_time(mean, field, begins, ends, places))
    joined = xr.Variable.concat(pieces, "time") if len(pieces) > 1 else pieces[0]
    return joined.isel(time=0) if places.is_grid and not along else joined


def _model_intervals(model: xr.Dataset) -> tuple[np.ndarray, np.ndarray, bool]:
    """The start and end of each of the model's layers, and whether they are means over these."""
    if model["time"].dtype.kind != "M" or np.isnat(model["time"].values).any():
        raise InputError(
            "The model's times are not dates. Give them CF units such as 'days since 2000-01-01', "
            "or select one time."
        )
    stepwise = "time_start" in model.coords and model["time_start"].attrs.get(KIND) == "mosaics"
    if stepwise:
        # PISM gives bounds to snapshots too, and stamps each with the end of its interval.
        methods = model["vx" if "vx" in model else "v"].attrs.get("cell_methods", "")
        at_end = np.array_equal(model["time"].values, model["time_end"].values)
        stepwise = "time: mean" in methods or not (at_end or "time: point" in methods)
    names = ("time_start", "time_end") if stepwise else ("time", "time")
    left, right = (_seconds(model, name) for name in names)
    if stepwise and (left[1:] < right[:-1] - 1).any():
        left = right = _seconds(model, "time")
        stepwise = False
    if (np.diff(left) <= 0).any():
        raise InputError("The model's times repeat or are out of order. Keep one field per time.")
    return left, right, stepwise and bool((right > left).any())


def _seconds(data: xr.Dataset, name: str) -> np.ndarray:
    dates = as_dates(data[name if name in data.coords else "time"].variable)
    assert dates is not None
    return seconds(dates)


def _reduce_time(
    mean: Any, field: xr.Variable, start: np.ndarray, end: np.ndarray, places: Places
) -> xr.Variable:
    """Replace the model's time axis by the scenes', or for points by each point's own span."""
    axis = field.get_axis_num("time")
    dims = field.dims if places.is_grid else tuple(dim for dim in field.dims if dim != "time")
    mean = partial(mean, axis=axis, pointwise=not places.is_grid)
    if not is_lazy(field):
        return xr.Variable(dims, mean(field.values, start, end))

    import dask.array as da

    field = field.chunk({"time": -1})
    out = tuple("scene" if dim == "time" else dim for dim in dims)
    along, chunks = ("scene", -1) if places.is_grid else (dims[-1], field.data.chunks[-1:])
    spans = [item for side in (start, end) for item in (da.from_array(side, chunks), (along,))]
    meta = np.empty((0,) * len(out))
    array = da.blockwise(
        mean, out, field.data, field.dims, *spans, concatenate=True, meta=meta, token="time-mean"
    )
    return xr.Variable(dims, array)


def _mean(
    values: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    *,
    left: np.ndarray,
    right: np.ndarray,
    stepwise: bool,
    axis: int,
    pointwise: bool,
) -> np.ndarray:
    """Means over spans of a series that is linear between its times, or constant over intervals.

    They come from the series' running integral, so no scenes × times matrix is formed.
    """
    values = np.moveaxis(values, axis, -1).astype(float)
    if stepwise:
        first, last = values, values
    else:
        first, last, left, right = values[..., :-1], values[..., 1:], left[:-1], right[1:]
    width = np.maximum(right - left, 1e-9)
    gap = np.isnan(first) | np.isnan(last)
    first, slope = np.where(gap, 0, first), np.where(gap, 0, (last - first) / width)
    area = (first + slope * width / 2) * width
    before, gaps_through = area.cumsum(-1) - area, gap.cumsum(-1)
    # Intervals may leave holes, as a run that saves only summers does.
    holes = np.cumsum(np.r_[False, left[1:] > right[:-1] + 86400])

    def pick(array: np.ndarray, index: np.ndarray) -> np.ndarray:
        return array[..., np.arange(len(index)), index] if pointwise else array[..., index]

    def integral(time: np.ndarray, index: np.ndarray) -> np.ndarray:
        step = np.clip(time - left[index], 0, width[index])
        return pick(before, index) + (pick(first, index) + pick(slope, index) * step / 2) * step

    low = np.clip(np.searchsorted(left, start, "right") - 1, 0, len(left) - 1)
    high = np.clip(np.searchsorted(left, end, "left") - 1, low, len(left) - 1)
    within = low == high
    span = np.where(within, 1, end - start)
    middle = pick(first, low) + pick(slope, low) * ((start + end) / 2 - left[low])
    mean = np.where(within, middle, (integral(end, high) - integral(start, low)) / span)
    missing = pick(gaps_through, high) - pick(gaps_through, low) + pick(gap, low) > 0
    missing |= (holes[low] != holes[high]) | ~(end <= right[high] + 86400)
    mean[missing] = np.nan
    return mean if pointwise else np.moveaxis(mean, -1, axis)
