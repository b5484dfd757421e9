"""Numbers, intervals and dates as text, with no more digits than they warrant."""

import math
from typing import Any

import numpy as np
import pandas as pd

_COMPONENTS = {"along": "along the flow", "across": "across the flow"}


def figure(value: float, like: float | None = None) -> str:
    """Write a number to two digits, or to as many decimals as ``like`` needs for two."""
    size = abs(value if like is None else like)
    if not 0 < size < math.inf:
        return f"{value:g}"
    decimals = 1 - math.floor(math.log10(size))
    if decimals > 6 or abs(value) > 1e9:
        return f"{value:.3g}"
    return f"{round(value, max(decimals, 0)) + 0.0:,.{max(decimals, 0)}f}"


def amount(value: float, units: str, like: float | None = None) -> str:
    return f"{figure(value, like)} {units}".rstrip()


def share(value: float, whole: float) -> str:
    """Write a value as a percentage of a whole, or as a multiple if it is several times that."""
    ratio = abs(value) / whole
    return f"{figure(ratio)} times" if ratio >= 3 else f"{figure(100 * ratio)}% of"


def heading(name: str, units: str) -> str:
    return name if units in ("", "1") else f"{name} [{units}]"


def numbers(row: Any, sign: int | None = None) -> tuple[str, str]:
    """Write a row's bias and its interval: with their signs, or else multiplied by ``sign``."""
    bias, *ends = ((sign or 1) * row[name] for name in ("bias", "lower", "upper"))
    lower, upper = sorted(ends)
    like = upper - lower if math.isfinite(upper - lower) else None
    texts = (figure(value, like) for value in (bias, lower, upper))
    bias_text, low, high = (
        f"+{t}" if sign is None and t[0] != "-" and t.strip("0.") else t for t in texts
    )
    return bias_text, f"{low} to {high}" if like is not None else "no bounds"


def size(row: Any, units: str, sign: int | None = None) -> str:
    bias, interval = numbers(row, sign)
    return f"{bias} {units}".rstrip() + f" ({interval})"


def in_component(row: Any) -> str:
    component = row["component"]
    return f" {_COMPONENTS.get(component, f'in {component}')}" * bool(component)


def is_date(step: Any) -> bool:
    """Tell whether a label is a date, in any calendar."""
    return isinstance(step, np.datetime64 | pd.Timestamp) or hasattr(step, "calendar")


def label(step: Any) -> str:
    """Write a date, or else a step's label or position."""
    if isinstance(step, np.datetime64):
        return str(step.astype("M8[D]"))
    return f"{step.year:04}-{step.month:02}-{step.day:02}" if is_date(step) else f"step {step:.10g}"
