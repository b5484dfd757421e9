"""A user's inverse problem in Firedrake, read as functions of plain arrays."""

from collections.abc import Iterable
from typing import Any

import firedrake
import numpy as np
import scipy.sparse
import ufl
from pyadjoint import stop_annotating

from xrsst._errors import InputError
from xrsst.models._firedrake_tape import Derivative, check_velocity, differentiate, flat, sparse
from xrsst.models._model import ConvergenceError

# As a share of a cell, as in `residuals`.
_TOLERANCE = 1e-8


class Problem:
    """θ is the nodal values of all controls, and a velocity its nodal values, both flat."""

    def __init__(self, problem: Any, theta: Any) -> None:
        self._single = not isinstance(theta, list | tuple)
        self._controls = [theta] if self._single else list(theta)
        for control in self._controls or [None]:
            _check_control(control)
        self._simulation = problem.simulation
        self._losses, self._penalties = (
            list(terms) if isinstance(terms, Iterable) else [terms]
            for terms in (problem.loss_functional, problem.regularization)
        )
        self.start = flat(self._controls)

    @stop_annotating()
    def fields(self, theta: np.ndarray) -> Any:
        """New Functions with these values, arranged as the user's were."""
        functions = [firedrake.Function(c.function_space(), name=c.name()) for c in self._controls]
        ends = np.cumsum([function.dat.data_ro.size for function in functions])
        for function, values in zip(functions, np.split(theta, ends[:-1]), strict=True):
            function.dat.data_wo[:] = values.reshape(function.dat.data_ro.shape)
        return functions[0] if self._single else functions

    @stop_annotating()
    def solve(self, theta: np.ndarray) -> np.ndarray:
        state = self._simulate(self.fields(theta))
        check_velocity(state)
        self._space = state.function_space()
        return flat([state])

    def linearised(self, theta: np.ndarray) -> tuple[np.ndarray, Derivative]:
        fields = self.fields(theta)
        state, derivative = differentiate(lambda: self._simulate(fields), self._listed(fields))
        self._space = state.function_space()
        return flat([state]), derivative

    @stop_annotating()
    def loss(self, velocity: np.ndarray) -> float:
        state = firedrake.Function(self._space)
        state.dat.data_wo[:] = velocity.reshape(-1, 2)
        return sum(firedrake.assemble(form) for form in _forms(self._losses, state, "loss"))

    @stop_annotating()
    def penalty(self, theta: np.ndarray) -> float:
        forms = _forms(self._penalties, self.fields(theta), "regularization")
        return sum(firedrake.assemble(form) for form in forms)

    @stop_annotating()
    def penalty_derivatives(self) -> tuple[np.ndarray, Any]:
        """The penalty's gradient and Hessian at the start."""
        fields = self.fields(self.start)
        controls = self._listed(fields)
        sizes = [control.function_space().dim() for control in controls]
        gradient = [np.zeros(size) for size in sizes]
        hessian = [[scipy.sparse.csr_array((rows, size)) for size in sizes] for rows in sizes]
        for form in _forms(self._penalties, fields, "regularization"):
            for row, control in enumerate(controls):
                if (first := _derivative(form, control)) is None:
                    continue
                gradient[row] += flat([firedrake.assemble(first)])
                for column, other in enumerate(controls):
                    if (second := _derivative(first, other)) is not None:
                        hessian[row][column] += sparse(second)
        matrix = scipy.sparse.block_array(hessian, format="csr")
        return np.concatenate(gradient), (matrix + matrix.T) / 2

    @stop_annotating()
    def nodes(self) -> np.ndarray:
        """The x and y of the velocity's nodes, each scaled from 0 to 1."""
        place = firedrake.SpatialCoordinate(self._space.mesh())
        nodes = firedrake.Function(self._space).interpolate(place).dat.data_ro
        return np.asarray((nodes - nodes.min(axis=0)) / np.ptp(nodes, axis=0))

    @stop_annotating()
    def sampler(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        """The matrix from a velocity to vx, vy, vx, … at the points, and which are on the mesh."""
        mesh = self._space.mesh()
        tolerance = mesh.tolerance
        try:
            cloud = firedrake.VertexOnlyMesh(
                mesh, points, missing_points_behaviour="ignore", tolerance=_TOLERANCE
            )
        finally:
            mesh.tolerance = tolerance  # VertexOnlyMesh changes it for good
        inside = np.zeros(len(points), dtype=bool)
        if not cloud.num_cells():
            return scipy.sparse.csr_array((2 * len(points), self._space.dim())), inside
        # The cloud drops the points it cannot place, and reorders the rest.
        given = firedrake.Function(firedrake.FunctionSpace(cloud.input_ordering, "DG", 0))
        given.dat.data_wo[:] = np.arange(len(points))
        kept = firedrake.Function(firedrake.FunctionSpace(cloud, "DG", 0)).interpolate(given)
        order = np.rint(kept.dat.data_ro).astype(np.intp)
        inside[order] = True
        vectors = firedrake.VectorFunctionSpace(cloud, "DG", 0)
        found = sparse(firedrake.interpolate(firedrake.TrialFunction(self._space), vectors)).tocoo()
        rows = 2 * order[found.row // 2] + found.row % 2
        shape = 2 * len(points), self._space.dim()
        return scipy.sparse.csr_array((found.data, (rows, found.col)), shape), inside

    def _listed(self, fields: Any) -> list[Any]:
        return [fields] if self._single else list(fields)

    def _simulate(self, fields: Any) -> Any:
        try:
            return self._simulation(fields)
        except firedrake.ConvergenceError as error:
            raise ConvergenceError(
                f"The simulation did not converge ({' '.join(str(error).split())}). Give its "
                "solver a better first guess, such as the fitted velocity."
            ) from error


def _check_control(control: Any) -> None:
    if not isinstance(control, firedrake.Function):
        raise InputError(
            f"theta is a {type(control).__name__}. Pass the firedrake.Function, or the list of "
            "them, that the estimator's solve() returned."
        )
    space = control.function_space()
    if len(space) > 1 or space.ufl_element().family() == "Real":
        raise InputError(
            "theta is mixed, or a single number. Pass a field, or a list of fields; for a few "
            "numbers, give eprocess a Jacobian from finite differences."
        )
    if space.mesh().comm.size > 1:
        raise InputError(
            "linearise runs on one process. Save theta with firedrake.CheckpointFile, and load it "
            "without mpiexec."
        )
    if not np.isfinite(control.dat.data_ro).all():
        raise InputError("theta holds NaN or infinity, so the inversion failed. Run it again.")


def _forms(terms: list[Any], argument: Any, name: str) -> list[Any]:
    forms = [term(argument) for term in terms]
    for form in forms:
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError(
                f"The {name} returned a {type(form).__name__}. It must return an integral that is "
                "not yet assembled, such as 0.5 * inner(grad(theta), grad(theta)) * dx."
            )
    return forms


def _derivative(form: Any, control: Any) -> Any:
    derivative = ufl.algorithms.expand_derivatives(firedrake.derivative(form, control))
    return None if derivative.empty() else derivative
