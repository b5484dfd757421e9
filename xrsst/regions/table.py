"""The stored form of a table of regions: the one place that packs it and reads it back."""

import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst._store import stamp
from xrsst.diagnostics import stored
from xrsst.diagnostics.ledger import step_labels
from xrsst.diagnostics.verdict import label_at
from xrsst.engine.lazy import Array
from xrsst.products import RegionMap, as_text, find_crs
from xrsst.regions.judgement import Judged
from xrsst.regions.scenes import RegionScenes, SceneMeans

#: For the regions' own columns: what they hold, and whether it has the residual's units.
_COLUMNS = {
    "bias": ("mean of observed minus modelled", True),
    "lower": ("lower bound of the bias", True),
    "upper": ("upper bound of the bias", True),
    "log_e": ("current log-evidence of a bias beyond the tolerance", False),
    "tolerance": ("tolerance, averaged as the bias is", True),
    "rmse": ("root mean square of the residuals", True),
    "chi2": ("mean square of residual/sigma", False),
    "n_obs": ("observations used", False),
}
_SCENES = ("scene_bias", "scene_error", "scene_sigma", "scene_tolerance")
_LOCATING = ("x", "y", "outline", "note")
_NEEDED = (*_COLUMNS, "flagged", *_SCENES, "region_sums", "overall_scenes", "overall_sums")
#: What the names of a table start with, inside the result of a check.
_INSIDE = "regional_"


def describe(found: RegionMap, roles: Roles) -> dict[str, Any]:
    """The attributes that say what the regions are, and where."""
    crs = find_crs(roles.residual)
    units = {name: str(place.attrs.get("units", "")) for name, place in roles.places.items()}
    return {
        "region_kind": found.kind,
        "regions": f"{found.kind} {found.identity}".strip(),
        "comment": " ".join(found.notes),
        "crs": "" if crs is None else as_text(crs),
        "residual_units": roles.units,
        "coordinate_units": json.dumps(units),
    }


def pack(
    scenes: RegionScenes,
    judged: Judged,
    flagged: Array,
    regions: pd.DataFrame,
    tests: dict[Hashable, xr.Variable],
    dims: tuple[Hashable, ...],
    attrs: dict[str, Any],
    more: dict[Any, Any],
) -> xr.Dataset:
    """``tests`` are the labels along ``dims``, and ``more`` any further variables."""
    units = {"units": attrs["residual_units"]} if attrs["residual_units"] else {}
    each, steps = (*dims, "region"), () if scenes.sequence is None else (scenes.sequence,)
    means = [values if steps else values[..., 0, :] for values in scenes.means]
    judged = judged._replace(n_obs=judged.n_obs.astype(np.int64))
    variables: dict[Any, Any] = {
        name: (
            each,
            getattr(judged, name)[..., :-1],
            {"long_name": meaning, **(units if dimensional else {})},
        )
        for name, (meaning, dimensional) in _COLUMNS.items()
    }
    variables["flagged"] = each, flagged, {"long_name": "wrong by more than the tolerance"}
    for name, values in zip(_SCENES, means, strict=True):
        variables[name] = (*dims, *steps, "region"), values[..., :-1], units
    variables |= {
        "region_sums": ((*each, "region_term"), scenes.totals[..., :-1, :]),
        "overall_scenes": (
            (*dims, *steps, "scene_field"),
            np.stack([m[..., -1] for m in means], -1),
        ),
        "overall_sums": ((*dims, "region_term"), scenes.totals[..., -1, :]),
        **more,
    }
    if scenes.onset_state is not None:
        began = label_at(
            scenes.labels, scenes.sequence, np.where(flagged, judged.onset_step[..., :-1], np.nan)
        )
        variables |= {
            "onset": (each, began, {"long_name": "when the error of a flagged region began"}),
            "bias_since": (each, np.where(flagged, judged.bias_since[..., :-1], np.nan), units),
            "onset_state": ((*each, "onset_term"), scenes.onset_state[..., :-1, :]),
            "overall_onset_state": ((*dims, "onset_term"), scenes.onset_state[..., -1, :]),
        }
    place_units = json.loads(attrs["coordinate_units"])
    coords: dict[Any, Any] = {"region": ("region", regions.index.to_numpy())}
    for name in regions:
        values = regions[name].to_numpy(None if name in "xy" else object)
        coords[name] = "region", values, {"units": unit} if (unit := place_units.get(name)) else {}
    for name, labels in scenes.labels.items():
        coords.setdefault(
            name, xr.Variable(steps, labels.data if steps else labels.data[0], labels.attrs)
        )
    if clashes := [str(dim) for dim in (*dims, *steps) if dim in (*variables, "region", *regions)]:
        raise InputError(f"Tables use the names {clashes} themselves. Rename those dimensions.")
    attrs = {**stamp("regions"), **attrs, "scene_dim": scenes.sequence or ""}
    kept = {name: labels for name, labels in tests.items() if name not in variables}
    return stored.dataset(variables, kept | coords, attrs)


