"""Where a model is wrong and by how much, in plain words."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from xrsst._units import length_factor
from xrsst.plot._style import level
from xrsst.regions.export import tile_side
from xrsst.reporting.checked import REJECTED, Checked, Regional, Table

#: For each component, what a positive and a negative residual say of the model.
_FAULTS = {
    "along": ("Too slow", "Too fast"),
    "speed": ("Too slow", "Too fast"),
    "across": ("Heading too far right", "Heading too far left"),
}
_COMPONENTS = {"along": "along the flow", "across": "across the flow"}
_LISTED = 8


def of_one_run(checked: Checked) -> Regional | None:
    """The regions, unless there are none or each of many runs has its own."""
    return None if checked.runs else checked.regional


def where(checked: Checked) -> list[str]:
    """A sentence for each kind of error that was flagged, the worst first."""
    if (regional := of_one_run(checked)) is None:
        return []
    rows, table = regional.rows, regional.table
    tested, noun = regional.tested, _noun(regional)
    beyond = f" by more than the tolerance of {_tolerance(regional)}" * regional.has_tolerance
    by_fault: dict[str, list[Any]] = {}
    for _, row in rows[rows["flagged"]].iterrows():
        by_fault.setdefault(_fault(checked, row), []).append(row)
    lines = []
    for fault, group in by_fault.items():
        worst = group[0]
        size = _excess(worst, regional.units)
        if table.attrs["region_kind"] == "all":
            lines.append(f"{fault}{beyond}: by {size}.")
        else:
            count = f"{len(group):,} of {tested:,} {noun}{',' * bool(beyond)}{beyond}"
            place = _place(regional, worst) + _reach(checked, regional, worst)
            lines.append(f"{fault} in {count}. Worst: {size}, {place}.")
    if lines and checked.judgement.verdict != REJECTED:
        lines.insert(0, f"Tested one by one, some {noun} stand out all the same.")
    if not lines and len(rows):
        worst = rows.iloc[0]
        largest = f"{_size(worst, regional.units)}{in_component(worst)}"
        if table.attrs["region_kind"] == "all":
            lines.append(f"Over all the data the bias is {largest}, too little to be flagged.")
        else:
            lines.append(
                f"None of the {tested:,} {noun} is, on its own, shown to be wrong{beyond}. The "
                f"most suspect has a bias of {largest}, {_place(regional, worst)}."
            )
    if untested := (table.sizes["region"] - tested) * (table.attrs["region_kind"] != "tiles"):
        lines.append(f"{untested:,} of the regions had no observation, and were not tested.")
    return lines


def overall(checked: Checked) -> dict[str, str]:
    """Short labelled lines: the bias, the RMSE and χ², over all the observations."""
    if (regional := of_one_run(checked)) is None:
        return {}
    parts = [row for _, row in regional.overall.iterrows() if row["n_obs"]]
    count = sum(row["n_obs"] for row in parts)
    lines = {
        "Bias": "; ".join(f"{_size(row, regional.units)}{in_component(row)}" for row in parts[:2]),
        "RMSE": "; ".join(
            amount(row["rmse"], regional.units) + in_component(row) for row in parts[:2]
        ),
    }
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
    began = "onset" in rows and len(flagged) > 0
    cells = [
        [
            _place(regional, row).partition(" ")[2],
            _fault(checked, row).lower() if row["flagged"] else _unflagged(row),
            *_numbers(row),
            figure(row["rmse"]),
            f"{row['n_obs']:,}",
            *([label(row["onset"]), f"{row['bias_since']:+,.3g}"] if began else []),
        ]
        for _, row in shown.iterrows()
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
    if regional.fell_back and regional.rows["lower"].isna().all():
        lines.append("No interval can be given until the caveats are mended.")
    elif regional.fell_back:
        lines.append(
            "Because of the caveats, the regions' intervals and flags allow for any correlation, "
            "and for a larger σ where the residuals show one."
        )
    elif len(regional.rows) and np.isinf(regional.rows["lower"]).all():
        lines.append("The regions' intervals are unbounded so far. More scenes will bound them.")
    if regional.product_bias is not None:
        middle, high, count = regional.product_bias
        lines.append(
            f"On {count:,} tiles of stable ground, the product's own bias is typically "
            f"{amount(middle, regional.units)}, and in nine of ten below {figure(high)}. That is "
            "the least tolerance worth asking for."
        )
    return lines


def figure(value: float, like: float | None = None) -> str:
    """To two digits, or to as many decimals as ``like`` needs for two."""
    size = abs(value if like is None else like)
    if not 0 < size < math.inf:
        return f"{value:g}"
    decimals = 1 - math.floor(math.log10(size))
    if decimals > 6 or abs(value) > 1e9:
        return f"{value:.3g}"
    return f"{round(value, max(decimals, 0)) + 0.0:,.{max(decimals, 0)}f}"


def amount(value: float, units: str, like: float | None = None) -> str:
    return f"{figure(value, like)} {units}".rstrip()


def heading(name: str, units: str) -> str:
    return name if units in ("", "1") else f"{name} [{units}]"


def _numbers(row: Any, *, signed: bool = True) -> tuple[str, str]:
    """The bias and its interval, to the digits that the interval warrants."""
    sign = -1 if not signed and _too_high(row) else 1
    bias, (lower, upper) = sign * row["bias"], sorted((sign * row["lower"], sign * row["upper"]))
    like = upper - lower if math.isfinite(upper - lower) else None
    texts = (figure(value, like) for value in (bias, lower, upper))
    bias_text, low, high = (
        f"+{t}" if signed and t[0] != "-" and t.strip("0.") else t for t in texts
    )
    return bias_text, f"{low} to {high}" if like is not None else "no bounds"


def _size(row: Any, units: str, *, signed: bool = True) -> str:
    bias, interval = _numbers(row, signed=signed)
    return f"{bias} {units}".rstrip() + f" ({interval})"


def _excess(row: Any, units: str) -> str:
    """How large a flagged error is. Its direction is told in words."""
    if "onset" in row:
        return f"{amount(abs(row['bias_since']), units)} since about {label(row['onset'])}"
    if (row["bias"] < 0) != _too_high(row):
        return f"{_numbers(row, signed=False)[1]} {units}".rstrip() + " in a typical scene"
    return _size(row, units, signed=False)


def in_component(row: Any) -> str:
    component = row["component"]
    return f" {_COMPONENTS.get(component, f'in {component}')}" * bool(component)


def _unflagged(row: Any) -> str:
    return f"not flagged ({row['component']})" if row["component"] else "not flagged"


def _too_high(row: Any) -> bool:
    if not math.isnan(since := row.get("bias_since", math.nan)):
        return bool(since < 0)
    # Bets on signs bound the typical scene, and one wild scene can pull the mean across zero.
    return bool(row["upper"] < 0 or (row["bias"] < 0 and not row["lower"] > 0))


def is_date(step: Any) -> bool:
    """Of any calendar."""
    return isinstance(step, np.datetime64 | pd.Timestamp) or hasattr(step, "calendar")


def label(step: Any) -> str:
    """A date, or else a step's label or position."""
    if isinstance(step, np.datetime64):
        return str(step.astype("M8[D]"))
    return f"{step.year:04}-{step.month:02}-{step.day:02}" if is_date(step) else f"step {step:.10g}"


def _fault(checked: Checked, row: Any) -> str:
    assert checked.regional is not None
    component = row["component"] or checked.quantity
    if component in _FAULTS:
        return _FAULTS[component][int(_too_high(row))]
    at_rest = "along" in checked.regional.overall["component"].values
    direction = "Too high" if _too_high(row) else "Too low"
    return direction + in_component(row) + " where at rest" * at_rest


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
