"""The part of the data that a check reads, and the area that its patterns and tiles span."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrsst import _input, _memory, remote
from xrsst.engine import extent
from xrsst.engine.lazy import is_lazy

#: Data of up to so many cells are loaded, as Dask would only slow them down; and any that are not
#: on a grid up to so many. A steady model or a mask is loaded up to the last size.
SMALL, _SMALL_OFF_GRID, _SMALL_MAP = 2**21, 2**23, 2**25
#: The places that an area lists are about so many along each side of a grid, and in all.
_SIDE, _PLACES = 600, 10**6
#: The variables that hold values at the observations. In the first two, NaN is no observation.
_VALUES = ("observed", "residual", "sigma")


@dataclass(frozen=True)
class Area:
    #: The least and the greatest value of ``x`` and of ``y``, as far as the data have them.
    bounds: dict[str, tuple[float, float]]
    #: Some of its places, over (place, axis).
    points: np.ndarray


def masked(data: xr.Dataset, inside: xr.Variable, *, crop: bool) -> xr.Dataset:
    """Return the data with the variable ``inside``, so that no block outside it is ever read."""
    if inside.size > _SMALL_MAP * 32:
        return data.assign(inside=inside)
    data = data.assign(inside=inside.compute())
    if crop and (sides := _sides(data)):
        data = cropped(data, _box(data["inside"].variable, sides))
    flags = data["inside"].variable
    for name in (name for name in _VALUES if name in data and data[name].chunks):
        values = data[name].variable
        if set(flags.dims) <= set(values.dims):
            laid_out = _input.laid_out(flags, values.dims, "The mask")
            data[name] = values.copy(data=extent.gaps_outside(values.data, laid_out))
    return data


def expect_reading(data: xr.Dataset) -> None:
    """Have the chunks that these data need from any URL fetched many at a time."""
    remote.expect(*(array.data for array in data.data_vars.values()))


def loaded_if_small(data: xr.Dataset) -> xr.Dataset:
    """Load small data, and otherwise only a steady model and the errors of whole scenes."""
    limit = SMALL if _sides(data) else _SMALL_OFF_GRID
    if data["residual"].size <= limit and data.nbytes <= 2**29:  # A Jacobian may be far larger.
        expect_reading(data)
        return data.compute()
    per_scene = [n for n in data if set(data[n].dims) <= {"component", "time"}]
    steady = [n for n in ("modelled",) if n in data and _is_steady_and_small(data[n])]
    return data.assign(data[per_scene + steady].reset_coords(drop=True).compute())


def within_the_model(data: xr.Dataset) -> xr.Dataset:
    """Crop a grid to a steady model's area."""
    sides = _sides(data)
    if not (sides and "modelled" in data and _is_steady_and_small(data["modelled"])):
        return data
    return cropped(data, _box(data["modelled"].variable.notnull(), sides))


def within_the_values(data: xr.Dataset, name: str) -> tuple[xr.Dataset, dict[Hashable, slice]]:
    """Return the data, with any blocks that were read for this, and the box that holds ``name``."""
    import dask

    if not (sides := _sides(data)):
        return data, {}
    values = data[name].variable
    # A cluster's blocks would have to travel, so there they are read again.
    is_local = dask.config.get("scheduler", None) in (None, "threads", "synchronous", "sync")
    room = is_local * min(2**30, _memory.available() / 8)
    first, second = values.get_axis_num(sides)
    array, box = extent.filled_box(values.data, (first, second), room)
    return data.assign({name: values.copy(data=array)}), dict(zip(sides, box, strict=True))


def cropped(data: xr.Dataset, box: dict[Hashable, slice]) -> xr.Dataset:
    """Return the data in a box. It keeps two pixels a side, which give a grid its spacing."""
    for dim, side in box.items():
        start, stop, _ = side.indices(data.sizes[dim])
        start = max(min(start, stop - 2), 0)
        data = data.isel({dim: slice(start, max(stop, start + 2))})
    return data


def area_of(data: xr.Dataset) -> Area:
    """Return the area of a grid within its mask, or else that of the valid observations."""
    residual = data["residual"].variable
    places = {str(p.name): p.variable for p in _input.places(data, data["residual"])}
    if not places:
        return Area({}, np.empty((0, 0)))
    seen = data.variables.get("inside", xr.Variable((), True))
    if not (_sides(data) or is_lazy(residual.data)):
        seen = residual.notnull()
    dims = list(dict.fromkeys(dim for place in places.values() for dim in place.dims))
    seen = seen.any([dim for dim in seen.dims if dim not in dims]).compute()
    places = {name: place.to_base_variable().compute() for name, place in places.items()}
    bounds = {name: _range(place, seen) for name, place in places.items()}
    longest = _SIDE if len(dims) > 1 else _PLACES
    thinned = {dim: slice(None, None, -(-residual.sizes[dim] // longest) or 1) for dim in dims}
    seen, *axes = (v.isel(thinned, missing_dims="ignore") for v in (seen, *places.values()))
    sizes = {dim: size for axis in axes for dim, size in axis.sizes.items()}
    points = np.stack(
        [axis.set_dims(sizes).values[seen.set_dims(sizes).values] for axis in axes], 1
    )
    bounds = {name: ends for name, ends in bounds.items() if ends[0] < ends[1]}
    return Area(bounds, points[np.isfinite(points).all(axis=1)])


def _range(place: xr.Variable, seen: xr.Variable) -> tuple[float, float]:
    there = seen.any([dim for dim in seen.dims if dim not in place.dims]).set_dims(place.sizes)
    values = place.values[there.values].astype(np.float64)
    low, high = (ends.reduce(values, initial=np.nan) for ends in (np.fmin, np.fmax))
    return float(low), float(high)


def _sides(data: xr.Dataset) -> tuple[Hashable, ...]:
    """Return the dimensions of ``y`` and ``x`` if the data lie on one grid, and otherwise none."""
    places = _input.places(data, data["residual"])
    dims = tuple(dim for place in places[::-1] for dim in place.dims)
    return dims if len(places) == len(dims) == len(set(dims)) == 2 else ()


def _is_steady_and_small(model: xr.DataArray) -> bool:
    return "time" not in model.dims and model.size <= _SMALL_MAP


def _box(flags: xr.Variable, sides: tuple[Hashable, ...]) -> dict[Hashable, slice]:
    flags = flags.any([dim for dim in flags.dims if dim not in sides])
    return dict(zip(flags.dims, extent.box_of(flags.values), strict=True))
