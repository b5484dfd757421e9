"""Gathering what a check found: the result to be stored, and all that is to be told of it."""

import json

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._version import __version__
from xrsst.betting import robust
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.pixels import SAMPLE
from xrsst.engine.reduce import COUNTS, REASONS
from xrsst.noise import Robust
from xrsst.regions import groups, judgement
from xrsst.regions import table as tables
from xrsst.regions.export import tile_side
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import COMPONENT
from xrsst.reporting.checked import REJECTED, Checked, Footprint, Ranked, Regional
from xrsst.workflow import drawing, ground, ranking, reduction, resuming
from xrsst.workflow.accounting import KEPT
from xrsst.workflow.betting import Patterns
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.decision import Decided
from xrsst.workflow.plan import CHOSEN, Plan
from xrsst.workflow.settings import READING

#: So many points of a record are looked over for signs of a misread.
_LOOKED_OVER = 2**18


def remark_on(
    plan: Plan,
    stats: SceneStats | None,
    patterns: Patterns,
    scenes: RegionScenes | None,
    caveats: Caveats,
) -> None:
    """Add what the values have shown to the caveats, before the verdict weighs them."""
    settings, data = plan.settings, plan.inputs.data
    if stats is not None and not reduction.bets_on_the_table(plan):
        caveats.account.enter(stats, np.full(stats.roles.steps, KEPT))
    options = products.read_options(settings.of_group(READING))[0]
    caveats.of_the_reading(products.reviewed(data, plan.inputs.remarks, options, _sample(stats)))
    caveats.of_the_account(_without_sigma(stats))
    caveats.of_the_input(data, settings.model, is_fitted=plan.inputs.is_fitted)
    caveats.of_the_outcome(patterns.result, patterns.audit)
    is_partial = plan.earlier.result is not None and plan.earlier.table is None
    if scenes is not None and plan.shows_regions:
        caveats.of_the_regions(scenes, is_partial=is_partial)
    elif scenes is None and is_partial and settings.tolerance is not None:
        raise InputError(
            "The result has no regions to hold against a tolerance, and there are no new "
            "scenes. Start a new result."
        )


def checked(
    plan: Plan,
    stats: SceneStats | None,
    patterns: Patterns,
    scenes: RegionScenes | None,
    decided: Decided,
    ranked: Ranked | None,
    caveats: Caveats,
) -> Checked:
    placed, footprint = (None, None) if stats is None else drawing.kept(plan, stats)
    regional = None
    if scenes is not None and decided.judged is not None and plan.shows_regions:
        regional = _regional(plan, scenes, decided, ranked, footprint, caveats)
    is_rejected = decided.decision.verdict == REJECTED
    if regional is not None and plan.settings.model is not None and not is_rejected:
        caveats.of_a_copy(regional.overall, has_sigma=plan.roles.has_sigma)
    caveats.of_the_assumptions(regional, is_rejected=is_rejected)
    return Checked(
        _stored(plan, scenes, decided, ranked, caveats),
        decided.decision,
        regional,
        str(plan.inputs.data.attrs.get("quantity", "")),
        plan.roles.has_sigma,
        placed if plan.earlier.result is None else None,
        patterns.comparison,
        patterns.noise_check,
        caveats.texts(with_hints=not is_rejected),
        caveats.notes,
        caveats.scenes,
        caveats.account.facts(),
        resuming.shown(plan.settings) | _chosen(plan, decided.result),
        ranked,
    )


