"""The stored form of a table of regions: the one place that packs it and reads it back."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst._input import loaded, matched
from xrsst._roles import Roles
from xrsst._store import stamp
from xrsst.betting import RULES, Rule, SceneMeans
from xrsst.diagnostics import old_formats, resume, stored
from xrsst.diagnostics.ledger import step_labels
from xrsst.diagnostics.verdict import label_at
from xrsst.engine.lazy import Array
from xrsst.noise._null import Noise, recorded
from xrsst.regions.judgement import Judged
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import COMPONENT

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
    "breakdown": ("factor on the stated errors at which noise would explain the bias", False),
    "speed": ("modelled speed, averaged as the bias is", True),
}
#: The names of the fields of ``SceneMeans``.
_SCENES = tuple(
    f"scene_{name}" for name in ("bias", "error", "sigma", "tolerance", "count", "speed", "scatter")
)
_LOCATING = ("x", "y", "outline", "note")
_NEEDED = (
    *list(_COLUMNS)[:8],
    "flagged",
    *_SCENES[:4],
    "region_sums",
    "overall_scenes",
    "overall_sums",
)
#: The attributes that must not change: what each is called, and the one that shows it.
_FIXED = {
    "alpha": ("alpha", "alpha"),
    "noise": ("noise model", "noise"),
    "rule": ("betting rule (onset=)", "rule"),
    "regions": ("set of regions", "regions"),
    "tolerance": ("tolerance", "tolerance"),
    "has_sigma": ("answer to whether σ is stated", "has_sigma"),
}
#: What the names of a table start with, inside the result of a check.
_INSIDE = "regional_"


def settings(noise: Noise, rule: Rule, alpha: float) -> dict[str, Any]:
    return {"alpha": alpha, "noise": recorded(noise), "rule": rule.name}


def pack(
    scenes: RegionScenes,
    judged: Judged,
    flagged: Array,
    judged_by: dict[str, Any],
    more: dict[Any, Any] | None = None,
) -> xr.Dataset:
    """``judged_by`` are the ``settings`` of the test, and ``more`` any further variables."""
    regions, dims = scenes.regions, scenes.tests
    attrs: dict[str, Any] = (
        scenes.attrs | judged_by | {"scenes": scenes.count, "region_count": len(regions)}
    )
    units = {"units": attrs["residual_units"]} if attrs["residual_units"] else {}
    each, steps = (*dims, "region"), () if scenes.sequence is None else (scenes.sequence,)
    means = [values if steps else values[..., 0, :] for values in scenes.means.known]
    judged = judged._replace(n_obs=judged.n_obs.astype(np.int64))
    variables: dict[Any, Any] = {
        name: (
            each,
            getattr(judged, name)[..., :-1],
            {"long_name": meaning, **(units if dimensional else {})},
        )
        for name, (meaning, dimensional) in _COLUMNS.items()
        if name != "speed" or scenes.means.speed is not None
    }
    variables["flagged"] = each, flagged, {"long_name": "wrong by more than the tolerance"}
    for name, values in zip(_SCENES, means, strict=False):
        variables[name] = (
            (*dims, *steps, "region"),
            values[..., :-1],
            units if name != "scene_count" else {},
        )
    variables |= {
        "scene_pairs": (("paired_scene", "pair_field"), scenes.pairs),
        "region_sums": ((*each, "region_term"), scenes.totals[..., :-1, :]),
        "overall_scenes": (
            (*dims, *steps, "scene_field"),
            np.stack([m[..., -1] for m in means], -1),
        ),
        "overall_sums": ((*dims, "region_term"), scenes.totals[..., -1, :]),
        **(more or {}),
    }
    if RULES[attrs["rule"]].onset is not None:
        began = label_at(
            scenes.labels, scenes.sequence, np.where(flagged, judged.onset_step[..., :-1], np.nan)
        )
        variables |= {
            "onset": (each, began, {"long_name": "when the error of a flagged region began"}),
            "bias_since": (each, np.where(flagged, judged.bias_since[..., :-1], np.nan), units),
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
    kept = {name: labels for name, labels in scenes.test_labels.items() if name not in variables}
    return stored.dataset(variables, kept | coords, attrs)


def figures(table: xr.Dataset) -> xr.Dataset:
    """Return a table with only what it says of each region, and nothing of its scenes."""
    names = [name for name in (*_COLUMNS, "flagged", "onset", "bias_since") if name in table]
    labels = [name for name, coord in table.coords.items() if not coord.ndim]
    return table[names].drop_vars(labels)


def check_table(table: Any, use: str) -> xr.Dataset:
    if not isinstance(table, xr.Dataset) or table.attrs.get("xrsst_kind") != "regions":
        raise InputError(
            f"{use} needs the Dataset that xrsst.by_region returned, with its attributes."
        )
    return stored.check_whole(table, use, _NEEDED, all_steps=False)


def continued(
    saved: xr.Dataset | None, batch: RegionScenes, judged_by: dict[str, Any], roles: Roles
) -> RegionScenes:
    """Return a saved table's scenes followed by a batch's, if the test is still the same."""
    if saved is None:
        return batch
    sizes = dict(zip(batch.tests, batch.totals.shape, strict=False))
    tests = xr.DataArray(np.zeros(tuple(sizes.values())), batch.test_labels, batch.tests)
    resume.check_same(
        saved, batch.attrs | judged_by, _FIXED, saved["overall_sums"], tests, roles.sequence
    )
    return read(saved, tests, len(batch.means.known)).then(batch)


def with_components(table: xr.Dataset, components: list[str]) -> xr.Dataset:
    """Return a table with these components, of which those that it lacks have seen nothing."""
    if table[COMPONENT].values.tolist() == components:
        return table
    empty = {"region_sums": 0.0, "overall_sums": 0.0, "n_obs": 0, "flagged": False}
    return table.reindex({COMPONENT: np.array(components, object)}, fill_value=empty)


def read(
    table: xr.Dataset, tests: xr.DataArray | None = None, fields: int = len(_SCENES)
) -> RegionScenes:
    """Return a table's scenes, with its tests in the order of ``tests`` if that is given."""
    sequence = table.attrs["scene_dim"] or None
    if (table.sizes.get(sequence, 1), table.sizes.get("region")) != (
        table.attrs["scenes"],
        table.attrs["region_count"],
    ):
        raise InputError("resume= needs a whole table, but this one was cut. Cut the data instead.")
    table = old_formats.regions_2(table)
    like = table["overall_sums"].isel(region_term=0) if tests is None else tests
    steps = [sequence] if sequence else []

    def aligned(name: str, *last: Hashable) -> Array:
        array = table[name].drop_vars([n for n in table[name].coords if n not in like.dims])
        return matched(array, like, "the result").transpose(*like.dims, *last).data

    def over_scenes(name: str, last: str) -> Array:
        values = aligned(name, *steps, last)
        return values if sequence else values[..., None, :]

    overall = over_scenes("overall_scenes", "scene_field")
    means = (
        np.concatenate([over_scenes(name, "region"), overall[..., [field]]], -1)
        for field, name in enumerate(_SCENES[:fields])
    )
    whole = aligned("overall_sums", "region_term")[..., None, :]
    return RegionScenes(
        SceneMeans(*means),
        np.concatenate([aligned("region_sums", "region", "region_term"), whole], axis=-2),
        regions_of(table),
        like.dims,
        stored.kept_coords(like, like.dims)
        if tests is not None
        else {d: like[d].variable for d in like.dims if d in like.coords},
        sequence,
        step_labels(table.coords, sequence),
        loaded(table["scene_pairs"]).transpose("paired_scene", "pair_field").values,
        {key: value for key, value in table.attrs.items() if not key.startswith("xrsst_")},
    )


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
