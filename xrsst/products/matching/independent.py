"""``independent_pairs``: reading what the choice of scenes needs to know of their values."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._pairs import missions
from xrsst._units import METRES_PER_YEAR
from xrsst.engine.observations import Observations
from xrsst.engine.pixels import BOUNDS as BOUNDS_TABLE
from xrsst.engine.pixels import Bounds
from xrsst.engine.reduce import Part, reduce
from xrsst.engine.regions import REGIONS, RegionSums, RegionTerms
from xrsst.products._blocks import small
from xrsst.products.matching import false_matches, pairs
from xrsst.products.matching.pairs import BOUNDS, Selection

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

#: False matches are looked for in so many parts along each side of the area.
_PARTS = 7


class _Summary(NamedTuple):
    """Of each scene, or each point."""

    #: Σ1/σ², or the count where no errors are stated.
    information: np.ndarray
    #: The mean over (scene, part, component), and the row of that for each scene or point.
    means: np.ndarray
    rows: np.ndarray
    bounds: dict[str, tuple[Hashable, np.ndarray]]


def independent_pairs(data: Data) -> Data:
    """Keep the image pairs that share no image, or the mosaics that do not overlap in time.

    Empty scenes are dropped, and so are the lengths of pair that hold false matches anywhere, with
    a warning that names them. Of the rest, pairs that are far more informative come first, and the
    others in their order of arrival (the coordinate ``layer``, or else the stored order). Each is
    kept unless a kept one has an image of it and overlaps it in space. Two images are the same if
    they come from one mission within half an hour, or on one day where only the date is known.

    This **computes**: it takes one pass over the data. The result is lazy.

    Parameters
    ----------
    data : Dataset or DataArray
        A stack or a series of points, from `open_velocity` or `residuals`. Points that have the
        same dates and sensor but different places count as one scene.

    Returns
    -------
    Dataset or DataArray
        The kept scenes, in their stored order. A single map is returned as it is.

    Examples
    --------
    >>> days = np.array(["2019-06-01", "2019-06-11", "2019-06-21", "2019-07-01"], "M8[ns]")
    >>> dates = {"time_start": ("time", days[:-1]), "time_end": ("time", days[1:])}
    >>> independent_pairs(xr.Dataset({"v": ("time", [5.0, 6.0, 7.0])}, dates)).v.values.tolist()
    [5.0, 7.0]
    """
    if isinstance(data, xr.DataArray):
        return independent_pairs(data.to_dataset(name="residual"))["residual"].rename(data.name)
    selection, dropped = without_false_matches(data)
    if not selection.dated:
        warnings.warn(
            "The data have no dates, so scenes that share an image cannot be found. Give them the "
            "coordinates time_start and time_end.",
            stacklevel=2,
        )
    if dropped:
        warnings.warn(f"False matches were dropped: {'; '.join(dropped)}.", stacklevel=2)
    return selection.apply(data)


def choose_independent(data: xr.Dataset, used: xr.Dataset | None = None) -> Selection:
    """Choose as `independent_pairs` does. The scenes listed in ``used`` have taken their images."""
    return without_false_matches(data, used)[0]


def without_false_matches(
    data: xr.Dataset, used: xr.Dataset | None = None, *, by_arrival: bool = False
) -> tuple[Selection, list[str]]:
    """Return that choice, with words for the false matches that it dropped."""
    dim = pairs.sequence_of(data)
    if dim is None:
        if used is None or "time" not in data.coords:
            return Selection(np.zeros(1, int), 0, 0, None), []
        selection, dropped = without_false_matches(data.expand_dims("time"), used)
        return replace(selection, dim=None), dropped
    values, sigma, is_velocity = _values(data, dim)
    summary = (_of_points if dim == "obs" else _of_stack)(data, dim, values, sigma)
    information, dropped = summary.information, []
    is_false = np.zeros(len(information), bool)
    if is_velocity and (spans := pairs.spans_of(data, len(information))) is not None:
        first = np.unique(summary.rows, return_index=True)[1]
        start, end = spans[0][first], spans[1][first]
        names = missions(data, len(information))[first]
        classes = false_matches.first_false_class(summary.means, start, end, names)
        flags = false_matches.is_false(classes, start, end, names, summary.means.shape[1])
        is_false = (flags & np.isfinite(summary.means[..., 0])).any(axis=1)[summary.rows]
        is_false &= information > 0
        dropped = [
            false_matches.named(m, own.min())
            for m, own in classes.items()
            if own.min() < false_matches.NONE
        ]
    information = np.where(is_false, 0, np.sign(information) if by_arrival else information)
    selection = pairs.choose(data.assign_coords(summary.bounds), information, used)
    return replace(selection, empty=selection.empty - int(is_false.sum()), false=is_false), dropped


def _values(data: xr.Dataset, dim: Hashable) -> tuple[xr.Variable, xr.Variable, bool]:
    """Return the values and their σ over (component, …), and whether they are velocities."""
    one = xr.Variable((), 1.0)
    if "residual" in data:
        values, sigma = data["residual"].variable, data.variables.get("sigma", one)
        is_velocity = "modelled" in data and data.attrs.get("quantity") in ("velocity", "speed")
        if is_velocity:
            values = values + data["modelled"].variable
    else:
        names = [name for name in ("vx", "vy", "v") if name in data][:2] or [*map(str, data)]
        is_velocity = (
            names[0] in ("vx", "v") and data[names[0]].attrs.get("units") == METRES_PER_YEAR
        )
        values, sigma = (
            xr.concat(
                xr.broadcast(*arrays), "component", coords="minimal", compat="override"
            ).variable
            for arrays in (
                [
                    xr.DataArray(data[name].variable.astype(np.result_type(data[name].dtype, "f4")))
                    for name in names
                ],
                [xr.DataArray(data.variables.get(f"{name}_error", one)) for name in names],
            )
        )
    sizes = {"component": 1, dim: data.sizes[dim]} | dict(values.sizes)
    return values.set_dims(sizes), sigma.where(sigma > 0), is_velocity


def _of_stack(data: xr.Dataset, dim: Hashable, values: xr.Variable, sigma: xr.Variable) -> _Summary:
    places = {
        a: data[a].variable for a in "xy" if a in data.variables and data[a].dtype.kind in "fiu"
    }
    places = {axis: place for axis, place in places.items() if set(place.dims) <= set(values.dims)}
    sides = [d for d in values.dims[2:] if any(d in place.dims for place in places.values())]
    parts = xr.Variable((), 0)
    for side in sides[-2:]:
        size = values.sizes[side]
        parts = parts * _PARTS + xr.Variable([side], np.arange(size) * _PARTS // size)

    def laid_out(array: xr.Variable) -> np.ndarray:
        return array.set_dims(values.dims).transpose(*values.dims).data

    extras = {name: laid_out(array) for name, array in (places | {"parts": parts}).items()}
    observations = Observations(values.data, laid_out(sigma), (), None, (), 1, extras=extras)
    asked: list[Part] = [RegionSums(_PARTS**2, ("parts",)), *[Bounds(tuple(places))] * bool(places)]
    sums = reduce(observations, asked).computed()[0]
    terms = RegionTerms.of(sums.table(REGIONS))
    means = np.moveaxis(terms.residual / np.where(terms.count > 0, terms.count, np.nan), 0, -1)
    bounds = bounds_of(sums.table(BOUNDS_TABLE), tuple(places)) if places else {}
    labels = {name: (dim, edge) for name, edge in bounds.items()}
    return _Summary(terms.weight.sum(axis=(0, 2)), means, np.arange(len(means)), labels)


def bounds_of(table: np.ndarray, axes: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return the labels ``BOUNDS`` from the table of the part ``Bounds``, over all its tests."""
    edges = table.max(axis=tuple(range(table.ndim - 3))) * [-1, 1]
    names = [name for name in BOUNDS if name[0] in axes]
    return dict(zip(names, edges.reshape(len(edges), -1).T, strict=True))


