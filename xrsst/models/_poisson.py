"""Steady diffusion on the unit interval, with linear elements."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrsst._errors import InputError
from xrsst.models._experiment import Experiment
from xrsst.models._model import (
    ConvergenceError,
    Locations,
    as_theta,
    check_choice,
    check_count,
    check_positive,
    coordinate,
    described,
    exponential,
)

MISSPECIFICATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "piecewise": lambda x: np.where(x < 0.5, 2.0, 8.0),
    "bump": lambda x: 3 + 5 * np.exp(-((x - 0.7) ** 2) / 0.02),
    "three-step": lambda x: np.select([x < 1 / 3, x < 2 / 3], [2.0, 6.0], 3.0),
    "linear": lambda x: 1 + 8 * x,
}
_POSITION = described("position", "1")
_SOLUTION = described("solution", "1")


@dataclass(frozen=True, kw_only=True)
class Poisson:
    """The equation −(κ u′)′ = f on [0, 1], with u = 0 at both ends.

    The diffusivity is κ = (1 − λ) exp(q₁x + q₂x³) + λ κ_alt(x), and θ is (q₁, q₂).

    Parameters
    ----------
    elements
        The number of linear elements. Each takes the mean of κ at its two nodes.
    forcing
        The source f, which is the same everywhere.
    misspecification
        The diffusivity κ_alt, which no θ can give. It is ``"piecewise"``, ``"bump"``,
        ``"three-step"`` or ``"linear"``.
    strength
        The share λ of κ_alt in the diffusivity, from 0 to 1.

    Examples
    --------
    >>> Poisson().predict((0, 0), {"x": [0.5]}).round(6).item()
    1.25
    """

    elements: int = 500
    forcing: float = 10.0
    misspecification: str | None = None
    strength: float = 0.0

    def __post_init__(self) -> None:
        check_count(self.elements, "elements", 3)
        check_positive(forcing=self.forcing)
        if not 0 <= self.strength <= 1:
            raise InputError(f"strength must lie between 0 and 1, not {self.strength!r}.")
        if self.misspecification is not None or self.strength:
            check_choice(self.misspecification, "misspecification", MISSPECIFICATIONS)

    def solve(self, theta: ArrayLike) -> xr.Dataset:
        """Return the solution ``u`` and the ``diffusivity`` at the nodes ``x``.

        Parameters
        ----------
        theta
            The two parameters q₁ and q₂.
        """
        diffusivity, _ = self._diffusivity(theta)
        return xr.Dataset(
            {
                "u": ("x", self._solution(diffusivity), _SOLUTION),
                "diffusivity": ("x", diffusivity, described("diffusivity", "1")),
            },
            {"x": ("x", self._nodes, _POSITION)},
        )

    def predict(self, theta: ArrayLike, locations: Locations) -> xr.DataArray:
        """Return the solution at some locations, along ``obs``.

        Parameters
        ----------
        theta
            The two parameters q₁ and q₂.
        locations
            The positions, between 0 and 1, as ``{"x": array}``.
        """
        x = coordinate(locations, "x", 1.0)
        values = np.interp(x, self._nodes, self._solution(self._diffusivity(theta)[0]))
        return xr.DataArray(values, {"x": ("obs", x, _POSITION)}, "obs", "u", _SOLUTION)

    def jacobian(self, theta: ArrayLike, locations: Locations) -> xr.DataArray:
        """Return the exact derivative of :meth:`predict` by θ, along ``obs`` and ``parameter``.

        Parameters
        ----------
        theta, locations
            These are as for :meth:`predict`.
        """
        x = coordinate(locations, "x", 1.0)
        diffusivity, changes = self._diffusivity(theta)
        slopes = np.diff(self._solution(diffusivity)) * self.elements
        loads = np.diff(_element_means(changes) * slopes)
        columns = [np.interp(x, self._nodes, self._respond(diffusivity, load)) for load in loads]
        return xr.DataArray(
            np.stack(columns, axis=1), {"x": ("obs", x, _POSITION)}, ("obs", "parameter")
        )

    def quantities(self, theta: ArrayLike) -> xr.Dataset:
        """Return the paper's quantities of interest.

        Parameters
        ----------
        theta
            The two parameters q₁ and q₂.

        Returns
        -------
        xarray.Dataset
            ``point_value`` is u at the node nearest 0.95, and ``regional_mean`` is its mean over
            the nodes in [0.8, 1]. ``boundary_flux`` is −κ(1) u′(1), by a second-order difference.
        """
        diffusivity, _ = self._diffusivity(theta)
        x, u = self._nodes, self._solution(diffusivity)
        slope = (3 * u[-1] - 4 * u[-2] + u[-3]) * self.elements / 2
        return xr.Dataset(
            {
                "point_value": ((), u[np.abs(x - 0.95).argmin()], described("u at 0.95", "1")),
                "regional_mean": ((), u[x >= 0.8].mean(), described("mean u on [0.8, 1]", "1")),
                "boundary_flux": ((), -diffusivity[-1] * slope, described("flux at 1", "1")),
            }
        )

    def experiment(self, *, misspecification: str = "linear", strength: float = 1.0) -> Experiment:
        """Return the paper's experiment, in which every node is observed once with σ = 0.01.

        The true θ is (1.1, 1.5).

        Parameters
        ----------
        misspecification
            What the true diffusivity holds that this model lacks. :class:`Poisson` lists the
            choices.
        strength
            The share λ of that in the true diffusivity. At 0 the model is right.
        """
        return Experiment(
            model=self,
            truth=replace(self, misspecification=misspecification, strength=strength),
            true_theta=(1.1, 1.5),
            start=(1.1, 1.5),
            locations={"x": self._nodes},
            domain={"x": (0.0, 1.0)},
            sigma=0.01,
        )

    @property
    def _nodes(self) -> np.ndarray:
        return np.arange(self.elements + 1) / self.elements

    def _diffusivity(self, theta: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """κ at the nodes, and its derivatives by θ."""
        theta = as_theta(theta)
        if theta.size != 2:
            raise InputError(f"Poisson's theta is (q1, q2), but {theta.size} numbers were given.")
        x = self._nodes
        powers = np.stack([x, x**3])
        family = (1 - self.strength) * exponential(theta @ powers, theta)
        other = MISSPECIFICATIONS[self.misspecification](x) if self.misspecification else 0.0
        return family + self.strength * other, family * powers

    def _solution(self, diffusivity: np.ndarray) -> np.ndarray:
        return self._respond(diffusivity, np.full(self.elements - 1, self.forcing / self.elements))

    def _respond(self, diffusivity: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The nodal response to a load on the interior nodes."""
        from scipy.linalg import solveh_banded

        stiffness = _element_means(diffusivity) * self.elements
        bands = np.stack([-stiffness[:-1], stiffness[:-1] + stiffness[1:]])
        try:
            return np.pad(solveh_banded(bands, load), 1)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                "The diffusivity spans too many orders of magnitude to solve. Use a smaller theta."
            ) from error


def _element_means(nodal: np.ndarray) -> np.ndarray:
    return (nodal[..., :-1] + nodal[..., 1:]) / 2