def check_table(table: Any, use: str) -> xr.Dataset:
    if not isinstance(table, xr.Dataset) or table.attrs.get("xrsst_kind") != "regions":
        raise InputError(
            f"{use} needs the Dataset that xrsst.by_region returned, with its attributes."
        )
    return stored.check_whole(table, use, _NEEDED, all_steps=False)


def read(table: xr.Dataset, roles: Roles) -> tuple[RegionScenes, pd.DataFrame]:
    """Its scenes, in the order of these data's tests, and its regions."""
    sequence = table.attrs["scene_dim"] or None
    steps = [sequence] if sequence else []
    table = table.transpose(
        ..., *steps, "region", "scene_field", "region_term", "onset_term", missing_dims="ignore"
    )

    def over_scenes(name: str) -> Array:
        values = stored.aligned(table, name, roles)
        return values if sequence else values[..., None, :]

    overall = over_scenes("overall_scenes")
    means = (
        np.concatenate([over_scenes(name), overall[..., [i]]], -1) for i, name in enumerate(_SCENES)
    )

    def over_regions(name: str, whole: str) -> Array:
        last = stored.aligned(table, whole, roles)[..., None, :]
        return np.concatenate([stored.aligned(table, name, roles), last], axis=-2)

    totals, labels = (
        over_regions("region_sums", "overall_sums"),
        step_labels(table.coords, sequence),
    )
    scenes = RegionScenes(SceneMeans(*means), totals, sequence, labels)
    if "onset_state" in table:
        state = over_regions("onset_state", "overall_onset_state")
        scenes = replace(scenes, onset_state=state, onset_scenes=scenes.means.mean.shape[-2])
    return scenes, regions_of(table)


def regions_of(table: xr.Dataset) -> pd.DataFrame:
    located = [
        name for name in _LOCATING if name in table.coords and table[name].dims == ("region",)
    ]
    return pd.DataFrame({name: table[name].values for name in located}, table["region"].values)


def inside(result: xr.Dataset, table: xr.Dataset) -> xr.Dataset:
    """A check's result with its table, under names that cannot clash with its own."""
    renamed = table.rename({name: f"{_INSIDE}{name}" for name in {*table.variables, *table.dims}})
    return result.merge(renamed).assign_attrs(regional=json.dumps(table.attrs))


def taken_out(result: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset | None]:
    """A check's result without its table, and the table if there is one."""
    if "regional" not in result.attrs:
        return result, None
    names = [str(name) for name in result.variables if str(name).startswith(_INSIDE)]
    table = result.drop_vars([name for name in result.variables if name not in names])
    table = table.rename({n: str(n).removeprefix(_INSIDE) for n in {*names, *table.dims}})
    table = table.drop_attrs(deep=False).assign_attrs(json.loads(result.attrs["regional"]))
    return result.drop_vars(names), check_table(table, "A resumed check")
