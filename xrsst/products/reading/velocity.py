"""``open_velocity``: any velocity product as one plain, lazy Dataset."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import METRES_PER_YEAR
from xrsst.products import _blocks, _remarks, meshes
from xrsst.products._conventions import UNKNOWN, Convention, record_of
from xrsst.products._crs import can_project, find_crs, is_geographic, projection, with_crs
from xrsst.products._dates import as_dates
from xrsst.products._options import (
    VALUE_ROLES,
    ReadOptions,
    Source,
    Variables,
    listing,
    parse_variables,
)
from xrsst.products._scale import misplacement
from xrsst.products._times import steady
from xrsst.products.files.paths import Paths, open_sources
from xrsst.products.reading import values
from xrsst.products.reading.decoding import decoded, gaps_of, unpacked
from xrsst.products.reading.grids import DIMS, from_east_and_north, has_several_grids
from xrsst.products.reading.layout import (
    EAST_NORTH,
    LANDMARKS,
    Layout,
    find_layout,
    flatten_stations,
    landmarks,
    without_unplaced,
)
from xrsst.products.reading.scenes import numbered, scene_coordinates
from xrsst.products.reading.stack import join
from xrsst.products.reading.variables import recognise, with_bands_apart

_INSPECTED_FILES = 4
_LAYOUTS = (("time", "y", "x"), ("y", "x"), ("obs",), ("time", *DIMS), DIMS)
_ON_MESHES = tuple((*time, dim) for time in ((), ("time",)) for dim in meshes.LOCATIONS)


def open_velocity(
    paths: Paths,
    *,
    variables: Variables = None,
    units: str | None = None,
    chunks: str | int | Mapping[str, Any] | None = "auto",
    crs: Any = None,
    metres: str | None = None,
    year_days: float | str | None = None,
    dates: str | None = None,
    time: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Open a velocity product or a model's output lazily, in m/yr.

    Only coordinates, per-scene metadata and a small sample of the values are read. The sample
    serves to refuse impossible units, and to warn of an empty file or of gaps stored as zeros.

    Parameters
    ----------
    paths : path, glob, folder, URL, Dataset, or a list of these
        NetCDF files, Zarr stores, GeoTIFFs (one per band, with the band and the dates in their
        names), tables of points in CSV files or workbooks, or models on meshes (UGRID, MPAS, VTU,
        ISSM and Firedrake).
    variables : dict, optional
        The file's name for any of ``vx``, ``vy``, ``vx_error``, ``vy_error``, ``v`` (speed),
        ``v_error``, ``x``, ``y``, ``time``, ``time_start``, ``time_end`` and ``sensor``. For
        GeoTIFFs, the part of the file name that marks the band. ``east`` and ``north`` name
        components that point that way, which are then rotated to the axes of the CRS.
    units : str, optional
        The units of the stored values, such as ``"m/day"``. Replaces what the file says.
    chunks : "auto", int, dict or None
        Dask chunks, over ``time``, ``y``, ``x`` or ``obs``. ``"auto"`` makes blocks from whole
        stored chunks, and leaves data that are already open as they are. None loads the data.
    crs : str, int or pyproj.CRS, optional
        The CRS along whose axes the components lie. Replaces what the file says. Points given by
        longitude and latitude are projected into it.
    metres : {"map", "ground", "same"}, optional
        Whether distances were measured on the map or on the ground. No value is changed here:
        `residuals` converts a model to the observations' metres, unless the model's are "same".
    year_days : float or "same", optional
        The length of the year in the file's m/yr, such as 365. It is used as ``metres`` is.
    dates : {"instants", "pairs", "means", "years", "months"}, optional
        What the dates stand for, in place of what the file or its product suggests: snapshots,
        image pairs, means over their spans, or means over the calendar year or month of each.
    time : str, optional
        Gives one field with no date: the mean of a period ("2016", "2016-07", "2015/2018" or
        "mean" for all), or an instant ("2016-07-01", "first" or "last").
    date_order : {"dmy", "mdy", "ymd"}, optional
        For tables in which dates such as 01/02/2019 could be read in two ways.
    decimal : {".", ","}, optional
        For tables in which numbers such as 1,234 could be read in two ways.
    encoding : str, optional
        A table's text encoding, if it is neither Unicode nor Western European.

    Returns
    -------
    xarray.Dataset
        ``vx`` and ``vy``, or ``v`` if there is only a speed, on (time, y, x), (y, x) or (obs),
        with NaN for gaps. ``vx_error`` and so on are there if the product has them, per scene or
        per pixel as it gives them; a value whose error is not positive is a gap. Time is sorted,
        and repeats are kept. Where known, scenes have the coordinates ``time_start``,
        ``time_end``, ``sensor``, ``layer`` (the order of arrival) and ``scene`` (a unique name),
        and the CRS is in ``spatial_ref``. The attributes say what was recognised. Scenes on
        several grids are on (time, row, column), with ``x`` and ``y`` that vary with time. A
        mesh is on ``node`` or ``face``, after any time.

    Raises
    ------
    ValueError
        If a file cannot be read, or could be read in more than one way. The message names the
        argument that settles it.

    Examples
    --------
    >>> data = xr.Dataset(
    ...     {name: ("obs", [1.0, 2.0], {"units": "m/day"}) for name in ("VX", "VY")},
    ...     {"x": ("obs", [0.0, 100.0]), "y": ("obs", [0.0, 0.0])},
    ... )
    >>> open_velocity(data).vx.values.tolist()
    [365.25, 730.5]
    """
    reading = ReadOptions(
        parse_variables(variables),
        units,
        crs,
        chunks,
        date_order,
        decimal,
        encoding,
        metres=metres,
        year_days=year_days,
        dates=dates,
        time=time,
    )
    return read(paths, reading)


