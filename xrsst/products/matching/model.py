"""A model's velocity at the places and over the time spans of the observations."""

import os
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products import meshes
from xrsst.products._blocks import apply, is_lazy, take
from xrsst.products._conventions import is_speed, is_velocity
from xrsst.products._crs import around, is_geographic, projection
from xrsst.products._dates import from_years, seconds
from xrsst.products._options import ReadOptions
from xrsst.products._remarks import doubt, from_attribute, note
from xrsst.products._sampling import Places, sample
from xrsst.products._times import extent, in_seconds, intervals, span_means
from xrsst.products.matching import firedrake
from xrsst.products.matching.measures import check_assumed_crs, converted
from xrsst.products.reading.decoding import CODES, looked_up
from xrsst.products.reading.grids import by_grid, has_several_grids
from xrsst.products.reading.layout import UNKNOWN_AXES
from xrsst.products.reading.spans import PERIOD, UNSORTED, time_order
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
    """The model at the observations, with a ``component`` dimension unless it is a speed.

    It comes in the observations' own metres and years, as far as both sides declare theirs.
    """
    if meshes.is_mesh(observed):
        raise InputError(
            "The observations are on a mesh, as only a model can be. Give them on a grid or as a "
            "table of points, and the mesh as the model (--model)."
        )
    constant = as_constant(model)
    if constant is not None:
        if len(constant) == 1 and "vx" not in observed:
            return xr.Variable((), constant[0])
        return xr.Variable("component", np.resize(constant, 2))
    if not firedrake.is_function(model):
        model = as_product(model, ReadOptions(is_model=True))
    if has_several_grids(observed):
        return by_grid(observed, partial(evaluate, model), np.nan)
    places = Places.of(observed)
    if firedrake.is_function(model):
        x, y = (axis.ravel() for axis in np.broadcast_arrays(*places.mesh()))
        found = np.asarray(firedrake.evaluate(model, x, y), float).T.reshape(-1, *places.shape)
        if np.isnan(found).all():
            raise places.apart("model's mesh")
        field = xr.Variable(("component", *places.dims), found[:2])
        return field[0] if len(found) == 1 else field

    if has_several_grids(model):
        raise InputError("The model's files lie on several grids. Give those of one grid.")
    if model.sizes.get("time") == 1:
        model = model.isel(time=0)
    grid = Places.of(model)
    is_field = grid.is_grid or meshes.is_mesh(model)
    _check_frames(places, grid, vectors=is_field and "vx" in model and "vx" in observed)
    check_assumed_crs(model, grid, observed, places)
    _check_lone_component(model, grid, places)
    at: Any = partial(sample, grid=grid, places=places, what="model")
    at = meshes.Sampler(model, places) if meshes.is_mesh(model) else at
    if not is_field:
        values = _at_same_points(model, grid, observed, places)
    elif "time" not in model.dims:
        values = at(stacked(model))
    else:
        values = _over_time(model, at, observed, places)
    return converted(values, model, grid.crs, observed, places)


def stacked(data: xr.Dataset, suffix: str = "") -> xr.Variable:
    """vx and vy along ``component``, in one block, or the speed alone."""
    if "vx" not in data:
        return data[f"v{suffix}"].variable
    parts = [data[f"{name}{suffix}"].variable for name in ("vx", "vy")]
    codes = [p.encoding[CODES].get(p.data.name) for p in parts if CODES in p.encoding]
    if len(codes) == 2 and all(codes):  # They are then decoded straight into place.
        return looked_up(*codes)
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
    if vectors and UNKNOWN_AXES in (places.crs or {}):
        raise InputError(
            "The points have longitude and latitude, but do not say along which axes vx and vy "
            "lie. Pass that projection, as in crs='EPSG:3413' (--crs EPSG:3413), or EPSG:4326 if "
            "they point east and north."
        )


