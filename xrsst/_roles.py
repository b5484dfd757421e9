"""The one resolver of dimensions: which are space, which the sequence, which separate tests."""

import re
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

_OF_A_CRS = re.compile("crs|srs|proj|epsg|spatial_ref|esri_pe", re.I)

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
    #: False where the data state no errors, and σ is only a stand-in.
    has_sigma: bool = True
    #: The dimension of runs that are to be ranked.
    ranked: Hashable | None = None
    #: Those of the Dataset's attributes that may state its CRS.
    crs_attrs: dict[Hashable, Any] = field(default_factory=dict)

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
    def runs(self) -> int:
        """How many runs are ranked, which are then tested one at a time."""
        return self.residual.sizes[self.ranked] if self.ranked in self.residual.dims else 1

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
    def speed(self) -> xr.Variable | None:
        """The modelled speed, or the size of whatever else was modelled, if the data give it."""
        model = self.extras.get("modelled")
        if model is None:
            return None
        model = model.astype(np.float64)
        if "component" not in model.dims:
            return abs(model)
        return (model**2).sum("component", skipna=False) ** 0.5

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
        dated = next((dim for dim in self.times if dim != "obs"), "time")
        return spans(self.residual, dated)

    def by_date(self, *, as_pairs: bool = False) -> "Roles":
        """Return dated points as a sequence of dates, for bets that need each scene as a step.

        With ``as_pairs``, points are of one scene only if their spans and sensors agree too.
        """
        told_by = ["time", "time_start", "time_end", *["sensor"] * as_pairs]
        if self.chosen is not None or self.times:
            return self
        time = self.residual.coords.get("time")
        if time is not None and not time.ndim and self.through_space:
            dated = [
                n for n in told_by[1:] if n in self.residual.coords and not self.residual[n].ndim
            ]

            def one_scene(data: xr.Dataset) -> xr.Dataset:
                labels = {n: ("time", data[n].values[None], data[n].attrs) for n in dated}
                values = {
                    n: data[n].variable.set_dims(["time", *data[n].dims]) for n in _values(data)
                }
                stack = data.drop_vars(["time", *dated]).assign(values)
                return stack.assign_coords(labels, time=time.values[None])

            return replace(self.selected(one_scene), times=("time",))
        if self.point_scenes is None:
            return self
        dates = self.point_scenes.values
        labels = [n for n in told_by if n in self.residual.coords and self.residual[n].ndim]
        if as_pairs:
            frame = pd.DataFrame({n: _input.loaded(self.residual[n]).values for n in labels})
            dates = frame.groupby(labels, dropna=False).ngroup().to_numpy()
        sizes = np.bincount(dates)
        if sizes.max(initial=1) == 1:
            return replace(self, space=(), times=("obs",))
        starts, members = sizes.cumsum() - sizes, np.arange(sizes.max())
        there = xr.Variable(("time", "obs"), members < sizes[:, None])
        at = np.argsort(dates, kind="stable")[starts[:, None] + members * there.values]

        def select(data: xr.Dataset) -> xr.Dataset:
            unused = [
                n
                for n in data.coords
                if "obs" in data[n].dims and n not in (*self.places, *self.coordinates)
            ]
            stack = data.drop_vars(unused).isel(obs=xr.Variable(there.dims, at))
            stack = stack.assign({name: stack[name].where(there) for name in _values(data)})
            return stack.assign_coords(
                {
                    n: ("time", _input.loaded(data[n]).values[at[:, 0]], data[n].attrs)
                    for n in labels
                }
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

    def labels_at(self, steps: np.ndarray) -> "Roles":
        """Return the roles of these steps of a stack, with zeros in place of their values."""
        dim = self.sequence

        def select(data: xr.Dataset) -> xr.Dataset:
            summed = {
                name: array
                for name, array in data.items()
                if dim in (*array.dims, None) and {*array.dims} & {*self.pooled}
            }
            part = data.drop_vars(summed).isel({dim: steps}, missing_dims="ignore")
            for name, array in summed.items():
                shape = [len(steps) if d == dim else size for d, size in array.sizes.items()]
                part[name] = array.dims, np.broadcast_to(0.0, shape), array.attrs
            return part

        return self.selected(select)

    def dataset(self) -> xr.Dataset:
        located = (*self.residual.coords.items(), *self.places.items(), *self.coordinates.items())
        arrays = {"residual": self.residual.variable, "sigma": self.sigma, **self.extras}
        arrays |= {} if self.jacobian is None else {"jacobian": self.jacobian}
        coords = {name: coord.variable for name, coord in located}
        coords = {name: coord for name, coord in coords.items() if name not in arrays}
        return xr.Dataset(arrays, coords, self.crs_attrs)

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


def _values(data: xr.Dataset) -> list[str]:
    """Return the names of the arrays in which NaN stands for no observation."""
    return [name for name in ("residual", "observed") if name in data]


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
    needs_sigma: bool = True,
) -> Roles:
    """``coords`` and ``tables`` are what a bank's patterns depend on, and so count as space."""
    has_sigma = needs_sigma or _input.states_sigma(data, sigma)
    residual, errors = _input.read(data, var, sigma if has_sigma else 1.0)
    if dim is not None and dim not in residual.dims:
        raise InputError(f"dim={dim!r} is none of the residual's dimensions, {residual.dims}.")
    places = {str(place.name): place for place in _input.places(data, residual)}
    mend = "--variables x=NAME,y=NAME, or in Python give the bank those coordinates"
    coordinates = {
        name: _input.numeric(_input.variable(data, name, mend), f"The coordinate {name!r}")
        for name in coords
    }
    found = dimensions(residual, [*coordinates.values(), *tables, *places.values()])
    known = isinstance(data, xr.Dataset) and "modelled" in data
    known = known and set(data["modelled"].dims) <= set(residual.dims)
    extras = {"modelled": data["modelled"].variable} if known else {}
    roles = Roles(
        residual, errors, places, coordinates, *found, dim, extras=extras, has_sigma=has_sigma
    )
    crs_attrs = {key: text for key, text in data.attrs.items() if _OF_A_CRS.search(str(key))}
    return replace(roles, crs_attrs=crs_attrs)
