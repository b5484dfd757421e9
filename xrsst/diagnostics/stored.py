"""The stored form of a result: the one place that packs it, checks it and reads it back."""

import json
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._input import loaded, matched
from xrsst._roles import Roles
from xrsst._store import check_stamp
from xrsst.banks import Bank
from xrsst.banks._bank import from_recipe
from xrsst.betting import RULES, Rule
from xrsst.diagnostics import old_formats
from xrsst.diagnostics.bettors import Bettors, RunningSums
from xrsst.diagnostics.ledger import (
    Ledger,
    is_label,
    plain_attrs,
    step_labels,
)
from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.sums import Sums
from xrsst.noise._null import recorded_null

#: What the coordinates of a pattern start with, to set them apart from those of an expert.
BASIS = "basis"

_FORMAT_1 = {
    "log_e": "log of the e-process after each step",
    "rejected": "whether E reached 1/alpha at some step",
    "stop": "steps used at the first crossing",
    "p_value": "p-value, valid at any stopping time",
    "n_obs": "observations used",
    "log_wealth": "final log-wealth",
    "wealth": "prior-weighted share of the final wealth",
    "basis_best": "log-wealth of the pattern's best expert",
    "basis_share": "share of the final wealth",
    "basis_estimate": "least-squares amplitude, in the residual's units",
    "basis_margin": "half-width of the amplitude's interval",
    "sums": "running sums, for resuming",
    "opening": "a trace of each batch, for refusing a repeat",
    "domain": "bounds that map each coordinate to [0, 1]",
}
#: The ledger's arrays, and their dimensions. ``...`` stands for those of the tests.
_LEDGER: dict[str, tuple[Any, ...]] = {
    "opening": (..., "batch", "opening_step"),
    "scene_table": (..., "known_scene", "scene_term"),
    "scene_columns": (..., "known_scene", "scene_column"),
    "scene_pairs": ("known_scene", "pair_field"),
    "point_key": ("point",),
    "point_time": ("timed_point",),
    "point_value": (..., "known_point"),
    "point_place": (..., "known_point"),
    "grid_noise": (..., "grid_term"),
    "noise_sample": (..., "sample_field", "sampled_point"),
    "sample_steps": ("sample_label", "sampled_point"),
}
#: Those that hold no NaN, which is what a chunk that was never written reads as.
_FILLED = (
    *("log_e", "wealth", "basis_share", "domain", "region_sums", "overall_sums"),
    *("scene_table", "point_time", "grid_noise", "sample_steps", "scene_columns"),
)
LEDGER_DIMS = {dim for dims in _LEDGER.values() for dim in dims} - {...}
_INCOMPLETE = (
    "This result is incomplete: part of it was never written, or was masked. Use an earlier "
    "copy, or compute it again."
)


def pack_sums(sums: RunningSums) -> Array:
    """One vector a test. It starts with 1, which a store that was never filled lacks."""
    sigma = sums.first_sigma[..., None]
    parts = [sigma * 0 + 1, sigma, sums.bets, sums.estimates.vectors]
    return lazy.whole_last(np.concatenate(parts, axis=-1))


def read_sums(result: xr.Dataset, roles: Roles, bettors: Bettors) -> RunningSums:
    packed, split = aligned(result, "sums", roles), 2 + bettors.state_size
    if packed.shape[-1] != split + bettors.estimate_spec.size:
        raise InputError(_INCOMPLETE)
    estimates = Sums(packed[..., split:], bettors.estimate_spec)
    return RunningSums(packed[..., 1], packed[..., 2:split], estimates)


def pack_ledger(
    ledger: Ledger, tests: tuple[Hashable, ...]
) -> tuple[dict[Any, Any], dict[str, Any]]:
    """As variables and attributes."""
    variables = {
        name: ((*tests, *dims[1:]) if dims[0] is ... else dims, values)
        for name, dims in _LEDGER.items()
        if (values := getattr(ledger, name)) is not None and (values.size or name == "opening")
    }
    attrs = {
        "sequence": ledger.sequence or "",
        "steps": ledger.steps,
        "points": ledger.points,
        "concerns": json.dumps(ledger.concerns),
        "ledger": " ".join(variables),
    }
    return variables, attrs


