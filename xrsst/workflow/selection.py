"""Which scenes of the table count, and why each other one is set aside."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._pairs import KIND
from xrsst.diagnostics import repeats, replay
from xrsst.diagnostics.ledger import STEP, Ledger, is_record
from xrsst.diagnostics.stats import SceneStats, pairs_of
from xrsst.engine.pixels import BOUNDS
from xrsst.noise._null import Concern
from xrsst.regions.sums import Regions
from xrsst.workflow import accounting, false_matches, reduction
from xrsst.workflow.accounting import DEPENDENT, EMPTY, FALSE_MATCH, KEPT, SEEN, VERSION
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.plan import Plan


def of_points(plan: Plan, caveats: Caveats) -> Plan | None:
    """Choose among the points of a record, before the pass that adds many of them into one step.

    Return None if a resumed result holds them all.
    """
    roles = plan.roles
    along = next((dim for dim in (roles.sequence, *roles.pooled) if dim is not None), None)
    if not is_record(roles) or along is None:
        return plan
    if roles.sequence is not None and roles.fit is None:
        order = reduction.in_order(plan)
        roles = roles.selected(partial(products.take, dim=along, positions=order))
    if not reduction.may_set_scenes_aside(plan) or (plan.is_robust and plan.earlier.result is None):
        return plan.with_roles(roles)
    each = reduction.counted(replace(roles, chosen=along))
    counts = SceneStats.of(each, each.observations(), []).computed()
    reasons = np.full(each.steps, KEPT, object)
    reasons[_seen(plan, Ledger.of_batch(roles), each.steps)] = SEEN
    dates = roles.residual.coords.get("time_start")
    if dates is not None and (dates.ndim or plan.earlier.result is not None) and not plan.is_robust:
        new = np.flatnonzero(reasons == KEPT)
        part = products.take(roles.dataset(), along, new).assign_attrs(plan.inputs.data.attrs)
        reasons[new] = _independent_points(plan, part, caveats) if len(new) else KEPT
    kept = np.flatnonzero(reasons == KEPT)
    is_left = accounting.is_filled(counts)[kept].any()
    caveats.account.enter(counts, np.where((reasons == KEPT) & is_left, None, reasons))
    if not (plan.is_robust and is_left):
        _tell(plan, reasons, "observation" if along == "obs" else "scene", is_left, caveats)
    if not is_left:
        return None
    return plan.with_roles(roles.selected(partial(products.take, dim=along, positions=kept)))


def of_scenes(
    plan: Plan, stats: SceneStats, regions: Regions, caveats: Caveats
) -> SceneStats | None:
    """Return the table of the scenes that count, in the order of betting, or None if none does."""
    is_stack = not is_record(stats.roles)
    if is_stack and plan.roles.fit is None:
        stats = _with_bounds(stats.at_scenes(reduction.in_order(plan.with_roles(stats.roles))))
    reasons = np.full(stats.roles.steps, KEPT, object)
    is_filled = accounting.is_filled(stats)
    if reduction.may_set_scenes_aside(plan) and (is_stack or plan.is_robust):
        if is_stack and plan.earlier.result is not None:
            reasons[_seen(plan, _as_a_batch(plan, stats), len(reasons))] = SEEN
        if plan.is_robust or ("time_start" in stats.roles.residual.coords and _thins(plan)):
            reasons[(reasons == KEPT) & ~is_filled] = EMPTY
        reasons[_other_versions(plan, stats, reasons == KEPT, caveats)] = VERSION
        stats, is_false = false_matches.find(plan, stats, regions, reasons == KEPT, caveats)
        reasons[is_false] = FALSE_MATCH
        reasons[_dependent(plan, stats, regions, reasons == KEPT, caveats)] = DEPENDENT
    kept = np.flatnonzero(reasons == KEPT)
    is_left = is_filled[kept].any()
    caveats.account.enter(stats, reasons)
    if is_stack or plan.is_robust:
        _tell(plan, reasons, "scene" if is_stack else "observation", is_left, caveats)
    if not is_left:
        return None
    stats = stats.at_scenes(kept)
    return replay.in_betting_order(stats) if plan.is_robust else stats


def _with_bounds(stats: SceneStats) -> SceneStats:
    """Label the scenes with where they lie, which a result then keeps for later choices."""
    if (part := stats.part(BOUNDS)) is None:
        return stats
    dim = stats.roles.sequence
    edges = products.bounds_of(stats.table(BOUNDS), part.axes)
    labels = {name: own[0] if dim is None else (dim, own) for name, own in edges.items()}
    return replace(stats, roles=stats.roles.selected(lambda data: data.assign_coords(labels)))


def _as_a_batch(plan: Plan, stats: SceneStats) -> Ledger:
    observations = plan.with_roles(stats.roles).start.placed.observations()
    return Ledger.of_batch(stats.roles, scene_table=plan.bettors.scene_rows(observations, stats))


def _seen(plan: Plan, batch: Ledger, count: int) -> np.ndarray:
    """Tell which scenes or points a resumed result already holds."""
    if plan.earlier.result is None or not count:
        return np.zeros(count, bool)
    overlap = repeats.overlap(plan.start.ledger, batch, plan.start.sums.first_sigma)
    overlap.refuse_clashes()
    known = overlap.held | overlap.empty
    if len(known) < count and known.any():
        raise InputError(
            f"Cannot resume: only the first {len(known):,} points are compared with the result, "
            "and some of them were already seen. Pass the new points only."
        )
    return np.append(known, np.zeros(count - len(known), bool))


def _other_versions(
    plan: Plan, stats: SceneStats, candidates: np.ndarray, caveats: Caveats
) -> np.ndarray:
    """Tell which scenes have the dates, the mission and the area of one from an earlier file."""
    labels = stats.roles.residual.coords
    is_other = np.zeros(len(candidates), bool)
    if not (plan.inputs.has_several_files and {"scene", *products.BOUNDS} <= set(labels)):
        return is_other
    pairs = pairs_of(stats.roles)
    scenes = pd.DataFrame({"start": pairs.start, "end": pairs.end, "mission": pairs.mission})
    scenes = scenes[candidates].iloc[np.argsort(np.ravel(labels["layer"])[candidates])]
    boxes = np.column_stack([np.ravel(labels[name]) for name in products.BOUNDS])
    names, examples = np.ravel(labels["scene"]), []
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
    """Tell whether two boxes share most of each side of either."""
    shared = np.minimum(first[1::2], second[1::2]) - np.maximum(first[::2], second[::2])
    whole = np.maximum(first[1::2], second[1::2]) - np.minimum(first[::2], second[::2])
    return bool((shared >= 0.75 * whole).all())


def _thins(plan: Plan) -> bool:
    """Tell whether dependent scenes are set aside. The robust test allows for shared images."""
    dates = plan.roles.residual["time_start"]
    is_needed = not plan.is_robust or dates.attrs.get(KIND) == "mosaics"
    return is_needed and not plan.settings.keep_all and products.from_images(plan.inputs.data)


def _dependent(
    plan: Plan, stats: SceneStats, regions: Regions, candidates: np.ndarray, caveats: Caveats
) -> np.ndarray:
    """Tell which scenes share an image with a better one, or overlap it in time."""
    roles = stats.roles
    dates = roles.residual.coords.get("time_start")
    is_dependent = np.zeros(len(candidates), bool)
    if dates is None or not (dates.ndim or plan.earlier.result is not None):
        return is_dependent
    if not _thins(plan):
        _remark_on_keeping(plan, caveats)
        return is_dependent
    information = regions.information(stats) * candidates
    information = np.sign(information) if _is_by_arrival(plan) else information
    labels = xr.Dataset(coords=roles.residual.coords)
    labels = labels if dates.ndim else labels.expand_dims("time")
    is_dependent = candidates.copy()
    is_dependent[products.choose(labels, information, _used(plan)).kept] = False
    return is_dependent


def _independent_points(plan: Plan, points: xr.Dataset, caveats: Caveats) -> np.ndarray | str:
    """Return each point's reason."""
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


def _tell(plan: Plan, reasons: np.ndarray, noun: str, is_left: bool, caveats: Caveats) -> None:
    counts = {reason: int((reasons == reason).sum()) for reason in dict.fromkeys(reasons.tolist())}
    kept = counts.get(KEPT, 0) * bool(is_left)
    if "time_start" in plan.roles.residual.coords and products.from_images(plan.inputs.data):
        caveats.of_the_scenes(kept, counts)
    if plan.earlier.result is not None:
        caveats.of_resuming(kept, noun)
    elif not is_left:
        raise accounting.nothing_valid()
