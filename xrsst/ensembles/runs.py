"""The residuals of several runs, and what the pass must sum to compare them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst import _input, products
from xrsst._errors import InputError
from xrsst._input import Data
from xrsst._memory import check_fits
from xrsst._roles import Roles
from xrsst.diagnostics import doubts
from xrsst.diagnostics.stats import Question
from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations
from xrsst.engine.runs import DISTANCES, TOTAL_DISTANCES, RunSums, correlated_distances
from xrsst.engine.spectrum import Covariance
from xrsst.noise import Noise
from xrsst.noise._null import null_of, rule_of
from xrsst.regions.sums import COMPONENT, MOST_CELLS, layers_of

_RELATIVE = "relative"
#: About how many bytes a pair of runs takes for each scene, region and component.
_BYTES_A_PAIR = 20


def as_runs(roles: Roles, data: Data, dim: Hashable, weights: Any, noise: Noise) -> Roles:
    """Return the roles with the runs as their last dimension of tests, and the loss's weights."""
    null = null_of(noise)
    rule = rule_of(null, onset=False)
    if dim not in roles.tests or dim == COMPONENT or not roles.residual.sizes[dim]:
        raise InputError(
            f"The residual has no dimension {dim!r} of models; it has {roles.residual.dims}. "
            "Give xrsst.residuals several models, or name their dimension with dim=."
        )
    if rule.pairs is None and not rule.replays:
        raise InputError(f"{null.kind.__name__} noise cannot rank models. Choose another.")
    if _is_turned(data, dim):
        raise InputError(
            "These residuals lie along each model's own flow, so they cannot be compared. Make "
            "them without along_flow: the squared error is the same along any axes."
        )
    roles = replace(roles, sigma=_one_sigma(roles.sigma, dim), ranked=dim)
    given = _weights(data, weights, roles, dim)
    arrays: dict[str, Any] = {"weights": given, **roles.places}
    if varying := [name for name, array in arrays.items() if dim in array.dims]:
        raise InputError(
            f"{varying[0]} must be the same for all the models, but it has the dimension "
            f"{dim!r}. Take one model's, or their mean."
        )
    others = [other for other in roles.tests if other not in (COMPONENT, dim)]
    residual = roles.residual.transpose(*others, *{COMPONENT} & {*roles.tests}, dim, ...)
    residual = residual.chunk({dim: -1}) if residual.chunks else residual
    roles = replace(roles, residual=residual, extras={**roles.extras, "weights": given})
    if null.weighing(noise).whole_scenes or rule.resists_outliers:
        roles = roles.by_date(as_pairs=rule.replays)
    doubts.refuse(doubts.about_the_layout(noise, roles))
    return roles


def loss_name(data: Data, weights: Any) -> str:
    if weights is None:
        return "squared error"
    return f"{'relative' if _is_relative(data, weights) else 'weighted'} squared error"


@dataclass(frozen=True)
class Runs:
    """In every table of runs, the whole area follows any regions as one more."""

    names: tuple[str, ...]
    loss: str
    regions: products.RegionMap | None
    question: Question

    @classmethod
    def of(
        cls, roles: Roles, loss: str, noise: Noise, regions: Any = None, *, robust_too: bool = False
    ) -> "Runs":
        """``roles`` come from ``as_runs``. With ``robust_too``, either rule can rank the runs."""
        null = null_of(noise)
        weighing, replays = null.weighing(noise), rule_of(null, onset=False).replays
        names = tuple(str(name) for name in roles.residual[roles.ranked].values)
        located, extras = None, {"labels run": xr.Variable((), np.int32(0))}
        if regions is not None:
            located = products.locate(
                roles.dataset(), regions, roles.steps * len(names), MOST_CELLS
            )
            extras = layers_of(located, "run")
        size = 1 if located is None else len(located.table) + 1
        scenes = 1 if replays else roles.steps
        check_fits(
            _BYTES_A_PAIR * math.prod(roles.shape) * len(names) * size * scenes,
            f"{len(names):,} runs over {roles.steps:,} scenes and {max(size - 1, 1):,} regions",
            "Rank fewer runs, in fewer regions, or under noise.Robust (--noise robust), which "
            "compares them over all the scenes at once.",
        )
        by_point = roles.as_scenes(False).through_space and not weighing.whole_scenes
        power = None if replays or weighing.covariance else weighing.power
        part = RunSums(names, size, tuple(extras), power, replays or robust_too, by_point)
        whole = weighing.covariance and partial(_correlated, part, weighing.covariance)
        extras |= {"weights": roles.extras["weights"], TOTAL_DISTANCES: xr.Variable((), 0)}
        return cls(names, loss, located, Question(part, extras, whole))


def _correlated(part: RunSums, covariance: Covariance, given: Observations) -> dict[str, Array]:
    return {DISTANCES: correlated_distances(given, part, covariance)}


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