def read(paths: Paths, reading: ReadOptions) -> xr.Dataset:
    sources = open_sources(paths, reading)
    return joined(read_each(sources, reading), sources, reading)


def read_each(sources: list[Source], reading: ReadOptions) -> list[xr.Dataset]:
    """Each with its remarks in its attributes, for `joined` to tell once for all."""
    inspected, parts = set(np.linspace(0, len(sources) - 1, _INSPECTED_FILES).astype(int)), []
    for i, source in enumerate(sources):
        with _remarks.gathered() as found:
            if has_several_grids(source.data):
                part = _reopened(source.data, reading)
            else:
                part = _read_one(source, reading, i in inspected)
        # What was said on an earlier opening is not warned of again.
        found += _remarks.from_attribute(source.data.attrs) * _remarks.is_gathering()
        part.attrs = part.attrs | _remarks.as_attribute(found)
        parts.append(part)
    return parts


def joined(parts: list[xr.Dataset], sources: list[Source], reading: ReadOptions) -> xr.Dataset:
    """The parts from `read_each` as one Dataset, in order of time."""
    found = [remark for part in parts for remark in _remarks.from_attribute(part.attrs)]
    remarks = _remarks.one_for_each_topic(found)
    _remarks.tell(*remarks)
    if not any(map(has_several_grids, parts)):
        data = _in_order(join(parts, [source.name for source in sources], reading.frame))
    elif len(parts) == 1:
        data = parts[0]
    else:
        raise InputError(
            "Scenes on several grids cannot be joined again. Open all their files at once."
        )
    # Zeros are looked for anew, as the user may set them to NaN.
    lasting = _remarks.as_attribute([r for r in remarks if r.topic != values.ZEROS])
    data.attrs = {key: value for key, value in data.attrs.items() if key != "remarks"} | lasting
    data = data if reading.time is None else steady(data, reading)
    if reading.chunks is None:
        return data.compute()
    return data if reading.chunks == "auto" else _rechunk(data, reading.chunks)


def _in_order(data: xr.Dataset) -> xr.Dataset:
    data = without_unplaced(data)
    if "scene" in data.coords and data["scene"].ndim:
        arrival = np.argsort(data["layer"].values, kind="stable")
        names = numbered(data["scene"].values[arrival])[np.argsort(arrival)]
        data = data.assign_coords(scene=xr.Variable("time", names, fastpath=True))
    if "time" in data.coords and data["time"].ndim:
        order = np.lexsort((data["layer"].values, data["time"].values))
        data = _blocks.take(data, data["time"].dims[0], order)
    return data


