"""Where a model is wrong and by how much, in plain words."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from xrsst._units import length_factor
from xrsst.engine.robust_terms import UNDERSTATED
from xrsst.plot._style import level
from xrsst.regions.export import tile_side
from xrsst.reporting.amounts import (
    amount,
    figure,
    heading,
    in_component,
    label,
    numbers,
    share,
    size,
)
from xrsst.reporting.checked import NOT_REJECTED, REJECTED, Checked, Regional, Table
from xrsst.reporting.faults import Fault, faults, is_late

_LISTED = 8


def of_one_run(checked: Checked) -> Regional | None:
    """The regions, unless there are none or each of many runs has its own."""
    return None if checked.runs else checked.regional


def where(checked: Checked) -> list[str]:
    """Return a sentence for each kind of error, the worst first, or else what is ruled out."""
    if (regional := of_one_run(checked)) is None or not len(regional.rows):
        return []
    table, noun = regional.table, _noun(regional)
    lines = _flagged(checked, regional)
    if not lines and checked.decision.verdict == REJECTED:
        lines = _spread_out(checked, regional)
    elif not lines and checked.decision.verdict == NOT_REJECTED:
        nowhere = f"None of the {regional.tested:,} {noun} is shown to be wrong{_beyond(regional)}."
        lines = [
            *[nowhere] * (regional.has_tolerance and regional.tested > 1),
            _ruled_out(regional),
        ]
    untested = (table.sizes["region"] - regional.tested) * (noun != "tiles")
    if untested:
        lines.append(f"{untested:,} of the regions had no observation, and were not tested.")
    return lines


def _flagged(checked: Checked, regional: Regional) -> list[str]:
    beyond = _beyond(regional)
    by_name: dict[str, list[Fault]] = {}
    for fault in _faults(checked, regional, regional.rows):
        by_name.setdefault(fault.name, []).append(fault)
    lines = []
    for name, (worst, *others) in by_name.items():
        if regional.table.attrs["region_kind"] == "all":
            lines.append(f"{name}{beyond}: by {worst.words}.{_of_the_speed(checked, worst)}")
            continue
        count = f"{1 + len(others):,} of {regional.tested:,} {_noun(regional)}"
        place = _place(regional, worst.row) + _reach(checked, regional, worst.row)
        lines.append(
            f"{name} in {count}{',' * bool(beyond)}{beyond}. Worst: {worst.words}, {place}."
            f"{_of_the_speed(checked, worst)}"
        )
    return lines


def _spread_out(checked: Checked, regional: Regional) -> list[str]:
    """Say what is known of an error that is shown in no single region."""
    rows = regional.overall
    is_clear = (rows["lower"] > rows["tolerance"]) | (rows["upper"] < -rows["tolerance"])
    whole = _faults(checked, regional, rows.assign(flagged=is_clear, region="", bias_since=np.nan))
    lines = [f"{f.name} on the whole, by {f.words}.{_of_the_speed(checked, f)}" for f in whole[:1]]
    suspect = regional.rows.iloc[0]
    largest = f"{size(suspect, regional.units)}{in_component(suspect)}"
    if regional.table.attrs["region_kind"] == "all":
        return lines or [f"Over all the data the bias is {largest}, too little to be flagged."]
    return [
        *lines,
        f"None of the {regional.tested:,} {_noun(regional)} is, on its own, shown to be wrong"
        f"{_beyond(regional)}. The most suspect has a bias of {largest}, "
        f"{_place(regional, suspect)}.",
    ]


def _ruled_out(regional: Regional) -> str:
    """Say how large an error the intervals exclude, in the component where that is largest."""
    whole = regional.overall[regional.overall["n_obs"] > 0]
    limit = np.maximum(whole["upper"], -whole["lower"]).max(skipna=False)
    if not np.isfinite(limit):
        return "So far there are too few scenes to rule out an error of any size."
    speed = whole["speed"].iloc[0]
    is_speed = "along" in whole["component"].values and speed > limit
    relative = f", or {share(limit, speed)} the modelled speed," if is_speed else ""
    words = f"A mean error of more than {amount(limit, regional.units)}{relative} is ruled out"
    rows = regional.rows
    typical = np.maximum(rows["upper"], -rows["lower"]).groupby(rows["region"]).max().median()
    if regional.table.attrs["region_kind"] != "all" and np.isfinite(typical):
        words += f", and in half of the {_noun(regional)} one of more than {figure(typical)}"
    return f"{words}. A smaller error may remain."


def _faults(checked: Checked, regional: Regional, rows: pd.DataFrame) -> list[Fault]:
    has_flow = "along" in regional.overall["component"].values
    return faults(rows, checked.quantity, regional.units, has_flow=has_flow)


def _of_the_speed(checked: Checked, fault: Fault) -> str:
    is_speed = fault.row["component"] in ("along", "across") or checked.quantity == "speed"
    if not (is_speed and fault.row["speed"] > 0):
        return ""
    return f" That is {share(fault.size, fault.row['speed'])} the modelled speed."


def _beyond(regional: Regional) -> str:
    return f" by more than the tolerance of {_tolerance(regional)}" * regional.has_tolerance


def overall(checked: Checked) -> dict[str, str]:
    """Short labelled lines: the bias, the RMSE and χ², over all the observations."""
    if (regional := of_one_run(checked)) is None:
        return {}
    parts = [row for _, row in regional.overall.iterrows() if row["n_obs"]]
    count = sum(row["n_obs"] for row in parts)
    lines = {
        "Bias": "; ".join(f"{size(row, regional.units)}{in_component(row)}" for row in parts[:2]),
        "RMSE": "; ".join(
            amount(row["rmse"], regional.units) + in_component(row) for row in parts[:2]
        ),
    }
    if any(is_late(row) for _, row in regional.rows.head(_LISTED).iterrows()):
        lines["Bias"] += ", over the whole record"
    if checked.has_sigma:
        chi2 = sum(row["chi2"] * row["n_obs"] for row in parts) / count
        lines["χ²"] = f"{figure(chi2, chi2 / 10)} for each observation, where noise alone gives 1"
    return lines


def worst(checked: Checked) -> Table | None:
    if (regional := of_one_run(checked)) is None or regional.table.attrs["region_kind"] == "all":
        return None
    rows, alpha = regional.rows, regional.table.attrs["alpha"]
    flagged = rows[rows["flagged"]]
    shown = flagged.head(_LISTED) if len(flagged) else rows.head(3)
    named = {fault.row.name: fault.name.lower() for fault in _faults(checked, regional, flagged)}
    began = any(is_late(row) for _, row in shown.iterrows())
    cells = [
        [
            _place(regional, row).partition(" ")[2],
            named.get(index, "pointing the wrong way") if row["flagged"] else _unflagged(row),
            *numbers(row),
            figure(row["rmse"]),
            f"{row['n_obs']:,}",
            *([label(row["onset"]), f"{row['bias_since']:+,.3g}"] if began else []),
        ]
        for index, row in shown.iterrows()
    ]
    footnote = (
        "The bias is observed minus modelled, and the clearest come first. Of the flagged regions, "
        f"at most {100 * alpha:g}% are expected to be false."
    )
    if len(flagged) > len(shown):
        footnote += (
            f" {len(flagged) - len(shown):,} more went unlisted: --table FILE saves them all."
        )
    noun, bias = _noun(regional), heading("bias", regional.units)
    header = [noun[:-1], "the model is", bias, f"{level(alpha)} interval", "RMSE", "observations"]
    title = f"Worst {noun}" if len(flagged) else f"Most suspect {noun}"
    return Table(title, header + ["began about", "bias since"] * began, cells, footnote)


def trust(checked: Checked) -> list[str]:
    """What the regions' intervals rest on."""
    if (regional := checked.regional) is None:
        return []
    lines = []
    if regional.fell_back:
        raised = f", and for {UNDERSTATED:g} times the stated σ" * checked.decision.is_short
        lines.append(
            "Because of the caveats, the verdict and the intervals come from the robust test, "
            f"which allows for outliers and for any correlation{raised}."
        )
    if regional.product_bias is not None:
        middle, high, count = regional.product_bias
        lines.append(
            f"On {count:,} tiles of stable ground, the product's own bias is typically "
            f"{amount(middle, regional.units)}, and in nine of ten below {figure(high)}. That is "
            "the least tolerance worth asking for."
        )
    return lines


