"""Scenes on several grids as one stack, in which every pixel keeps its own place and value.

The stack has the dimensions (time, row, column). Its ``x`` and ``y`` vary with time, and are NaN
beyond a scene's last row and column. The coordinate ``grid`` numbers the grids.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products import meshes
from xrsst.products._blocks import BLOCK_CELLS, apply, is_lazy, small
from xrsst.products._crs import (
    Crs,
    Projection,
    axis_units,
    find_crs,
    projection,
    to_degrees,
    with_crs,
)
from xrsst.products._sampling import Places, at_places
from xrsst.products._scale import stretch

DIMS = ("row", "column")
_AS_ROWS = {"y": "row", "x": "column"}


def has_several_grids(data: xr.Dataset | xr.DataArray) -> bool:
    return "grid" in data.coords and set(DIMS) <= set(data.dims)


def on_one_stack(parts: list[xr.Dataset], crs: Crs | None) -> list[xr.Dataset]:
    """Each file's scenes in ``crs``, with the same rows and columns, to be put end to end."""
    sizes = {_AS_ROWS[dim]: max(part.sizes[dim] for part in parts) for dim in "yx"}
    numbers: dict[tuple[Any, ...], int] = {}
    stacked = []
    for part in parts:
        key = (str(find_crs(part)), *(part[axis].values.tobytes() for axis in "xy"))
        part = placed_in(part, crs)
        lazy = any(is_lazy(array.variable) for array in part.data_vars.values())
        # Coordinates of the size of the data are as lazy as they are.
        arrays = {
            name: _padded(_as_rows(array), sizes, np.nan, lazy=lazy and array.ndim > 1)
            for name, array in part.variables.items()
            if {*_AS_ROWS, *DIMS} & set(array.dims)
        }
        axes = {axis: arrays.pop(axis) for axis in "xy"}
        part = part.drop_vars([*arrays, *axes]).assign(arrays).assign_coords(axes)
        stacked.append(part.assign_coords(grid=numbers.setdefault(key, len(numbers))))
    return stacked


def by_grid(
    data: xr.Dataset, function: Callable[[xr.Dataset], xr.Variable], fill: Any
) -> xr.Variable:
    """What a function gives for the scenes of each grid, and ``fill`` where it refuses them."""
    return reassembled(data, over_grids(data, function), fill)


def over_grids(
    data: xr.Dataset, function: Callable[[xr.Dataset], Any]
) -> list[tuple[np.ndarray, Any]]:
    """The positions of each grid's scenes, and the function of these, unless it refuses them."""
    found, refusal = [], None
    for positions, part in _each_grid(data):
        try:
            found.append((positions, function(part)))
        except InputError as error:  # One grid may lie beside a model, or before its time.
            refusal = refusal or error
    if refusal and not found:
        raise refusal
    return found


def _each_grid(data: xr.Dataset) -> Iterator[tuple[np.ndarray, xr.Dataset]]:
    """The positions of each grid's scenes, and these as the stack of that grid alone."""
    data = data if "time" in data.dims else _as_stack(data)
    numbers = small(data["grid"].variable).values
    for number in np.unique(numbers):
        positions = np.flatnonzero(numbers == number)
        x, y = (
            small(data[axis].variable.isel(time=positions[0], missing_dims="ignore"))
            for axis in "xy"
        )
        known = (x.notnull() & y.notnull()).transpose(*DIMS).values
        rows, columns = (np.flatnonzero(known.any(axis=axis)) for axis in (1, 0))
        cut = {"row": slice(rows[-1] + 1), "column": slice(columns[-1] + 1)}
        x, y = (axis.isel(cut, missing_dims="ignore") for axis in (x, y))
        part = data.drop_vars(["x", "y", "grid"]).isel({"time": positions, **cut})
        xs, ys = (axis.set_dims({**y.sizes, **x.sizes}).transpose(*DIMS).values for axis in (x, y))
        if (xs == xs[:1]).all() and (ys == ys[:, :1]).all():
            part = part.rename_dims(row="y", column="x")
            x, y = xr.Variable("x", xs[0], x.attrs), xr.Variable("y", ys[:, 0], y.attrs)
        yield positions, part.assign_coords(x=x, y=y)


def reassembled(
    data: xr.Dataset, found: list[tuple[np.ndarray, xr.Variable]], fill: Any
) -> xr.Variable:
    """One array for the stack, from one for each of its grids."""
    sizes = {dim: data.sizes[dim] for dim in DIMS}
    lazy = any(is_lazy(array.variable) for array in data.data_vars.values())
    leading: dict[Any, int] = {
        d: n for d, n in found[0][1].sizes.items() if d not in ("time", *_AS_ROWS, *DIMS)
    }
    owner, index = np.full((2, data.sizes.get("time", 1)), -1)
    for number, (positions, _) in enumerate(found):
        owner[positions], index[positions] = number, np.arange(len(positions))
    whole = [_padded(_as_rows(variable), sizes, fill, lazy=lazy) for _, variable in found]
    blank = xr.full_like(whole[0].isel(time=0, missing_dims="ignore"), fill)
    pieces = []
    for number, run in groupby(range(len(owner)), owner.__getitem__):
        at = index[list(run)]
        piece = blank if number < 0 else whole[number]
        piece = piece.isel(time=slice(at[0], at[-1] + 1), missing_dims="ignore")
        pieces.append(piece.set_dims({**leading, "time": len(at), **sizes}))
    joined = xr.Variable.concat(pieces, "time")
    return joined if "time" in data.dims else joined.isel(time=0)


