"""The scenes that lie between two dates of the user's."""

import re

import numpy as np
import pandas as pd

from xrsst._errors import InputError

#: In seconds: how far rounding may have moved a date.
_ROUNDING = 1e-3


def between(first: np.ndarray, last: np.ndarray, start: object, end: object) -> np.ndarray:
    """Tell which scenes lie wholly between the dates, given their ends in seconds since 1970."""
    # A mean over 2020 ends at the midnight that begins 2021, but an instant then is not in 2020.
    latest = _moment(end, "end") + np.where(last > first, _ROUNDING, -_ROUNDING)
    return np.asarray((first >= _moment(start, "start") - _ROUNDING) & (last <= latest))


def _moment(given: object, side: str) -> float:
    """Return the start or end of a year, a month, a day or an instant, in seconds since 1970."""
    if given is None:
        return -np.inf if side == "start" else np.inf
    text = str(given).removesuffix(" 00:00:00")
    try:
        if not re.match(r"\d{4}(-|$)", text):
            raise ValueError
        period = pd.Period(text)
    except ValueError:
        raise InputError(
            f"--{side} must be a date as 2019, 2019-04 or 2019-04-15, not {given!r}."
        ) from None
    return float((period if side == "start" else period + 1).start_time.timestamp())
