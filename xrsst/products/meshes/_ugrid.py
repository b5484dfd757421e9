"""UGRID, as Elmer/Ice writes it through XIOS, and as xugrid does."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import small
from xrsst.products._crs import find_crs
from xrsst.products._options import ReadOptions, find, listing, stated
from xrsst.products._remarks import note
from xrsst.products.meshes._topology import (
    MOST_CORNERS,
    new_mesh,
    only_velocity,
    velocities,
    with_default,
)

# Projected coordinates come first: a model that has them solved for components along them.
_AXES = (("projection_x_coordinate", "projection_y_coordinate"), ("longitude", "latitude"))


def topologies(data: xr.Dataset) -> list[Hashable]:
    return [k for k, v in data.variables.items() if v.attrs.get("cf_role") == "mesh_topology"]


def read(data: xr.Dataset, name: str, reading: ReadOptions) -> xr.Dataset:
    described = stated(data.variables[_topology(data, name, reading)])
    needed = [described["face_node_connectivity"], *described.get("node_coordinates", "?").split()]
    if missing := [word for word in needed if word not in data.variables]:
        raise InputError(f"{name} lacks {listing(missing)}, part of its mesh. Add it to the file.")
    for word in reading.names():
        found = find(data.variables, word)
        if found and data[found].attrs.get("location") in ("edge", "volume"):
            raise InputError(
                f"{word} in {name} lies on the mesh's {data[found].attrs['location']}s. Give the "
                "velocity on its nodes or faces."
            )
    data = _with_fixed_nodes(data, needed[1:], name, reading)
    table = small(data.variables[needed[0]])
    table = table.transpose(_face_dimension(data, table, described), ...)
    axes = _node_coordinates(data, needed[1:], name, reading)
    x, y = (small(data.variables[axis]) for axis in axes)
    if x.attrs.get("standard_name") == "longitude":
        x.attrs, y.attrs = {"units": "degrees_east"}, {"units": "degrees_north"}
    mesh = new_mesh(name, x, y, _corners(table))
    for label, word in _geographic(data, needed[1:], axes).items():
        mesh.coords[label] = "node", small(data.variables[word]).values

    renamed = {x.dims[0]: "node", table.dims[0]: "face"}
    fields = {}
    for key, variable in data.variables.items():
        if key not in (*needed, *mesh.coords, *renamed) and "cf_role" not in variable.attrs:
            fields[key] = variable.to_base_variable().copy(deep=False)
            fields[key].dims = tuple(renamed.get(dim, dim) for dim in variable.dims)
    # The mesh's grid mapping holds for fields that name none.
    mapping = (described | stated(data.variables[axes[0]])).get("grid_mapping")
    for variable in fields.values():
        if mapping and "grid_mapping" not in stated(variable) and variable.ndim:
            variable.attrs["grid_mapping"] = mapping
    mesh = mesh.assign(_on_own_times(fields)).assign_attrs(data.attrs)
    if _is_north(y) and not (reading.crs or find_crs(mesh) or {"v", "east"} & {*reading.variables}):
        _check_axes(mesh, name, reading)
    return with_default(mesh, "UGRID", only_velocity(velocities(list(fields)), name, reading))


def _topology(data: xr.Dataset, name: str, reading: ReadOptions) -> Hashable:
    planes = [k for k in topologies(data) if "face_node_connectivity" in data.variables[k].attrs]
    planes = [k for k in planes if int(data.variables[k].attrs.get("topology_dimension", 2)) == 2]
    asked = {data[k].attrs.get("mesh") for w in reading.names() if (k := find(data.variables, w))}
    planes = [k for k in planes if k in asked] or planes
    if not planes:
        raise InputError(
            f"{name} is UGRID, but has no two-dimensional mesh of faces. Export the upper surface."
        )
    if len(planes) > 1:
        raise InputError(
            f"{name} holds the meshes {listing(planes)}. Name the velocity on one of them, as in "
            f"{reading.option('variables', 'vx=NAME,vy=NAME')}."
        )
    return planes[0]


def _face_dimension(data: xr.Dataset, table: xr.Variable, described: dict[str, Any]) -> Hashable:
    """UGRID asks for it to be named if it is not the table's first, but not every writer does."""
    fields = (v for v in data.variables.values() if v.attrs.get("location") == "face")
    named = [described.get("face_dimension"), *(dim for field in fields for dim in field.dims)]
    transposed = table.shape[0] <= MOST_CORNERS < table.shape[1]
    return next((dim for dim in named if dim in table.dims), table.dims[transposed])


