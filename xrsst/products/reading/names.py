"""The dates in a file's name, in the styles of the producers."""

import re
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from xrsst.products._conventions import Convention
from xrsst.products._dates import MONTHS, YEAR, calendar_period, from_years
from xrsst.products._options import ReadOptions
from xrsst.products._remarks import note

_FULL = r"\d{8}(?:T\d{6})?"
#: Names of images, each with its date of acquisition. Those of processing come later in them.
_IMAGE = re.compile(
    "|".join(
        [
            r"L[CEMOT]0\d_L\w{3}_\d{6}_(\d{8})",
            rf"L[CEMOT]\d{{7}}({YEAR}\d{{3}})(?!\d)",
            rf"S2[A-D]_MSIL\w\w_({_FULL})",
            rf"S1[A-D]_\w\w_\w{{4}}_\w{{4}}_({_FULL})",
        ]
    ),
    re.I,
)
_MONTH = rf"(?P<month>{MONTHS})[a-z]{{0,6}}"
_DAYS = re.compile(
    rf"(?<!\d)(?:(?P<iso>{YEAR}(?P<sep>[-_.]?)\d\d(?P=sep)\d\d)(?:T?(?P<clock>\d{{6}}))?"
    rf"|(?P<words>\d\d(?:{MONTHS})(?:\d\d){{1,2}}|\d\d-(?:{MONTHS})-\d{{4}}))(?!\d)",
    re.I,
)
#: Days in digits whose order is not evident, with a year of four digits or of two.
_YEAR_LAST = re.compile(rf"(?<!\d)(\d\d?)([-_.])(\d\d?)\2({YEAR})(?!\d)")
_IN_ANY_ORDER = re.compile(rf"(?<!\d)(\d\d)([-_.]?)(\d\d)\2({YEAR}|\d\d)(?!\d)")
_DAYS_OF_YEAR = re.compile(rf"(?<!\d)({YEAR}_?[0-3]\d\d)[-_]+({YEAR}_?[0-3]\d\d)(?!\d)")
# Not followed by a unit, as a pixel size of 2000m is.
_ALONE = r"(?<![\d.]){}(?![\dA-Za-z]|\.\d)"
_MONTH_STYLES = tuple(
    re.compile(_ALONE.format(style), re.I)
    for style in (
        rf"(?P<year>{YEAR})[-_]?(?P<month>0[1-9]|1[0-2])",
        rf"(?P<year>{YEAR})[-_]?{_MONTH}",
        rf"(?<![a-z]){_MONTH}[-_]?(?P<year>{YEAR})",
    )
)
_QUARTER = re.compile(_ALONE.format(rf"({YEAR})[-_]?Q([1-4])"), re.I)
_TWO_YEARS = re.compile(_ALONE.format(rf"({YEAR})(?:[-_]|[-_]?to[-_]?)({YEAR}|\d\d)"))
# Two months of one year, as Mar-Aug2016 or 2016_Mar-Aug, and the seasons that are named by theirs.
_RUN = (
    rf"(?<![a-z])(?:(?P<first>{MONTHS})[a-z]{{0,6}}-(?P<last>{MONTHS})[a-z]{{0,6}}"
    r"|(?P<season>DJF|MAM|JJA|SON))"
)
_RUNS = tuple(
    re.compile(_ALONE.format(style), re.I)
    for style in (rf"(?P<year>{YEAR})[-_]?{_RUN}", rf"{_RUN}[-_]?(?P<year>{YEAR})")
)
_SEASONS = {"djf": (12, 2), "mam": (3, 5), "jja": (6, 8), "son": (9, 11)}
_PROCESSED = re.compile(r"(L[CEMOT]0\d_L\w{3}_\d{6}_\d{8})_\d{8}(?=_0\d_(T\d|RT))", re.I)
_MEAN = re.compile("mosaic|composite|mean|average|median|window|annual|monthly|quarterly", re.I)
_WINTER = 9, 5


class Span(NamedTuple):
    """A start and an end, and whether these are of "pairs", "mosaics" or "instants"."""

    start: np.ndarray
    end: np.ndarray
    kind: str
    #: What was assumed, if the name could mean something else.
    guess: str = ""


def with_iso_dates(name: str, reading: ReadOptions) -> str:
    """Rewrite days such as 02-03-2019 with the year first, in the stated order or the only one.

    A name that could be read in two ways is given no dates at all.
    """
    orders = [reading.date_order] if reading.date_order else ["dmy", "mdy"]
    for style in (_YEAR_LAST, _IN_ANY_ORDER) if reading.date_order else (_YEAR_LAST,):
        count = len(style.findall(name))
        if count <= len(dates_in_name(name)):
            continue
        names = {style.sub(partial(_year_first, order), name) for order in orders}
        names = {each for each in names if "?" not in each}
        if len(names) > 1:
            note(
                f"order {reading.is_model}",
                f"The days in the name {name} could be in the order dmy or mdy, and were not read. "
                f"Say which, as in {reading.option('date_order', 'dmy')}.",
            )
        if names or style is _YEAR_LAST:
            return names.pop() if len(names) == 1 else ""
    return name


