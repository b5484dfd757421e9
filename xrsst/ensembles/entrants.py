"""The residuals of several models, laid out for their comparison."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._input import Data, Sigma
from xrsst._roles import Roles, resolve
from xrsst.diagnostics import doubts
from xrsst.engine import lazy, pairs
from xrsst.engine.lazy import Array
from xrsst.engine.pairs import ModelSums
from xrsst.noise import Noise
from xrsst.noise._null import null_of, rule_of

COMPONENT, _RELATIVE = "component", "relative"


@dataclass(frozen=True)
class Entrants:
    #: Its last two dimensions of tests are the component, of length 1 if need be, and the model.
    roles: Roles
    dim: Hashable
    weights: xr.Variable
    #: "squared error", or what it was weighted by.
    loss: str

    @classmethod
    def of(
        cls, data: Data, dim: Hashable, var: str | None, sigma: Sigma, weights: Any, noise: Noise
    ) -> "Entrants":
        roles, null = resolve(data, var, sigma).one_sequence(), null_of(noise)
        if dim not in roles.tests or dim == COMPONENT or not roles.residual.sizes[dim]:
            raise InputError(
                f"The residual has no dimension {dim!r} of models; it has {roles.residual.dims}. "
                "Give xrsst.residuals several models, or name their dimension with dim=."
            )
        if (rule := rule_of(null, onset=False)).pairs is None:
            raise InputError(f"{null.kind.__name__} noise cannot rank models. Choose another.")
        if _is_turned(data, dim):
            raise InputError(
                "These residuals lie along each model's own flow, so they cannot be compared. Make "
                "them without along_flow: the squared error is the same along any axes."
            )
        roles = replace(roles, sigma=_one_sigma(roles.sigma, dim))
        given = _weights(data, weights, roles, dim)
        arrays: dict[str, Any] = {"weights": given, **roles.places}
        if varying := [name for name, array in arrays.items() if dim in array.dims]:
            raise InputError(
                f"{varying[0]} must be the same for all the models, but it has the dimension "
                f"{dim!r}. Take one model's, or their mean."
            )
        residual = roles.residual
        residual = residual if COMPONENT in residual.dims else residual.expand_dims(COMPONENT)
        others = [other for other in roles.tests if other not in (COMPONENT, dim)]
        residual = residual.transpose(*others, COMPONENT, dim, ...)
        roles = replace(roles, residual=residual, extras={"weights": given})
        by_scene = null.weighing(noise).whole_scenes or rule.resists_outliers
        roles = roles.by_date() if by_scene else roles
        doubts.refuse(doubts.about_the_layout(noise, roles))
        loss = "squared error" if weights is None else "weighted squared error"
        loss = "relative squared error" if _is_relative(data, weights) else loss
        return cls(roles.as_scenes(), dim, roles.extras["weights"], loss)

    @property
    def size(self) -> int:
        return self.roles.residual.sizes[self.dim]

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.roles.residual[self.dim].values]

    def sums(self, noise: Noise) -> tuple[ModelSums, Array]:
        """As ``pairs.sums`` gives them."""
        weighing, roles = null_of(noise).weighing(noise), self.roles
        weights = roles.laid_out(self.weights, "weights")
        given = replace(roles.observations(), columns=(weights,))
        by_point = roles.as_scenes(False).through_space and not weighing.whole_scenes
        return pairs.sums(given, weighing.spread, self.names, by_point=by_point)


def shared(residual: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The residuals where every model has one."""
    values = residual.variable
    return residual.copy(data=values.where((abs(values) < np.inf).all([dim])).data)


def _is_turned(data: Data, dim: Hashable) -> bool:
    turned = COMPONENT in data.indexes and "along" in data.indexes[COMPONENT]
    return turned and "observed" in getattr(data, "data_vars", ()) and dim in data["observed"].dims


def _one_sigma(sigma: xr.Variable, dim: Hashable) -> xr.Variable:
    """Residuals that were joined by hand have a copy of it for each model."""
    if dim not in sigma.dims:
        return sigma
    largest = sigma.max([dim])
    differs = (sigma < largest * (1 - 1e-6)).any([dim])
    return largest + differs.copy(data=lazy.checked(differs.data, _check_same))


def _check_same(differs: np.ndarray) -> None:
    if differs.any():
        raise InputError("sigma must be the same for all the models. Take the largest of theirs.")


def _is_relative(data: Data, weights: Any) -> bool:
    named = isinstance(weights, str) and weights == _RELATIVE
    return named and _RELATIVE not in getattr(data, "variables", ())


def _weights(data: Data, weights: Any, roles: Roles, dim: Hashable) -> xr.Variable:
    if weights is None:
        return xr.Variable((), 1.0)
    if _is_relative(data, weights):
        if not isinstance(data, xr.Dataset) or "modelled" not in data:
            raise InputError(
                "Relative weights need the variable 'modelled', which xrsst.residuals gives. Pass "
                "its Dataset, or weights of your own."
            )
        squares = data["modelled"].variable.astype(float) ** 2
        squares = squares.sum([COMPONENT] * (COMPONENT in squares.dims), skipna=False)
        if dim in squares.dims:  # In a mean, one run that blew up would set all the weights.
            squares = squares.fillna(0).median([dim], skipna=False)
        return 1 / (squares + roles.sigma**2)
    if isinstance(weights, str):
        weights = _input.variable(data, weights, f'weights=, or give "{_RELATIVE}"')
    if not isinstance(weights, xr.DataArray):
        raise InputError(
            f'weights must be a DataArray, a variable\'s name or "{_RELATIVE}", not '
            f"{type(weights).__name__}."
        )
    weights = weights.astype(float) if weights.dtype == bool else weights
    return _input.matched(_input.numeric(weights, "weights"), roles.residual, "weights")
