"""What a flagged bias says of the model: too slow, too fast, or pointing the wrong way."""

import math
from typing import Any, NamedTuple

import pandas as pd

from xrsst.reporting import amounts

#: For each component, what a positive and a negative residual say of the model.
_NAMES = {
    "along": ("Too slow", "Too fast"),
    "speed": ("Too slow", "Too fast"),
    "across": ("Heading too far right", "Heading too far left"),
}
#: In degrees. Beyond this, the bias along the modelled flow says little of the speed.
_WRONG_WAY = 30


class Fault(NamedTuple):
    name: str
    #: How large it is, in words that leave its direction to the name; and as a number.
    words: str
    size: float
    row: Any


def faults(rows: pd.DataFrame, quantity: str, units: str, *, has_flow: bool) -> list[Fault]:
    """Return the fault of each flagged row. Both components of a region may make one together."""
    flagged = rows[rows["flagged"]]
    across = {row["region"]: row for _, row in flagged[flagged["component"] == "across"].iterrows()}
    faults, turned = [], set()
    for _, row in flagged.iterrows():
        if row["component"] == "along" and (
            fault := _wrong_way(row, across.get(row["region"]), units)
        ):
            faults.append(fault)
            turned.add(row["region"])
        else:
            faults.append(_of_one_component(row, quantity, units, has_flow=has_flow))
    return [f for f in faults if not (f.row["component"] == "across" and f.row["region"] in turned)]


def is_late(row: Any) -> bool:
    """Tell whether a flagged error began after the first scene."""
    return not math.isnan(since := row.get("bias_since", math.nan)) and since != row["bias"]


def _error(row: Any) -> float:
    return float(row["bias_since"] if is_late(row) else row["bias"])


def _since(row: Any) -> str:
    return f" since about {amounts.label(row['onset'])}" if is_late(row) and "onset" in row else ""


def _of_one_component(row: Any, quantity: str, units: str, *, has_flow: bool) -> Fault:
    error = _error(row)
    component = row["component"] or quantity
    if component in _NAMES:
        name = _NAMES[component][int(error < 0)]
    else:
        name = ("Too high" if error < 0 else "Too low") + amounts.in_component(row)
        name += " where at rest" * (has_flow and not row["speed"])
    words = amounts.size(row, units, -1 if error < 0 else 1)
    if is_late(row):
        words = f"typically {amounts.amount(abs(error), units)}{_since(row)}"
    return Fault(name, words, abs(error), row)


def _wrong_way(along: Any, across: Any, units: str) -> Fault | None:
    """Compare speeds and directions, where the component along the flow would mislead."""
    forward = along["speed"] + _error(along)
    sideways = 0.0 if across is None else _error(across)
    slower = math.hypot(forward, sideways) - along["speed"]
    angle = math.degrees(abs(math.atan2(sideways, forward)))
    if not along["speed"] > 0 or (angle <= _WRONG_WAY and slower * _error(along) > 0):
        return None
    pace = "Too slow" if slower > 0 else "Too fast"
    words = f"{amounts.amount(abs(slower), units)} and {angle:.0f}°{_since(along)}"
    return Fault(f"{pace} and pointing the wrong way", words, abs(slower), along)
