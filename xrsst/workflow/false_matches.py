"""Setting aside, in each region of a check, the lengths of pair that hold false matches."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._pairs import DAY, Pairs, length_class, missions
from xrsst.diagnostics.stats import SceneStats, pairs_of
from xrsst.engine.regions import RegionTerms
from xrsst.noise._null import Concern
from xrsst.products import false_matches
from xrsst.regions import table as tables
from xrsst.regions.sums import COMPONENT, Regions
from xrsst.workflow.accounting import FALSE_MATCH
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.plan import Plan

#: The attribute that holds, by mission and region, the first class of lengths that is set aside.
ATTRIBUTE = "false_matches"
#: The name of the whole area among the regions.
_EVERYWHERE = ""
_NAMED = 3


class Labels(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    missions: np.ndarray


def find(
    plan: Plan, stats: SceneStats, regions: Regions, caveats: Caveats
) -> tuple[SceneStats, np.ndarray]:
    """Return the table with its suspect regions marked, and which scenes go whole.

    Only the robust test can use a scene in some regions and not in others.
    """
    pairs = pairs_of(stats.roles)
    lengths = length_class((pairs.end - pairs.start)[pairs.is_pair > 0] / DAY)
    is_comparable = len(set(lengths.tolist())) > (plan.earlier.result is None)
    if "modelled" not in stats.roles.extras or not is_comparable:
        return stats, np.zeros(stats.roles.steps, bool)
    terms = RegionTerms.of(regions.terms(stats, regions.components(stats)))
    count = _by_component(terms.count, stats)
    sums = _by_component(terms.residual, stats), _by_component(terms.speed, stats)
    velocity = _velocity(*(total / np.where(count > 0, count, np.nan) for total in sums))
    velocity[pairs.is_pair == 0] = np.nan

    names = pd.Index([*map(str, regions.map.table.index), _EVERYWHERE])
    labels = Labels(pairs.start, pairs.end, missions(stats.roles.residual, len(velocity)))
    first = _first_classes(plan, names, velocity, labels, caveats)
    seen = count.any(axis=0)
    flags = false_matches.is_false(first, *labels, len(names)) & seen
    is_covered = np.array_equal(count[..., :-1].sum(axis=-1), count[..., -1])
    by_region = plan.is_robust and is_covered and len(regions.map.layers) < 2
    flags[:, -1] &= not by_region
    _tell(first, names, flags, labels.missions, regions, caveats)

    is_false: Any = flags.any(axis=1)
    if not (by_region and is_false.any()) or stats.roles.ranked in stats.roles.tests:
        return stats, is_false
    is_partly_sound = (seen & ~flags)[:, :-1].any(axis=1)
    caveats.account.move(int((count.sum(axis=0) * flags)[is_partly_sound].sum()), FALSE_MATCH)
    return replace(stats, suspect=flags[:, :-1]), is_false & ~is_partly_sound


def _by_component(values: np.ndarray, stats: SceneStats) -> np.ndarray:
    """Return (component, scene, region) of the first run, whose observations are every run's."""
    first = tuple(slice(None) if dim == COMPONENT else 0 for dim in stats.roles.tests)
    return values[first].reshape(-1, *values.shape[-2:])


def _velocity(mean: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return the observed velocity (scene, region, 2) from the mean residual and modelled speed.

    Those are over (component, scene, region): in speed, or along and across the modelled flow, or
    in vx and vy where the model is at rest. A region with both kinds takes the more frequent.
    """
    if len(mean) == 4:
        counts = np.isfinite(mean[::2]).sum(axis=1)
        mean, speed = (np.where(counts[0] >= counts[1], a[:2], a[2:]) for a in (mean, speed))
    across = mean[1] if len(mean) > 1 else 0 * mean[0]
    return np.stack([mean[0] + speed[0], across], axis=-1)


def _first_classes(
    plan: Plan,
    names: pd.Index,
    velocity: np.ndarray,
    labels: Labels,
    caveats: Caveats,
) -> dict[object, np.ndarray]:
    """Judge the lengths on all the scenes so far. A length that was once set aside stays so."""
    earlier = _earlier(plan, names)
    if earlier is not None:
        velocity = np.concatenate([earlier[0], velocity])
        labels = Labels(*map(np.concatenate, zip(earlier[1], labels, strict=True)))
    first = false_matches.first_false_class(velocity, *labels)
    stored = json.loads(plan.earlier.attrs.get(ATTRIBUTE, "{}"))
    for mission, classes in stored.items():
        known = pd.Series(classes).reindex(names, fill_value=false_matches.NONE).to_numpy()
        first[mission] = np.minimum(first.get(mission, known), known)
    for mission, classes in first.items():
        if (dropped := classes < false_matches.NONE).any():
            own = dict(zip(names[dropped], classes[dropped].tolist(), strict=True))
            stored[mission] = stored.get(mission, {}) | own
    caveats.attrs |= {ATTRIBUTE: json.dumps(stored)} if stored else {}
    if earlier is not None:
        late = false_matches.is_false(first, *earlier[1], len(names))
        if count := int((late & np.isfinite(earlier[0][..., 0]))[:, :-1].any(axis=1).sum()):
            text = (
                f"{count:,} pairs that were tested earlier are now known to hold false matches. "
                "Start a new result on all the scenes, which sets them aside."
            )
            caveats.add(Concern("late false matches", text))
    return first


def _earlier(plan: Plan, names: pd.Index) -> tuple[np.ndarray, Labels] | None:
    """Return the observed velocities and the labels of a resumed result's pairs."""
    table = plan.earlier.table
    if table is None or "scene_speed" not in table or not plan.shows_regions:
        return None
    scenes = tables.read(table)
    pairs = Pairs.of(scenes.pairs)
    at = pd.Index([*map(str, scenes.regions.index), _EVERYWHERE]).get_indexer(names)
    mean, speed = (
        np.where(at >= 0, values.reshape(-1, *values.shape[-2:])[..., at], np.nan)
        for values in (scenes.means.mean, scenes.means.speed)
    )
    sensors = missions(xr.Dataset(coords=scenes.labels), scenes.count)
    own = pairs.is_pair > 0
    return _velocity(mean, speed)[own], Labels(pairs.start[own], pairs.end[own], sensors[own])


def _tell(
    first: dict[object, np.ndarray],
    names: pd.Index,
    flags: np.ndarray,
    sensors: np.ndarray,
    regions: Regions,
    caveats: Caveats,
) -> None:
    dropped = []
    noun = "tiles" if regions.map.kind == "tiles" else "regions"
    for mission, classes in first.items():
        is_touched = flags[sensors == mission].any(axis=0)
        for number in np.unique(classes[is_touched]).tolist():
            places = [name for name in names[is_touched & (classes == number)] if name]
            where = ""
            if regions.map.kind != "all" and places:
                listed = "; ".join(places[:_NAMED]) + "; …" * (len(places) > _NAMED)
                where = f" in {len(places):,} of the {noun} ({listed})"
            dropped.append(false_matches.named(mission, number) + where)
    caveats.of_false_matches(list(dict.fromkeys(dropped)))
