"""The bets of a check on the scenes that count: on patterns, and in regions."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst.diagnostics import check_noise, eprocess, verdict
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.combine import combine
from xrsst.diagnostics.compare import TAU, beside_comparators
from xrsst.diagnostics.regularised import SEPARATED
from xrsst.diagnostics.stats import SceneStats
from xrsst.regions import table as tables
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import COMPONENT, TURNED, Regions
from xrsst.workflow import accounting, fit, reduction
from xrsst.workflow.plan import Plan

#: A longer trajectory stays lazy.
_LONGEST = 2**24


class Patterns(NamedTuple):
    #: With the components combined.
    result: xr.Dataset
    final_log_e: xr.DataArray
    audit: Audit
    comparison: xr.Dataset | None = None
    noise_check: xr.Dataset | None = None


def on_patterns(plan: Plan, stats: SceneStats) -> tuple[Patterns, SceneStats]:
    """Bet on the table. The points of a record are bet on as they are read, in the table's pass."""
    is_tabled = reduction.bets_on_the_table(plan)
    placed = plan.start.placed
    if is_tabled:
        outcome = eprocess.test(plan.bettors, plan.start, plan.noise, stats)
        placed = replace(placed, roles=stats.roles)
    else:
        outcome = eprocess.run(plan.bettors, plan.start, plan.noise)
    result, audit, roles = outcome.result, outcome.audit, placed.roles
    if COMPONENT in result["rejected"].dims:
        result = combine(result, COMPONENT)
    is_long = result["log_e"].size > _LONGEST
    pending: dict[str, Any] = {
        "result": result.drop_vars("log_e") if is_long else result,
        "final_log_e": verdict.final_log_e(result),
        "audit": {name: getattr(audit, name) for name in ("count", "measures", "fit")},
        "noise_check": check_noise.judged(audit.measures, roles, stats if is_tabled else None),
    }
    is_pointwise = roles.as_scenes(False).sequence == roles.sequence
    if plan.earlier.result is None and roles.has_sigma and roles.fit is None and is_pointwise:
        pending["comparison"] = beside_comparators(placed, outcome, TAU)
    stats, values = stats.computed_with(pending)
    if not values["audit"]["count"].any():
        raise accounting.nothing_valid()
    if is_long:
        values["result"] = values["result"].assign(log_e=result["log_e"].variable)
    audit = replace(audit, **values["audit"])
    if fit.is_separated(roles, plan.settings, int(audit.count.sum())):
        audit = replace(audit, standing=[*audit.standing, SEPARATED])
        values["result"]["reliable"] = xr.zeros_like(values["result"]["reliable"])
    return Patterns(**values | {"audit": audit}), stats


def as_they_were(plan: Plan) -> Patterns:
    """Return the bets of a resumed result to which nothing is added."""
    saved, start, bettors, roles = plan.earlier.result, plan.start, plan.bettors, plan.roles
    assert saved is not None
    # The first format kept nothing of the noise but the caveats that it had given.
    totals = start.sums.totals._replace(count=start.sums.estimates.count * ("reliable" in saved))
    change = bettors.change(start.placed.bank.timings, start.sums)
    audit = Audit.of(start.ledger, roles, plan.noise, bettors.rule, plan.alpha, totals, change, [])
    shared = [dim for dim in roles.tests if dim in saved.indexes and dim in roles.residual.indexes]
    result = saved.sel({dim: roles.residual[dim].values for dim in shared}).transpose(
        *roles.tests, ...
    )
    return Patterns(result, verdict.final_log_e(result), audit)


def in_regions(
    plan: Plan, stats: SceneStats | None, regions: Regions | None
) -> RegionScenes | None:
    """Return all the scenes so far in their regions, unless a refit has changed earlier ones."""
    saved, roles = plan.earlier.table, plan.roles
    if roles.fit is None and roles.theta is not None and plan.earlier.result is not None:
        return None
    if stats is None or regions is None:
        return None if saved is None else tables.read(saved)
    components = regions.components(stats)
    if components is not None and saved is not None:
        known = {*components, *saved[COMPONENT].values}
        components = [name for pair in TURNED.values() for name in pair if name in known]
        saved = tables.with_components(saved, components)
    terms = regions.terms(stats, components)
    if stats.suspect is not None:
        terms[..., :-1, :] *= ~stats.suspect[..., None]
        np.sum(terms[..., :-1, :], axis=-2, out=terms[..., -1, :])
    batch = RegionScenes.of(stats, regions, terms, components)
    judged_by = tables.settings(plan.noise, plan.bettors.rule, plan.alpha)
    return tables.continued(saved, batch, judged_by, stats.roles)
