"""Dates as files give them: CF numbers, decimal years, model calendars and text."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import in_model_calendar
from xrsst.products._options import ReadOptions
from xrsst.products._remarks import note

MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
YEAR = r"(?:19|20)\d\d"
#: A spreadsheet's count of days, from 1927 to 2036. Modified Julian dates since 1995 lie above it.
SERIAL = r"([1-4]\d{4}(?:[.,]\d+)?)(?: (\d\d?:[\d:.]+))?"
_SECOND = np.timedelta64(1, "s")
_YEARS_OR_MONTHS = re.compile(
    r"(?:(?:common|julian|decimal|calendar)[ _])?(?:a|y|yrs?|years?|(?P<months>months?(?= since)))"
    r"(?: since (?P<year>\d+)(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?))?)?(?!\d).*| CE| AD)?",
    re.I,
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(.*))?")


def as_dates(variable: xr.Variable) -> np.ndarray | None:
    """A variable's values as datetime64, or None if they are not dates."""
    values = np.asarray(variable.values)
    units = re.sub(r"(?i)^\w+ since ", lambda m: m[0].lower(), str(variable.attrs.get("units", "")))
    units = units.strip()
    if values.dtype.kind in "iuf":
        calendar = str(variable.attrs.get("calendar", "standard")).lower()
        calendar = calendar.replace("_days", "_day").replace("no_leap", "noleap")
        if count := _YEARS_OR_MONTHS.fullmatch(units):
            return _counted(values.astype(float), count, calendar)
        if units.startswith("day as %Y%m%d"):  # CDO's absolute time
            days = as_dates(xr.Variable(variable.dims, values.astype("int64").astype(str)))
            return None if days is None else days + np.round(values % 1 * 86400).astype("m8[s]")
        is_bare = values.size and not units
        if is_bare and ((values > 19e6) & (values < 21e6) & (values % 1 == 0)).all():
            dates = as_dates(xr.Variable(variable.dims, values.astype("int64").astype(str)))
            return None if dates is None or np.isnat(dates).any() else dates  # As in 20180304.
        if " since " not in units:
            return None
        variable = xr.Variable(variable.dims, values, {"units": units, "calendar": calendar})
        try:
            with warnings.catch_warnings():
                # That dates outside 1678 to 2262 become cftime objects is dealt with below.
                warnings.simplefilter("ignore")
                values = xr.coders.CFDatetimeCoder().decode(variable).values
        except (ValueError, OverflowError):
            return None
    if values.dtype.kind == "M":
        return _finest(values)
    if in_model_calendar(values):
        return _finest(np.array([_from_cftime(date) for date in values.flat]).reshape(values.shape))
    if values.dtype.kind in "OUST":
        text = pd.Index(np.array(values.ravel().tolist(), dtype=str), dtype=object)
        dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        if dates.isna().all() and text.str.match(rf"\d\d?\W?(?:{MONTHS})", case=False).all():
            dates = pd.to_datetime(text, format="mixed", utc=True, errors="coerce")
        if not dates.isna().all():
            return _finest(dates.tz_localize(None).to_numpy().reshape(values.shape))
    return None


def _counted(values: np.ndarray, units: re.Match[str], calendar: str) -> np.ndarray:
    """Years and months as modellers mean them: those of the calendar, whatever their length."""
    year, month, day = (int(units[part] or 0) for part in ("year", "month", "day"))
    month, day = max(month - 1, 0), max(day - 1, 0)
    if units["months"]:
        whole = np.floor(np.nan_to_num(values)).astype("int64") + (year - 1970) * 12 + month
        start, end = (side.astype("M8[M]").astype("M8[s]") for side in (whole, whole + 1))
        within = np.round((end - start).astype(float) * (values % 1) + day * 86400)
        return _finest(start + within.astype("m8[s]"))
    if month == day == 0:
        return from_years(values + year)
    first, following = (np.datetime64(year + step - 1970, "Y").astype("M8[D]") for step in (0, 1))
    origin = (first.astype("M8[M]") + np.timedelta64(month, "M")) + np.timedelta64(day, "D")
    share = (origin - first) / (following - first)
    return from_years(
        values + year + ((30 * month + day) / 360 if calendar == "360_day" else share)
    )


