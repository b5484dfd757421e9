"""Findings in plain words and tables of text, shared by the terminal and the report."""

import math

import xarray as xr

from xrsst.diagnostics import last_look
from xrsst.diagnostics.stored import combined_dims, sequence_of
from xrsst.plot._style import level
from xrsst.plot._wealth import timed_name
from xrsst.reporting import amounts, times
from xrsst.reporting.checked import NOT_REJECTED, REJECTED, UNRELIABLE, Checked, Table

_TEST_NAMES = {
    "eprocess": "e-process",
    "morozov": "Morozov",
    "chi2": "fixed χ²",
    "projection": "batch projection",
    "bonferroni": "Bonferroni",
    "pocock": "Pocock",
    "obrien_fleming": "O'Brien–Fleming",
}
_STEP_NAMES = {None: "scene", "time": "scene", "step": "scene", "obs": "observation"}
_ABOUT_THE_TOLERANCE = {
    REJECTED: "Rejected: the model is wrong by more than the tolerance.",
    NOT_REJECTED: ("Not rejected: the model is not shown to be wrong by more than the tolerance."),
    UNRELIABLE: (
        "Unreliable: with the errors as stated the model would be wrong by more than the "
        "tolerance, but the noise alone may have caused that. See the caveats."
    ),
}


def verdict(checked: Checked) -> str:
    decision = checked.decision
    if checked.runs:
        rejected = checked.rejected
        along = ", ".join(map(str, checked.runs))
        counts = f"{int(rejected.sum())} of {rejected.size} runs along {along}"
        rate = f"Rejected in {counts}: a detection rate of {float(rejected.mean()):.1%}"
        return rate + (", but see the caveats." if checked.caveats else ".")
    if checked.regional is not None and checked.regional.decides:
        timed = "time_origin" in checked.result.attrs
        only = " The tolerance applies to the mean over time, and not to a season or a trend."
        return _ABOUT_THE_TOLERANCE[decision.verdict] + only * timed
    if decision.verdict == UNRELIABLE:
        if checked.result["rejected"].any():
            return (
                "Unreliable: the residuals hold a pattern, but the noise alone may have caused it. "
                "See the caveats."
            )
        return "Unreliable: no pattern was found, but the test's assumptions are in doubt."
    if decision.verdict == NOT_REJECTED:
        if checked.is_of_residuals and not decision.fell_back:
            return (
                "Not rejected: these data give too little evidence of any pattern in the bank. An "
                "error that is fainter, or of another form, may remain."
            )
        return "Not rejected: the noise can explain the misfit."
    if decision.fell_back:
        return "Rejected: the misfit is too large for noise of any correlation."
    kind = "an error" if checked.is_series else "a pattern"
    return f"Rejected: the residuals hold {kind} that the noise does not explain."


def evidence(checked: Checked) -> dict[str, str]:
    """Return short labelled lines on the test that decides: its evidence, and where it stopped."""
    result, decision = checked.evidence, checked.decision
    alpha, n_obs = result.attrs["alpha"], checked.result["n_obs"]
    unit = _STEP_NAMES.get(sequence_of(result), "step")
    threshold = f"the threshold is {-math.log(alpha):.2f}, for α = {alpha:g}"
    if has_last_look := last_look.P_VALUE in result:
        threshold = f"a last look judges it, for α = {alpha:g}"
    final = float(decision.final_log_e.median())
    if checked.runs:
        lines = {"Evidence": f"median final log E = {final:,.2f}; {threshold}"}
        if checked.crossed:
            median = f"{checked.median_stop:,.10g} of {checked.steps:,} {unit}s"
            lines["Median stop"] = f"{median}, among the runs that rejected"
        return lines | {"Observations": f"{float(n_obs.median()):,.0f} a run"}
    p_value = result["p_value"].item()
    lines = {
        "Evidence": f"log E = {final:,.2f} at the end; {threshold}",
        "p-value": f"{p_value:.2g}" if p_value > 1e-300 else "below 1e-300",
        "Stop": f"none in {checked.steps:,} {unit}{'s' * (checked.steps != 1)}",
    }
    if checked.crossed:
        stop = int(result["stop"].item())
        count = f"{unit} {stop:,} of {checked.steps:,}"
        lines["Stop"] = f"at {count}"
        if (date := times.first_rejected(checked)) is not None:
            del lines["Stop"]
            lines["First rejected"] = f"on {date}, with {count}"
        if final < -math.log(alpha) and not has_last_look:
            # A very long trajectory is lazy, so it is read only if the p-value has underflowed.
            peak = -math.log(p_value) if p_value > 1e-300 else float(result["log_e"].max())
            lines["Evidence"] = (
                f"log E reached {peak:,.2f}, and has since fallen to {final:,.2f}; {threshold}. A "
                "rejection stands once it is made, but the error may have passed or changed its "
                "sign"
            )
        if _patterns_won(checked):
            lines["Winning bet"] = _winning_bet(checked.result)
    if decision.fell_back and checked.is_robust:
        lines["Noise model"] = "Robust, as the data contradict the first one"
    elif decision.fallback_log_e is not None:
        lines["Fallback"] = f"log E = {decision.fallback_log_e.item():,.2f} by the robust test"
    return lines | {"Observations": f"{n_obs.item():,}"}


