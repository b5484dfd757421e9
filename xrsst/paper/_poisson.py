"""The Poisson experiments: level, power, and what an accepted model costs."""

from functools import partial

import numpy as np
import xarray as xr

import xrsst
from xrsst.models import Poisson
from xrsst.paper import _poisson_figures as figures
from xrsst.paper._outcome import Outcome, Progress, Rows, Table, listed
from xrsst.paper._runs import (
    ACCEPTED,
    KINDS,
    SEQUENTIAL,
    STRENGTHS,
    accepted_runs,
    bank,
    compare,
    label,
    percent_error,
    poisson,
    summaries,
    sweep_runs,
)

_SELECTED = {
    "piecewise": (0.05, 0.1),
    "bump": (0.02, 0.05),
    "three-step": (0.05, 0.08),
    "linear": (0.2, 0.5),
}
_SCANNED = {
    "linear": (0.1, 0.2, 0.5, 1),
    "bump": (0.05, 0.1, 0.2),
    "piecewise": (0.05, 0.1, 0.2, 0.5),
    "three-step": (0.05, 0.1, 0.15, 0.2),
}
_MOROZOV_THRESHOLD = 1.5


def geometry(progress: Progress) -> Outcome:
    cases = {kind: poisson(kind, 0.15) for kind in KINDS}
    null = Poisson().solve(cases["linear"].experiment.true_theta)
    text = listed({"RMS model error, linear 0.15": cases["linear"].rms})
    return Outcome({"text": Table(text)}, {"figure-1": partial(figures.geometry, cases, null)})


def calibration(progress: Progress) -> Outcome:
    runs = sweep_runs(KINDS[0], 0, runs=200)
    result = xrsst.eprocess(runs, bank())
    text = {
        "runs that cross the threshold": result["rejected"].sum(),
        "median final log E": result["log_e"].isel(obs=-1).median(),
        "highest 95th percentile of log E": result["log_e"].quantile(0.95, "mc_run").max(),
    }
    rates = {test: {"type I": found["rate"]} for test, found in compare(runs).items()}
    return Outcome(
        {"table-11": Table(rates), "text": Table(listed(text))},
        {"figure-2": partial(figures.null, result)},
    )


def _power_row(kind: str, strength: float) -> dict[str, float]:
    found = compare(sweep_runs(kind, strength))
    return {
        "RMS": poisson(kind, strength).rms,
        **{test: found[test]["rate"] for test in found},
        **{f"{test} stop": found[test]["stop"] for test in SEQUENTIAL},
    }


def power(progress: Progress) -> Outcome:
    sweep = {}
    for kind in KINDS:
        progress(kind)
        sweep[kind] = {strength: _power_row(kind, strength) for strength in STRENGTHS}
    full = {label(kind, s): sweep[kind][s] for kind in KINDS for s in STRENGTHS[1:]}
    columns = ("eprocess", "bonferroni", "morozov", "eprocess stop", "bonferroni stop")
    selected = {
        label(kind, strength): {name: sweep[kind][strength][name] for name in columns}
        for kind, strengths in _SELECTED.items()
        for strength in strengths
    }
    return Outcome(
        {"table-1": Table(selected), "table-12": Table(full)},
        {
            "figure-3": partial(figures.power, sweep),
            "figure-8": partial(figures.overlay, sweep),
            "figure-9": partial(figures.stopping, sweep),
        },
    )


def _errors(kind: str, strength: float) -> dict[str, float]:
    true, fitted = poisson(kind, strength).quantities()
    return {f"{name} %": float(percent_error(fitted[name], true[name])) for name in true}