def calendar_period(dates: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of the year ("Y") or month ("M") that holds each date."""
    start = dates.astype(f"M8[{unit}]")
    return _finest(np.asarray(start)), _finest(np.asarray(start + np.timedelta64(1, unit)))  # type: ignore[call-overload]


def from_years(years: np.ndarray) -> np.ndarray:
    """Decimal years as dates."""
    known = np.isfinite(years)
    years = np.where(known, years, 1970).astype(float)
    whole = (np.floor(years) - 1970).astype("int64").astype("M8[Y]")
    start, end = whole.astype("M8[s]"), (whole + np.timedelta64(1, "Y")).astype("M8[s]")
    offset = np.round((end - start).astype(float) * (years % 1)).astype("int64").astype("m8[s]")
    return _finest(np.where(known, start + offset, np.datetime64("NaT", "s")))


def seconds(dates: np.ndarray) -> np.ndarray:
    """Seconds since 1970, which unlike nanoseconds can hold any model year. NaN if unknown."""
    whole = dates.astype("M8[s]")
    return np.where(np.isnat(dates), np.nan, whole.astype(float) + (dates - whole) / _SECOND)


def _finest(dates: np.ndarray) -> np.ndarray:
    years = dates[~np.isnat(dates)].astype("M8[Y]").astype(int) + 1970
    return dates.astype("M8[ns]" if ((years > 1700) & (years < 2250)).all() else "M8[s]")


def _from_cftime(date: Any) -> np.datetime64:
    clock = date.hour * 3600 + date.minute * 60 + date.second
    if date.calendar == "360_day":
        year = date.year + (date.dayofyr - 1 + clock / 86400) / 360
        return from_years(np.array([year])).astype("M8[s]")[0]
    month = np.datetime64((date.year - 1970) * 12 + date.month - 1, "M").astype("M8[s]")
    return month + np.timedelta64((date.day - 1) * 86400 + clock, "s")


def parse_dates(cells: pd.Series, where: str, reading: ReadOptions) -> np.ndarray:
    """A column of text, indexed by line number, as UTC dates. Empty cells are NaT."""
    text = cells[cells != ""].str.replace(r"\s*(UTC|GMT)$", "", regex=True)
    if len(text) and text.str.fullmatch(rf"{YEAR}([.,]\d+)?").all():
        years = text.str.replace(",", ".").astype(float).reindex(cells.index)
        return from_years(years.to_numpy())
    text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    text = _without_serials(text, where)
    is_iso = text.str.match(r"\d{4}-\d\d-\d\d|\d{8}($|T)")
    dates = _to_utc(text[is_iso], "ISO8601")
    rest = text.drop(dates.dropna().index)
    parts = rest.str.extract(f"^{_NUMERIC.pattern}$").dropna(subset=0).fillna("")
    worded = rest.drop(parts.index)
    # A month in words leaves no doubt, as long as the day and the year are both there.
    worded = worded[worded.str.contains(MONTHS, case=False) | worded.str.match(r"\d{4}-\d\d-\d\d")]
    worded = worded[worded.str.replace(r"\d+:[\d:.]+", "", regex=True).str.count(r"\d+") >= 2]
    pieces = [dates.dropna(), _to_utc(worded, "mixed"), _from_parts(parts, rest, where, reading)]
    dates = pd.concat(pieces).reindex(cells.index)
    if len(unread := text.index[dates[text.index].isna()]):
        raise InputError(
            f"{where}, line {unread[0]}: {cells[unread[0]]!r} is not a date that can be read. "
            "Write dates as 2019-04-27 or 2019-04-27 14:31:37."
        )
    return dates.to_numpy()


def _without_serials(text: pd.Series, where: str) -> pd.Series:
    """Write out the dates that a spreadsheet has saved as numbers."""
    serials = text.str.extract(f"^{SERIAL}$").dropna(subset=0)
    if serials.empty:
        return text
    days = serials[0].str.replace(",", ".").astype(float)
    dates = pd.Timestamp("1899-12-30") + pd.to_timedelta((days * 86400).round(), "s")
    clocks = serials[1].fillna(dates.dt.strftime("%H:%M:%S"))
    written = dates.dt.strftime("%Y-%m-%d ") + clocks
    note(
        "serial dates",
        f"{where} holds a spreadsheet's serial numbers, which were counted from 1900: "
        f"{serials[0].iloc[0]} is {dates.iloc[0]:%Y-%m-%d}.",
    )
    return text.mask(text.index.isin(written.index), written)


def _from_parts(
    parts: pd.DataFrame, text: pd.Series, where: str, reading: ReadOptions
) -> pd.Series:
    """Dates of three numbers, in the one order of day, month and year that fits them all."""
    year_first = parts[0].str.len() == 4
    orders = ["dmy", "mdy", *(["ymd"] if (parts[3][~year_first].str.len() <= 2).all() else [])]
    readings = {}
    for order in [reading.date_order] if reading.date_order else orders:
        year, month, day = (
            parts[(0, 2, 3)[order.index(letter)]].where(~year_first, parts[column])
            for letter, column in zip("ymd", (0, 2, 3), strict=True)
        )
        # No satellite measured ice before 1960.
        year = year.where(year.str.len() != 2, year.where(year < "60", "19" + year))
        year = year.where(year.str.len() != 2, "20" + year)
        valid = (month.astype(int) <= 12) & (year.str.len() == 4)
        iso = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + parts[4]
        readings[order] = _to_utc(iso.where(valid, ""), "mixed")
    fitting = {order: dates for order, dates in readings.items() if dates.notna().all()}
    if not fitting:
        return max(readings.values(), key=lambda dates: dates.count())
    first, *others = fitting.values()
    for other in others:
        if len(differing := first.index[first != other]):
            raise InputError(
                f"{where}, line {differing[0]}: the date {text[differing[0]]!r} could be in the "
                f"order {' or '.join(fitting)}. Say which, as in "
                f"{reading.option('date_order', next(iter(fitting)))}."
            )
    return first


def _to_utc(text: pd.Series, layout: str) -> pd.Series:
    with warnings.catch_warnings():
        # pandas drops a time zone that it does not know, with a warning; the date is kept.
        warnings.simplefilter("ignore", FutureWarning)
        dates = pd.to_datetime(text, format=layout, utc=True, errors="coerce")
    return dates.dt.tz_localize(None).where(dates.dt.year.between(1700, 2250)).astype("M8[ns]")
