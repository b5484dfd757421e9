"""Which of a file's dimensions are x, y and time, and where its observations lie."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import length_factor
from xrsst.products import _crs, meshes
from xrsst.products._blocks import small, take
from xrsst.products._conventions import LATITUDES, LONGITUDES, NAMES
from xrsst.products._options import MODEL, ReadOptions, Source, find, listing, named, stated
from xrsst.products._remarks import note
from xrsst.products.reading.latitudes import (
    believed_crs,
    geographic_names,
    landmarks,
    landmarks_of_grid,
)

# Set on the CRS of points whose components lie along the axes of some unnamed projection.
UNKNOWN_AXES = "component_axes_unknown"
# On data without a CRS, this attribute lists some places with their latitudes, to test one by.
LANDMARKS = "landmarks"
# On data without a CRS, this attribute says that the components have yet to be rotated.
EAST_NORTH = "points_east_and_north"

_STANDARD_NAMES = {
    "x": ("projection_x_coordinate", "grid_longitude", "longitude"),
    "y": ("projection_y_coordinate", "grid_latitude", "latitude"),
    "time": ("time",),
}


@dataclass(frozen=True)
class Layout:
    dims: dict[Hashable, str]  # the file's names for time, y and x, or for obs, in that order
    coords: dict[str, xr.Variable]
    crs: _crs.Crs | None
    #: A few places with the file's own latitudes, as JSON.
    landmarks: str | None

    @property
    def sequence(self) -> Hashable | None:
        """The file's dimension along which dates vary."""
        return next((dim for dim, role in self.dims.items() if role in ("time", "obs")), None)


def find_layout(
    source: Source, name: str, reading: ReadOptions, *, east_north: bool = False
) -> Layout:
    """The layout of the variable ``name``. Other dimensions must have length 1."""
    data, variable = source.data, source.data.variables[name]
    if variable.size == 0:
        raise InputError(f"{source.name} is empty: {name} has sizes {dict(variable.sizes)}.")
    on_mesh = meshes.location(data, name)
    placed = ("node",) if on_mesh else variable.dims
    x_name, y_name = (find_axis(source, axis, placed, reading) for axis in "xy")
    if x_name is None or y_name is None:
        _refuse_curvilinear(source, name, reading)
        raise InputError(
            f"{source.name} has no one-dimensional x and y coordinates for {name}, whose "
            f"dimensions are {listing(variable.dims)}. Add them, or name them with "
            f"{reading.option('variables', 'x=NAME,y=NAME')}."
        )
    x, y = small(data.variables[x_name]), small(data.variables[y_name])
    dims: dict[Hashable, str] = {}
    if on_mesh:
        time = _time_dimension(source, [d for d in variable.dims if d != on_mesh], reading)
        dims = ({} if time is None else {time: "time"}) | {on_mesh: on_mesh}
    elif x.ndim and y.ndim and x.dims != y.dims:
        time = _time_dimension(
            source, [d for d in variable.dims if d not in x.dims + y.dims], reading
        )
        dims = ({} if time is None else {time: "time"}) | {y.dims[0]: "y", x.dims[0]: "x"}
    elif variable.ndim:
        along = (x.dims or y.dims or variable.dims)[0]
        dims = {along: "obs"}
        x, y = (axis.set_dims({along: variable.sizes[along]}) for axis in (x, y))
    dims = {reading.members: MODEL} | dims if reading.members in variable.dims else dims
    extra = [dim for dim, size in variable.sizes.items() if dim not in dims and size > 1]
    if extra or not dims:
        raise InputError(
            f"{name} in {source.name} has the dimensions {listing(variable.dims)}; expected "
            f"time, y and x, or one of points. Select one value of {listing(extra)} first."
            + " If it counts runs, rename it to member."
            * reading.is_model
        )

    in_degrees = bool(find([x_name], *LONGITUDES) and find([y_name], *LATITUDES)) or all(
        str(axis.attrs.get("units", "")).startswith("deg") for axis in (x, y)
    )
    crs = _find_crs(source, name, x_name, reading)
    xs, ys = (_in_metres(axis, crs, source) for axis in (x, y))
    if in_degrees:
        xs, ys, crs = _from_degrees(
            xs, ys, crs, source, "x" not in dims.values(), east_north or bool(on_mesh)
        )
    if _crs.is_geographic(crs):
        xs = np.unwrap(xs, period=360) if "x" in dims.values() else _crs.in_one_piece(xs)
    marks = data.attrs.get(LANDMARKS)
    if not marks and not _crs.is_geographic(crs):
        marks = landmarks(data, xr.Variable(x.dims, xs), xr.Variable(y.dims, ys))
        # CISM keeps its latitudes on the grid of its thickness.
        marks = marks or landmarks_of_grid(data, ("x1", "y1"), crs)
    crs = believed_crs(crs, marks, source.name, reading)
    units = _crs.axis_units(_crs.is_geographic(crs))
    are_lengths = all(length_factor(axis.attrs.get("units")) for axis in (x, y))
    known = (crs is not None or are_lengths) and not _crs.in_kilometres(crs)
    coords = {}
    for axis, values, unit, original in zip("xy", (xs, ys), units, (x, y), strict=True):
        steps = np.diff(values)
        if axis in dims.values() and not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(f"{axis} in {source.name} is not in order, or repeats. Sort it first.")
        attrs = {"units": unit} if known else {}
        if "domain" in original.attrs and np.array_equal(values, original.values):
            attrs["domain"] = original.attrs["domain"]
        coords[axis] = xr.Variable(
            axis if axis in dims.values() else "node" if on_mesh else "obs", values, attrs
        )
    return Layout(dims, coords, crs, marks)