def _unflagged(row: Any) -> str:
    return f"not flagged ({row['component']})" if row["component"] else "not flagged"


def _noun(regional: Regional) -> str:
    return "tiles" if regional.table.attrs["region_kind"] == "tiles" else "regions"


def _tolerance(regional: Regional) -> str:
    text, unit = regional.table.attrs["tolerance"], f" {regional.units}" * bool(regional.units)
    if text.startswith("a field"):
        return "the given field"
    terms = re.split(r"(?<!e)\+", text)
    return " plus ".join(f"{term} of the speed" if "%" in term else term + unit for term in terms)


def _place(regional: Regional, row: Any) -> str:
    side = tile_side(regional.table)
    if side is None:
        return f"in {row['region']}"
    words, units = [], json.loads(regional.table.attrs["coordinate_units"])
    for axis in (axis for axis in "xy" if axis in row):
        in_km = length_factor(units[axis]) == 1 and side >= 200
        factor, unit = (1e3, "km") if in_km else (1, units[axis] * (units[axis] != "1"))
        words.append(f"{axis} = {figure(row[axis] / factor, side / factor)} {unit}".strip())
    return f"near {', '.join(words)}"


def _reach(checked: Checked, regional: Regional, row: Any) -> str:
    """Upper, middle or lower glacier, where all the ice flows about one way."""
    area = regional.footprint
    if area is None or area.flow is None or tile_side(regional.table) is None or "y" not in row:
        return ""
    # Any other components, such as those along and across the flow, give no direction on the map.
    if list(checked.result.indexes.get("component", ())) != ["vx", "vy"] or area.flow.ndim == 1:
        return ""
    flow = area.flow.transpose("component", ...).values.reshape(2, -1)
    mean = np.nansum(flow, axis=1)
    distances = area.points() @ mean
    if not np.hypot(*mean) > 0.8 * np.nansum(np.hypot(*flow)) or not np.ptp(distances):
        return ""
    share = (mean @ [row["x"], row["y"]] - distances.min()) / np.ptp(distances)
    return f", on the {('upper', 'middle', 'lower')[int(np.clip(3 * share, 0, 2))]} glacier"