def _patterns_won(checked: Checked) -> bool:
    is_replaced = checked.decision.fell_back and checked.is_robust
    return not is_replaced and bool(checked.result["rejected"].any())


def _winning_bet(result: xr.Dataset) -> str:
    """Without the bet's own size, which is no more than the largest that the bank offers."""
    wealth = result["wealth"]
    won = wealth.isel(wealth.argmax(wealth.dims))  # type: ignore[arg-type]
    member = "".join(f"{won[dim].item()}: " for dim in combined_dims(result) if dim in won.coords)
    name = timed_name(result, won["expert"].item()) or won["pattern"].item()
    return f"{member}{name}, with {won.item():.0%} of the wealth"


def patterns(checked: Checked) -> Table | None:
    if checked.is_series:
        return None
    members, units = combined_dims(checked.result), checked.result.attrs["residual_units"]
    leading = [row for row in checked.leading if not math.isnan(row["amplitude"])]
    bounded = (
        any(not math.isnan(row["lower"]) for row in leading) and not checked.decision.fell_back
    )
    rows = [
        [
            *(str(row[dim]) for dim in members),
            row["pattern"],
            f"{row['share']:.0%}",
            _number(row["amplitude"]),
            *[_interval(row["lower"], row["upper"])] * bounded,
        ]
        for row in leading
    ]
    footnote = (
        "Coordinates are scaled to [0, 1]. Each amplitude fits that pattern alone, weighted by "
        "1/σ², so they do not add, and a narrow one overshoots a wide error."
    )
    if checked.result.attrs["fitted_parameters"]:
        footnote += " They include the part of the pattern that the fit absorbed."
    if checked.runs:
        footnote += " Shares are means over the runs, and the rest medians."
    if not bounded and checked.regional is not None:
        footnote += " For the size of the error, with intervals, read the regions."
    header = [*members, "pattern", "wealth", amounts.heading("amplitude", units)]
    header += [f"{level(checked.result.attrs['alpha'])} interval"] * bounded
    title = "Leading patterns" if _patterns_won(checked) else "Leading patterns (none established)"
    return Table(title, header, rows, footnote)


def comparators(checked: Checked) -> Table | None:
    comparison = checked.comparison
    if comparison is None:
        return None
    members = combined_dims(checked.result)
    parts = {"outcome": comparison}
    if members:
        parts = {
            str(label.item()): comparison.sel({members[0]: label})
            for label in comparison[members[0]]
        }
    rows = [
        [
            _TEST_NAMES[test] + ("" if comparison["exact_level"].sel(test=test) else " *"),
            *(
                _outcome(part.sel(test=test), checked.result.attrs["steps"])
                for part in parts.values()
            ),
        ]
        for test in comparison["test"].values
    ]
    footnote = (
        "* No exact level: the false-alarm rate is not α. All but the e-process assume "
        "independent Gaussian noise with the stated σ."
    )
    return Table("Other checks", ["test", *parts], rows, footnote)


def _outcome(test: xr.Dataset, steps: int) -> str:
    rejected, stops = test["rejected"], test["stop"]
    if rejected.size > 1:
        median = f", median stop {float(stops.median()):,.10g}" if rejected.any() else ""
        return f"rejects {float(rejected.mean()):.1%}{median}"
    if not rejected.item():
        return "does not reject"
    return "rejects" if steps == 1 else f"rejects at {int(stops.item()):,}"


def _number(value: float) -> str:
    return f"{value:+.4g}"


def _interval(lower: float, upper: float) -> str:
    return "unbounded" if math.isinf(lower) else f"{_number(lower)} to {_number(upper)}"
