"""Scenes that depend on each other: versions of one pair, and pairs that share an image."""

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import products
from xrsst._pairs import KIND
from xrsst.diagnostics import repeats
from xrsst.diagnostics.ledger import STEP
from xrsst.diagnostics.stats import SceneStats, pairs_of
from xrsst.noise._null import Concern
from xrsst.regions.sums import Regions
from xrsst.workflow.accounting import DEPENDENT, EMPTY, FALSE_MATCH, KEPT
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.plan import Plan

#: Two scenes cover the same area if their boxes share so much of each side.
_SAME_AREA = 0.75


def is_thinned(plan: Plan) -> bool:
    """Tell whether dependent scenes are set aside. The robust test allows for shared images."""
    dates = plan.roles.residual.coords.get("time_start")
    if dates is None or plan.settings.keep_all or not products.from_images(plan.inputs.data):
        return False
    return not plan.is_robust or dates.attrs.get(KIND) == "mosaics"


def other_versions(plan: Plan, stats: SceneStats, caveats: Caveats) -> np.ndarray:
    """Tell which scenes have the dates, the mission and the area of one from an earlier file."""
    labels = stats.roles.residual.coords
    is_other = np.zeros(stats.roles.steps, bool)
    if not (plan.inputs.has_several_files and {"scene", *products.BOUNDS} <= set(labels)):
        return is_other
    pairs = pairs_of(stats.roles)
    scenes = pd.DataFrame({"start": pairs.start, "end": pairs.end, "mission": pairs.mission})
    scenes = scenes.iloc[np.argsort(np.ravel(labels["layer"]))]
    boxes = np.column_stack([np.ravel(labels[name]) for name in products.BOUNDS])
    names = np.ravel(labels["scene"])
    examples = []
    for _, group in scenes[scenes.duplicated(keep=False)].groupby(list(scenes)):
        for number, later in enumerate(group.index):
            taken = [first for first in group.index[:number] if not is_other[first]]
            if same := [first for first in taken if _coincide(boxes[first], boxes[later])]:
                is_other[later] = True
                examples.append(f"{names[same[0]]} was taken, and not {names[later]}")
    if examples:
        caveats.notes.append(
            f"{len(examples):,} of the scenes {'is' if len(examples) == 1 else 'are'} another "
            f"version of a pair in an earlier file, and only the first counts: {examples[0]}. To "
            "test the other versions, give only their files."
        )
    return is_other


def _coincide(first: np.ndarray, second: np.ndarray) -> bool:
    shared = np.minimum(first[1::2], second[1::2]) - np.maximum(first[::2], second[::2])
    whole = np.maximum(first[1::2], second[1::2]) - np.minimum(first[::2], second[::2])
    return bool((shared >= _SAME_AREA * whole).all())


def of_scenes(plan: Plan, stats: SceneStats, regions: Regions, caveats: Caveats) -> np.ndarray:
    """Tell which scenes share an image with a better one, or overlap it in time."""
    roles = stats.roles
    is_dependent = np.zeros(roles.steps, bool)
    if not can_depend(plan):
        return is_dependent
    if not is_thinned(plan):
        _remark_on_keeping(plan, caveats)
        return is_dependent
    information = regions.information(stats)
    information = np.sign(information) if _is_by_arrival(plan) else information
    labels = xr.Dataset(coords=roles.residual.coords)
    labels = labels.expand_dims("time") if roles.sequence is None else labels
    is_dependent[:] = True
    is_dependent[products.choose(labels, information, _used(plan)).kept] = False
    return is_dependent


def of_points(plan: Plan, points: xr.Dataset, caveats: Caveats) -> np.ndarray | str:
    """Return the reason of each point of a record, or one reason for all."""
    if not products.from_images(points):
        _remark_on_keeping(plan, caveats)
        return KEPT
    chosen, dropped = products.without_false_matches(
        points, _used(plan), by_arrival=_is_by_arrival(plan)
    )
    caveats.of_false_matches(dropped)
    if chosen.dim is None:
        return KEPT if len(chosen.kept) else DEPENDENT
    others = set(points["residual"].dims) - {chosen.dim}
    reasons = np.where(points["residual"].notnull().any(others), DEPENDENT, EMPTY).astype(object)
    reasons[chosen.kept] = KEPT
    if plan.settings.keep_all:
        _remark_on_keeping(plan, caveats)
        reasons[:] = KEPT
    reasons[chosen.false] = FALSE_MATCH
    return reasons


def can_depend(plan: Plan) -> bool:
    """Tell whether the data are dated scenes, and are not the only one."""
    dates = plan.roles.residual.coords.get("time_start")
    return dates is not None and (dates.ndim > 0 or plan.earlier.result is not None)


def _is_by_arrival(plan: Plan) -> bool:
    return plan.earlier.attrs.get("pair_choice") == "arrival"


def _used(plan: Plan) -> xr.Dataset | None:
    """Return the labels of a resumed result's scenes, which have taken their images."""
    ledger = plan.start.ledger
    if not ledger.steps:
        return None
    labels = xr.Dataset(coords=ledger.labels)
    return labels.isel({STEP: repeats.filled_steps(ledger)}, missing_dims="ignore")


def _remark_on_keeping(plan: Plan, caveats: Caveats) -> None:
    if plan.is_robust:
        return
    if products.from_images(plan.inputs.data):
        text = (
            "With --keep-all, scenes that share an image count as independent, which causes false "
            "alarms."
        )
        caveats.add(Concern("keep_all", text))
    elif count := products.overlapping_at_one_place(plan.inputs.data):
        text = (
            f"{count:,} rows overlap in time with another at the same place, and all were kept, "
            "as ground measurements are. If they share a reading, that causes false alarms. If "
            "they come from image pairs, add a column 'sensor' that names the satellite."
        )
        caveats.add(Concern("overlap", text))
