"""MPAS, and its ice-sheet model MALI, whose values lie at the centres of Voronoi cells."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import small
from xrsst.products._crs import axis_units
from xrsst.products._options import ReadOptions, as_word
from xrsst.products._remarks import note
from xrsst.products.meshes._topology import named_values, new_mesh, with_default

_LAYERS = ("nVertInterfaces", "nVertLevels")  # Both count from the upper surface down.
_IN_SECONDS = re.compile("uReconstruct|surfaceSpeed|[xy]velmean|observedSurfaceVelocity")


def is_mpas(data: xr.Dataset) -> bool:
    return "nCells" in data.dims and bool(
        {"xtime", "xCell", "uReconstructX", "surfaceSpeed"} & set(data.variables)
    )


def read(data: xr.Dataset, name: str, reading: ReadOptions) -> xr.Dataset:
    sphere = _says_yes(data, "on_a_sphere")
    mesh, location = _mesh(data, name, sphere)
    renamed: dict[Hashable, str] = {"nCells": location, "Time": "time"}
    for key, variable in data.variables.items():
        if "nCells" in variable.dims and set(variable.dims) <= {*renamed, *_LAYERS}:
            top = variable.to_base_variable().isel(dict.fromkeys(_LAYERS, 0), missing_dims="ignore")
            top.dims = tuple(renamed[dim] for dim in top.dims)
            if _IN_SECONDS.match(str(key)):
                top.attrs = {"units": "m s-1"} | top.attrs
            if key not in (*mesh.coords, "nCells"):
                mesh[key] = top
        elif not variable.ndim:
            mesh[key] = variable
    if (dates := _dates(data)) is not None:
        mesh.coords["time"] = dates

    # On a sphere, X and Y are axes through its centre.
    axes = {"east": "Zonal", "north": "Meridional"} if sphere else {"vx": "X", "vy": "Y"}
    choices = [{role: f"uReconstruct{axis}" for role, axis in axes.items()}, {"v": "surfaceSpeed"}]
    roles = next((c for c in choices if set(c.values()) <= set(mesh.data_vars)), {})
    used = named_values(reading) or roles.values()
    if any("nVertLevels" in data[word].dims for word in used if word in data.variables):
        note(
            "top layer",
            f"{name} has velocities at the middle of its layers. Those of the top layer stand "
            "for the surface, which moves a little faster.",
            cause="the velocity below the surface",
        )
    return with_default(mesh.assign_attrs(data.attrs), "MPAS or MALI", roles)


def _says_yes(data: xr.Dataset, attribute: str) -> bool:
    return str(data.attrs.get(attribute, "")).strip().upper() == "YES"


def _mesh(data: xr.Dataset, name: str, sphere: bool) -> tuple[xr.Dataset, str]:
    """The triangles between the centres, on which MALI solves; failing those, the cells."""

    def values(key: str) -> np.ndarray:
        variable = data.variables[key].isel(Time=0, missing_dims="ignore")
        return np.asarray(small(variable).values)

    for table, where, location in (
        ("cellsOnVertex", "Cell", "node"),
        ("verticesOnCell", "Vertex", "face"),
    ):
        axes = [prefix + where for prefix in (("lon", "lat") if sphere else ("x", "y"))]
        if not {table, *axes} <= set(data.variables):
            continue
        corners = np.nan_to_num(values(table)).astype("i8").clip(0) - 1
        x, y = (np.degrees(values(axis)) if sphere else values(axis) for axis in axes)
        if location == "node":
            # At the rim a neighbour is missing, and is numbered 0 or one past the last.
            corners[((corners < 0) | (corners >= len(x))).any(axis=1)] = -1
        elif "nEdgesOnCell" in data.variables:
            corners[np.arange(corners.shape[1]) >= values("nEdgesOnCell")[:, None]] = -1
        for axis, places in (("x", x), ("y", y)):
            period = float(data.attrs.get(f"{axis}_period", 0))
            if period > 0 and _says_yes(data, "is_periodic"):
                reach = np.where(corners < 0, 0, places[corners] - places[corners[:, :1]])
                corners[abs(reach).max(axis=1) > period / 2] = -1
        units = axis_units(sphere)
        x, y = (xr.Variable("node", a, {"units": u}) for a, u in zip((x, y), units, strict=True))
        mesh = new_mesh(name, x, y, corners)
        latitudes = {"lon": f"lon{where}", "lat": f"lat{where}"}
        # Planar meshes often hold zeros there.
        if not sphere and all(k in data.variables and values(k).any() for k in latitudes.values()):
            mesh.coords.update({k: ("node", np.degrees(values(v))) for k, v in latitudes.items()})
        return mesh, location
    raise InputError(
        f"{name} is MPAS output without its mesh. Add that from the run's input file, as in "
        f"ncks -A -v xCell,yCell,cellsOnVertex landice_grid.nc {name}"
    )


def _dates(data: xr.Dataset) -> Any:
    """``xtime`` is text such as 2015-01-01_00:00:00, in years that may start from 0."""
    if "xtime" not in data.variables or "Time" not in data["xtime"].dims:
        return None
    dates = []
    for row in small(data.variables["xtime"]).transpose("Time", ...).values:
        letters = map(as_word, np.ravel(row).tolist())
        match = re.match(r"\s*(-?\d+)-(\d+)-(\d+)_(\d+):(\d+):(\d+)", "".join(letters))
        if match is None:
            return None
        year, month, day, hour, minute, second = map(int, match.groups())
        start = np.datetime64((year - 1970) * 12 + month - 1, "M").astype("M8[s]")
        seconds = (((day - 1) * 24 + hour) * 60 + minute) * 60 + second
        dates.append(start + np.timedelta64(seconds, "s"))
    return "time", np.array(dates, "M8[s]")