def _refuse_curvilinear(source: Source, name: str, reading: ReadOptions) -> None:
    """Give the true reason where a field has places, but no axes that could be named."""
    dims = set(source.data[name].dims)
    within = {k: v for k, v in source.data.variables.items() if set(v.dims) <= dims}
    planes = {k: v for k, v in within.items() if v.ndim == 2}
    named_axes = (find(planes, reading.variables.get(axis, axis)) for axis in "xy")
    is_placed = all(geographic_names(planes)) or all(named_axes)
    if is_placed and sum(v.ndim == 1 and v.dtype.kind == "f" for v in within.values()) < 2:
        raise InputError(
            f"{name} in {source.name} is placed only by two-dimensional coordinates. Such a "
            "curvilinear grid is not supported: add its map's one-dimensional x and y, or "
            "interpolate it to a regular grid."
        )


def flatten_stations(source: Source, name: str, reading: ReadOptions) -> Source:
    """Time series at fixed places, as one list of points."""
    data, dims = source.data, source.data[name].dims
    x, y = (find_axis(source, axis, dims, reading) for axis in "xy")
    if (
        meshes.is_mesh(data)
        or x is None
        or y is None
        or len(places := {*data[x].dims, *data[y].dims}) != 1
    ):
        return source
    time = _time_dimension(source, [dim for dim in dims if dim not in places], reading)
    if time is None:
        return source
    flat = data.stack(point=(time, *places), create_index=False)
    return replace(source, data=flat)


def without_unplaced(data: xr.Dataset) -> xr.Dataset:
    """Leave out the points that have no place."""
    axes = [
        data[axis].values for axis in "xy" if axis in data.coords and data[axis].dims == ("obs",)
    ]
    if not axes:
        return data
    placed = np.isfinite(axes).all(axis=0)
    if not placed.all():
        note(
            "unplaced",
            f"{(~placed).sum():,} of {placed.size:,} rows have no place, and are left out.",
        )
    return take(data, "obs", np.flatnonzero(placed))


def find_axis(
    source: Source, role: str, dims: tuple[Hashable, ...], reading: ReadOptions
) -> str | None:
    """The coordinate for x, y or time, among those that lie along one of ``dims`` or none."""
    variables = source.data.variables
    usable = [k for k, v in variables.items() if v.ndim <= 1 and set(v.dims) <= set(dims)]
    if role in reading.variables:
        name = named(source, reading.variables[role])
        return name if name in usable else None
    # A scalar, such as the latitude of a scene's centre, comes last.
    for names in ([name for name in usable if variables[name].ndim], usable):
        described = (
            str(name)
            for name in names
            if variables[name].attrs.get("standard_name") in _STANDARD_NAMES[role]
            or variables[name].attrs.get("axis") == role[0].upper()
            or (role == "time" and name in dims and (name == "year" or _is_dated(variables[name])))
        )
        if found := find(names, *NAMES[role]) or next(described, None):
            return found
    return None


def _time_dimension(source: Source, dims: list[Hashable], reading: ReadOptions) -> Hashable | None:
    variables = source.data.variables
    start = reading.variables.get("time_start")
    for name in (
        find_axis(source, "time", tuple(dims), reading),
        named(source, start) if start else find(variables, *NAMES["time_start"]),
    ):
        if name and variables[name].ndim == 1 and variables[name].dims[0] in dims:
            return variables[name].dims[0]
    return next((dim for dim in dims if find([dim], *NAMES["time"])), None)


def _is_dated(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or " since " in str(stated(variable).get("units"))


def _find_crs(source: Source, name: str, axis: str, reading: ReadOptions) -> _crs.Crs | None:
    if reading.crs is not None:
        return _crs.from_user(reading.crs)
    if column := find(source.data.variables, *NAMES["epsg"]):
        codes = small(source.data.variables[column]).values.astype(float)
        codes = np.unique(codes[np.isfinite(codes)]).astype(int)
        if len(codes) > 1:
            raise InputError(
                f"{source.name} mixes the projections {listing(codes)}, so its components lie "
                "along different axes. Keep the rows of one."
            )
        if len(codes):
            return _crs.from_user(int(codes[0]))
    return _crs.find_crs(source.data, name, axis)


def _in_metres(axis: xr.Variable, crs: _crs.Crs | None, source: Source) -> np.ndarray:
    if axis.dtype.kind not in "iuf" or not np.isfinite(axis.values).any():
        raise InputError(f"The x and y of {source.name} are not numbers. Check the file.")
    factor = _crs.to_map_units(axis.attrs.get("units"), crs)
    if str(axis.attrs.get("units")).startswith("rad"):  # A geostationary satellite's angles.
        factor = float((crs or {}).get("perspective_point_height", 1))
    return np.asarray(axis.values.astype(float) * factor)


def _from_degrees(
    x: np.ndarray,
    y: np.ndarray,
    crs: _crs.Crs | None,
    source: Source,
    points: bool,
    east_north: bool,
) -> tuple[np.ndarray, np.ndarray, _crs.Crs]:
    if np.nanmax(abs(y)) > 90 or np.nanmax(abs(x)) > 360:
        raise InputError(
            f"The longitudes and latitudes of {source.name} are out of range. Check that they "
            "are in degrees, and not swapped."
        )
    if crs is None:
        doubt = {UNKNOWN_AXES: 1} if points and not east_north else {}
        return x, y, _crs.LONGITUDE_LATITUDE | doubt
    if _crs.is_geographic(crs):
        return x, y, crs
    if not points:
        raise InputError(
            f"{source.name} is on a grid of longitude and latitude, but its CRS is projected. "
            "Pass crs='EPSG:4326' (--crs, --model-crs) if its components point east and north."
        )
    return *_crs.Projection("EPSG:4326", _crs.as_text(crs))(x, y), crs
