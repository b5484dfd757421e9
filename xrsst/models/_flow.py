"""What the two flow models share: θ to a basal coefficient, a kept solver, and warm starts."""

import functools
import importlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrsst._errors import InputError
from xrsst.models import _backends
from xrsst.models._grid import Grid
from xrsst.models._model import (
    ConvergenceError,
    Locations,
    as_theta,
    check_choice,
    check_count,
    coordinate,
    exponential,
)

COMPONENTS = ("vx", "vy")
_REMEMBERED = 8
_BUILDING = threading.Lock()
# PETSc and MPI keep process-wide state, so all Firedrake solvers take turns.
_FIREDRAKE = threading.RLock()


class Solver(Protocol):
    """A back end. Coefficients lie on the grid's x, and velocities on (component, y, x)."""

    def solve(self, coefficient: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """The velocity. A nonlinear solver starts from the guess."""

    def sensitivities(
        self, coefficient: np.ndarray, velocity: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        """The derivative of the velocity along each of several changes of the coefficient."""


@dataclass(frozen=True)
class Backend:
    module: str
    solver: str
    packages: tuple[str, ...]


@dataclass
class _State:
    theta: np.ndarray
    velocity: np.ndarray
    sensitivities: np.ndarray | None = None


class _Memory(threading.local):
    """Recent solutions, newest last. Each thread has its own, to keep fits apart."""

    def __init__(self) -> None:
        self.states: dict[bytes, _State] = {}


@functools.lru_cache(maxsize=4)
def _build(model: "FlowModel") -> tuple[Solver, _Memory]:
    backend = model._BACKENDS[model.backend]
    _backends.check_installed(model.backend, backend.packages)
    module = importlib.import_module(f"xrsst.models.{backend.module}")
    return getattr(module, backend.solver)(model), _Memory()


class FlowModel(ABC):
    """A model of velocity on a rectangle, whose basal coefficient is c₀ exp(Σ θₖ φₖ(x)).

    Subclasses are frozen dataclasses of settings. The solver lives in a cache of the process
    that uses it, so a model can be sent to a Dask worker and is built there once.
    """

    backend: str
    cells: tuple[int, int]
    _BACKENDS: ClassVar[dict[str, Backend]]
    _ATTRS: ClassVar[dict[str, dict[str, str]]]
    _COEFFICIENT: ClassVar[str]

    @property
    @abstractmethod
    def _grid(self) -> Grid: ...

    @abstractmethod
    def _modes(self, count: int, x: np.ndarray) -> np.ndarray:
        """φₖ(x) for k below count, one row each."""

    @property
    def _baseline(self) -> float:
        return 1.0

    def solve(self, theta: ArrayLike) -> xr.Dataset:
        """Solve for the velocity.

        Parameters
        ----------
        theta
            The terms θ₀, θ₁, … in the logarithm of the basal coefficient. There may be any number.

        Returns
        -------
        xarray.Dataset
            It holds ``vx`` and ``vy`` at the finite-element nodes, along ``y`` and ``x``, and the
            basal coefficient along ``x``.

        Raises
        ------
        ConvergenceError
            If the solver does not converge.
        """
        state, grid, attrs = self._state(theta), self._grid, self._ATTRS
        fields: dict[str, Any] = {
            name: (("y", "x"), values.copy(), attrs[name])
            for name, values in zip(COMPONENTS, state.velocity, strict=True)
        }
        name = self._COEFFICIENT
        fields[name] = "x", self._coefficient(state.theta, grid.x), attrs[name]
        return xr.Dataset(fields, {"x": ("x", grid.x, attrs["x"]), "y": ("y", grid.y, attrs["y"])})

    def predict(self, theta: ArrayLike, locations: Locations) -> xr.DataArray:
        """Return the velocity at some locations, along ``obs`` and ``component``.

        Parameters
        ----------
        theta
            The parameters, as for :meth:`solve`.
        locations
            Positions inside the domain, as ``{"x": array, "y": array}``. For :class:`Stokes`,
            leave out ``y`` to get the surface.
        """
        x, y = self._points(locations)
        return self._label(self._grid.evaluate(self._state(theta).velocity, x, y), x, y, locations)

    def jacobian(self, theta: ArrayLike, locations: Locations) -> xr.DataArray:
        """Return the exact derivative of :meth:`predict` by θ, from the linearised equations.

        It lies along ``obs``, ``component`` and ``parameter``.

        Parameters
        ----------
        theta, locations
            These are as for :meth:`predict`.
        """
        x, y = self._points(locations)
        state, grid = self._state(theta), self._grid
        if state.sensitivities is None:
            coefficient = self._coefficient(state.theta, grid.x)
            changes = coefficient * self._modes(state.theta.size, grid.x)
            with self._turn():
                solver, _ = self._built()
                state.sensitivities = solver.sensitivities(coefficient, state.velocity, changes)
        return self._label(grid.evaluate(state.sensitivities, x, y), x, y, locations)

    def _check_settings(self) -> None:
        check_choice(self.backend, f"{type(self).__name__} back end", self._BACKENDS)
        if np.shape(self.cells) != (2,):
            raise InputError(f"cells must be two numbers, along x and y, not {self.cells!r}.")
        for count in self.cells:
            check_count(count, "Each number of cells")
        object.__setattr__(self, "cells", tuple(int(count) for count in self.cells))
        _backends.check_installed(self.backend, self._BACKENDS[self.backend].packages)

    def _coefficient(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._baseline * exponential(theta @ self._modes(theta.size, x), theta)

    def _across(self, locations: Locations) -> np.ndarray:
        return coordinate(locations, "y", self._grid.width)

    def _points(self, locations: Locations) -> tuple[np.ndarray, np.ndarray]:
        x, y = coordinate(locations, "x", self._grid.length), self._across(locations)
        if x.size != y.size and 1 not in (x.size, y.size):
            raise InputError(f"There are {x.size} values of x but {y.size} of y. Give pairs.")
        x, y = np.broadcast_arrays(x, y)
        return x.copy(), y.copy()

    def _label(
        self, values: np.ndarray, x: np.ndarray, y: np.ndarray, locations: Locations
    ) -> xr.DataArray:
        coords = {"component": np.array(COMPONENTS, object), "x": ("obs", x, self._ATTRS["x"])}
        if "y" in locations:
            coords["y"] = "obs", y, self._ATTRS["y"]
        dims = ("obs", "component", "parameter")[: values.ndim]
        return xr.DataArray(values.T, coords, dims, attrs={"units": self._ATTRS["vx"]["units"]})

    def _turn(self) -> AbstractContextManager[Any]:
        shared = "firedrake" in self._BACKENDS[self.backend].packages
        return _FIREDRAKE if shared else nullcontext()

    def _built(self) -> tuple[Solver, _Memory]:
        with self._turn(), _BUILDING:
            return _build(self)

    def _state(self, theta: ArrayLike) -> _State:
        theta = as_theta(theta)
        coefficient = self._coefficient(theta, self._grid.x)
        solver, memory = self._built()
        state = memory.states.pop(theta.tobytes(), None)
        if state is None:
            guess = _guess(theta, memory)
            with self._turn():
                try:
                    velocity = solver.solve(coefficient, guess)
                except ConvergenceError:
                    if guess is None:
                        raise
                    # Whether a θ can be solved must not depend on what was solved before it.
                    velocity = solver.solve(coefficient, None)
            state = _State(theta, velocity)
        memory.states[theta.tobytes()] = state
        if len(memory.states) > _REMEMBERED:
            del memory.states[next(iter(memory.states))]
        return state

    @contextmanager
    def _afresh(self) -> Iterator[None]:
        with self._turn():
            solver, memory = self._built()
            memory.states.clear()
            if hasattr(solver, "forget"):
                solver.forget()
            yield

    def _versions(self) -> dict[str, str]:
        return {name: _backends.version(name) for name in self._BACKENDS[self.backend].packages}


def _guess(theta: np.ndarray, memory: _Memory) -> np.ndarray | None:
    """The nearest remembered solution, moved along its sensitivities if the step is short."""
    states = [state for state in memory.states.values() if state.theta.size == theta.size]
    if not states:
        return None
    near = min(states, key=lambda state: float(np.abs(state.theta - theta).sum()))
    step = theta - near.theta
    if near.sensitivities is None or np.abs(step).sum() > 0.5:
        return near.velocity
    return near.velocity + np.tensordot(step, near.sensitivities, axes=1)