def _reopened(data: xr.Dataset, reading: ReadOptions) -> xr.Dataset:
    """A stack on several grids is only ever made here, so it needs no reading."""
    x, y = (_blocks.small(data[axis].variable[(0,) * data[axis].ndim]).values for axis in "xy")
    moved = projection(find_crs(data), reading.frame, x, y)
    if moved or reading.names() or reading.units or reading.crs or reading.dates:
        raise InputError(
            "These scenes on several grids were opened before. Give their own files, so that "
            "they can be read with these options, and in the CRS of any result that is resumed."
        )
    times = {
        name: data[name].variable for name in ("time", "time_start", "time_end") if name in data
    }
    data = data.assign_coords(
        {n: xr.Variable(v.dims, as_dates(v), _kinds(v)) for n, v in times.items()}
    )
    data = data.assign_attrs(
        values.measures(Source(data, ""), next(map(str, data)), UNKNOWN, reading)
    )
    return data.chunk() if any(_blocks.is_on_disk(a.variable) for a in data.values()) else data


def _kinds(variable: xr.Variable) -> dict[Hashable, Any]:
    return {k: v for k, v in variable.attrs.items() if k not in ("units", "calendar")}


def as_product(data: Paths, reading: ReadOptions) -> xr.Dataset:
    """What ``open_velocity`` has made, as it is; anything else, opened."""
    if isinstance(data, xr.Dataset) and _was_opened(data) and {"x", "y"} <= set(data.coords):
        names = {"vx", "vy"} if "vx" in data else {"v"}
        layouts = {data[name].dims if name in data else None for name in names}
        units = {data[name].attrs.get("units") for name in VALUE_ROLES if name in data}
        if units == {METRES_PER_YEAR} and any(layouts == {dims} for dims in _LAYOUTS + _ON_MESHES):
            return data
    return read(data, reading)


def _was_opened(data: xr.Dataset) -> bool:
    return {"product", "source_variables"} <= set(data.attrs)


def _read_one(source: Source, reading: ReadOptions, inspect: bool) -> xr.Dataset:
    source, reading = meshes.prepare(source, reading)
    source = unpacked(with_bands_apart(source, reading))
    row, roles = recognise(source, reading)
    if _was_opened(source.data) and "year_days" not in source.data.attrs:
        # An earlier release did not record the measures.
        known = record_of(source.data.attrs["product"])
        row = replace(row, metres=known.metres, year_days=known.year_days)
    if reading.is_model:
        roles = {role: name for role, name in roles.items() if not role.endswith("_error")}
    velocities = [role for role in roles if not role.endswith("_error")]
    _check_shapes(source, roles, velocities[0])
    source = flatten_stations(source, roles[velocities[0]], reading)
    layout = find_layout(source, roles[velocities[0]], reading, east_north=bool(row.east_north))
    factors, units = values.find_factors(source, roles, row, reading)
    if inspect and units == METRES_PER_YEAR:
        values.inspect(source, roles, factors, reading)
    coords = scene_coordinates(source, layout, row, roles, reading)
    chunks = _chunks(source.data.variables[roles[velocities[0]]], layout, coords.get("time"))

    arrays: dict[str, xr.Variable] = {}
    for role in velocities:
        stored, label = source.data.variables[roles[role]], f"{role}_error"
        stated = source.data.variables[roles[label]] if label in roles else None
        stated = (
            _error_attribute(stored, row) if stated is None and not reading.is_model else stated
        )
        error = None if stated is None else _arrange(stated, layout, chunks)
        gaps = gaps_of(stored, is_velocity=units == METRES_PER_YEAR)
        arrays[role] = decoded(_arrange(stored, layout, chunks), gaps, factors[role], error)
        if stated is not None and error is not None:
            gaps = gaps_of(stated, is_velocity=units == METRES_PER_YEAR)
            arrays[label] = decoded(error, gaps, factors.get(label, factors[role]), error)
    for role, array in arrays.items():
        array.attrs, array.encoding = {"units": units} if units else {}, {}
        if role in velocities and (methods := source.data[roles[role]].attrs.get("cell_methods")):
            array.attrs["cell_methods"] = str(methods)

    attrs = {
        "product": source.data.attrs["product"]
        if _was_opened(source.data) or meshes.is_mesh(source.data)
        else row.product,
        "source": source.name,
        "source_variables": ",".join(f"{role}={name}" for role, name in roles.items()),
        "source_units": reading.units
        or str(source.data[roles[velocities[0]]].attrs.get("units", row.units or "")),
    } | values.measures(source, roles[velocities[0]], row, reading)
    ordered = dict(sorted(arrays.items(), key=lambda item: item[0].endswith("_error")))
    data = with_crs(
        xr.Dataset(ordered, layout.coords | coords | meshes.topology(source.data), attrs),
        layout.crs,
    )
    return _on_its_map(data, source, layout, row, reading, inspect)