def _stored(
    plan: Plan,
    scenes: RegionScenes | None,
    decided: Decided,
    ranked: Ranked | None,
    caveats: Caveats,
) -> xr.Dataset:
    kept = ("pair_choice", "false_matches")
    attrs = {key: plan.earlier.attrs[key] for key in kept if key in plan.earlier.attrs}
    attrs |= (
        caveats.recorded() | resuming.recorded(plan.settings) | plan.inputs.recorded(plan.earlier)
    )
    attrs[CHOSEN] = "yes" if plan.is_noise_chosen else "no"
    attrs |= {resuming.BEST: ranked.best} if ranked else {}
    result = decided.result.assign_attrs(attrs)
    if scenes is None:
        return result
    rule = plan.bettors.rule
    judged = decided.judged or judgement.untested(scenes.totals)
    flagged = (
        np.zeros(judged.bias[..., :-1].shape, bool) if decided.flagged is None else decided.flagged
    )
    judged_by = tables.settings(plan.noise, rule, plan.alpha)
    return tables.inside(result, tables.pack(scenes, judged, flagged, judged_by))


def _regional(
    plan: Plan,
    scenes: RegionScenes,
    decided: Decided,
    ranked: Ranked | None,
    footprint: Footprint | None,
    caveats: Caveats,
) -> Regional:
    assert decided.judged is not None
    noise, rule = plan.noise, plan.bettors.rule
    if decided.is_robust:
        noise, rule = Robust(), robust.ROBUST
    judged_by = tables.settings(noise, rule, plan.alpha)
    table = tables.pack(scenes, decided.judged, decided.flagged, judged_by)
    by = plan.settings.by
    caveats.of_the_sensors(groups.sensors(scenes, rule, plan.alpha), table.attrs["residual_units"])
    return Regional(
        ranking.with_best_runs(table, ranked),
        groups.overall(scenes, decided.judged),
        footprint,
        fell_back=decided.is_robust and not plan.is_robust,
        decides=plan.settings.tolerance is not None,
        product_bias=ground.product_bias(plan.inputs.ground, tile_side(table) or plan.default_side),
        groups=None if by is None else groups.by_group(scenes, by, rule, judged_by),
    )


def _sample(stats: SceneStats | None) -> np.ndarray:
    """Return some residuals with their σ and the model, over (field, component, place)."""
    if stats is None or "modelled" not in stats.roles.extras:
        return np.zeros((3, 1, 0))
    roles = stats.roles
    if stats.part(SAMPLE) is not None:
        fields = np.moveaxis(stats.table(SAMPLE), -1, 0)
        fields = np.where(fields[1] != 0, fields, np.nan)
    else:
        head = {dim: slice(_LOOKED_OVER) for dim in roles.residual.dims}
        whole = roles.residual.variable, roles.sigma, roles.extras["modelled"]
        arrays = [roles.laid_out(a.isel(head, missing_dims="ignore").compute(), "") for a in whole]
        fields = np.array(np.broadcast_arrays(*arrays))
    if COMPONENT not in roles.tests:
        return fields.reshape(3, 1, -1)
    return np.moveaxis(fields, 1 + roles.tests.index(COMPONENT), 1).reshape(
        3, roles.residual.sizes[COMPONENT], -1
    )


def _without_sigma(stats: SceneStats | None) -> list[str]:
    """Return the components that were observed, but nowhere with an error."""
    if stats is None or COMPONENT not in stats.roles.tests:
        return []
    counts = np.moveaxis(stats.table(COUNTS), stats.roles.tests.index(COMPONENT), 0)
    counts = counts.reshape(len(counts), -1, counts.shape[-1]).sum(axis=1)
    lacking = counts[:, 1 + REASONS.index("no_sigma")]
    is_lost = (lacking > 0) & (counts[:, 0] == counts[:, 1:].sum(axis=1))
    return [str(name) for name in stats.roles.residual[COMPONENT].values[is_lost]]


def _chosen(plan: Plan, result: xr.Dataset) -> dict[str, str]:
    families = json.loads(result.attrs["bank"])["families"]
    bounds = zip(result["coordinate"].values, result["domain"].values.tolist(), strict=True)
    return {
        "bank": " + ".join(family["builder"] for family in families),
        "domain": ", ".join(
            f"{name} from {low:.10g} to {high:.10g}" for name, (low, high) in bounds
        ),
        "noise": repr(plan.noise),
        "alpha": f"{plan.alpha:g}",
        "xrsst": __version__,
    }
