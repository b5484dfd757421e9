"""``open_velocity``: any velocity product as one plain, lazy Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import METRES_PER_YEAR
from xrsst.products import _blocks, _remarks, meshes
from xrsst.products._options import (
    MODEL,
    VALUE_ROLES,
    ReadOptions,
    Source,
    Variables,
    listing,
    parse_variables,
)
from xrsst.products._times import steady
from xrsst.products.files.paths import Paths, open_sources
from xrsst.products.reading.grids import DIMS, has_several_grids
from xrsst.products.reading.layout import without_unplaced
from xrsst.products.reading.part import read_one, reopened, was_opened, with_measures
from xrsst.products.reading.scenes import numbered
from xrsst.products.reading.spans import PERIOD, UNSORTED, time_order
from xrsst.products.reading.stack import join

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
    paths : str, path, xarray.Dataset, xarray.DataArray or list
        The files to open, given by paths, patterns, folders or URLs, or data that are already open.
        They may be NetCDF files, Zarr stores, GeoTIFFs, tables of points in CSV files or workbooks,
        or models on meshes (UGRID, MPAS, VTU, ISSM and Firedrake). A GeoTIFF of one band has that
        band and its dates in its name.
    variables : dict or str, optional
        The file's names for the variables that are not recognised, as in ``{"vx": "U", "vy": "V"}``
        or ``"vx=U,vy=V"``. The keys are ``vx``, ``vy``, ``v`` (the speed), ``vx_error``,
        ``vy_error``, ``v_error``, ``x``, ``y``, ``time``, ``time_start``, ``time_end`` and
        ``sensor``. Use ``east`` and ``north`` for components that point that way, which are then
        rotated to the axes of the CRS. For GeoTIFFs, give the part of the file's name that marks
        the band.
    units : str, optional
        The units of the stored values, such as ``"m/day"``. They replace what the file says.
    chunks : "auto", int, dict or None, default "auto"
        The Dask chunks, over ``time``, ``y``, ``x`` or ``obs``. The default makes them from whole
        stored chunks, and leaves data that are already open as they are. None loads the data.
    crs : str, int or pyproj.CRS, optional
        The coordinate reference system (CRS) along whose axes the components lie. It replaces what
        the file says. Points that are given by longitude and latitude are projected into it.
    metres : {"map", "ground", "same"}, optional
        Whether distances were measured on the map or on the ground. No value is changed here.
        :func:`residuals` later converts a model to the observations' metres, unless the model was
        opened with ``"same"``.
    year_days : float or "same", optional
        The number of days in the year of the file's m/yr, such as 365. :func:`residuals` converts
        a model to the observations' year, unless the model was opened with ``"same"``.
    dates : {"instants", "pairs", "means", "years", "months"}, optional
        What the dates stand for, in place of what the file suggests. In the order above, the scenes
        are snapshots, image pairs, means over their spans, or means over the calendar year or the
        calendar month that holds each date.
    time : str, optional
        Reduces the data to one field with no date. A period gives its mean, as ``"2016"``,
        ``"2016-07"`` and ``"2015/2018"`` do, and ``"mean"`` gives the mean of all times.
        ``"2016-07-01"``, ``"first"`` and ``"last"`` each give the field at one instant.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a table or a file's name, where dates could be read in
        two ways, as 01/02/2019 can.
    decimal : {".", ","}, optional
        The decimal mark of a table whose numbers could be read in two ways, as 1,234 can.
    encoding : str, optional
        The text encoding of a table, if it is neither Unicode nor Western European.

    Returns
    -------
    xarray.Dataset
        The components ``vx`` and ``vy``, or ``v`` if the file has only a speed, with NaN for gaps.
        Any errors are in ``vx_error``, ``vy_error`` or ``v_error``, per scene or per pixel as the
        product gives them. A value whose error is not positive becomes a gap.

        A stack has the dimensions (time, y, x), a map has (y, x), and points have (obs). Scenes on
        several grids have (time, row, column), and their ``x`` and ``y`` vary with time. A mesh
        has ``node`` or ``face``, after any time.

        Time is sorted, and repeated times are kept. Where they are known, scenes have the
        coordinates ``time_start``, ``time_end``, ``sensor``, ``layer`` (the order of arrival) and
        ``scene`` (a unique name). The CRS is in ``spatial_ref``, and the attributes say what was
        recognised.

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
    """A Dataset for each source. Remarks stay in its attributes, so `joined` tells each once."""
    inspected, parts = set(np.linspace(0, len(sources) - 1, _INSPECTED_FILES).astype(int)), []
    for i, source in enumerate(sources):
        with _remarks.gathered() as found:
            if has_several_grids(source.data):
                part = reopened(source.data, reading)
            else:
                part = read_one(source, reading, i in inspected)
        found += _remarks.from_attribute(source.data.attrs)
        part.attrs = part.attrs | _remarks.as_attribute(found)
        parts.append(part)
    return parts


def joined(parts: list[xr.Dataset], sources: list[Source], reading: ReadOptions) -> xr.Dataset:
    """The parts from `read_each` as one Dataset, in order of time."""
    found = [remark for part in parts for remark in _remarks.from_attribute(part.attrs)]
    if len(parts) == 1 and reading.is_model:  # It is steady, whatever its date.
        found = [remark for remark in found if not remark.topic.startswith(PERIOD)]
    remarks = _remarks.one_for_each_topic(found)
    _remarks.tell(*remarks)
    if not reading.needs_errors:
        parts = [part.drop_vars(VALUE_ROLES[3:], errors="ignore") for part in parts]
    parts = _without_restarts(parts) if reading.is_model else parts
    if not any(map(has_several_grids, parts)):
        data = _in_order(join(parts, [source.name for source in sources], reading.frame), reading)
    elif len(parts) == 1:
        data = parts[0]
    else:
        raise InputError(
            "Scenes on several grids cannot be joined again. Open all their files at once."
        )
    data.attrs.pop(_remarks.ATTRIBUTE, None)
    data.attrs |= _remarks.for_later(remarks)
    data = data if reading.time is None else steady(data, reading)
    if reading.chunks is None:
        return data.compute()
    return data if reading.chunks == "auto" else _rechunk(data, reading.chunks)


def _without_restarts(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """A file of a restarted run begins with the state on which the one before it ended."""
    series = {
        i: p["time"].values
        for i, p in enumerate(parts)
        if p.sizes.get("time", 1) > 1
        if "time" in p.coords
    }
    ends = {times.max() for times in series.values() if times.min() < times.max()}
    later = {i: np.flatnonzero(t > t.min()) for i, t in series.items() if t.min() in ends}
    return [_blocks.take(p, "time", later[i]) if i in later else p for i, p in enumerate(parts)]


def _in_order(data: xr.Dataset, reading: ReadOptions) -> xr.Dataset:
    data = without_unplaced(data)
    if "scene" in data.coords and data["scene"].ndim:
        arrival = np.argsort(data["layer"].values, kind="stable")
        names = numbered(data["scene"].values[arrival])[np.argsort(arrival)]
        data = data.assign_coords(scene=("time", names))
    if "time" in data.coords and data["time"].ndim:
        if not reading.in_order and "time" in data.dims:
            return data.assign_attrs({UNSORTED: 1})
        data = _blocks.take(data, data["time"].dims[0], time_order(data))
    return data


def as_product(data: Paths, reading: ReadOptions) -> xr.Dataset:
    """What ``open_velocity`` has made, as it is; anything else, opened."""
    if isinstance(data, xr.Dataset) and was_opened(data) and {"x", "y"} <= set(data.coords):
        names = {"vx", "vy"} if "vx" in data else {"v"}
        dims = {
            n: tuple(d for d in a.dims if d != MODEL or not reading.is_model)
            for n, a in data.items()
        }
        layouts = {dims.get(name) for name in names}
        units = {data[name].attrs.get("units") for name in VALUE_ROLES if name in data}
        if units == {METRES_PER_YEAR} and any(layouts == {each} for each in _LAYOUTS + _ON_MESHES):
            _remarks.tell(*_remarks.from_attribute(data.attrs))
            return with_measures(data)
    return read(data, reading)


def _rechunk(data: xr.Dataset, chunks: Any) -> xr.Dataset:
    if by_dim := isinstance(chunks, Mapping):
        chunks = {"time" if dim == "mid_date" else dim: size for dim, size in chunks.items()}
        if unknown := set(chunks) - {"time", "y", "x", "obs"}:
            raise InputError(f"chunks= is over time, y, x or obs, not {listing(unknown)}.")
    for name, array in data.data_vars.items():
        if array.dims not in ((), ("time",)):
            own = {d: chunks[d] for d in array.dims if d in chunks} if by_dim else chunks
            data = data.assign({name: array.variable.chunk(own)})
    return data
