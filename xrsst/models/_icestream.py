"""A grounded ice stream with unknown friction: the problem, apart from its solvers.

Units are megapascals, metres and years.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrsst._errors import InputError
from xrsst.models._experiment import Experiment
from xrsst.models._flow import Backend, FlowModel
from xrsst.models._grid import Grid
from xrsst.models._model import as_theta, check_count, check_positive, described

ICE_WEIGHT = 917 * 9.81e-6  # ρ g, in MPa/m
LEAST_STRAIN_RATE = 1e-5  # keeps the viscosity finite where the ice is rigid
_YEAR = 365.25 * 86400
_GAS_CONSTANT = 8.314462618  # J / (mol K)
# UDUNITS' "year" is the tropical one, 0.002% shorter.
_SPEED = "m year-1"


@dataclass(frozen=True, kw_only=True)
class IceStream(FlowModel):
    """The shallow-shelf equations on a rectangle, with Glen's law and Weertman sliding.

    Ice enters at x = 0, slips freely along the side walls, and ends in a cliff on land. The
    basal stress is C times the cube root of the speed. The friction C is given by
    log(C / C₀) = θ₀ + θ₁ cos(πs) + θ₂ sin(2πs) + θ₃ cos(3πs) + …, where s = x / length.
    The elements are quadratic, and speeds are in m/yr.

    Parameters
    ----------
    backend
        ``"embedded"`` solves with scikit-fem, and ``"icepack"`` with icepack's own solver.
    cells
        The numbers of cells along x and y. Each cell is two triangles.
    length, width
        The size of the rectangle, in metres.
    bed, surface
        The elevations in metres at the inflow and at the terminus. They are linear in between.
    temperature
        The temperature in kelvin. The paper's text says 260.15, but 255 gives its numbers.
    inflow
        The speed at x = 0, in m/yr.
    friction
        The share of the driving stress that the bed bears at the inflow when θ = 0. It sets C₀.
    max_iterations
        Newton's method raises :class:`ConvergenceError` if it needs more iterations than this.
    """

    backend: str = "embedded"
    cells: tuple[int, int] = (48, 32)
    length: float = 50e3
    width: float = 12e3
    bed: tuple[float, float] = (400.0, 100.0)
    surface: tuple[float, float] = (850.0, 200.0)
    temperature: float = 255.0
    inflow: float = 20.0
    friction: float = 0.4
    max_iterations: int = 100

    _BACKENDS: ClassVar = {
        "embedded": Backend("_icestream_skfem", "NewtonIceStream", ("scikit-fem",)),
        "icepack": Backend("_firedrake", "IcepackIceStream", ("firedrake", "icepack")),
    }
    _COEFFICIENT: ClassVar = "friction"
    _ATTRS: ClassVar = {
        "x": described("distance along the flow", "m"),
        "y": described("distance across the flow", "m"),
        "vx": described("velocity along x", _SPEED, standard_name="land_ice_surface_x_velocity"),
        "vy": described("velocity along y", _SPEED, standard_name="land_ice_surface_y_velocity"),
        # CF's units cannot express the cube root in C.
        "friction": described("Weertman friction, as the basal stress at 1 m/yr", "MPa"),
    }

    def __post_init__(self) -> None:
        check_positive(length=self.length, width=self.width, temperature=self.temperature)
        check_positive(inflow=self.inflow, friction=self.friction)
        check_count(self.max_iterations, "max_iterations")
        if not 150 <= self.temperature <= 273.15:
            raise InputError(
                f"temperature is {self.temperature}. Give it in kelvin, from 150 to 273.15."
            )
        for name in ("bed", "surface"):
            ends = as_theta(getattr(self, name), name)
            if ends.size != 2:
                raise InputError(f"{name} must be two elevations: at the inflow and the terminus.")
            object.__setattr__(self, name, tuple(ends.tolist()))
        if min(self.bed) < 0 or min(np.subtract(self.surface, self.bed)) <= 0:
            raise InputError(
                f"bed = {self.bed} must lie above sea level and below surface = {self.surface}: "
                "this ice stream is grounded on land."
            )
        if self._slope >= 0:
            raise InputError(f"surface = {self.surface} must fall from the inflow to the terminus.")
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
            ``middle_speed``, ``lower_speed`` and ``terminus_speed`` are vx on the centre line, at
            0.5, 0.84 and 1 of the length (25, 42 and 50 km). ``terminus_flux`` is in m³/yr.
        """
        from scipy.integrate import simpson

        grid, vx = self._grid, self._state(theta).velocity[0]
        x = self.length * np.array([0.5, 0.84, 1.0])
        speeds = grid.evaluate(vx, x, np.full(3, self.width / 2))
        data = xr.Dataset(
            {
                f"{name}_speed": ((), speed, described(f"vx at x = {at:g} m", _SPEED))
                for name, at, speed in zip(("middle", "lower", "terminus"), x, speeds, strict=True)
            }
        )
        flux = self._thickness(self.length) * simpson(vx[:, -1], x=grid.y)
        data["terminus_flux"] = (), flux, described("ice flux at the terminus", "m3 year-1")
        return data

    def experiment(self, *, parameters: int = 3, location_seed: int = 0) -> Experiment:
        """Return the paper's experiment, in which vx is observed at 200 points with σ = 1.3 m/yr.

        The true θ is (−0.05, 0.15, 0.10, 0.40), and the model is refitted in every run.

        Parameters
        ----------
        parameters
            The number of fitted coefficients. The truth has 4, so with 4 the model is right.
        location_seed
            The seed of the locations, since the paper does not publish its own. They are uniform
            between 0.1 and 0.9 of the length, and arrive in the same order in every run.
        """
        check_count(parameters, "parameters")
        check_count(location_seed, "location_seed", 0)
        generator = np.random.default_rng(location_seed)
        return Experiment(
            model=self,
            truth=self,
            true_theta=(-0.05, 0.15, 0.10, 0.40),
            start=(0.0,) * parameters,
            locations={
                "x": self.length * generator.uniform(0.1, 0.9, 200),
                "y": self.width * generator.uniform(0.0, 1.0, 200),
            },
            domain={"x": (0.0, self.length), "y": (0.0, self.width)},
            sigma=1.3,
            components=("vx",),
            refit=True,
            shuffle=False,
        )

    @property
    def _grid(self) -> Grid:
        return Grid(self.length, self.width, self.cells)

    @property
    def _slope(self) -> float:
        return (self.surface[1] - self.surface[0]) / self.length

    @property
    def _baseline(self) -> float:
        driving_stress = -ICE_WEIGHT * float(self._thickness(0.0)) * self._slope
        return self.friction * driving_stress / self.inflow ** (1 / 3)

    @property
    def _fluidity(self) -> float:
        """Glen's rate factor, by Paterson and Budd's two Arrhenius laws."""
        factor, energy = (3.985e-13, 60e3) if self.temperature < 263.15 else (1.916e3, 139e3)
        return factor * 1e18 * _YEAR * float(np.exp(-energy / (_GAS_CONSTANT * self.temperature)))

    def _thickness(self, x: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(x, (0.0, self.length), np.subtract(self.surface, self.bed)))

    def _modes(self, count: int, x: np.ndarray) -> np.ndarray:
        k = np.arange(count)[:, None]
        angle = np.pi * k * x / self.length
        return np.where((k % 2 == 1) | (k == 0), np.cos(angle), np.sin(angle))

    def _first_guess(self) -> np.ndarray:
        """Uniform stretching: at zero strain rate the ice is too stiff for Newton to move far."""
        guess = np.zeros((2, *self._grid.shape))
        guess[0] = self.inflow * (1 + 4 * self._grid.x / self.length)
        return guess
