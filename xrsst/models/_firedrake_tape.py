"""A user's Firedrake simulation and its derivative, as SciPy matrices.

pyadjoint's own tangent and adjoint assemble and factorise anew for every vector, and the test needs
thousands. So its tape is read once, and the derivative then runs without Firedrake, on any thread.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import firedrake
import numpy as np
import pyadjoint
import scipy.sparse
import ufl
from firedrake.adjoint_utils import blocks
from scipy.sparse.linalg import LinearOperator, splu

from xrsst._errors import InputError


@dataclass(frozen=True)
class _Step:
    """δ(output) = A⁻¹ Σ B δ(input), where `factor` is A's. Values are known by their number."""

    inputs: dict[int, Any]
    factor: Any = None


class Derivative(LinearOperator):
    """The steps' chain rule. Value 0 is the parameters, and step k gives value k + 1."""

    def __init__(self, steps: list[_Step]) -> None:
        (rows, _), (_, columns) = (next(iter(steps[k].inputs.values())).shape for k in (-1, 0))
        super().__init__(np.float64, (rows, columns))
        self._steps = steps

    def then(self, matrix: Any) -> "Derivative":
        return Derivative([*self._steps, _Step({len(self._steps): matrix})])

    def _matmat(self, changes: np.ndarray) -> np.ndarray:
        values: list[Any] = [changes]
        for step in self._steps:
            total = sum(matrix @ values[source] for source, matrix in step.inputs.items())
            values.append(total if step.factor is None else step.factor.solve(total))
        return values[-1]

    def _rmatmat(self, weights: np.ndarray) -> np.ndarray:
        values = {len(self._steps): weights}
        for number, step in reversed(list(enumerate(self._steps, 1))):
            if number in values:
                total = values.pop(number)
                total = total if step.factor is None else step.factor.solve(total, "T")
                for source, matrix in step.inputs.items():
                    values[source] = values.get(source, 0) + matrix.T @ total
        return values[0]


def flat(functions: Iterable[Any]) -> np.ndarray:
    return np.concatenate([part.data_ro.ravel() for function in functions for part in function.dat])


def sparse(form: Any, **options: Any) -> Any:
    """A form of two arguments as a SciPy matrix."""
    matrix = firedrake.assemble(form, mat_type="aij", **options).petscmat
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), matrix.getSize())


def differentiate(simulate: Callable[[], Any], controls: list[Any]) -> tuple[Any, Derivative]:
    """What `simulate` returns, and the derivative of its nodal values by the controls' own."""
    numbers, steps = {}, []
    everything, first = scipy.sparse.eye_array(flat(controls).size, format="csr"), 0
    for control in controls:
        size = control.function_space().dim()
        steps.append(_Step({0: everything[first : first + size]}))
        numbers[control.block_variable], first = len(steps), first + size

    # A tape of its own leaves the user's as it is. The context restores whether Firedrake records.
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        state = simulate()
        pyadjoint.pause_annotation()
        check_velocity(state)
        for block in _leading_to(state.block_variable, tape):
            inputs = {value: numbers[value] for value in _inputs(block) if value in numbers}
            if inputs:
                steps.append(_step(block, inputs))
                numbers[block.get_outputs()[0]] = len(steps)
    if state.block_variable not in numbers:
        raise InputError(
            "The simulation's velocity does not depend on its argument, as far as "
            "firedrake.adjoint can see. Pass the parameter to the solver as a Function, and do "
            "not copy it through .dat.data."
        )
    same = scipy.sparse.eye_array(state.function_space().dim(), format="csr")
    return state, Derivative([*steps, _Step({numbers[state.block_variable]: same})])


def check_velocity(state: Any) -> None:
    if not isinstance(state, firedrake.Function):
        raise InputError(
            f"The simulation returned a {type(state).__name__}. It must return the velocity "
            "alone, as a firedrake.Function."
        )
    mesh = state.function_space().mesh()
    if state.ufl_shape != (2,) or mesh.extruded or mesh.coordinates.ufl_shape != (2,):
        raise InputError(
            "The simulation must return a velocity of two components on a plan-view mesh."
        )


def _inputs(block: Any) -> list[Any]:
    values = block.get_dependencies()
    if not isinstance(block, blocks.GenericSolveBlock):
        return list(values)
    # A solution does not depend on the first guess. icepack takes its boundary values from that
    # guess, and they never change; the caller's finite differences catch any that do.
    guess = None if block.linear else block.func
    return [v for v in values if isinstance(v.output, firedrake.Function) and v.output is not guess]


def _leading_to(value: Any, tape: Any) -> list[Any]:
    needed, found = {value}, []
    for block in reversed(tape.get_blocks()):
        if needed.intersection(block.get_outputs()):
            needed.update(_inputs(block))
            found.append(block)
    return found[::-1]


def _step(block: Any, inputs: dict[Any, int]) -> _Step:
    output = block.get_outputs()[0].saved_output
    fields = (output, *(value.output for value in inputs))
    if all(isinstance(field, firedrake.Function) for field in fields):
        if isinstance(block, blocks.GenericSolveBlock):
            return _solve_step(block, inputs)
        space = output.function_space()
        if isinstance(block, blocks.FunctionAssignBlock) and block.expr is None:
            (number,) = inputs.values()
            return _Step({number: scipy.sparse.eye_array(space.dim(), format="csr")})
        if isinstance(block, blocks.FunctionAssignBlock):
            return _pointwise_step(block, block.expr, space, inputs)
        if isinstance(block, blocks.AssembleBlock) and isinstance(block.form, ufl.Interpolate):
            return _pointwise_step(block, block.form.ufl_operands[0], space, inputs)
    raise InputError(
        f"The simulation has a step that cannot be linearised here ({type(block).__name__}). It "
        "may use assign, interpolate, project and variational solves, on whole Functions."
    )


def _pointwise_step(block: Any, expression: Any, space: Any, inputs: dict[Any, int]) -> _Step:
    then = {
        value.output: value.saved_output
        for value in block.get_dependencies()
        if isinstance(value.output, firedrake.Function)
    }
    matrices = {}
    for value, number in inputs.items():
        trial = firedrake.TrialFunction(value.output.function_space())
        change = ufl.algorithms.expand_derivatives(ufl.derivative(expression, value.output, trial))
        matrices[number] = sparse(firedrake.interpolate(ufl.replace(change, then), space))
    return _Step(matrices)


def _solve_step(block: Any, inputs: dict[Any, int]) -> _Step:
    # Fields that were assigned from one another share a saved value, so each gets its own.
    then = {
        value.output: value.saved_output.copy(deepcopy=True)
        for value in block.get_dependencies()
        if isinstance(value.output, firedrake.Function)
    }
    solution = block.get_outputs()[0].saved_output.copy(deepcopy=True)
    if block.linear:
        residual = ufl.replace(firedrake.action(block.lhs, solution) - block.rhs, then)
    else:
        residual = ufl.replace(block.lhs, then | {block.func: solution})
    walls = [condition.reconstruct(g=0) for condition in block.bcs]
    free = firedrake.Function(solution.function_space()).assign(1)
    for wall in walls:
        wall.zero(free)
    keep = scipy.sparse.diags_array(flat([free]))
    matrices = {
        number: -keep @ sparse(firedrake.derivative(residual, then[value.output]))
        for value, number in inputs.items()
    }
    tangent = sparse(firedrake.derivative(residual, solution), bcs=walls).tocsc()
    return _Step(matrices, splu(tangent, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01))
