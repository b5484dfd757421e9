"""The work of a check, from its settings to all that it found."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import naming_damage
from xrsst._input import checked_alpha
from xrsst._version import __version__
from xrsst.diagnostics import check_noise, eprocess, stored, verdict
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.bettors import Bettors
from xrsst.diagnostics.combine import combine
from xrsst.diagnostics.compare import TAU, beside_comparators
from xrsst.diagnostics.eprocess import Outcome
from xrsst.diagnostics.placement import BankOnData, place
from xrsst.diagnostics.resume import Start
from xrsst.noise import Noise
from xrsst.noise._null import null_of
from xrsst.reporting.checked import Checked
from xrsst.workflow import choices, fallback, selection
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.settings import Settings

#: A longer trajectory stays lazy.
_LONGEST = 2**24


@naming_damage()
def run(settings: Settings) -> Checked:
    saved, caveats = choices.saved_result(settings.resume), Caveats()
    if saved is not None:
        resumed = settings.resumed(saved)
        settings = resumed.settings
        caveats.of_the_result(saved, resumed)
    alpha = checked_alpha(0.05 if settings.alpha is None else settings.alpha)
    bank, data = choices.bank(settings, saved), choices.residuals(settings)
    has_sigma, jacobian = "sigma" in data, "jacobian" if settings.jacobian else None
    placed = place(data, bank, None, None if has_sigma else 1.0, jacobian=jacobian)
    noise = choices.noise(settings, saved)
    if not has_sigma:
        choices.without_errors(noise, placed.roles, caveats)
    if settings.stable is not None and null_of(noise).fit is None:
        caveats.notes.append("--stable was not used: only --noise correlated needs it.")

    bettors, start = eprocess.prepare(placed, noise, alpha, saved)
    roles = selection.select(start, products.from_images(data), settings.keep_all, caveats)
    if roles is None:
        assert saved is not None
        found = _as_it_was(saved, start, noise)
    else:
        placed = replace(start.placed, roles=roles)
        start = start._replace(placed=placed if saved is not None else _on_its_domain(placed))
        found = _compute(bettors, start, noise, saved, compared=saved is None and has_sigma)
    result, audit = found["outcome"]
    caveats.of_the_input(data, settings)
    caveats.of_the_outcome(result, audit)

    concerns = list(caveats.concerns.values())
    reliable = result.get("reliable", xr.ones_like(result["rejected"]))
    doubted = fallback.doubted_runs(reliable, concerns)
    allowed = fallback.allowance(audit, concerns, has_sigma=has_sigma)
    judgement = fallback.judge(result, doubted, allowed, fallback.spec_of(start.placed))
    settled = judgement.verdict == "rejected"
    return Checked(
        result.assign_attrs(caveats.recorded() | settings.recorded()),
        found["final"],
        judgement,
        start.placed if saved is None else None,
        found.get("comparison"),
        found.get("noise"),
        [f"{c.text} {'' if settled else c.hint}".strip() for c in concerns],
        caveats.notes,
        caveats.scenes,
        settings.shown() | _chosen(result, noise),
    )


def _on_its_domain(placed: BankOnData) -> BankOnData:
    """That of the chosen observations, computed, so that labels can give places in their units."""
    placed = BankOnData.of(placed.roles, placed.bank)
    domain = np.asarray(placed.domain)
    known = dict(zip(placed.bank.coords, map(tuple, domain.tolist()), strict=True))
    return replace(placed, domain=domain, known=known)


def _compute(
    bettors: Bettors, start: Start, noise: Noise, saved: xr.Dataset | None, *, compared: bool
) -> dict[str, Any]:
    """Everything that reads the residuals, in one pass."""
    import dask

    placed = start.placed
    result, audit = eprocess.run(bettors, start, noise)
    pointwise = placed.as_scenes(False)
    pending: dict[str, Any] = {"noise": check_noise.of_roles(pointwise.roles)}
    if compared and pointwise.roles.sequence == placed.roles.sequence:
        pending["comparison"] = beside_comparators(pointwise, result, TAU)
    kept = fallback.sums(placed)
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
    }
    found = dict(zip(pending, dask.compute(*pending.values()), strict=True))
    if not found["count"].any():
        raise selection.nothing_valid()
    result = found["result"].assign(log_e=result["log_e"].variable) if long else found["result"]
    audit = replace(audit, count=found["count"], measures=found["measures"])
    return found | {"outcome": Outcome(result, audit)}


def _as_it_was(saved: xr.Dataset, start: Start, noise: Noise) -> dict[str, Any]:
    roles, sums = start.placed.roles, start.sums
    # The first format kept nothing of the noise but the caveats that it had given.
    totals = sums.totals._replace(count=sums.estimates.count * ("reliable" in saved))
    audit = Audit.of(start.ledger, roles, noise, saved.attrs["alpha"], totals, [])
    order = {
        dim: roles.residual[dim]
        for dim in roles.tests
        if dim in saved.indexes and dim in roles.residual.indexes
    }
    result = saved.sel(order).transpose(*roles.tests, ...)
    return {"outcome": Outcome(result, audit), "final": verdict.final_log_e(result)}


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
