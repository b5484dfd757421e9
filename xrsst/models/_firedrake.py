"""The Firedrake and icepack back ends. Importing this module starts MPI and PETSc."""

import sys
import warnings
from typing import Any

import numpy as np

from xrsst.models._backends import naming_mismatch
from xrsst.models._grid import Grid
from xrsst.models._icestream import IceStream
from xrsst.models._model import ConvergenceError
from xrsst.models._stokes import Stokes

# PETSc would take xrsst's command line for its own, and complain of it at exit.
_arguments, sys.argv = sys.argv, sys.argv[:1]
try:
    with warnings.catch_warnings():
        # These meshes are never partitioned.
        warnings.filterwarnings("ignore", "No external package for parmetis")
        import firedrake
        from firedrake import div, ds, dx, grad, inner
finally:
    sys.argv = _arguments

_LEFT, _RIGHT, _BOTTOM, _TOP = 1, 2, 3, 4
_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class _Spaces:
    """Quadratic spaces on a grid, and the way between their functions and nodal arrays."""

    def __init__(self, grid: Grid) -> None:
        # Runs are what is spread over processes, so under MPI each rank has the whole mesh.
        self.mesh = firedrake.RectangleMesh(
            *grid.cells, grid.length, grid.width, diagonal="left", comm=firedrake.COMM_SELF
        )
        self.scalars = firedrake.FunctionSpace(self.mesh, "CG", 2)
        self.vectors = firedrake.VectorFunctionSpace(self.mesh, "CG", 2)
        positions = firedrake.Function(self.vectors).interpolate(self.mesh.coordinates)
        self._rows, self._columns = grid.nodes_at(*positions.dat.data_ro.T)
        self._shape = (2, *grid.shape)

    def scalar(self, along_x: np.ndarray) -> Any:
        function = firedrake.Function(self.scalars)
        function.dat.data[:] = along_x[self._columns]
        return function

    def vector(self, nodal: np.ndarray) -> Any:
        function = firedrake.Function(self.vectors)
        function.dat.data[:] = nodal[:, self._rows, self._columns].T
        return function

    def nodal(self, vector: Any) -> np.ndarray:
        field = np.empty(self._shape)
        field[:, self._rows, self._columns] = vector.dat.data_ro.T
        return field


class _Linearised:
    """Solves (∂F/∂u) δu = −(∂F/∂c) δc for several δc with one factorisation."""

    def __init__(
        self, spaces: _Spaces, residual: Any, state: Any, coefficient: Any, walls: list[Any]
    ) -> None:
        self._spaces = spaces
        self._change = firedrake.Function(spaces.scalars)
        self._response = firedrake.Function(state.function_space())
        problem = firedrake.LinearVariationalProblem(
            firedrake.derivative(residual, state),
            -firedrake.derivative(residual, coefficient, self._change),
            self._response,
            walls,
            constant_jacobian=True,
        )
        self._solver = firedrake.LinearVariationalSolver(problem, solver_parameters=_DIRECT)

    def velocities(self, changes: np.ndarray) -> np.ndarray:
        self._solver.invalidate_jacobian()
        responses = []
        for change in changes:
            self._change.assign(self._spaces.scalar(change))
            self._response.zero()
            _solve(self._solver.solve, "The linearised problem")
            responses.append(self._spaces.nodal(self._response.subfunctions[0]))
        return np.stack(responses)