def accepted(progress: Progress) -> Outcome:
    compared = {case: xrsst.compare(accepted_runs(*case), bank()) for case in ACCEPTED}
    rows: Rows = {}
    for kind, strength in (("bump", 0.1), ("linear", 1.0)):
        for test, found in summaries(compared[kind, strength]).items():
            rows.setdefault(test, {}).update({f"{kind} {name}": v for name, v in found.items()})
        for name, error in _errors(kind, strength).items():
            rows.setdefault(name, {})[f"{kind} error"] = error

    case, linear = poisson("linear", 1.0), summaries(compared["linear", 1.0])
    sigma, count = case.experiment.sigma, case.error.size
    text = {
        "linear: RMS model error / σ": case.rms / sigma,
        "linear: limit of the residual RMS": np.hypot(sigma, case.rms),
        "linear: shift of χ², in standard deviations": (case.rms / sigma) ** 2 * (count / 2) ** 0.5,
        "linear: % of the data used": 100 * linear["eprocess"]["stop"] / count,
    }
    stops = [result["stop"].sel(test="bonferroni").dropna("mc_run") for result in compared.values()]
    for limit in (5, 20):
        shares = [100 * float((stop < limit).mean()) for stop in stops]
        text[f"Bonferroni stops before {limit}: least %"] = min(shares)
        text[f"Bonferroni stops before {limit}: most %"] = max(shares)
    return Outcome(
        {"table-2": Table(rows), "text": Table(listed(text))},
        {"figure-4": partial(figures.accepted, linear, _errors("linear", 1.0))},
    )


def quantities(progress: Progress) -> Outcome:
    rows = {}
    for kind, strengths in _SCANNED.items():
        for strength in strengths:
            case = poisson(kind, strength)
            # The table is deterministic, so the rule is applied to the limit of the RMS.
            flagged = np.hypot(1, case.rms / case.experiment.sigma) > _MOROZOV_THRESHOLD
            rows[label(kind, strength)] = {
                "RMS": case.rms,
                **_errors(kind, strength),
                "morozov": float(flagged),
            }
    return Outcome({"table-9": Table(rows)})


def ordering(progress: Progress) -> Outcome:
    rows: Rows = {}
    for kind, strength in (("piecewise", 0.1), ("bump", 0.05), ("linear", 1)):
        row = rows[label(kind, strength)] = {}
        for order in ("spatial", "random"):
            found = compare(sweep_runs(kind, strength, shuffle=order == "random"))
            row[f"{order} eprocess"] = found["eprocess"]["rate"]
            row[f"{order} bonferroni"] = found["bonferroni"]["rate"]
            row[f"{order} stop"] = found["eprocess"]["stop"]
    return Outcome({"table-10": Table(rows)})


def _corrected_errors(solution: xr.DataArray, true: xr.Dataset) -> dict[str, float]:
    """Mean errors of the two quantities that depend on u alone, from u on x."""
    values = {
        "point": (solution.sel(x=0.95, method="nearest"), true["point_value"]),
        "mean": (solution.sel(x=slice(0.8, None)).mean("x"), true["regional_mean"]),
    }
    return {name: float(percent_error(*pair).mean()) for name, pair in values.items()}


def correction(progress: Progress) -> Outcome:
    rows: Rows = {}
    for kind, strength in ACCEPTED:
        case, runs = poisson(kind, strength), accepted_runs(kind, strength)
        true, fitted = (fields["u"] for fields in case.fields())
        solutions = {"none": fitted}
        for name, top in (("top 3", 3), ("top 5", 5), ("top 10", 10), ("all", 13)):
            found = xrsst.correct(runs, bank(), top=top, at={"x": fitted["x"]})
            solutions[name] = fitted + found["discrepancy"]
        solutions["oracle"] = fitted + case.error.swap_dims(obs="x")
        for name, solution in solutions.items():
            errors = _corrected_errors(solution, case.quantities()[0])
            rows.setdefault(name, {}).update({f"{kind} {q} %": v for q, v in errors.items()})

    case, runs = poisson("linear", 1.0), accepted_runs("linear", 1.0)
    result = xrsst.eprocess(runs, bank())
    counts = (xrsst.attribute(result)["rank"] <= 3).sum("mc_run").to_series().nlargest(3)
    text = {f"runs with {pattern} in the top 3": count for pattern, count in counts.items()}

    stop = int(result["stop"][0])
    seen = runs.isel(mc_run=0).head(obs=stop)
    text["stop of the run in the figure"] = stop
    true, fitted = (fields["u"] for fields in case.fields())
    corrections = {
        data.sizes["obs"]: xrsst.correct(data, bank(), top=5, at={"x": fitted["x"]})["discrepancy"]
        for data in (seen, runs.isel(mc_run=0))
    }
    wealth = xrsst.eprocess(seen, bank())["wealth"]
    return Outcome(
        {"table-5": Table(rows), "text": Table(listed(text))},
        {"figure-7": partial(figures.pipeline, seen, wealth, true, fitted, corrections)},
    )
