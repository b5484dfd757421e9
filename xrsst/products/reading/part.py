"""One file, or the files of one scene, as a plain Dataset of velocities."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError
from xrsst._units import METRES_PER_YEAR
from xrsst.products import _blocks, _remarks, meshes
from xrsst.products._conventions import UNKNOWN, Convention, record_of
from xrsst.products._crs import find_crs, is_geographic, projection, with_crs
from xrsst.products._dates import as_dates
from xrsst.products._options import ReadOptions, Source, listing
from xrsst.products.files import paths
from xrsst.products.reading import values
from xrsst.products.reading.decoding import CODES, Codes, decoded, gaps_of, looked_up, unpacked
from xrsst.products.reading.grids import from_east_and_north
from xrsst.products.reading.layout import (
    EAST_NORTH,
    LANDMARKS,
    Layout,
    find_layout,
    flatten_stations,
)
from xrsst.products.reading.nodes import at_centres, at_surface
from xrsst.products.reading.scenes import scene_coordinates
from xrsst.products.reading.variables import recognise, with_bands_apart

#: The attribute of a Dataset whose variables hold their stored numbers, and all their packing.
AS_STORED = "as_stored"


def was_opened(data: xr.Dataset) -> bool:
    return {"product", "source_variables"} <= set(data.attrs)


def with_measures(data: xr.Dataset) -> xr.Dataset:
    """Add its product's metres and year to a Dataset from a release that did not record them."""
    if not was_opened(data) or "year_days" in data.attrs:
        return data
    known = record_of(data.attrs["product"])
    found = {"metres": known.metres, "year_days": known.year_days}
    missing = {key: value for key, value in found.items() if value and key not in data.attrs}
    return data.assign_attrs(missing) if missing else data


def read_one(source: Source, reading: ReadOptions, inspect: bool) -> xr.Dataset:
    source, reading = meshes.prepare(source, reading)
    as_given = source.data
    source = unpacked(with_bands_apart(source, reading))
    row, roles = recognise(source, reading)
    source = replace(source, data=with_measures(source.data))
    if reading.is_model:
        roles = {role: name for role, name in roles.items() if not role.endswith("_error")}
    velocities = [role for role in roles if not role.endswith("_error")]
    source = at_surface(source, roles[velocities[0]], row)
    _check_shapes(source, roles, velocities[0])
    source = flatten_stations(source, roles[velocities[0]], reading)
    east_north = row.east_north not in (None, "possibly")
    layout = find_layout(source, roles[velocities[0]], reading, east_north=east_north)
    factors, units = values.find_factors(source, roles, row, reading)
    unseen = inspect and units == METRES_PER_YEAR
    unseen &= not any(_blocks.is_lazy(source.data.variables[name]) for name in roles.values())
    if unseen and not reading.one_pass:
        values.inspect(source, roles, factors, reading)
    coords = scene_coordinates(source, layout, row, roles, reading)
    chunks = _chunks(
        source.data.variables[roles[velocities[0]]], layout, coords.get("time"), reading
    )

    arrays: dict[str, xr.Variable] = {}
    encodings = {}
    for role in velocities:
        stored, label = source.data.variables[roles[role]], f"{role}_error"
        stated = None if reading.is_model else _error_attribute(stored, row)
        stated = source.data.variables[roles[label]] if label in roles else stated
        error = None if stated is None else _arrange(stated, layout, chunks)
        gaps = gaps_of(stored, is_velocity=units == METRES_PER_YEAR)
        screen = None if reading.one_pass and reading.needs_errors else error
        packed = _packed(source, as_given, roles[role], reading) if screen is None else None
        if packed is not None:
            codes = Codes.of(_arrange(packed, layout, chunks), packed.attrs, gaps, factors[role])
            arrays[role] = looked_up(codes)
            encodings[role] = {CODES: {arrays[role].data.name: codes}}
        else:
            arrays[role] = decoded(_arrange(stored, layout, chunks), gaps, factors[role], screen)
        arrays[role] = at_centres(arrays[role], roles[role], row, layout)
        if stated is not None and error is not None:
            gaps = gaps_of(stated, is_velocity=units == METRES_PER_YEAR)
            arrays[label] = decoded(error, gaps, factors.get(label, factors[role]), error)
    for role, array in arrays.items():
        array.attrs, array.encoding = {"units": units} if units else {}, encodings.get(role, {})
        if role in velocities and (methods := source.data[roles[role]].attrs.get("cell_methods")):
            array.attrs["cell_methods"] = str(methods)

    attrs = {
        "product": source.data.attrs["product"]
        if was_opened(source.data) or meshes.is_mesh(source.data)
        else row.product,
        "source": source.name,
        "source_variables": ",".join(f"{role}={name}" for role, name in roles.items()),
        "source_units": reading.units
        or str(source.data[roles[velocities[0]]].attrs.get("units", row.units or "")),
    } | values.measures(source, roles[velocities[0]], row, reading)
    attrs |= {values.UNINSPECTED: 1} if unseen and reading.one_pass else {}
    ordered = dict(sorted(arrays.items(), key=lambda item: item[0].endswith("_error")))
    data = with_crs(
        xr.Dataset(ordered, layout.coords | coords | meshes.topology(source.data), attrs),
        layout.crs,
    )
    return _on_its_map(data, source, layout, row, reading)


