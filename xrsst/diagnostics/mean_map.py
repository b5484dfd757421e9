"""A stack's mean over time, on which patterns are fitted and drawn."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xrsst._roles import Roles
from xrsst.banks._bound import BoundBank
from xrsst.engine import lazy, regression

#: Among the extras of ``Roles``: the sums of ``regression.over_steps``, if they are known.
_SUMS, _TERM = "sums_over_time", "term_over_time"
#: A map of up to so many numbers is kept in memory, if it is a small part of the data.
_LARGEST_HELD = 2**26
#: Sums that may never be used are taken only if they are this few, from blocks this long.
_LARGEST_SPARE, _SHORTEST_BLOCK = 2**23, 64


def is_over_time(roles: Roles) -> bool:
    return bool(roles.pooled) and roles.sequence is not None and not roles.through_space


def stays_in_place(roles: Roles, bank: BoundBank) -> bool:
    tables = (pattern.table for pattern in bank.patterns if pattern.table is not None)
    located = (*roles.places.values(), *roles.coordinates.values(), *tables)
    return not any(roles.sequence in array.dims for array in located)


def spare_sums(roles: Roles, bank: BoundBank) -> lazy.Array:
    """Lazily, where they cost little beside a test and would save reading the data again."""
    if not (is_over_time(roles) and stays_in_place(roles, bank) and roles.residual.chunks):
        return None
    lengths = roles.residual.chunksizes[roles.sequence]
    if max(lengths) < _SHORTEST_BLOCK or 3 * roles.residual.size > _LARGEST_SPARE * sum(lengths):
        return None
    return regression.over_steps(roles.observations())


def with_sums(roles: Roles, sums: np.ndarray | None) -> Roles:
    if sums is None:
        return roles
    known = xr.Variable((*roles.tests, *roles.pooled, _TERM), sums)
    return replace(roles, extras={**roles.extras, _SUMS: known})


def mean_map(roles: Roles) -> tuple[Roles, float]:
    """Of one test, from at most one pass; and the map's observations as a share of the stack's."""
    known = roles.extras.get(_SUMS)
    sums = regression.over_steps(roles.observations()) if known is None else known.data
    sums = np.asarray(sums) if sums.size <= min(_LARGEST_HELD, roles.residual.size / 8) else sums
    total, weight, count = (xr.Variable(roles.pooled, sums[..., term]) for term in range(3))
    weight = weight.where(weight > 0)

    def select(data: xr.Dataset) -> xr.Dataset:
        return data.drop_dims([roles.sequence]).assign(residual=total / weight, sigma=weight**-0.5)

    share = weight.notnull().sum() / np.maximum(count.sum(), 1)
    return replace(roles.selected(select), times=(), chosen=None), float(share.values)
