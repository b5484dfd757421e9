"""What was given as the model: one run, or several by name."""

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._dates import seconds
from xrsst.products._options import MODEL, ReadOptions, Source, fold
from xrsst.products.files.paths import open_sources
from xrsst.products.matching import firedrake, grouping
from xrsst.products.matching.model import as_constant
from xrsst.products.reading.velocity import as_product, joined, read, read_each

#: The attribute by which residuals say that they have a dimension of runs.
MEMBERS = "members"
_MEMBER_NAMES = {
    *("model", "member", "run", "realization", "realisation", "ensemble", "ensemblemember"),
    *("experiment", "expid", "memberid", "runid", "modelid", "ens", "exp"),
}
#: These may count points too, so they are taken for members only beside the axes of a grid.
_OTHER_NAMES = {"id", "sample", "number", "case", "simulation", "scenario", "draw"}


def members_of(data: xr.Dataset) -> str | None:
    """The dimension of runs, in residuals that were made from several."""
    dim = data.attrs.get(MEMBERS)
    return dim if dim in data.dims else None


def open_models(model: Any, reading: ReadOptions) -> Any:
    """One model, ready to be evaluated; or several, as a dict or along the dimension ``model``."""
    if isinstance(model, Mapping) and not isinstance(model, xr.Dataset):
        if not model or len(set(map(str, model))) < len(model):
            raise InputError("Give at least one model, and give each a name of its own.")
        reading = replace(reading, runs=len(model))
        return {name: _named(name, each, reading) for name, each in model.items()}
    if _needs_no_reading(model):
        return model
    if isinstance(model, list | tuple) and any(map(_needs_no_reading, model)):
        names = [
            os.path.basename(each) if isinstance(each, str) else f"run {number + 1}"
            for number, each in enumerate(model)
        ]
        unique = names if len(set(names)) == len(names) else map(str, model)
        return open_models(dict(zip(unique, model, strict=True)), reading)
    if isinstance(model, xr.Dataset) and _member_dim(model) is None:
        return _one(model, reading)

    sources = open_sources(model, reading)
    if dim := _member_dim(sources[0].data):
        return _members(sources, dim, reading)
    parts = read_each(sources, replace(reading, runs=len(sources)))
    pieces = [grouping.Piece(s.path, _span(part)) for s, part in zip(sources, parts, strict=True)]
    if (runs := grouping.runs(pieces)) is None:
        return joined(parts, sources, reading)
    return {
        name: joined([parts[i] for i in own], [sources[i] for i in own], reading)
        for name, own in runs.items()
    }


def _needs_no_reading(model: Any) -> bool:
    return firedrake.is_function(model) or as_constant(model) is not None


def _one(model: Any, reading: ReadOptions) -> Any:
    if _needs_no_reading(model):
        return model
    return (
        as_product(model, reading)
        if reading == ReadOptions(is_model=True)
        else read(model, reading)
    )


def _named(name: Hashable, model: Any, reading: ReadOptions) -> Any:
    try:
        return _one(model, reading)
    except InputError as error:
        raise InputError(f"The run {name!r}: {error}") from error


def _member_dim(data: xr.Dataset) -> Hashable | None:
    dims = {dim for array in data.values() if array.ndim > 1 for dim in array.dims}
    gridded = {dim for a in data.values() if len(set(a.dims) - {"time"}) > 2 for dim in a.dims}
    found = [
        dim
        for dim in data.dims
        if dim in dims and data.sizes[dim] > 1
        if fold(dim).removesuffix("s") in _MEMBER_NAMES
        or (fold(dim).removesuffix("s") in _OTHER_NAMES and dim in gridded)
        or data[dim].attrs.get("standard_name") == "realization"
    ]
    if len(found) > 1:
        raise InputError(
            f"The model has members along both {found}. Select along one, or stack them."
        )
    return found[0] if found else None


def _members(sources: list[Source], dim: Hashable, reading: ReadOptions) -> Any:
    """The files are slices of one ensemble."""
    first = sources[0].data[dim].variable
    if any(dim not in s.data.dims or not s.data[dim].variable.equals(first) for s in sources):
        raise InputError(
            f"The model's files have different members along {dim!r}. Join them first."
        )
    labels = first.values.astype(str) if first.dtype.kind in "SMm" else first.values
    # A member that has no label goes by its position.
    names = [
        f"{dim} {position}" if missing or name == "" else name
        for position, (name, missing) in enumerate(
            zip(labels.tolist(), first.isnull().values, strict=True)
        )
    ]
    if len(set(names)) < len(names):
        raise InputError(
            f"The labels of the model's members along {dim!r} repeat. Make them unique."
        )
    if first.dtype.kind == "M":  # They would be taken for the model's times.
        sources = [replace(s, data=s.data.drop_vars([dim])) for s in sources]
    runs, reading = {}, replace(reading, runs=len(names))
    for position, name in enumerate(names):
        own = [replace(s, data=s.data.isel({dim: position}, drop=True)) for s in sources]
        runs[name] = joined(read_each(own, reading), own, reading)
        if "x" in runs[name].dims:  # On a grid, all the members are read and evaluated as one.
            reading = replace(reading, members=dim)
            whole = joined(read_each(sources, reading), sources, reading)
            return whole.assign_coords({MODEL: _labels_of(names)})
    return runs


def _labels_of(names: Iterable[Hashable]) -> np.ndarray:
    labels = np.array([name if isinstance(name, Real) else str(name) for name in names])
    return labels if labels.dtype.kind in "iuf" else labels.astype(object)


def names_of(models: Any) -> np.ndarray | None:
    """The labels of what `open_models` gave, if it is several runs."""
    if isinstance(models, dict):
        return _labels_of(models)
    return models[MODEL].values if isinstance(models, xr.Dataset) and MODEL in models.dims else None


def _span(part: xr.Dataset) -> tuple[float, float] | None:
    if "time" not in part.coords:
        return None
    times = part["time"].values
    times = seconds(times) if times.dtype.kind == "M" else times
    return (float(times.min()), float(times.max())) if times.dtype.kind in "iuf" else None
