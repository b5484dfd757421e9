"""Which scenes of the table count, and why each other one is set aside."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from xrsst import products
from xrsst._errors import InputError
from xrsst.diagnostics import repeats, replay
from xrsst.diagnostics.ledger import Ledger, is_record
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.pixels import BOUNDS
from xrsst.regions.sums import Regions
from xrsst.workflow import accounting, dependence, false_matches, reduction
from xrsst.workflow.accounting import DEPENDENT, EMPTY, FALSE_MATCH, KEPT, LATER, SEEN, VERSION
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.plan import Plan

#: The reasons to set a scene aside, in the order in which they are tried.
_REASONS = (SEEN, EMPTY, VERSION, FALSE_MATCH, DEPENDENT)


def of_scenes(
    plan: Plan, stats: SceneStats, regions: Regions, caveats: Caveats
) -> SceneStats | None:
    """Return the table of the scenes that count, in the order of betting, or None if none does."""
    is_stack = not is_record(stats.roles)
    if is_stack and plan.roles.fit is None:
        stats = _with_bounds(stats.at_scenes(reduction.in_order(plan.with_roles(stats.roles))))
    stats = replay.in_betting_order(stats) if plan.is_robust else stats
    is_chosen_here = (is_stack or plan.is_robust) and reduction.may_set_scenes_aside(plan)
    counts = {KEPT: 0}
    for reason in _REASONS if is_chosen_here else ():
        stats, flags = _flagged(reason, plan, stats, regions, caveats)
        counts[reason] = int(flags.sum())
        caveats.account.enter(stats, np.where(flags, reason, LATER))
        if flags.all():
            break
        stats = stats.at_scenes(np.flatnonzero(~flags))
    else:
        caveats.account.enter(stats, np.full(stats.roles.steps, KEPT))
        counts[KEPT] = stats.roles.steps * bool(accounting.is_filled(stats).any())
    if is_chosen_here:
        _tell(plan, counts, "scene" if is_stack else "observation", caveats)
    if not counts[KEPT] and plan.earlier.result is None:
        raise accounting.nothing_valid()
    return stats if counts[KEPT] else None


def _flagged(
    reason: str, plan: Plan, stats: SceneStats, regions: Regions, caveats: Caveats
) -> tuple[SceneStats, np.ndarray]:
    """Return the table, in which false matches may now be marked, and the scenes for a reason."""
    flags = np.zeros(stats.roles.steps, bool)
    if reason == SEEN and plan.earlier.result is not None and not is_record(stats.roles):
        observations = plan.with_roles(stats.roles).start.placed.observations()
        rows = plan.bettors.scene_rows(observations, stats)
        flags = _seen(plan, Ledger.of_batch(stats.roles, scene_table=rows), len(flags))
    elif reason == EMPTY and (plan.is_robust or dependence.is_thinned(plan)):
        flags = ~accounting.is_filled(stats)
    elif reason == VERSION:
        flags = dependence.other_versions(plan, stats, caveats)
    elif reason == FALSE_MATCH:
        stats, flags = false_matches.find(plan, stats, regions, caveats)
    elif reason == DEPENDENT:
        flags = dependence.of_scenes(plan, stats, regions, caveats)
    return stats, flags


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
    if plan.earlier.result is not None and each.steps:
        reasons[_seen(plan, Ledger.of_batch(roles), each.steps)] = SEEN
    new = np.flatnonzero(reasons == KEPT)
    if len(new) and dependence.can_depend(plan) and not plan.is_robust:
        points = products.take(roles.dataset(), along, new).assign_attrs(plan.inputs.data.attrs)
        reasons[new] = dependence.of_points(plan, points, caveats)
    kept = np.flatnonzero(reasons == KEPT)
    is_left = bool(accounting.is_filled(counts)[kept].any())
    caveats.account.enter(counts, np.where((reasons == KEPT) & is_left, LATER, reasons))
    if not (plan.is_robust and is_left):  # The robust test goes on to choose among its steps.
        tally = {**Counter(reasons.tolist()), KEPT: len(kept) * is_left}
        _tell(plan, tally, "observation" if along == "obs" else "scene", caveats)
    if is_left:
        return plan.with_roles(roles.selected(partial(products.take, dim=along, positions=kept)))
    if plan.earlier.result is None:
        raise accounting.nothing_valid()
    return None


def _with_bounds(stats: SceneStats) -> SceneStats:
    """Label the scenes with where they lie, which a result then keeps for later choices."""
    if (part := stats.part(BOUNDS)) is None:
        return stats
    dim = stats.roles.sequence
    edges = products.bounds_of(stats.table(BOUNDS), part.axes)
    labels = {name: own[0] if dim is None else (dim, own) for name, own in edges.items()}
    return replace(stats, roles=stats.roles.selected(lambda data: data.assign_coords(labels)))


def _seen(plan: Plan, batch: Ledger, count: int) -> np.ndarray:
    """Tell which scenes or points a resumed result already holds."""
    overlap = repeats.overlap(plan.start.ledger, batch, plan.start.sums.first_sigma)
    overlap.refuse_clashes()
    known = overlap.held | overlap.empty
    if len(known) < count and known.any():
        raise InputError(
            f"Cannot resume: only the first {len(known):,} points are compared with the result, "
            "and some of them were already seen. Pass the new points only."
        )
    return np.append(known, np.zeros(count - len(known), bool))


def _tell(plan: Plan, counts: dict[str, int], noun: str, caveats: Caveats) -> None:
    """Tell how many scenes had each reason."""
    if dependence.can_depend(plan) and products.from_images(plan.inputs.data):
        caveats.of_the_scenes(counts[KEPT], counts)
    if plan.earlier.result is not None:
        caveats.of_resuming(counts[KEPT], noun)