def _check_lone_component(model: xr.Dataset, grid: Places, places: Places) -> None:
    name = str(model.attrs.get("source_variables", "")).removeprefix("v=")
    is_component = "v" in model and is_velocity(name) and not is_speed(name)
    if is_component and projection(places.crs, grid.crs, places.x, places.y):
        doubt(
            "component",
            f"The model has another CRS, and {name} alone cannot be rotated to the observations' "
            "axes. Compare both components, without --var.",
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
            x = points.x[order]
            x = around(x, places.x) if is_geographic(places.crs) else x
            pairs = ((x, places.x), (points.y[order], places.y))
            if all(np.allclose(a, b, rtol=2e-7, atol=0, equal_nan=True) for a, b in pairs) and (
                not dated or _same_times(model["time"].values[order], observed["time"].values)
            ):
                return stacked(take(model, "obs", order))
    raise InputError(
        "The model is given at scattered points that are not the observations'. Give it on a "
        "grid, or evaluate it at the observations' own places and times."
    )


def _same_times(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if "M" in (first.dtype.kind, second.dtype.kind):
        first, second = (t if t.dtype.kind == "M" else from_years(t) for t in (first, second))
        return bool((abs(seconds(first) - seconds(second)) < 1).all())
    return np.array_equal(first, second)


def _over_time(
    model: xr.Dataset, at: Callable[..., xr.Variable], observed: xr.Dataset, places: Places
) -> xr.Variable:
    """The model's mean from each scene's start to its end, which is what a displacement shows."""
    if "time" in observed.dims and _same_times(model["time"].values, observed["time"].values):
        return at(stacked(model))
    if UNSORTED in observed.attrs:
        order = time_order(observed)
        if _same_times(model["time"].values, observed["time"].values[order]):
            return at(stacked(take(model, "time", np.argsort(order))))
    if "time" not in observed.coords or observed["time"].dtype.kind != "M":
        raise InputError(
            f"The model has {model.sizes['time']} times, but the observations have no dates. "
            "Select one time of the model, or its mean over a period, as in --model-time 2016 or "
            "open_velocity(model, time='2015/2018')."
        )
    left, right, stepwise = intervals(_with_dates(model))
    guessed = (remark.topic for each in (observed, model) for remark in from_attribute(each.attrs))
    if any(topic.startswith((PERIOD, "means")) for topic in guessed):
        text = "The model varies in time, so the verdict rests on the spans that were guessed."
        note("spans", text, cause="the guessed spans of time", is_quiet=True)
    start, end = (in_seconds(observed, name) for name in ("time_start", "time_end"))
    covered = (start >= left[0]) & (end <= right[-1])
    if not covered.any():
        dates = observed["time"].values.astype("M8[D]")
        raise InputError(
            f"The model and the observations do not overlap in time: the model runs "
            f"{extent(left, right)}, which covers none of the scenes of {dates.min()} to "
            f"{dates.max()}. Correct the model's dates, or select one time of it with "
            "--model-time, to test it as a steady state."
        )
    start, end = np.where(covered, start, np.nan), np.where(covered, end, np.nan)

    along, pointwise = observed["time"].dims, len(places.dims) == 1
    if pointwise:
        start, end = (np.broadcast_to(side, places.shape) for side in (start, end))
    first = observed["vx" if "vx" in observed else "v"].variable
    lengths = first.chunksizes.get("time", (start.size,)) if not pointwise else (start.size,)
    # On a coarse mesh, the means are taken first.
    before, after = (
        at.stages(lengths) if isinstance(at, meshes.Sampler) else (at, lambda means: means)
    )
    edges, pieces = np.cumsum(lengths)[:-1], []
    for begins, ends in zip(
        np.split(start.ravel(), edges), np.split(end.ravel(), edges), strict=True
    ):
        # Only the model's times that these scenes need.
        known = np.isfinite(begins)
        low = max(np.searchsorted(left, begins[known].min(initial=left[-1])) - 1, 0)
        high = max(np.searchsorted(right, ends[known].max(initial=right[0])) + 2, low + 2)
        field = before(stacked(model.isel(time=slice(low, high))))
        mean = partial(span_means, left=left[low:high], right=right[low:high], stepwise=stepwise)
        pieces.append(_reduce_time(mean, field, begins, ends, pointwise))
    joined = after(xr.Variable.concat(pieces, "time") if len(pieces) > 1 else pieces[0])
    return joined.isel(time=0) if not pointwise and not along else joined


def _with_dates(model: xr.Dataset) -> xr.Dataset:
    """Bare numbers such as 2016.5 can hardly be anything but years."""
    times = model["time"].values
    if times.dtype.kind not in "iuf" or not ((times >= 1800) & (times <= 2500)).all():
        return model
    note("years", "The model's times have no units, and were taken as instants in decimal years.")
    return model.assign_coords(time=from_years(times))


def _reduce_time(
    mean: Any, field: xr.Variable, start: np.ndarray, end: np.ndarray, pointwise: bool
) -> xr.Variable:
    """Replace the model's time axis by the scenes', or for points by each point's own span."""
    axis = field.get_axis_num("time")
    dims = tuple(dim for dim in field.dims if dim != "time" or not pointwise)
    mean = partial(mean, axis=axis, pointwise=pointwise)
    if not is_lazy(field):
        return xr.Variable(dims, mean(field.values, start, end))

    import dask.array as da

    field = field.chunk({"time": -1})
    out = tuple("scene" if dim == "time" else dim for dim in dims)
    along, chunks = (dims[-1], field.data.chunks[-1:]) if pointwise else ("scene", -1)
    spans = [item for side in (start, end) for item in (da.from_array(side, chunks), (along,))]
    meta = np.empty((0,) * len(out))
    array = da.blockwise(
        mean, out, field.data, field.dims, *spans, concatenate=True, meta=meta, token="time-mean"
    )
    return xr.Variable(dims, array)
