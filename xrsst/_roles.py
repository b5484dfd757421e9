"""The one resolver of dimensions: which are space, which the sequence, which separate tests."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._input import Data, Sigma
from xrsst._units import in_model_calendar
from xrsst.engine.lazy import Array, is_lazy
from xrsst.engine.observations import Observations
from xrsst.engine.penalty import Penalty
from xrsst.engine.time_factors import YEAR

_GEOGRAPHIC = {"lon", "lat", "longitude", "latitude"}
#: The dimension of a fit's parameters, whatever the user calls it.
PARAMETER = "fitted_parameter"


class Fit(NamedTuple):
    """A regularised fit."""

    #: A Variable whose first dimension is the parameters; or a matrix or an operator.
    jacobian: Any
    #: The dimensions of its rows, and those of the tests that share one fit.
    dims: tuple[Hashable, ...]
    shared: tuple[Hashable, ...]
    penalty: Penalty


class Dimensions(NamedTuple):
    space: tuple[Hashable, ...]
    times: tuple[Hashable, ...]


def dimensions(data: Data, located: Sequence[xr.DataArray]) -> Dimensions:
    """Space is ``obs``; or else ``x``, ``y`` and the dimensions of ``located``.

    Time is what is called so or labelled with dates. Observations with dates stay ``obs``.
    """
    dated = pd.DatetimeIndex | xr.CFTimeIndex
    times = tuple(
        dim
        for dim in data.dims
        if dim == "time" or (dim != "obs" and isinstance(data.indexes.get(dim), dated))
    )
    if "obs" in data.dims:
        return Dimensions(("obs",), times)
    spatial = {"x", "y", *(dim for array in located for dim in array.dims)} - set(times)
    space = [dim for dim in data.dims if dim in spatial]
    space = space or [dim for dim in data.dims if str(dim).lower() in _GEOGRAPHIC]
    return Dimensions(tuple(space), times)


@dataclass(frozen=True)
class Roles:
    """Residuals, what goes with them, and the role of each of their dimensions."""

    residual: xr.DataArray
    sigma: xr.Variable
    #: By name: ``x`` and ``y`` where they locate the residuals, and a bank's coordinates.
    places: dict[str, xr.DataArray]
    coordinates: dict[str, xr.DataArray]
    space: tuple[Hashable, ...]
    times: tuple[Hashable, ...]
    #: The dimension of steps, if the user named it.
    chosen: Hashable | None = None
    #: Whether a record of points is one step, as a map is.
    whole_scenes: bool = False
    #: Other arrays that go with the residuals, such as the model, and are selected with them.
    extras: dict[str, xr.Variable] = field(default_factory=dict)
    #: For a model fitted to these data: its Jacobian, with a first dimension of parameters; or,
    #: if it had a penalty, the fit. And its parameters, along a last dimension.
    jacobian: xr.Variable | None = None
    fit: Fit | None = None
    theta: xr.Variable | None = None

    @property
    def sequence(self) -> Hashable | None:
        if self.chosen is not None:
            return self.chosen
        if self.times:
            return self.times[0]
        return self.space[0] if len(self.space) == 1 and not self.whole_scenes else None

    @property
    def pooled(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.space if dim != self.sequence)

    @property
    def tests(self) -> tuple[Hashable, ...]:
        return tuple(d for d in self.residual.dims if d != self.sequence and d not in self.space)

    @property
    def dims(self) -> tuple[Hashable | None, ...]:
        """The engine's order of axes."""
        return (*self.tests, self.sequence, *self.pooled)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the separate tests."""
        return tuple(self.residual.sizes[dim] for dim in self.tests)

    @property
    def steps(self) -> int:
        return 1 if self.sequence is None else self.residual.sizes[self.sequence]

    @property
    def through_space(self) -> bool:
        return self.sequence in self.space

    @property
    def fitted(self) -> int:
        """The number of Jacobian columns that are summed beside the patterns."""
        return 0 if self.jacobian is None else self.jacobian.shape[0]

    @property
    def parameters(self) -> int:
        """How many were fitted to these data, with a penalty or without."""
        return self.fitted if self.fit is None else len(self.fit.penalty.scales)

    @property
    def units(self) -> str:
        return str(self.residual.attrs.get("units", ""))

    @property
    def extent(self) -> float | None:
        """The longest side of the area, if it is known without computing."""
        found = [p.data for p in self.places.values() if not is_lazy(p.data)]
        spans = (np.nanmax(p) - np.nanmin(p) for p in found if np.isfinite(p).any())
        return max(map(float, spans), default=None)

    @cached_property
    def point_scenes(self) -> xr.Variable | None:
        """For dated points, a number for each one's scene."""
        time = self.residual.coords.get("time")
        if time is None or time.dims != ("obs",):
            return None
        return xr.Variable("obs", np.unique(_input.loaded(time).values, return_inverse=True)[1])

    def spans(self) -> tuple[xr.Variable, xr.Variable] | None:
        """The middle and the length of each scene or point, in seconds; None without dates."""
        return spans(self.residual, self.times[0] if self.times else "time")

    def by_date(self) -> "Roles":
        """Dated points as a sequence of dates, for bets that need each scene as a step."""
        if self.chosen is not None or self.times:
            return self
        time = self.residual.coords.get("time")
        if time is not None and not time.ndim and self.through_space:
            dated = [n for n in ("time_start", "time_end") if n in self.residual.coords]

            def one_scene(data: xr.Dataset) -> xr.Dataset:
                labels = {name: ("time", data[name].values[None]) for name in dated}
                return (
                    data.drop_vars(["time", *dated])
                    .assign(
                        residual=data["residual"].variable.set_dims(["time", *self.residual.dims])
                    )
                    .assign_coords(labels, time=time.values[None])
                )

            return replace(self.selected(one_scene), times=("time",))
        if self.point_scenes is None:
            return self
        dates = self.point_scenes.values
        sizes = np.bincount(dates)
        if sizes.max(initial=1) == 1:
            return replace(self, space=(), times=("obs",))
        starts, members = sizes.cumsum() - sizes, np.arange(sizes.max())
        there = xr.Variable(("time", "obs"), members < sizes[:, None])
        at = np.argsort(dates, kind="stable")[starts[:, None] + members * there.values]

        def select(data: xr.Dataset) -> xr.Dataset:
            labels = [name for name in ("time", "time_start", "time_end") if name in data.coords]
            unused = [
                n
                for n in data.coords
                if "obs" in data[n].dims and n not in (*self.places, *self.coordinates)
            ]
            stack = data.drop_vars(unused).isel(obs=xr.Variable(there.dims, at))
            stack["residual"] = stack["residual"].where(there)
            return stack.assign_coords(
                {n: ("time", data[n].values[at[:, 0]]) for n in labels if data[n].ndim}
            )

        return replace(self.selected(select), times=("time",))

    def one_sequence(self) -> "Roles":
        """These roles, for a use in which the order of the steps matters."""
        if self.chosen is None and len(self.times) > 1:
            raise InputError(
                f"{list(self.times)} all look like time. Say which is the sequence, with dim=."
            )
        return self

    def as_scenes(self, whole_scenes: bool = True) -> "Roles":
        same = whole_scenes == self.whole_scenes
        return self if same else replace(self, whole_scenes=whole_scenes)

    def laid_out(self, values: xr.Variable, what: str) -> Array:
        return _input.laid_out(values, self.dims, what)

    def observations(self) -> Observations:
        """The engine's view, with ``x`` and ``y`` as its coordinates and no domain."""
        places = tuple(self.laid_out(p.variable, name) for name, p in self.places.items())
        groups = self.point_scenes if self.whole_scenes else None
        found = Observations(
            self.laid_out(self.residual.variable, "The residual"),
            self.laid_out(self.sigma, "sigma"),
            places,
            None,
            (),
            len(self.tests),
            places,
            None if groups is None else self.laid_out(groups, ""),
        )
        return found if self.residual.size else found.each(lambda array: np.zeros(array.shape))

    def dataset(self) -> xr.Dataset:
        located = (*self.residual.coords.items(), *self.places.items(), *self.coordinates.items())
        arrays = {"residual": self.residual.variable, "sigma": self.sigma, **self.extras}
        arrays |= {} if self.jacobian is None else {"jacobian": self.jacobian}
        coords = {name: coord.variable for name, coord in located}
        return xr.Dataset(arrays, {n: c for n, c in coords.items() if n not in arrays})

    def selected(self, select: Callable[[xr.Dataset], xr.Dataset]) -> "Roles":
        """The same roles on a part of the data, which ``select`` takes from ``dataset()``."""
        part = select(self.dataset())
        return replace(
            self,
            residual=part["residual"],
            sigma=part["sigma"].variable,
            places={name: part[name] for name in self.places},
            coordinates={name: part[name] for name in self.coordinates},
            jacobian=part.variables.get("jacobian"),
            extras={name: part.variables[name] for name in self.extras if name in part},
        )