def _of_points(
    data: xr.Dataset, dim: Hashable, values: xr.Variable, sigma: xr.Variable
) -> _Summary:
    """Points that have the same dates and sensor make one scene, and share its information."""
    values = values.where(sigma.notnull()).transpose(*values.dims).compute()
    weight = (
        (values.notnull() / sigma.compute() ** 2).sum([d for d in values.dims if d != dim]).values
    )
    labels = {
        n: small(data[n].variable).values
        for n in ("time_start", "time_end", "time", "sensor")
        if n in data.variables
    }
    frame = pd.DataFrame({"part": 0} | labels, index=range(len(weight)))
    scene = frame.groupby(list(frame), dropna=False).ngroup().to_numpy()
    for axis in (a for a in "xy" if a in data.variables and data[a].dims == (dim,)):
        place = np.nan_to_num(data[axis].values - np.nanmin(data[axis].values))
        frame["part"] = frame["part"] * _PARTS + (
            place * (_PARTS - 0.01) // (place.max() or 1)
        ).astype(int)
    part = pd.factorize(frame["part"])[0]
    velocity = pd.DataFrame(values.values.reshape(*values.shape[:2], -1)[..., 0].T)
    each = velocity.groupby([scene, part]).mean()
    means = np.full((scene.max() + 1, part.max() + 1, len(values)), np.nan)
    means[each.index.get_level_values(0), each.index.get_level_values(1)] = each.to_numpy()
    return _Summary(np.bincount(scene, weight)[scene] * (weight > 0), means, scene, {})
