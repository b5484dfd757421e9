"""Which format a file is in: who reads it, or else how to export it to one that is read."""

import os
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xrsst._errors import InputError, require
from xrsst._store import NETCDF_SUFFIXES
from xrsst.products._options import ReadOptions, Source, listing
from xrsst.products.meshes import _firedrake, _issm, _mpas, _series, _structures, _ugrid, _vtk
from xrsst.products.meshes._topology import DEFAULT, is_mesh, named_values

_PLAIN = (*NETCDF_SUFFIXES, ".zarr")
_SINGLE = (*NETCDF_SUFFIXES, ".mat", ".h5", ".hdf5")
_OF_MODEL = ReadOptions(is_model=True)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PARAVIEW = "Open it in ParaView, apply Append Datasets, and save the result as .vtu."
_ISSM = "Load it in ISSM, and save it with saveasstruct(md, 'model.mat') or export_netCDF."
_FROM_UA = (
    "To export Úa's results, set md.mesh.x = MUA.coordinates(:,1); "
    "md.mesh.y = MUA.coordinates(:,2); md.mesh.elements = TriFE(MUA.connectivity); "
    "md.results.Ua.Vx = F.ub + F.ud; md.results.Ua.Vy = F.vb + F.vd; and then "
    "save('model.mat', 'md')."
)
# What a file is, and how to export it, by the ending of its name.
_BY_SUFFIX = {
    (".vtk", ".vtp", ".vts", ".vtr", ".vti", ".vtm", ".pvtp", ".pvts", ".pvtr", ".pvti"): (
        "a VTK file of another kind than VTU",
        _PARAVIEW,
    ),
    (".vtkhdf",): ("a VTKHDF file", _PARAVIEW),
    (".xdmf", ".xmf"): ("an XDMF file, as FEniCS writes", _PARAVIEW),
    (".exo", ".e", ".ex2"): ("an Exodus file, as Albany writes", _PARAVIEW),
    (".msh",): ("a Gmsh mesh", "Give the model's output on it, as VTU or UGRID."),
    (".result", ".ep"): (
        "Elmer's own format of results",
        "Write VTU files with its ResultOutputSolver, or UGRID with its XIOSOutputSolver.",
    ),
    (".outbin",): ("ISSM's raw output, without its mesh", _ISSM),
}
# The same for HDF5 files, by a name at their root.
_BY_GROUP = {
    "Chombo_global": (
        "a BISICLES (Chombo) file, on several levels of grids",
        "Export it to one grid with BISICLES's flatten tool, as in: flatten2d plot.2d.hdf5 "
        "plot.nc LEVEL",
    ),
    "VTKHDF": ("a VTKHDF file", _PARAVIEW),
    "Mesh": ("the data of an XDMF file, as FEniCS writes", "Convert the .xdmf file to .vtu."),
}
# The same for NetCDF, by its dimensions.
_BY_DIMENSIONS = {
    ("vi", "ti"): (
        "output on UFEMISM's own triangular mesh",
        "Give the output that UFEMISM writes on a square grid, with variables='vx=u_surf,"
        "vy=v_surf' (--model-variables vx=u_surf,vy=v_surf).",
    ),
    ("num_nodes", "num_elem"): ("an Exodus file, as Albany writes", _PARAVIEW),
}


def open_files(
    files: dict[str, str],
    reading: ReadOptions,
    local: Callable[[str], str],
    open_store: Callable[[str], xr.Dataset],
) -> list[Source]:
    """Open files, given with their names. NetCDF and Zarr are left to ``open_store``.

    ``local`` gives the path of a file that may be at a URL.
    """
    series = [file for file, name in files.items() if name.lower().endswith(_series.SUFFIXES)]
    sources, reading = [], replace(reading, is_model=True)
    for file, name in files.items():
        if file not in series:
            # A URL without a known ending is a Zarr store.
            path = local(file) if name.lower().endswith(_SINGLE) else file
            data = None if name.lower().endswith(_PLAIN) else _open(path, name, reading)
            data = open_store(file) if data is None else data
            # ISSM's exports have everything in groups.
            grouped = None if data.data_vars else _open(path, name, reading)
            sources.append(Source(data if grouped is None else grouped, name, path=file))
    for run in _series.runs([*map(local, series)]):
        name = Path(run.path).name
        sources.append(Source(_vtk.read(run, name, reading), name, path=run.path))
    return sources


def is_named_as_a_mesh(name: str) -> bool:
    return name.lower().endswith((*_SINGLE, *_series.SUFFIXES))


