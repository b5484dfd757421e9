"""A bank placed on data: its coordinates and their domain, as the engine takes them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._input import Data, Sigma
from xrsst._roles import Roles, resolve
from xrsst.banks import Bank, smooth
from xrsst.banks._bank import bind
from xrsst.banks._bound import BoundBank, Domain
from xrsst.banks._experts import Pattern
from xrsst.banks._options import checked_bounds
from xrsst.diagnostics.fitted import with_fit
from xrsst.engine import lazy, time_factors
from xrsst.engine.domain import coordinate_range
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations

#: In-memory data whose scenes' sums would hold more numbers than this are reduced in chunks.
_LARGEST_BLOCK = 2**24


@dataclass(frozen=True)
class BankOnData:
    roles: Roles
    bank: BoundBank
    #: The (coordinate, 2) bounds that map each of the bank's coordinates to [0, 1].
    domain: Array
    #: Bounds given by the bank or an attribute; and those, with the ranges of index coordinates.
    stated: Domain
    known: Domain
    #: When a trend is zero, in seconds since 1970: at the first scene. NaN if that is not needed.
    origin: float = math.nan

    @classmethod
    def of(cls, roles: Roles, bank: BoundBank) -> "BankOnData":
        stated, known, bounds = {}, {}, []
        for name, coordinate in roles.coordinates.items():
            given = bank.domain.get(name, coordinate.attrs.get("domain"))
            if given is not None:
                stated[name] = known[name] = checked_bounds(name, given)
                bounds.append(np.array(stated[name]))
                continue
            bounds.append(coordinate_range(coordinate.data))
            if coordinate.dims == (name,):
                known[name] = (float(bounds[-1][0]), float(bounds[-1][1]))
        domain = np.stack(bounds) if bounds else np.empty((0, 2))
        dates = _dates(roles.spans())[0].values.ravel() if bank.timings else np.empty(0)
        return cls(
            roles, bank, domain, stated, known, next(iter(dates[np.isfinite(dates)]), math.nan)
        )

    def with_time(
        self, observations: Observations, dates: Any, dims: Sequence[Any]
    ) -> Observations:
        """With the bank's factors in time as further coordinates, for the spans ``dates``."""
        if not self.bank.timings:
            return observations
        middle, span = (_input.laid_out(side, dims, "The dates") for side in _dates(dates))
        middle, span = np.broadcast_arrays(middle, span)
        factors = time_factors.factors(self.bank.timings, middle, span, self.origin)
        unit = np.tile([0.0, 1.0], (factors.shape[-1], 1))
        return replace(
            observations,
            coordinates=(*observations.coordinates, *np.moveaxis(factors, -1, 0)),
            domain=np.concatenate([self.domain, unit]),
        )

    @property
    def coordinate_units(self) -> dict[str, str]:
        return {name: str(c.attrs.get("units", "")) for name, c in self.roles.coordinates.items()}

    def as_scenes(self, whole_scenes: bool = True) -> "BankOnData":
        return replace(self, roles=self.roles.as_scenes(whole_scenes))

    def by_date(self, *, as_pairs: bool = False) -> "BankOnData":
        return replace(self, roles=self.roles.by_date(as_pairs=as_pairs))

    def pattern_names(self) -> dict[Pattern, str]:
        return self.bank.labels(self.known if self.known.keys() == set(self.bank.coords) else None)

    def bump_places(self) -> dict[str, tuple[Array, dict[str, str]]]:
        """Each bump's centre and width in the data's coordinates, with NaN for other patterns."""
        places, bumps = {}, [pattern.bumps for pattern in self.bank.patterns]
        for axis, (name, unit) in enumerate(self.coordinate_units.items()):
            if not any(name in bump for bump in bumps):
                continue
            low, high = self.domain[axis, 0], self.domain[axis, 1]
            for what, origin in (("centre", low), ("width", 0)):
                shares = np.array([getattr(b[name], what) if name in b else np.nan for b in bumps])
                attrs = {"units": unit} if unit else {}
                places[f"{what}_{name}"] = origin + (high - low) * shares, attrs
        return places

    def observations(self) -> Observations:
        roles = self.roles
        tables = (pattern.table for pattern in self.bank.patterns if pattern.table is not None)
        columns = [_input.matched(table, roles.residual, "the pattern") for table in tables]
        columns += [] if roles.jacobian is None else list(roles.jacobian)
        found = replace(
            roles.observations(),
            coordinates=tuple(
                roles.laid_out(coordinate.variable, f"The coordinate {name!r}")
                for name, coordinate in roles.coordinates.items()
            ),
            domain=self.domain,
            columns=tuple(roles.laid_out(c, "A pattern or the Jacobian") for c in columns),
        )
        found = self.with_time(found, roles.spans() if self.bank.timings else None, roles.dims)
        return found if roles.residual.size else found.each(lambda array: np.zeros(array.shape))


def place(
    data: Data,
    bank: Bank | None,
    var: str | None,
    sigma: Sigma,
    dim: Hashable | None = None,
    jacobian: Any = None,
    automatic: tuple[str, ...] | None = None,
    *,
    penalty: Any = None,
    theta: Any = None,
    needs_sigma: bool = True,
) -> BankOnData:
    """Resolve the data's dimensions, and settle the bank's coordinates on them.

    ``automatic`` are the coordinates of a bank that names none, if not the data's x and y.
    """
    if not isinstance(bank, Bank | None):
        raise InputError(f"bank must come from xrsst.banks, as in banks.smooth(), not {bank!r}.")
    names = _input.spatial_names(data) if automatic is None else automatic
    bound = bind(_default_bank() if bank is None else bank, names)
    tables = [pattern.table for pattern in bound.patterns if pattern.table is not None]
    roles = resolve(
        data, var, sigma, dim=dim, coords=bound.coords, tables=tables, needs_sigma=needs_sigma
    ).one_sequence()
    return BankOnData.of(with_fit(roles, data, jacobian, penalty, theta), bound)


def _dates(spans: tuple[xr.Variable, xr.Variable] | None) -> tuple[xr.Variable, xr.Variable]:
    if spans is None:
        raise InputError(
            "A season or a trend needs dates, and these data have none. Give them the coordinate "
            "time, as dates, and for pairs time_start and time_end; or use another bank."
        )
    return spans


def table_in_chunks(table: Array, tests: int, sums: int) -> Array:
    """Return a table in chunks, if it is in memory and ``sums`` a step would be too many."""
    steps = math.prod(table.shape[: tests + 1])
    if lazy.is_lazy(table) or steps * sums <= _LARGEST_BLOCK:
        return table
    each = max(1, _LARGEST_BLOCK // (8 * sums * table.shape[tests]))
    return lazy.chunked(table, (*[1] * (tests - 1), *[each] * (tests > 0), -1, -1))


def in_chunks(observations: Observations, sums: int) -> Observations:
    """The observations, in chunks if they are in memory and ``sums`` a step would be too many."""
    steps = np.prod(observations.residual.shape[: observations.tests + 1])
    if observations.lazy or steps * sums <= _LARGEST_BLOCK:
        return observations
    tests = max(1, _LARGEST_BLOCK // (8 * sums * observations.residual.shape[observations.tests]))
    chunks = [1] * observations.tests + [-1] * (observations.residual.ndim - observations.tests)
    if observations.tests:
        chunks[observations.tests - 1] = tests
    return observations.chunk(tuple(chunks))


@cache
def _default_bank() -> Bank:
    return smooth()