def read_ledger(result: xr.Dataset, roles: Roles) -> Ledger:
    """In the order of these data's tests."""
    # A table of regions keeps the labels of its scenes apart from its ledger.
    listed = result.attrs.get("ledger", " ".join(_LEDGER)).split()
    arrays: dict[str, Any] = {
        name: aligned(result, name, roles)
        if dims[0] is ...
        else loaded(result[name]).transpose(*dims).values
        for name, dims in _LEDGER.items()
        if name in result and name in listed
    }
    sequence, attrs = result.attrs["sequence"] or None, result.attrs
    labelled = {} if attrs.get("scene_dim", sequence or "") != (sequence or "") else result.coords
    ledger = Ledger(sequence, int(attrs["steps"]), step_labels(labelled, sequence), **arrays)
    if "points" not in attrs:
        return old_formats.ledger_of_result_1(ledger, result, roles)
    return replace(ledger, points=int(attrs["points"]), concerns=json.loads(attrs["concerns"]))


def aligned(result: xr.Dataset, name: str, roles: Roles) -> Array:
    """A variable's values, with the axes of these data's tests first and in their order."""
    array = result[name]
    own = [d for d in _LEDGER.get(name, array.dims) if d in array.dims and d not in roles.tests]
    array = array.drop_vars([n for n in array.coords if n not in roles.tests])
    others = {dim: f"stored {dim}" for dim in own}
    found = matched(array.rename(others), roles.residual, "the result")
    return found.transpose(*roles.tests, *others.values()).data


def kept_coords(
    residual: xr.DataArray, dims: Iterable[Hashable | None], located: Iterable[str] = ()
) -> dict[Hashable, xr.Variable]:
    """Labels along these dimensions. Locations are left behind: they are as large as the data."""
    dims, located = set(dims), {"x", "y", *located}
    return {
        name: xr.Variable(coord.dims, coord.data, plain_attrs(coord))
        for name, coord in residual.coords.items()
        if coord.ndim <= 1 and set(coord.dims) <= dims and is_label(coord)
        if name not in located or coord.dims == (name,)
    }


def labels(ledger: Ledger, roles: Roles) -> dict[Hashable, xr.Variable]:
    """Of the tests, and of all the steps so far."""
    kept = kept_coords(roles.residual, roles.tests, roles.coordinates)
    for name, values in ledger.labels.items():
        if ledger.sequence is not None and (
            name not in roles.coordinates or name == ledger.sequence
        ):
            kept[name] = xr.Variable(ledger.sequence, values.data, values.attrs)
    if ledger.sequence is not None and ledger.sequence not in ledger.labels:
        kept.pop(ledger.sequence, None)
    return kept


def storable(result: xr.Dataset) -> xr.Dataset:
    variables = dict(result.variables)
    coords = {name: variables.pop(name) for name in result.coords}
    return dataset(variables, coords, result.attrs)


def dataset(variables: dict[Any, Any], coords: dict[Any, Any], attrs: dict[Any, Any]) -> xr.Dataset:
    """With even chunks, variable-length labels, fine time units, and no inherited encoding."""
    variables = {name: _storable(name, value) for name, value in variables.items()}
    for name in variables.keys() & _FORMAT_1.keys():
        variables[name].attrs.setdefault("long_name", _FORMAT_1[name])
    return xr.Dataset(variables, {name: _storable(name, c) for name, c in coords.items()}, attrs)


def _storable(name: Hashable, given: xr.Variable | tuple[Any, ...]) -> xr.Variable:
    variable = given if isinstance(given, xr.Variable) else xr.Variable(*given)
    values, encoding = lazy.as_output(variable.data, str(name)), {}
    if variable.dtype.kind in "UST":
        values = (values.astype(str) if variable.dtype.kind == "S" else values).astype(object)
    elif variable.dtype.kind == "M":
        if not isinstance(variable.dtype, np.dtype):
            values = variable.values  # a time zone cannot be stored: this is UTC
        unit = "nano" if np.datetime_data(values.dtype)[0] == "ns" else "micro"
        values = values.astype(f"M8[{'ns' if unit == 'nano' else 'us'}]")
        encoding = {"units": f"{unit}seconds since 1970-01-01", "dtype": "int64"}
    return xr.Variable(variable.dims, values, dict(variable.attrs), encoding)


