"""``open_velocity``: any velocity product as one plain, lazy Dataset."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import METRES_PER_YEAR
from xrsst.products import _blocks
from xrsst.products._conventions import Convention, recognise
from xrsst.products._crs import with_crs
from xrsst.products._options import (
    VALUE_ROLES,
    ReadOptions,
    Source,
    Variables,
    listing,
    parse_variables,
)
from xrsst.products.files.paths import Paths, open_sources
from xrsst.products.reading import values
from xrsst.products.reading.layout import Layout, find_layout, flatten_stations, without_unplaced
from xrsst.products.reading.scenes import numbered, scene_coordinates
from xrsst.products.reading.stack import join

_INSPECTED_FILES = 4
_LAYOUTS = (("time", "y", "x"), ("y", "x"), ("obs",))


def open_velocity(
    paths: Paths,
    *,
    variables: Variables = None,
    units: str | None = None,
    chunks: str | int | Mapping[str, Any] | None = "auto",
    crs: Any = None,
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
        names) or CSV tables of points.
    variables : dict, optional
        The file's name for any of ``vx``, ``vy``, ``vx_error``, ``vy_error``, ``v`` (speed),
        ``v_error``, ``x``, ``y``, ``time``, ``time_start``, ``time_end`` and ``sensor``. For
        GeoTIFFs, the part of the file name that marks the band.
    units : str, optional
        The units of the stored values, such as ``"m/day"``. Replaces what the file says.
    chunks : "auto", int, dict or None
        Dask chunks, over ``time``, ``y``, ``x`` or ``obs``. ``"auto"`` makes blocks from whole
        stored chunks, and leaves data that are already open as they are. None loads the data.
    crs : str, int or pyproj.CRS, optional
        The CRS along whose axes the components lie. Replaces what the file says. Points given by
        longitude and latitude are projected into it.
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
        and the CRS is in ``spatial_ref``. The attributes say what was recognised.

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
        parse_variables(variables), units, crs, chunks, date_order, decimal, encoding
    )
    return read(paths, reading)


def read(paths: Paths, reading: ReadOptions) -> xr.Dataset:
    sources = open_sources(paths, reading)
    inspected = set(np.linspace(0, len(sources) - 1, _INSPECTED_FILES).astype(int))
    parts = [_read_one(source, reading, i in inspected) for i, source in enumerate(sources)]
    data = parts[0] if len(parts) == 1 else join(parts, [source.name for source in sources])
    data = without_unplaced(data)
    if "scene" in data.coords and data["scene"].ndim:
        arrival = np.argsort(data["layer"].values, kind="stable")
        names = numbered(data["scene"].values[arrival])[np.argsort(arrival)]
        data = data.assign_coords(scene=xr.Variable("time", names, fastpath=True))
    if "time" in data.coords and data["time"].ndim:
        order = np.lexsort((data["layer"].values, data["time"].values))
        data = _blocks.take(data, data["time"].dims[0], order)
    if reading.chunks is None:
        return data.compute()
    return data if reading.chunks == "auto" else _rechunk(data, reading.chunks)


def as_product(data: Paths, reading: ReadOptions) -> xr.Dataset:
    """What ``open_velocity`` has made, as it is; anything else, opened."""
    if isinstance(data, xr.Dataset) and _was_opened(data) and {"x", "y"} <= set(data.coords):
        names = {"vx", "vy"} if "vx" in data else {"v"}
        layouts = {data[name].dims if name in data else None for name in names}
        units = {data[name].attrs.get("units") for name in VALUE_ROLES if name in data}
        if units == {METRES_PER_YEAR} and any(layouts == {dims} for dims in _LAYOUTS):
            return data
    return read(data, reading)


def _was_opened(data: xr.Dataset) -> bool:
    return {"product", "source_variables"} <= set(data.attrs)


def _read_one(source: Source, reading: ReadOptions, inspect: bool) -> xr.Dataset:
    source = _decoded(source)
    row, roles = recognise(source, reading)
    if reading.is_model:
        roles = {role: name for role, name in roles.items() if not role.endswith("_error")}
    velocities = [role for role in roles if not role.endswith("_error")]
    _check_shapes(source, roles, velocities[0])
    source = flatten_stations(source, roles[velocities[0]], reading)
    layout = find_layout(source, roles[velocities[0]], reading, east_north=row.east_north)
    factors, units = values.find_factors(source, roles, row, reading)
    if inspect and units == METRES_PER_YEAR:
        values.inspect(source, roles, factors, reading)
    errors = [name for role, name in roles.items() if role not in velocities]
    coords = scene_coordinates(source, layout, row, errors, reading)
    chunks = _chunks(source.data.variables[roles[velocities[0]]], layout, coords.get("time"))

    arrays: dict[str, xr.Variable] = {}
    for role in velocities:
        stored, label = source.data.variables[roles[role]], f"{role}_error"
        value, error = _arrange(stored, layout, chunks), None
        if label in roles:
            error = _arrange(source.data.variables[roles[label]], layout, chunks)
        elif not reading.is_model:
            error = _error_attribute(stored, row)
        if units == METRES_PER_YEAR:
            both = factors[role], factors.get(label, factors[role])
            value, error = values.clean(value, error, stored, both)
        elif error is not None:
            error = error * factors.get(label, 1.0)
        arrays |= {role: value} if error is None else {role: value, label: error}
    for role, array in arrays.items():
        array.attrs, array.encoding = {"units": units} if units else {}, {}
        if role in velocities and (methods := source.data[roles[role]].attrs.get("cell_methods")):
            array.attrs["cell_methods"] = str(methods)

    attrs = {
        "product": source.data.attrs["product"] if _was_opened(source.data) else row.product,
        "source": source.name,
        "source_variables": ",".join(f"{role}={name}" for role, name in roles.items()),
        "source_units": reading.units
        or str(source.data[roles[velocities[0]]].attrs.get("units", row.units or "")),
    }
    ordered = dict(sorted(arrays.items(), key=lambda item: item[0].endswith("_error")))
    return with_crs(xr.Dataset(ordered, layout.coords | coords, attrs), layout.crs)


def _decoded(source: Source) -> Source:
    """Apply the fill values and scaling of a Dataset that was opened without them."""
    packing = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
    if not any(packing & set(array.attrs) for array in source.data.data_vars.values()):
        return source
    data = source.data.copy()
    for variable in data.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in variable.attrs}
    data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    return Source(data, source.name, source.scene)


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