def _corners(table: xr.Variable) -> np.ndarray:
    values = table.values
    start = int(table.attrs.get("start_index", 0))
    # Padding that is not declared is negative, 0 where nodes count from 1, or netCDF's own fill.
    missing = ~(values >= start) | (values >= 2**31 - 1)
    for key in ("_FillValue", "missing_value"):
        missing |= values == table.attrs.get(key, -1)
    return np.where(missing, start - 1, values).astype("i8") - start


def _with_fixed_nodes(
    data: xr.Dataset, listed: list[str], name: str, reading: ReadOptions
) -> xr.Dataset:
    """Drop the time axis that XIOS gives to coordinates which were saved as fields."""
    nodes = data.variables[listed[0]].dims[-1]
    given = [find(data.variables, reading.variables.get(axis, "")) for axis in "xy"]
    for key, variable in dict(data.variables).items():
        is_axis = key in (*listed, *given) or variable.attrs.get("standard_name") in _AXES[0]
        if is_axis and variable.ndim == 2 and variable.dims[1] == nodes and variable.size:
            first, last = (small(variable[step]) for step in (0, -1))
            if not np.allclose(first, last, rtol=1e-6, atol=0, equal_nan=True):
                raise InputError(f"The nodes of {name} move with time. Give one time of it.")
            data = data.assign({key: xr.Variable(nodes, first.values, variable.attrs)})
    return data


def _node_coordinates(
    data: xr.Dataset, listed: list[str], name: str, reading: ReadOptions
) -> list[str]:
    along = data.variables[listed[0]].dims
    on_nodes = [str(k) for k, v in data.variables.items() if v.dims == along]
    if {"x", "y"} <= set(reading.variables):
        given = [find(on_nodes, reading.variables[axis]) for axis in "xy"]
        if not all(given):
            raise InputError(f"x and y must be among {listing(on_nodes)}, on the nodes of {name}.")
        return [str(word) for word in given]
    described = {data[k].attrs.get("standard_name"): k for k in [*on_nodes, *listed]}
    for pair in _AXES:
        if set(pair) <= set(described) and (pair == _AXES[0] or described[pair[0]] in listed):
            return [described[word] for word in pair]
    if len(listed) < 2:
        raise InputError(f"The nodes of {name} have only one coordinate. Give them x and y.")
    is_y = _is_north(data[listed[0]]) or data[listed[0]].attrs.get("axis") == "Y"
    return listed[1::-1] if is_y else listed[:2]


def _check_axes(mesh: xr.Dataset, name: str, reading: ReadOptions) -> None:
    """Elmer/Ice, for one, gives its nodes in degrees but its components along a map's axes."""
    words = "\n".join(f"{k}\n{v.attrs.get('standard_name', '')}" for k, v in mesh.items())
    if re.search(r"east|zonal|^ve$", words, re.I | re.M):
        return
    doubt = (
        f"{name} has longitude and latitude, but does not say along which axes its components lie."
    )
    mend = reading.option("crs", "EPSG:3413")
    if re.search(r"_x_velocity$|^xvel", words, re.M):
        raise InputError(
            f"{doubt} Give their projection, as in {mend}, or EPSG:4326 if they point east "
            "and north."
        )
    text = f"{doubt} They were taken as east and north. If not, give their projection: {mend}."
    note("mesh axes", text, cause="the direction of north")


def _is_north(axis: xr.DataArray | xr.Variable) -> bool:
    units = str(axis.attrs.get("units", "")).lower()
    return units.startswith("deg") and units.endswith(("north", "n"))


def _geographic(data: xr.Dataset, listed: list[str], used: list[str]) -> dict[str, str]:
    """Longitudes and latitudes beside projected coordinates, against which a CRS is checked."""
    names = {data[k].attrs.get("standard_name"): k for k in listed if k not in used}
    return {word[:3]: names[word] for word in _AXES[1] if word in names}


def _on_own_times(fields: dict[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
    """XIOS puts snapshots and means along one dimension, and names each field's own times."""
    own: dict[Hashable, tuple[Hashable, str]] = {}
    for key, variable in fields.items():
        for word in str(stated(variable).get("coordinates", "")).split():
            time = fields.get(word)
            if time is not None and time.ndim == 1 and time.attrs.get("standard_name") == "time":
                own |= dict.fromkeys([key, word, stated(time).get("bounds")], (time.dims[0], word))
    for key in own.keys() & fields.keys():
        shared, word = own[key]
        fields[key].dims = tuple(word if dim == shared else dim for dim in fields[key].dims)
    return fields