def _on_its_map(
    data: xr.Dataset,
    source: Source,
    layout: Layout,
    row: Convention,
    reading: ReadOptions,
    inspect: bool,
) -> xr.Dataset:
    """With east and north rotated and the CRS tested; or without a CRS, ready for that later."""
    attrs = source.data.attrs
    places = attrs.get(LANDMARKS) or (landmarks(source, layout) if inspect else None)
    east_north = "vx" in data and (row.east_north == "always" or EAST_NORTH in attrs)
    if layout.crs is None:
        return data.assign_attrs(
            ({LANDMARKS: places} if places else {}) | ({EAST_NORTH: 1} if east_north else {})
        )
    if places and can_project() and (distance := misplacement(places, layout.crs)):
        _remarks.doubt(
            f"latitudes {reading.is_model}",
            f"The CRS of {source.name} puts it {distance:,.0f} km from its own latitudes and "
            f"longitudes. If those are right, give the true CRS, as in "
            f"{reading.option('crs', 'EPSG:3413')}.",
        )
    is_plain = is_geographic(layout.crs) and "rotated" not in str(layout.crs)
    return from_east_and_north(data, layout.crs) if east_north and not is_plain else data


def _check_shapes(source: Source, roles: dict[str, str], first: str) -> None:
    dims = set(source.data[roles[first]].dims)
    for role, name in roles.items():
        variable = source.data[name]
        if variable.dtype.kind not in "iuf":
            raise InputError(f"{name} in {source.name} does not hold numbers. Name another.")
        if not (set(variable.dims) <= dims if "error" in role else set(variable.dims) == dims):
            raise InputError(
                f"{name} in {source.name} has the dimensions {listing(variable.dims)}, unlike "
                f"{roles[first]}. Put them on one grid first."
            )


def _chunks(
    variable: xr.Variable, layout: Layout, time: xr.Variable | None
) -> dict[Hashable, int] | None:
    """Blocks for a variable that is still on disk, under the file's own dimension names."""
    if not _blocks.is_on_disk(variable):
        return None
    stored = _blocks.stored_chunks(variable)
    unsorted = (
        time is not None and time.dims == ("time",) and not time.to_index().is_monotonic_increasing
    )
    chosen = _blocks.choose_chunks(
        {role: stored[dim] for dim, role in layout.dims.items()},
        {role: variable.sizes[dim] for dim, role in layout.dims.items()},
        to_sort=unsorted,
    )
    return {dim: chosen[role] for dim, role in layout.dims.items()}


def _arrange(
    variable: xr.Variable, layout: Layout, chunks: dict[Hashable, int] | None
) -> xr.Variable:
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in layout.dims})
    dims = [dim for dim in layout.dims if dim in variable.dims]
    if [layout.dims[dim] for dim in dims] in ([], ["time"]):
        variable = _blocks.small(variable)
    elif chunks and not _blocks.is_lazy(variable):
        variable = variable.chunk({dim: chunks[dim] for dim in dims})
    return xr.Variable([layout.dims[dim] for dim in dims], variable.transpose(*dims).data)


def _error_attribute(variable: xr.Variable, row: Convention) -> xr.Variable | None:
    if row.error_attribute not in variable.attrs:
        return None
    return xr.Variable((), float(np.ravel(variable.attrs[row.error_attribute])[0]))


def _rechunk(data: xr.Dataset, chunks: Any) -> xr.Dataset:
    if isinstance(chunks, Mapping):
        chunks = {"time" if dim == "mid_date" else dim: size for dim, size in chunks.items()}
        if unknown := set(chunks) - {"time", "y", "x", "obs"}:
            raise InputError(f"chunks= is over time, y, x or obs, not {listing(unknown)}.")
    for name, array in data.data_vars.items():
        if array.dims not in ((), ("time",)):
            own = (
                {d: chunks[d] for d in array.dims if d in chunks}
                if isinstance(chunks, dict)
                else chunks
            )
            data = data.assign({name: array.variable.chunk(own)})
    return data
