"""A user's own ``firedrake.Function``, evaluated at observations."""

import hashlib
import sys
from typing import Any

import numpy as np

from xrsst._errors import InputError

# As a share of a cell. Firedrake's own 0.5 would extrapolate half a cell beyond the ice.
_TOLERANCE = 1e-8
_POINTS_AT_ONCE = 250_000


def is_function(obj: object) -> bool:
    """Whether this is a ``firedrake.Function``. Nobody can hold one without the import."""
    firedrake = sys.modules.get("firedrake")
    return firedrake is not None and isinstance(obj, getattr(firedrake, "Function", ()))


def evaluate(function: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The function at the points, in their order, as (points, components); NaN off the mesh.

    Under MPI every rank of the mesh must call this with the same points, and gets all values.
    """
    from pyadjoint import stop_annotating

    components, mesh = _components(function), function.function_space().mesh()
    points = np.column_stack([x, y]).astype(np.float64)
    digests = mesh.comm.allgather(hashlib.sha256(points.tobytes()).digest())
    if len(set(digests)) > 1:
        raise InputError(
            "The MPI ranks hold different observations. Open the same ones on every rank, and "
            "call xrsst.residuals on all of them."
        )

    values = np.full((len(points), components), np.nan)
    near = np.flatnonzero(_near(mesh, points))
    tolerance = mesh.tolerance
    try:
        # An inversion may still be recording, and this must stay off its tape.
        with stop_annotating():
            for first in range(0, near.size, _POINTS_AT_ONCE):
                batch = near[first : first + _POINTS_AT_ONCE]
                values[batch] = _interpolate(function, points[batch]).reshape(-1, components)
    finally:
        mesh.tolerance = tolerance  # VertexOnlyMesh changes it for good
    return values


def _components(function: Any) -> int:
    shape, mesh = function.ufl_shape, function.function_space().mesh()
    if len(function.subfunctions) > 1 or shape not in ((), (2,), (3,)):
        raise InputError(
            f"This firedrake.Function is mixed, or has the value shape {shape}. Pass the velocity "
            "alone, as in solution.subfunctions[0]."
        )
    if mesh.coordinates.ufl_shape != (2,) or mesh.extruded:
        raise InputError(
            "This firedrake.Function is not on a plan-view mesh. Pass the surface velocity on a "
            "two-dimensional mesh in the observations' x and y."
        )
    return shape[0] if shape else 1


def _near(mesh: Any, points: np.ndarray) -> np.ndarray:
    """Which points are worth a search: a product often covers far more than the mesh."""
    nodes = mesh.coordinates.dat.data_ro
    low = np.min(mesh.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0)
    margin = 0.25 * (high - low)  # curved cells bulge beyond their nodes
    return np.asarray(((points >= low - margin) & (points <= high + margin)).all(axis=1))


def _interpolate(function: Any, points: np.ndarray) -> np.ndarray:
    import firedrake

    def on(cloud: Any) -> Any:
        if not function.ufl_shape:
            return firedrake.Function(firedrake.FunctionSpace(cloud, "DG", 0))
        space = firedrake.VectorFunctionSpace(cloud, "DG", 0, dim=function.ufl_shape[0])
        return firedrake.Function(space)

    mesh = function.function_space().mesh()
    cloud = firedrake.VertexOnlyMesh(
        mesh, points, missing_points_behaviour="ignore", tolerance=_TOLERANCE
    )
    # The cloud drops the points it cannot place and reorders the rest; input_ordering undoes both.
    ordered = on(cloud.input_ordering)
    ordered.dat.data_wo[:] = np.nan
    ordered.interpolate(on(cloud).interpolate(function))
    return np.asarray(mesh.comm.bcast(ordered.dat.data_ro.copy()))