def check_result(result: Any, use: str, *, all_steps: bool = False) -> xr.Dataset:
    """The result, checked to be one, and (inside the tasks, if lazy) to have been written whole."""
    if not isinstance(result, xr.Dataset) or result.attrs.get("xrsst_kind") != "result":
        raise InputError(
            f"{use} needs the Dataset that xrsst.eprocess returned, with its attributes."
        )
    result = check_whole(result, use, _FORMAT_1, all_steps=all_steps)
    sums = result["sums"].variable.transpose(..., "term")
    sums = sums.copy(data=lazy.checked(lazy.whole_last(sums.data), _check_sums))
    return result.assign(sums=sums)


def check_whole(
    result: xr.Dataset, use: str, names: Iterable[str], *, all_steps: bool
) -> xr.Dataset:
    check_stamp(result, "This result")
    if missing := [name for name in names if name not in result.data_vars]:
        raise InputError(f"{use} needs a whole result, but this one lacks {', '.join(missing)}.")
    sequence = result.attrs.get("sequence", "")
    if all_steps and result.sizes.get(sequence, result.attrs["steps"]) != result.attrs["steps"]:
        raise InputError(
            f"{use} needs a whole result: this one was cut to {result.sizes[sequence]} steps, but "
            f"its sums still hold all {result.attrs['steps']}. Cut the data instead, and test them."
        )
    for name, index in result.indexes.items():
        # Labels that were never written read as 1970, 0, or no text.
        blank = {"M": np.datetime64(0, "s"), "i": 0, "O": ""}.get(index.dtype.kind)
        own = name in (sequence, "expert", BASIS)
        if own and len(index) > 1 and blank is not None and (index[-2:].to_numpy() == blank).all():
            raise InputError(_INCOMPLETE)
    return result.assign(
        {
            name: result[name].variable.copy(data=lazy.checked(result[name].data, _check_filled))
            for name in _FILLED
            if name in result and (name in names or all_steps)
            if name != "log_e" or "region" not in result[name].dims  # NaN there is "not tested".
        }
    )


def without_history(result: xr.Dataset) -> xr.Dataset:
    """The same result, to be resumed at a cost that does not grow with its earlier lazy resumes."""
    pending = {name: v.variable for name, v in result.data_vars.items() if v.chunks is not None}
    if not pending:
        return result
    arrays = lazy.in_one_layer([variable.data for variable in pending.values()])
    return result.assign({n: pending[n].copy(data=a) for n, a in zip(pending, arrays, strict=True)})


def check_ledger(result: xr.Dataset) -> None:
    if missing := [name for name in result.attrs.get("ledger", "").split() if name not in result]:
        raise InputError(f"resume= needs a whole result, but this one lacks {', '.join(missing)}.")


def _check_sums(sums: np.ndarray) -> None:
    _check_filled(np.where(sums[..., :1] == 1, sums, np.nan))


def _check_filled(values: np.ndarray) -> None:
    if np.isnan(values).any():
        raise InputError(_INCOMPLETE)


def sequence_of(result: xr.Dataset) -> str | None:
    sequence = result.attrs["sequence"]
    return sequence if sequence in result["log_e"].dims else None


def combined_dims(result: xr.Dataset) -> list[str]:
    """The dimensions of tests that share one verdict."""
    return json.loads(result.attrs.get("combined", "[]"))


def saved_bank(result: xr.Dataset) -> Bank | None:
    """The bank behind a result, unless it held the user's own patterns. It has no domain."""
    return from_recipe(result.attrs["bank"])


def saved_rule(result: xr.Dataset) -> Rule:
    """In format 1 it followed from the noise model."""
    name = result.attrs.get("rule") or recorded_null(result.attrs["noise"]).rule
    if name not in RULES:
        raise InputError(
            f"This result has the betting rule {name!r}, which is unknown. Upgrade xrsst."
        )
    return RULES[name]