def _as_stack(scene: xr.Dataset) -> xr.Dataset:
    labels = [name for name in ("time_start", "time_end", "grid") if name in scene.coords]
    return scene.expand_dims("time").assign_coords({n: ("time", [scene[n].values]) for n in labels})


def _as_rows(variable: xr.Variable) -> xr.Variable:
    dims = [_AS_ROWS.get(str(dim), dim) for dim in variable.dims]
    return xr.Variable(dims, variable.data, variable.attrs)


def _padded(variable: xr.Variable, sizes: dict[str, int], fill: Any, *, lazy: bool) -> xr.Variable:
    own = {dim: size for dim, size in sizes.items() if dim in variable.dims}
    if widths := {d: (0, n - variable.sizes[d]) for d, n in own.items() if n > variable.sizes[d]}:
        variable = variable.pad(widths, constant_values=fill, keep_attrs=True)
    if not lazy or not own:
        return variable
    # Alike for all scenes, or Dask would cut each along the edges of all the others.
    side = int(BLOCK_CELLS**0.5)
    scenes = max(1, BLOCK_CELLS // int(np.prod([min(side, size) for size in own.values()])))
    return variable.chunk(
        dict.fromkeys(own, side) | ({"time": scenes} if "time" in variable.dims else {})
    )


def placed_in(data: xr.Dataset, crs: Crs | None) -> xr.Dataset:
    """With its places in another CRS and its vectors along that one's axes. Pixels stay whole."""
    own = find_crs(data)
    way = projection(own, crs, data["x"].values, data["y"].values)
    if way is None or own is None or crs is None:
        return data
    places = Places.of(data)
    in_map_metres = data.attrs.get("metres") == "map"
    data = turned(data, partial(_between, way, (own, crs) if in_map_metres else None), places)
    dims = DIMS if places.is_grid else places.dims
    moved = zip("xy", way(*places.mesh()), axis_units(way.to_degrees), strict=True)
    data = data.drop_vars(["x", "y"]).rename_dims(_AS_ROWS if places.is_grid else {})
    return with_crs(data.assign_coords({a: (dims, v, {"units": u}) for a, v, u in moved}), crs)


def from_east_and_north(data: xr.Dataset, crs: Crs) -> xr.Dataset:
    """With components along the axes of the data's own CRS."""
    return turned(data, partial(compass, crs), Places.of(meshes.at_values(data)))


def compass(crs: Crs, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(…, 2, 2): from east and north to the axes of a map."""
    return rotation(-to_degrees(crs).angle(x, y))


def rotation(angle: np.ndarray) -> np.ndarray:
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.stack([cosine, -sine, sine, cosine], axis=-1).reshape(*np.shape(angle), 2, 2)


def _between(
    way: Projection, maps: tuple[Crs, Crs] | None, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    turn = rotation(way.angle(x, y))
    if maps is None:
        return turn
    return np.asarray(stretch(maps[1], *way(x, y)) @ turn @ np.linalg.inv(stretch(maps[0], x, y)))


def turned(data: xr.Dataset, matrix: Callable[..., np.ndarray], places: Places) -> xr.Dataset:
    """Vectors times a matrix that depends on the place. Their errors are taken as independent."""
    entries, arrays = at_places(matrix, places), {}
    for suffix, function in (("", _row), ("_error", _row_of_errors)):
        names = [f"{name}{suffix}" for name in ("vx", "vy")]
        if set(names) <= set(data):
            parts, dims = [data[name].variable for name in names], data["vx"].dims
            for name, row in zip(names, (entries[:2], entries[2:]), strict=True):
                new = apply(function, *parts, row[0], row[1], dims=dims, dtype=float)
                arrays[name] = (dims, new.data, data[name].attrs)
        elif (name := f"v{suffix}") in data:
            scaled = apply(
                scaled_speed, data[name].variable, *entries, dims=data["v"].dims, dtype=float
            )
            arrays[name] = (scaled.dims, scaled.data, data[name].attrs)
    return with_crs(data.assign(arrays), find_crs(data))


def _row(x: np.ndarray, y: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(first * x + second * y)


def _row_of_errors(
    x: np.ndarray, y: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    return np.asarray(np.hypot(first * x, second * y))


def scaled_speed(speed: np.ndarray, *entries: np.ndarray) -> np.ndarray:
    """A speed has no direction, so it takes the geometric mean of the matrix's two scales."""
    return np.asarray(speed * np.sqrt(abs(entries[0] * entries[3] - entries[1] * entries[2])))
