"""Units of velocity and of length, as products spell them, and calendars. A year is 365.25 days."""

import re
import unicodedata

import numpy as np

METRES_PER_YEAR = "m/yr"

_METRE = r"(?:m|met(?:er|re)s?)"
_LENGTHS = {
    _METRE: 1.0,
    f"(?:k|kilo){_METRE}": 1e3,
    f"(?:c|centi){_METRE}": 1e-2,
    f"(?:m|milli){_METRE}": 1e-3,
}
DAYS_IN_YEAR = 365.25
_YEAR = "a|y|yrs?|years?|an|annum"
_PER_YEAR = {
    f"{_YEAR}|julian_year": 1.0,
    "common_years?|365 ?days?": DAYS_IN_YEAR / 365,
    "d|days?": DAYS_IN_YEAR,
    "h|hrs?|hours?": DAYS_IN_YEAR * 24,
    "s|secs?|seconds?": DAYS_IN_YEAR * 86400,
}
_SPELLINGS = (
    r"(?P<length>[a-z]+) ?(?:/| per |_per_) ?(?P<time>[a-z_0-9 ]+)",
    r"(?P<length>[a-z]+)[ .*·_]+(?P<time>[a-z_0-9 ]+?) ?(?:\^|\*\*)?[({]?-1[)}]?",
    r"(?P<length>m)(?P<time>a|yr?|d|s)\^?-1",
)


def velocity_factor(units: object) -> float | None:
    """What turns these units into m/yr, or None if they are not those of a velocity."""
    for spelling in _SPELLINGS:
        if match := re.fullmatch(spelling, _plain(units)):
            length, rate = _look_up(_LENGTHS, match["length"]), _look_up(_PER_YEAR, match["time"])
            if length and rate:
                return length * rate
    return None


def is_per_year(units: object) -> bool:
    """Whether these are units of velocity that leave the length of their year open."""
    matches = (re.fullmatch(spelling, _plain(units)) for spelling in _SPELLINGS)
    return any(match and re.fullmatch(_YEAR, match["time"]) for match in matches)


def length_factor(units: object) -> float | None:
    """What turns these units into metres, or None if they are not those of a length."""
    return _look_up(_LENGTHS, _plain(units))


def conversion(units: object, target: object) -> float | None:
    """What turns ``units`` into ``target``, or None if that is not known."""
    if str(units or "").strip() == str(target or "").strip():
        return 1.0
    for factor in (velocity_factor, length_factor):
        if (have := factor(units)) and (want := factor(target)):
            return have / want
    return None


def in_model_calendar(dates: object) -> bool:
    """Whether this is a cftime date, or an array of them."""
    values = np.ravel(np.asarray(dates))
    return bool(values.size) and hasattr(values[0], "calendar")


def _plain(units: object) -> str:
    text = unicodedata.normalize("NFKC", str(units)).replace("−", "-").replace("–", "-")
    return " ".join(text.casefold().split())


def _look_up(table: dict[str, float], word: str) -> float | None:
    return next((value for key, value in table.items() if re.fullmatch(key, word)), None)