class FiredrakeStokes:
    def __init__(self, model: Stokes) -> None:
        self._spaces = spaces = _Spaces(model._grid)
        mixed = spaces.vectors * firedrake.FunctionSpace(spaces.mesh, "CG", 1)
        self._state = firedrake.Function(mixed)
        self._drag = firedrake.Function(spaces.scalars)
        u, p = firedrake.split(self._state)
        v, q = firedrake.TestFunctions(mixed)
        body_force = spaces.vector(model._nodal(model.body_force))
        traction = spaces.vector(model._nodal(model.traction))
        viscous = firedrake.Constant(model.viscosity) * inner(grad(u), grad(v))
        residual = (
            (viscous - p * div(v) - q * div(u) - inner(body_force, v)) * dx
            + self._drag * inner(u, v) * ds(_BOTTOM)
            - inner(traction, v) * ds(_TOP)
        )
        no_slip = firedrake.DirichletBC(mixed.sub(0), 0, (_LEFT, _RIGHT))
        walls = [no_slip] if model.walls == "no-slip" else []
        self._solver = firedrake.NonlinearVariationalSolver(
            firedrake.NonlinearVariationalProblem(residual, self._state, walls),
            solver_parameters={"snes_type": "ksponly", **_DIRECT},
        )
        self._linearised = _Linearised(spaces, residual, self._state, self._drag, walls)

    def solve(self, coefficient: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        self._drag.assign(self._spaces.scalar(coefficient))
        self._state.zero()
        _solve(self._solver.solve, "Firedrake's Stokes solver")
        return self._spaces.nodal(self._state.subfunctions[0])

    def sensitivities(
        self, coefficient: np.ndarray, velocity: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        self._drag.assign(self._spaces.scalar(coefficient))
        self._state.subfunctions[0].assign(self._spaces.vector(velocity))
        return self._linearised.velocities(changes)


class IcepackIceStream:
    @naming_mismatch()
    def __init__(self, model: IceStream) -> None:
        with warnings.catch_warnings():
            # Under Jupyter, icepack's progress bars ask for widgets. None is shown here.
            warnings.filterwarnings("ignore", "IProgress not found")
            import icepack

        self._spaces = spaces = _Spaces(model._grid)
        self._first_guess = model._first_guess()
        x = model._grid.x
        self._fields = {
            "velocity": spaces.vector(self._first_guess),
            "friction": firedrake.Function(spaces.scalars),
            "thickness": spaces.scalar(model._thickness(x)),
            "surface": spaces.scalar(model.surface[0] + model._slope * x),
            "fluidity": firedrake.Constant(icepack.rate_factor(model.temperature)),
        }
        physics = icepack.models.IceStream()
        self._solver = icepack.solvers.FlowSolver(
            physics,
            dirichlet_ids=[_LEFT],
            side_wall_ids=[_BOTTOM, _TOP],
            diagnostic_solver_parameters={"snes_max_it": model.max_iterations},
        )
        action = physics.action(
            **self._fields, side_wall_ids=[_BOTTOM, _TOP], ice_front_ids=[_RIGHT]
        )
        velocity = self._fields["velocity"]
        self._linearised = _Linearised(
            spaces,
            firedrake.derivative(action, velocity),
            velocity,
            self._fields["friction"],
            [firedrake.DirichletBC(spaces.vectors, 0, _LEFT)],
        )

    def solve(self, coefficient: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        # icepack holds the inflow at the first iterate's value.
        start = (self._first_guess if guess is None else guess).copy()
        start[..., 0] = self._first_guess[..., 0]
        self._assign(coefficient, start)
        with naming_mismatch():
            velocity = _solve(
                lambda: self._solver.diagnostic_solve(**self._fields), "icepack's flow solver"
            )
        return self._spaces.nodal(velocity)

    def sensitivities(
        self, coefficient: np.ndarray, velocity: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        self._assign(coefficient, velocity)
        return self._linearised.velocities(changes)

    def _assign(self, coefficient: np.ndarray, velocity: np.ndarray) -> None:
        self._fields["friction"].assign(self._spaces.scalar(coefficient))
        self._fields["velocity"].assign(self._spaces.vector(velocity))


def _solve(solve: Any, name: str) -> Any:
    try:
        return solve()
    except firedrake.ConvergenceError as error:
        reason = " ".join(str(error).split())
        raise ConvergenceError(
            f"{name} did not converge ({reason}). Use a theta nearer zero, or more cells."
        ) from error
