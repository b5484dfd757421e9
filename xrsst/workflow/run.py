"""The work of a check, from its settings to all that it found."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import naming_damage
from xrsst._input import checked_alpha
from xrsst._version import __version__
from xrsst.diagnostics import check_noise, eprocess, mean_map, stored, verdict
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.bettors import Bettors
from xrsst.diagnostics.combine import combine
from xrsst.diagnostics.compare import TAU, beside_comparators
from xrsst.diagnostics.placement import BankOnData, place
from xrsst.diagnostics.resume import Start
from xrsst.engine import one_pass
from xrsst.noise import Noise
from xrsst.regions import table as tables
from xrsst.regions.by_region import ERRATIC, Survey, with_model
from xrsst.regions.export import tile_side
from xrsst.reporting.checked import REJECTED, Checked
from xrsst.workflow import choices, fallback, fit, ranking, regional, selection
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.settings import Settings

#: A longer trajectory stays lazy.
_LONGEST = 2**24


class Computed(NamedTuple):
    """All that is read from the observations."""

    result: xr.Dataset
    final_log_e: xr.DataArray
    audit: Audit
    survey: Survey | None
    comparison: xr.Dataset | None = None
    noise_check: xr.Dataset | None = None
    #: The observations, with what a report needs of them. None for a resumed result.
    placed: BankOnData | None = None


@naming_damage()
def run(settings: Settings) -> Checked:
    saved, table, caveats = choices.saved_result(settings.resume), None, Caveats()
    if saved is not None:
        ranking.refuse_resuming(saved)
        resumed, (saved, table) = settings.resumed(saved), tables.taken_out(saved)
        settings = resumed.settings
        caveats.of_the_result(saved, resumed)
    alpha = checked_alpha(0.05 if settings.alpha is None else settings.alpha)
    bank, data = choices.bank(settings, saved), choices.residuals(settings, caveats, saved)
    data = selection.within_dates(data, settings, caveats, may_be_empty=saved is not None)
    data = selection.in_order_of_date(data) if settings.onset else data
    has_sigma, fitted = "sigma" in data, fit.arguments(settings, saved)
    settings = replace(settings, jacobian=fitted["jacobian"] is not None)
    ground = choices.stable_ground(settings, data)
    ground = ground and selection.within_dates(ground, settings, Caveats(), may_be_empty=True)
    ground = ground and ranking.as_one_run(ground)
    noise = choices.noise(settings, saved, ground)
    heat = ranking.Heat.of(data, settings, noise)
    data = data if heat is None else heat.best(data)
    placed = place(
        data,
        bank,
        None,
        None if has_sigma else 1.0,
        automatic=choices.coordinates(data, saved),
        **fitted,
    )
    placed = replace(placed, roles=with_model(placed.roles, data))
    if not has_sigma:
        choices.without_errors(noise, placed.roles, caveats)

    bettors, start = eprocess.prepare(placed, noise, alpha, settings.onset, saved)
    roles = fit.select(start, products.from_images(data), settings.keep_all, caveats)
    area = regional.footprint(placed.roles, settings.mask)
    if roles is None:
        assert saved is not None
        found = _as_it_was(saved, table, bettors, start, noise)
    else:
        placed = replace(start.placed, roles=roles)
        start = start._replace(placed=placed if saved is not None else _on_its_domain(placed))
        surveyed = fit.has_regions(roles, settings, caveats)
        survey = regional.survey(roles, area, settings, noise, table) if surveyed else None
        found = _compute(bettors, start, noise, survey, saved, compared=saved is None and has_sigma)
    caveats.of_the_input(data, settings)
    caveats.of_the_outcome(found.result, found.audit)
    caveats.of_the_regions(found.survey, settings, is_partial=saved is not None and table is None)

    result, concerns = found.result, list(caveats.concerns.values())
    doubted = fallback.doubted_runs(result, concerns)
    allowed = fallback.allowance(found.audit, concerns, has_sigma=has_sigma)
    judgement, shown = fallback.judge(result, doubted, allowed, start.placed), None
    ranked = heat.ranked(settings, alpha, bool(doubted.any()), allowed) if heat else None
    kept = result.assign_attrs(
        caveats.recorded() | settings.recorded() | choices.recorded(data, saved)
    ).assign_attrs({ranking.BEST: ranked.best} if ranked else {})
    if found.survey is not None:
        shown, table = regional.judge(
            found.survey, area, doubted, allowed, list(placed.roles.tests)
        )
        side = tile_side(table) or regional.default_side(area)
        bias = None if ground is None else regional.product_bias(ground, side)
        shown = replace(shown, decides=settings.tolerance is not None, product_bias=bias)
        judgement = fallback.by_regions(judgement, shown) if shown.decides else judgement
        shown = ranking.with_best_runs(shown, ranked)
        concerns += [ERRATIC] * shown.erratic
        kept = tables.inside(kept, table)
    return Checked(
        kept,
        found.final_log_e,
        judgement,
        shown,
        str(data.attrs.get("quantity", "")),
        has_sigma,
        found.placed,
        found.comparison,
        found.noise_check,
        [
            c.text if judgement.verdict == REJECTED else f"{c.text} {c.hint}".strip()
            for c in concerns
        ],
        caveats.notes,
        caveats.scenes,
        settings.shown() | _chosen(result, noise),
        ranked,
    )


def _on_its_domain(placed: BankOnData) -> BankOnData:
    """That of the chosen observations, computed, so that labels can give places in their units."""
    placed = BankOnData.of(placed.roles, placed.bank)
    domain = np.asarray(placed.domain)
    known = dict(zip(placed.bank.coords, map(tuple, domain.tolist()), strict=True))
    return replace(placed, domain=domain, known=known)


def _compute(
    bettors: Bettors,
    start: Start,
    noise: Noise,
    survey: Survey | None,
    saved: xr.Dataset | None,
    *,
    compared: bool,
) -> Computed:
    """Everything that reads the residuals, in one pass."""
    placed = start.placed
    result, audit = eprocess.run(bettors, start, noise)
    pointwise = placed.as_scenes(False)
    pending: dict[str, Any] = {"noise": check_noise.of_roles(pointwise.roles)}
    if compared and placed.roles.fit is None and pointwise.roles.sequence == placed.roles.sequence:
        pending["comparison"] = beside_comparators(pointwise, result, TAU)
    kept = fallback.sums(placed) if audit.adjusted is None else audit.adjusted.cautious
    if saved is None and not bettors.rule.resists_outliers:
        pending["map"] = mean_map.spare_sums(placed.roles, placed.bank)
    if saved is not None and "fallback_sums" in saved:
        kept = kept + stored.aligned(saved, "fallback_sums", placed.roles)
    result = stored.with_fallback(result, placed.roles.tests, kept)
    if "component" in result["rejected"].dims:
        result = combine(result, "component")
    long = result["log_e"].size > _LONGEST
    pending |= {
        "result": result.drop_vars("log_e") if long else result,
        "final": verdict.final_log_e(result),
        "count": audit.count,
        "measures": audit.measures,
        "fit": audit.fit,
        "survey": () if survey is None else survey.arrays,
    }
    values = one_pass.compute(pending.values(), placed.observations().residual)
    found = dict(zip(pending, values, strict=True))
    if not found["count"].any():
        raise selection.nothing_valid()
    result = found["result"].assign(log_e=result["log_e"].variable) if long else found["result"]
    audit = replace(audit, count=found["count"], measures=found["measures"], fit=found["fit"])
    survey = survey and survey.with_arrays(*found["survey"])
    shown = replace(placed, roles=mean_map.with_sums(placed.roles, found.get("map")))
    checks = found.get("comparison"), found["noise"]
    return Computed(
        result, found["final"], audit, survey, *checks, shown if saved is None else None
    )


def _as_it_was(
    saved: xr.Dataset, table: xr.Dataset | None, bettors: Bettors, start: Start, noise: Noise
) -> Computed:
    roles, sums = start.placed.roles, start.sums
    # The first format kept nothing of the noise but the caveats that it had given.
    totals = sums.totals._replace(count=sums.estimates.count * ("reliable" in saved))
    change = bettors.change(start.placed.bank.timings, sums)
    audit = Audit.of(start.ledger, roles, noise, bettors.rule, bettors.alpha, totals, change, [])
    order = {
        dim: roles.residual[dim]
        for dim in roles.tests
        if dim in saved.indexes and dim in roles.residual.indexes
    }
    result = saved.sel(order).transpose(*roles.tests, ...)
    survey = None if table is None else Survey.stored(table, roles)
    return Computed(result, verdict.final_log_e(result), audit, survey)


def _chosen(result: xr.Dataset, noise: Noise) -> dict[str, str]:
    families = json.loads(result.attrs["bank"])["families"]
    bounds = zip(result["coordinate"].values, result["domain"].values.tolist(), strict=True)
    return {
        "bank": " + ".join(family["builder"] for family in families),
        "domain": ", ".join(
            f"{name} from {low:.10g} to {high:.10g}" for name, (low, high) in bounds
        ),
        "noise": repr(noise),
        "alpha": f"{result.attrs['alpha']:g}",
        "xrsst": __version__,
    }
