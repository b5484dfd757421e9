"""Stokes flow over a base with unknown drag: the problem, apart from its solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrsst._errors import InputError
from xrsst.models._experiment import Experiment
from xrsst.models._flow import COMPONENTS, Backend, FlowModel
from xrsst.models._grid import Grid
from xrsst.models._model import (
    Locations,
    as_theta,
    check_choice,
    check_count,
    check_positive,
    described,
)

_Force = tuple[float, float] | Callable[[np.ndarray, np.ndarray], tuple[ArrayLike, ArrayLike]]


def wavy_traction(x: np.ndarray, y: np.ndarray) -> tuple[ArrayLike, ArrayLike]:
    return 10 * (np.sin(12 * np.pi * x) + 1), 0.0


@dataclass(frozen=True, kw_only=True)
class Stokes(FlowModel):
    """Dimensionless Stokes flow in a vertical section, with Taylor–Hood elements.

    The equations are −μ Δu + ∇p = f and ∇·u = 0, with a traction on the surface and the drag −β u
    on the base. The drag coefficient is given by
    log β = θ₀ + θ₁ cos(2πs) + θ₂ sin(2πs) + θ₃ cos(4πs) + …, where s = x / length.

    Parameters
    ----------
    backend
        ``"embedded"`` solves with scikit-fem, and ``"firedrake"`` with Firedrake.
    cells
        The numbers of cells along x and y. Each cell is two triangles.
    length, height
        The size of the section.
    viscosity
        The viscosity μ.
    body_force
        The two components of f, or a function of the arrays x and y that returns them.
    traction
        The traction on the surface, in the same forms. The default is 10 (sin(12πx) + 1) along x.
    walls
        The side walls are ``"open"``, which is free of traction, or ``"no-slip"``. The paper's
        text describes no-slip walls, but open ones give its numbers.
    """

    backend: str = "embedded"
    cells: tuple[int, int] = (150, 30)
    length: float = 1.0
    height: float = 0.2
    viscosity: float = 1.0
    body_force: _Force = (5.0, 5.0)
    traction: _Force = wavy_traction
    walls: str = "open"

    _BACKENDS: ClassVar = {
        "embedded": Backend("_stokes_skfem", "CondensedStokes", ("scikit-fem",)),
        "firedrake": Backend("_firedrake", "FiredrakeStokes", ("firedrake",)),
    }
    _COEFFICIENT: ClassVar = "drag"
    _ATTRS: ClassVar = {
        "x": described("distance along the flow", "1"),
        "y": described("height above the base", "1"),
        "vx": described("velocity along x", "1"),
        "vy": described("velocity along y", "1"),
        "drag": described("basal drag coefficient", "1"),
    }

    def __post_init__(self) -> None:
        check_positive(length=self.length, height=self.height, viscosity=self.viscosity)
        check_choice(self.walls, "kind of walls", ("open", "no-slip"))
        for name in ("body_force", "traction"):
            force = getattr(self, name)
            if not callable(force):
                if as_theta(force, name).size != 2:
                    raise InputError(f"{name} must have two components, not {force!r}.")
                object.__setattr__(self, name, tuple(float(part) for part in force))
        self._check_settings()

    def quantities(self, theta: ArrayLike) -> xr.Dataset:
        """Return the paper's quantities of interest.

        Parameters
        ----------
        theta
            The parameters, as for :meth:`solve`.

        Returns
        -------
        xarray.Dataset
            ``weakest_point`` is the x of the least drag, and ``central_drag`` is the mean drag
            between 0.25 and 0.75 of the length.
        """
        theta = as_theta(theta)
        x = np.linspace(0.0, self.length, 2001)
        central = self._coefficient(theta, self.length * np.linspace(0.25, 0.75, 1001))
        weakest = x[self._coefficient(theta, x).argmin()]
        mean = np.trapezoid(central) / (central.size - 1)
        return xr.Dataset(
            {
                "weakest_point": ((), weakest, described("x of the least basal drag", "1")),
                "central_drag": ((), mean, described("mean basal drag in the centre", "1")),
            }
        )

    def experiment(self, *, parameters: int = 3) -> Experiment:
        """Return the paper's experiment, in which both components are observed with σ = 0.01.

        The true θ is (−0.6, 1.7, 0.3, 0.5), and the 200 points on the surface are the paper's own.

        Parameters
        ----------
        parameters
            The number of fitted coefficients. The truth has 4, so with 4 the model is right.
        """
        check_count(parameters, "parameters")
        return Experiment(
            model=self,
            truth=self,
            true_theta=(-0.6, 1.7, 0.3, 0.5),
            start=(0.0,) * parameters,
            locations={"x": self.length * np.random.RandomState(42).uniform(0.02, 0.98, 200)},
            domain={"x": (0.0, self.length)},
            sigma=0.01,
            components=COMPONENTS,
        )

    @property
    def _grid(self) -> Grid:
        return Grid(self.length, self.height, self.cells)

    def _modes(self, count: int, x: np.ndarray) -> np.ndarray:
        k = np.arange(count)[:, None]
        angle = 2 * np.pi * ((k + 1) // 2) * x / self.length
        return np.where((k % 2 == 1) | (k == 0), np.cos(angle), np.sin(angle))

    def _across(self, locations: Locations) -> np.ndarray:
        return super()._across(locations) if "y" in locations else np.array([self.height])

    def _nodal(self, force: _Force) -> np.ndarray:
        """A force at the nodes, on (component, y, x)."""
        x, y = np.meshgrid(self._grid.x, self._grid.y)
        parts = force(x, y) if callable(force) else force
        return np.stack([np.broadcast_to(np.asarray(part, np.float64), x.shape) for part in parts])
