"""What a forward model is, and the checks and labels that all models share."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrsst._errors import InputError

Locations = Mapping[Any, Any]


class ConvergenceError(InputError, RuntimeError):
    """A solver or a fit did not reach its solution. The message says which, and what to try."""


@runtime_checkable
class Model(Protocol):
    """A forward model, which maps parameters θ to fields and to predicted observations.

    Any object with these methods will do. :func:`fit` needs only :meth:`predict`, and
    :func:`simulate` also needs :meth:`solve`. If there is no :meth:`jacobian`, both use central
    differences.
    """

    def solve(self, theta: ArrayLike) -> xr.Dataset:
        """Return the solution and the parameter field on a grid.

        Parameters
        ----------
        theta
            The parameters.
        """

    def predict(self, theta: ArrayLike, locations: Locations) -> xr.DataArray:
        """Return the solution at some locations, along ``obs``, and for a vector ``component``.

        Parameters
        ----------
        theta
            The parameters.
        locations
            The positions, as in ``{"x": [0, 1]}``. Points in a plane also have ``"y"``.
        """

    def jacobian(self, theta: ArrayLike, locations: Locations) -> xr.DataArray:
        """Return the derivative of :meth:`predict` by θ, with one more dimension, ``parameter``.

        Parameters
        ----------
        theta
            The parameters.
        locations
            The positions, as in ``{"x": [0, 1]}``. Points in a plane also have ``"y"``.
        """

    def quantities(self, theta: ArrayLike) -> xr.Dataset:
        """Return the quantities of interest, as one scalar variable each.

        Parameters
        ----------
        theta
            The parameters.
        """


def jacobian_of(model: Model, theta: np.ndarray, locations: Locations) -> xr.DataArray:
    """The model's own Jacobian, or central differences where it has none."""
    # A subclass of the protocol inherits a method that returns None.
    exact = model.jacobian(theta, locations) if hasattr(model, "jacobian") else None
    if exact is not None:
        return exact
    steps = 1e-5 * np.maximum(1.0, np.abs(theta))
    columns = [
        (model.predict(theta + shift, locations) - model.predict(theta - shift, locations))
        / (2 * step)
        for step, shift in zip(steps, np.diag(steps), strict=True)
    ]
    return xr.concat(columns, "parameter", coords="minimal", compat="override")


def afresh(model: Model) -> AbstractContextManager[None]:
    """Use a model as if for the first time, so that even its rounding has no history."""
    return getattr(model, "_afresh", nullcontext)()


def as_theta(theta: ArrayLike, name: str = "theta") -> np.ndarray:
    try:
        values = np.array(theta, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be a flat sequence of finite numbers, not {theta!r}.")
    return values


def coordinate(locations: Locations, name: str, extent: float) -> np.ndarray:
    """One coordinate of the locations, checked to lie in [0, extent]."""
    try:
        values = np.atleast_1d(np.asarray(locations[name], dtype=np.float64))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"The locations have no numeric {name!r}. Pass a mapping such as {{{name!r}: [...]}}."
        ) from error
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}. Give one flat array of locations.")
    slack = 1e-7 * extent  # float32 coordinates on the boundary
    outside = ~((values >= -slack) & (values <= extent + slack))
    if outside.any():
        raise InputError(
            f"{name} = {values[outside][0]:g} is outside the model's domain, 0 to {extent:g} "
            f"({outside.sum()} of {values.size} locations are). Drop them, or check their units."
        )
    return np.clip(values, 0.0, extent)


def check_count(value: Any, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_positive(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}.")


def check_choice(value: Any, name: str, choices: Any) -> None:
    if value not in list(choices):
        raise InputError(f"There is no {name} {value!r}. Choose from: {', '.join(choices)}.")


def exponential(exponent: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """exp(exponent), refused where no solver could work with it."""
    if np.abs(exponent).max() > 100:
        raise ConvergenceError(
            f"theta = {theta.tolist()} scales the parameter field by more than e^100, where the "
            "solver cannot converge. theta holds the coefficients of the field's logarithm."
        )
    return np.exp(exponent)


def described(long_name: str, units: str, **more: Any) -> dict[str, Any]:
    return {"long_name": long_name, "units": units, **more}
