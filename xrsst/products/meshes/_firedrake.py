"""Firedrake's checkpoints, which only Firedrake can decode."""

import importlib.util
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError, printable
from xrsst.products._options import ReadOptions, find, listing
from xrsst.products.meshes._topology import (
    named_values,
    new_mesh,
    only_velocity,
    step_numbers,
    velocities,
    with_default,
)

_EXPORT = 'firedrake.VTKFile("model.pvd").write(velocity), and give model.pvd'


def functions(file: Any) -> dict[str, str]:
    """The mesh of each function in an open HDF5 file."""
    return {
        function: name
        for topology in file.get("topologies", {}).values()
        for name, mesh in topology.get("firedrake_meshes", {}).items()
        for space in mesh.get("firedrake_function_spaces", {}).values()
        for function in space.get("firedrake_functions", ())
        if not function.startswith("firedrake_embedded")
    }


def read(path: str, held: dict[str, str], name: str, reading: ReadOptions) -> xr.Dataset:
    """One function, with the nodes that reproduce it exactly: f, or f_x and f_y for a vector."""
    if importlib.util.find_spec("firedrake") is None:
        raise InputError(
            f"{name} is a Firedrake checkpoint, which only Firedrake can read. Run xrsst where "
            f"Firedrake is installed, or export the velocity there with {_EXPORT}."
        )
    chosen = _choose(list(held), name, reading)
    try:
        return _load(path, held[chosen], chosen, name)
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        # Firedrake's errors have no common type. PETSc's give their reason on the last line.
        reason = printable(str(error).strip().rpartition("\n")[2])
        raise InputError(
            f"{name} opens as HDF5, but could not be decoded with the installed Firedrake "
            f"({type(error).__name__}: {reason}). xrsst works with Firedrake 2025.10 and 2026.10. "
            "If one of those cannot load the file either, write it again, or export the velocity "
            f"with {_EXPORT}."
        ) from error


def _load(path: str, mesh_name: str, chosen: str, name: str) -> xr.Dataset:
    import firedrake
    from pyadjoint import stop_annotating

    # Each process reads all of it, as it does any other file.
    with stop_annotating(), firedrake.CheckpointFile(path, "r", firedrake.COMM_SELF) as file:
        grid = file.load_mesh(mesh_name)
        history = file.get_timestepping_history(grid, chosen)
        steps: list[Any] = [int(index) for index in history.get("index", ())] or [None]
        first = file.load_function(grid, chosen, idx=steps[0])
        mesh, space, kept = _mesh(first, name)
        values = []
        for step in steps:
            function = first if step == steps[0] else file.load_function(grid, chosen, idx=step)
            values.append(_at_nodes(function, space)[kept])

    table = np.array(values)
    labels = [chosen] if not first.ufl_shape else [f"{chosen}_x", f"{chosen}_y"]
    for column, label in enumerate(labels):
        units = {"units": "m/yr"} if first.ufl_shape else {}  # as in icepack
        mesh[label] = ("time", "node"), table[..., column], units
    if len(steps) == 1:
        mesh = mesh.isel(time=0)
    elif key := find(history, "time", "t", "year"):
        mesh.coords["time"] = np.asarray(history[key], float)
    else:
        mesh.coords["time"] = step_numbers(steps)
    roles = dict(zip(("vx", "vy"), labels, strict=True)) if first.ufl_shape else {}
    return with_default(mesh, "Firedrake", roles)


def _choose(held: list[str], name: str, reading: ReadOptions) -> str:
    owners = {function + end: function for function in held for end in ("_x", "_y", "")}
    if named_values(reading):
        asked = {owners.get(find(owners, word) or "") for word in named_values(reading)}
    else:
        roles = only_velocity(velocities(list(owners)), name, reading)
        asked = {owners[roles["vx"]]} if roles else set(held)
    if len(asked) != 1 or None in asked:
        example = "vx={0}_x,vy={0}_y".format(next(iter(held), "NAME"))
        raise InputError(
            f"{name} holds the functions {listing(held)}. Name the components of the one that is "
            f"the velocity, as in {reading.option('variables', example)}."
        )
    return str(asked.pop())


def _mesh(function: Any, name: str) -> tuple[xr.Dataset, Any, np.ndarray]:
    """A mesh whose faces share no nodes, the element with those nodes, and their numbers in it."""
    import firedrake

    grid = function.function_space().mesh()
    base = _property(grid.ufl_cell().sub_cells)[0] if grid.extruded else grid.ufl_cell()
    shape = _property(base.cellname)
    flat = grid.coordinates.ufl_shape == (2 + bool(grid.extruded),)
    if shape not in ("triangle", "quadrilateral") or not flat or len(function.ufl_shape) > 1:
        raise InputError(
            f"{function.name()} in {name} is not a scalar or a vector on a plan-view or extruded "
            f"mesh. Export the velocity with {_EXPORT}."
        )
    degree = function.ufl_element().degree()
    degree = max(int(np.max(degree[0] if grid.extruded else degree)), 1)

    def nodes(order: int) -> tuple[Any, np.ndarray, np.ndarray]:
        family = "DG" if shape == "triangle" else "DQ"
        element = firedrake.FiniteElement(family, base, order, variant="equispaced")
        if grid.extruded:
            upright = firedrake.FiniteElement("DG", "interval", 1, variant="equispaced")
            element = firedrake.TensorProductElement(element, upright)
        space = firedrake.FunctionSpace(grid, element)
        table = space.cell_node_map().values
        if grid.extruded:
            # The nodes of a cell alternate between its floor and its roof.
            table = (table + space.offset * (grid.layers - 2))[:, 1::2]
        places = _at_nodes(firedrake.SpatialCoordinate(grid), space)[table, :2]
        return space, table, places

    space, table, places = nodes(degree)
    outline = nodes(1)[2][:, [0, 1, 2] if shape == "triangle" else [0, 1, 3, 2]]
    # Which nodes are the corners is the same in every cell.
    corners = np.linalg.norm(places[0] - outline[0][:, None], axis=-1).argmin(axis=1)
    numbers = np.arange(table.size).reshape(table.shape)
    x, y = places.reshape(-1, 2).T
    mesh = new_mesh(name, x, y, numbers[:, corners], np.delete(numbers, corners, axis=1))
    return mesh, space, table.ravel()


def _property(attribute: Any) -> Any:
    """Return the value of what is a method of UFL in Firedrake 2025.10, and a property later."""
    return attribute() if callable(attribute) else attribute


def _at_nodes(function: Any, space: Any) -> np.ndarray:
    import firedrake

    parts = [function[i] for i in range(2)] if function.ufl_shape else [function]
    return np.column_stack([firedrake.Function(space).interpolate(p).dat.data_ro for p in parts])