def _year_first(order: str, match: re.Match[str]) -> str:
    """Return the day as 20190302, or a question mark if there is no such day."""
    year, month, day = (match[(1, 3, 4)[order.index(letter)]] for letter in "ymd")
    if len(year) == 2:  # No satellite measured ice before 1960.
        year = ("20" if year < "60" else "19") + year
    digits = f"{year}{month:0>2}{day:0>2}"
    return digits if len(digits) == 8 and _parsed(digits) else "?"


def dates_in_name(name: str) -> list[np.datetime64]:
    """The days in a file's name, in their order there."""
    if len(images := [next(filter(None, found)) for found in _IMAGE.findall(name)]) == 2:
        return [date for text in images for date in _parsed(text)]
    if "_X_" in name:
        return [date for part in name.split("_X_") for date in dates_in_name(part)[:1]]
    dates: list[np.datetime64] = []
    for match in _DAYS.finditer(_PROCESSED.sub(r"\1", name)):
        if word := (match["words"] or "").lower().replace("-", ""):
            text = f"{word[:2]} {_month(word[2:5])} {word[5:]}"
            dates += _parsed(text, "%d %m %y" if len(word) == 7 else "%d %m %Y")
        else:
            dates += _parsed(match["iso"] + (match["clock"] or ""))
    if not dates and (days := _DAYS_OF_YEAR.search(name)):
        dates = _parsed(days[1]) + _parsed(days[2])
    return list(dict.fromkeys(dates)) if len(dates) > 2 else dates


def between_dates(name: str) -> Span | None:
    if len(dates := dates_in_name(name)) != 2:
        return None
    return Span(
        np.array(dates[0]), np.array(dates[1]), "mosaics" if _MEAN.search(name) else "pairs"
    )


def period_in_name(name: str, row: Convention, *, instants: bool) -> Span | None:
    """For a name without two days. With ``instants``, a year or a month means its beginning."""
    if dates := dates_in_name(name):
        return _instant(dates[0]) if len(dates) == 1 else None
    stem = re.sub(r"\.[A-Za-z]\w*$", "", name)
    # A model's years may be few, and IGM pads them with zeros.
    number = (
        re.search(r"-(\d{1,4}\.\d+|00\d{4}(\.\d+)?)$", stem) if row.dates == "instants" else None
    )
    years = [number[1]] if number else re.findall(rf"(?<![\d.]){YEAR}\.\d+(?![\d.])", stem)
    if len(years) in (1, 2):
        dates = list(from_years(np.array(years, float)))
        kind = "pairs" if len(years) == 2 else "instants"
        return Span(np.array(dates[0]), np.array(dates[-1]), kind)
    span = _seasons(stem, row) or _months(stem)
    if span is None and len(years := re.findall(_ALONE.format(YEAR), stem)) == 1:
        start, end = calendar_period(np.array(years[0], "M8[Y]"), "Y")
        span = Span(start, end, "mosaics", f"the mean of the year {years[0]}")
    return _instant(span.start) if span and instants else span


def _seasons(stem: str, row: Convention) -> Span | None:
    """Named by two years, as 2015_2016 or 2015-16."""
    season = _WINTER if "winter" in stem.lower() and not row.season else row.season
    if not (match := _TWO_YEARS.search(stem)):
        return None
    first, last = int(match[1]), int(match[2])
    if len(match[2]) == 2:
        # 2011-12 is a month, unless the name says otherwise.
        if last != (first + 1) % 100 or (1 <= last <= 12 and "winter" not in stem.lower()):
            return None
        last = first + 1
    if last <= first:
        return None
    opening, closing = season or (1, 12)
    return _over(first, opening, last, closing, is_guess=row.season is None)


def _months(stem: str) -> Span | None:
    if quarter := _QUARTER.search(stem):
        year, last = int(quarter[1]), 3 * int(quarter[2])
        return _over(year, last - 2, year, last)
    if run := _RUNS[0].search(stem) or _RUNS[1].search(stem):
        named = _SEASONS.get((run["season"] or "").lower())
        first, last = named or (_month(run["first"]), _month(run["last"]))
        return _over(int(run["year"]) - (first > last), first, int(run["year"]), last)
    for style in _MONTH_STYLES:
        found = [(int(m["year"]), _month(m["month"])) for m in style.finditer(stem)]
        if len(found) in (1, 2):
            return _over(*min(found), *max(found))
    return None


def _over(year: int, month: int, last_year: int, last_month: int, *, is_guess: bool = True) -> Span:
    months = np.array([f"{year}-{month:02}", f"{last_year}-{last_month:02}"], "M8[M]")
    starts, ends = calendar_period(months, "M")
    words = " to ".join(dict.fromkeys(map(str, months)))
    return Span(
        np.array(starts[0]), np.array(ends[1]), "mosaics", f"the mean of {words}" * is_guess
    )


def _instant(date: np.datetime64 | np.ndarray) -> Span:
    return Span(np.array(date), np.array(date), "instants")


def _month(text: str) -> int:
    return int(text) if text.isdigit() else MONTHS.split("|").index(text.lower()) + 1


def _parsed(text: str, layout: str | None = None) -> list[np.datetime64]:
    if layout is None:
        text = re.sub(r"\D", "", text)
        layout = {7: "%Y%j", 8: "%Y%m%d"}.get(len(text), "%Y%m%d%H%M%S")
    try:
        return [np.datetime64(datetime.strptime(text, layout), "ns")]
    except ValueError:
        return []  # Digits that are not a date.