def refuse(file: str) -> None:
    """Refuse a mesh given as residuals, saying what it is and not just that it is not NetCDF."""
    name, ending = Path(file).name, file.lower().endswith
    if ending(_series.SUFFIXES) or not (ending(_PLAIN) or _open(file, name, _OF_MODEL) is None):
        raise InputError(
            f"{name} holds a model on a mesh. Give the observations first, and this after --model."
        )


def unwrapped(item: Any) -> Any:
    """xugrid's own objects as plain UGRID, and anything else as it is."""
    if type(item).__module__.startswith("xugrid") and hasattr(item, "ugrid"):
        return item.ugrid.to_dataset()
    return item


def prepare(source: Source, reading: ReadOptions) -> tuple[Source, ReadOptions]:
    """Any mesh in the package's layout, and options that name its velocity. Grids pass through."""
    data, of_model = source.data, replace(reading, is_model=True)
    if not is_mesh(data) and _ugrid.topologies(data):
        data = _ugrid.read(data, source.name, of_model)
    elif _mpas.is_mpas(data):
        data = _mpas.read(data, source.name, of_model)
    if not is_mesh(data):
        for dims, (what, export) in _BY_DIMENSIONS.items():
            if set(dims) <= set(data.dims):
                raise _unread(source.name, what, export)
        return source, reading
    roles = {k.removeprefix(DEFAULT): v for k, v in data.attrs.items() if k.startswith(DEFAULT)}
    roles = ({} if named_values(reading) else roles) | dict(reading.variables)
    roles = {role: name for role, name in roles.items() if role not in ("x", "y")}
    return replace(source, data=data), replace(of_model, variables=roles)


def _open(file: str, name: str, reading: ReadOptions) -> xr.Dataset | None:
    """None for a file that is no mesh, and of no format that is known."""
    if not os.path.isfile(file):
        return None
    for suffixes, (what, export) in _BY_SUFFIX.items():
        if name.lower().endswith(suffixes):
            raise _unread(name, what, export)
    with open(file, "rb") as stream:
        start = stream.read(520)
    matlab = start.startswith(b"MATLAB")
    try:
        if _HDF5 in (start[:8], start[512:]):
            return _from_hdf5(file, name, reading, matlab)
        return _from_structure(*_structures.from_matlab(file), name, reading) if matlab else None
    except InputError:
        raise
    except _damage() as error:
        kind = "a MATLAB file" if matlab else "HDF5"
        raise InputError(
            f"{file} cannot be read as {kind} ({error}). Check that it is whole."
        ) from error


def _damage() -> tuple[type[Exception], ...]:
    from scipy.io.matlab import MatReadError

    return OSError, ValueError, TypeError, KeyError, zlib.error, MatReadError


def _from_hdf5(file: str, name: str, reading: ReadOptions, matlab: bool) -> xr.Dataset | None:
    try:
        h5py = require("h5py", "mesh")
    except ImportError:
        if matlab:
            raise
        return None  # It may well be NetCDF under another name.
    with h5py.File(file, "r") as opened:
        if matlab or "mesh/elements" in opened:
            return _from_structure(*_structures.from_hdf5(opened), name, reading)
        for group, (what, export) in _BY_GROUP.items():
            if isinstance(opened.get(group), h5py.Group):
                raise _unread(name, what, export)
        if any(f"results/{kind}Solution" in opened for kind in ("Transient", "Stressbalance")):
            raise _unread(name, "ISSM's results without their mesh", _ISSM)
        if "topologies" not in opened:
            return None
        functions = _firedrake.functions(opened)
    return _firedrake.read(file, functions, name, reading)


def _from_structure(
    fields: _structures.Fields, classes: set[str], name: str, reading: ReadOptions
) -> xr.Dataset:
    if _issm.models(fields):
        return _issm.read(fields, name, reading)
    if any(kind == "model" or kind.startswith(("mesh2d", "mesh3d")) for kind in classes):
        raise _unread(name, "an ISSM model saved as a MATLAB object", _ISSM)
    held = sorted({path.partition(".")[0] for path in fields})
    if {"MUA", "CtrlVar"} & set(held) or "UaFields" in classes:
        raise _unread(name, "a MATLAB file of Úa", _FROM_UA)
    what = f"objects ({listing(sorted(classes))}), such as Úa saves" if classes else listing(held)
    raise InputError(
        f"{name} is a MATLAB file that holds {what}, but no ISSM structure. Write the velocity to "
        f"NetCDF with nccreate and ncwrite. {_FROM_UA}"
    )


def _unread(name: str, what: str, export: str) -> InputError:
    return InputError(f"{name} is {what}, which xrsst does not read. {export}")