def spans(data: Data, dated: Hashable = "time") -> tuple[xr.Variable, xr.Variable] | None:
    names = (
        ("time_start", "time_end")
        if {"time_start", "time_end"} <= set(data.coords)
        else (dated,) * 2
    )
    sides = [_seconds(data[name]) if name in data.coords else None for name in names]
    start, end = sides
    return None if start is None or end is None else ((start + end) / 2, abs(end - start))


def _seconds(labels: xr.DataArray) -> xr.Variable | None:
    """Since 1970. Other calendars keep their share of the year."""
    values = np.asarray(_input.loaded(labels).values)
    if values.dtype.kind == "M":
        return xr.Variable(labels.dims, (values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if in_model_calendar(values):
        return (labels.dt.decimal_year.variable.to_base_variable() - 1970) * YEAR
    return None


def resolve(
    data: Data,
    var: str | None,
    sigma: Sigma,
    *,
    dim: Hashable | None = None,
    coords: Sequence[str] = (),
    tables: Sequence[xr.DataArray] = (),
) -> Roles:
    """``coords`` and ``tables`` are what a bank's patterns depend on, and so count as space."""
    residual, errors = _input.read(data, var, sigma)
    if dim is not None and dim not in residual.dims:
        raise InputError(f"dim={dim!r} is none of the residual's dimensions, {residual.dims}.")
    places = {str(place.name): place for place in _input.places(data, residual)}
    mend = "--variables x=NAME,y=NAME, or in Python give the bank those coordinates"
    coordinates = {
        name: _input.numeric(_input.variable(data, name, mend), f"The coordinate {name!r}")
        for name in coords
    }
    found = dimensions(residual, [*coordinates.values(), *tables] or list(places.values()))
    return Roles(residual, errors, places, coordinates, *found, dim)