def _on_its_map(
    data: xr.Dataset,
    source: Source,
    layout: Layout,
    row: Convention,
    reading: ReadOptions,
) -> xr.Dataset:
    """Test the CRS, and rotate east and north. Without a CRS, keep what those will need later."""
    attrs = source.data.attrs
    places = layout.landmarks
    is_plain = is_geographic(layout.crs) and not re.search("rotat|ob_tran", str(layout.crs))
    heading = "always" if EAST_NORTH in attrs else row.east_north
    heading = heading if "vx" in data and not is_plain else None
    east_north = heading in ("always", "likely")
    if heading in ("likely", "possibly") or (east_north and layout.crs is not None):
        _tell_heading(source.name, heading, reading, has_crs=layout.crs is not None)
    if layout.crs is None:
        return data.assign_attrs(
            ({LANDMARKS: places} if places else {}) | ({EAST_NORTH: 1} if east_north else {})
        )
    return from_east_and_north(data, layout.crs) if east_north else data


def _tell_heading(name: str, heading: str | None, reading: ReadOptions, *, has_crs: bool) -> None:
    """Say how components that may point east and north were taken, and how to settle it."""
    along_axes = reading.option("variables", "vx=NAME,vy=NAME")
    if heading == "possibly":
        text = (
            "are described as east and north, which may mean the map's axes, and were taken to lie "
            f"along x and y. If they do, name them with {along_axes}; to have them rotated, with "
            f"{reading.option('variables', 'east=NAME,north=NAME')}."
        )
    else:
        text = (
            f"were taken to point east and north{', and rotated' * has_crs}. If they lie along x "
            f"and y, name them with {along_axes}."
        )
    cause = "" if heading == "always" else "the direction of north"
    _remarks.note(f"rotated {reading.is_model}", f"The components of {name} {text}", cause=cause)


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
    variable: xr.Variable, layout: Layout, time: xr.Variable | None, reading: ReadOptions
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
        to_sort=unsorted and reading.in_order,
        runs=reading.runs,
        masked=reading.masked and "preferred_chunks" in variable.encoding,
    )
    return {dim: chosen[role] for dim, role in layout.dims.items()}


def _packed(
    source: Source, as_given: xr.Dataset, name: str, reading: ReadOptions
) -> xr.Variable | None:
    """Return a large variable as its file holds it, if that is in integers of two bytes."""
    stored = source.data.variables[name]
    kind = np.dtype(stored.encoding.get("dtype", float))
    is_large = stored.size > _blocks.BLOCK_CELLS
    if not (reading.one_pass and is_large and kind.str[1:] in ("i2", "u2")):
        return None
    if _blocks.is_on_disk(stored) and source.path:
        others = [other for other in source.data.variables if other != name]
        packed = paths.open_packed(source.path, reading, others).variables.get(name)
    elif _blocks.is_lazy(stored) and as_given.attrs.get(AS_STORED):
        packed = as_given.variables[name]
    else:
        return None
    return packed if packed is not None and packed.sizes == stored.sizes else None


def _arrange(
    variable: xr.Variable, layout: Layout, chunks: dict[Hashable, int] | None
) -> xr.Variable:
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in layout.dims})
    dims = [dim for dim in layout.dims if dim in variable.dims]
    if [layout.dims[dim] for dim in dims] in ([], ["time"]):
        variable = _blocks.small(variable)
    elif chunks and not _blocks.is_lazy(variable):
        variable = variable.chunk({dim: chunks[dim] for dim in dims})
        remote.remember_blocks(variable)
    return xr.Variable([layout.dims[dim] for dim in dims], variable.transpose(*dims).data)


def _error_attribute(variable: xr.Variable, row: Convention) -> xr.Variable | None:
    if row.error_attribute not in variable.attrs:
        return None
    return xr.Variable((), float(np.ravel(variable.attrs[row.error_attribute])[0]))


def reopened(data: xr.Dataset, reading: ReadOptions) -> xr.Dataset:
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
