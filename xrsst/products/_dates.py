"""Dates as files give them: CF numbers, model calendars, text, and parts of file names."""

import re
import warnings
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._options import ReadOptions

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_YEAR = r"(?:19|20)\d\d"
_IN_NAME = re.compile(
    rf"(?<!\d)(?:(?P<iso>{_YEAR}(?P<sep>[-_.]?)\d\d(?P=sep)\d\d)(?:T?(?P<clock>\d{{6}}))?"
    rf"|(?P<words>\d\d(?:{_MONTHS})(?:\d\d){{1,2}}))(?!\d)",
    re.I,
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(.*))?")


def as_dates(variable: xr.Variable) -> np.ndarray | None:
    """A variable's values as datetime64, or None if they are not dates."""
    values = np.asarray(variable.values)
    units = str(variable.attrs.get("units", "")).strip()
    if values.dtype.kind in "iuf":
        if years := re.fullmatch(r"(?:a|y|yrs?|years?)(?: since (\d+)-0?1-0?1\b.*)?", units):
            return from_years(values + float(years[1] or 0))
        if " since " not in units:
            return None
        try:
            with warnings.catch_warnings():
                # That dates outside 1678 to 2262 become cftime objects is dealt with below.
                warnings.simplefilter("ignore")
                values = xr.coders.CFDatetimeCoder().decode(variable).values
        except (ValueError, OverflowError):
            return None
    if values.dtype.kind == "M":
        return _finest(values)
    if values.size and hasattr(values.flat[0], "calendar"):
        return _finest(np.array([_from_cftime(date) for date in values.flat]).reshape(values.shape))
    if values.dtype.kind in "OUST":
        text = np.array(values.ravel().tolist(), dtype=str)
        dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
        if not dates.isna().all():
            return _finest(dates.tz_localize(None).to_numpy().reshape(values.shape))
    return None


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


_SECOND = np.timedelta64(1, "s")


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


def dates_in_name(name: str) -> list[np.datetime64]:
    """The dates in a file's name, in their order there."""
    if "_X_" in name:
        # Two image names, each with its acquisition date before its processing date.
        return [date for part in name.split("_X_") for date in dates_in_name(part)[:1]]
    dates: list[np.datetime64] = []
    for match in _IN_NAME.finditer(name):
        if match["iso"]:
            text, layout = (
                re.sub(r"\D", "", match["iso"]) + (match["clock"] or "0" * 6),
                "%Y%m%d%H%M%S",
            )
        else:
            word = match["words"].lower()
            text = f"{word[:2]} {_MONTHS.split('|').index(word[2:5]) + 1} {word[5:]}"
            layout = "%d %m %y" if len(word) == 7 else "%d %m %Y"
        try:
            dates.append(np.datetime64(datetime.strptime(text, layout), "ns"))
        except ValueError:
            continue  # Eight digits that are not a date.
    return dates


def years_in_name(name: str) -> list[np.datetime64]:
    """The start and end of an annual mosaic that is named after its year."""
    years = re.findall(rf"(?<!\d){_YEAR}(?![\dA-Za-z])", name)
    if len(years) != 1:
        return []
    return [np.datetime64(str(int(years[0]) + step), "ns") for step in (0, 1)]


def parse_dates(cells: pd.Series, where: str, reading: ReadOptions) -> np.ndarray:
    """A column of text, indexed by line number, as UTC dates. Empty cells are NaT."""
    text = cells[cells != ""].str.replace(r"\s*(UTC|GMT)$", "", regex=True)
    if len(text) and text.str.fullmatch(rf"{_YEAR}([.,]\d+)?").all():
        years = text.str.replace(",", ".").astype(float).reindex(cells.index)
        return from_years(years.to_numpy())
    text = text.str.replace(r"(?<=:\d\d),(?=\d)", ".", regex=True)
    is_iso = text.str.match(r"\d{4}-\d\d-\d\d|\d{8}($|T)")
    dates = _to_utc(text[is_iso], "ISO8601")
    rest = text.drop(dates.dropna().index)
    parts = rest.str.extract(f"^{_NUMERIC.pattern}$").dropna(subset=0).fillna("")
    worded = rest.drop(parts.index)
    # A month in words leaves no doubt, as long as the day and the year are both there.
    worded = worded[worded.str.contains(_MONTHS, case=False) | worded.str.match(r"\d{4}-\d\d-\d\d")]
    worded = worded[worded.str.replace(r"\d+:[\d:.]+", "", regex=True).str.count(r"\d+") >= 2]
    pieces = [dates.dropna(), _to_utc(worded, "mixed"), _from_parts(parts, rest, where, reading)]
    dates = pd.concat(pieces).reindex(cells.index)
    if len(unread := text.index[dates[text.index].isna()]):
        raise InputError(
            f"{where}, line {unread[0]}: {cells[unread[0]]!r} is not a date that can be read. "
            "Write dates as 2019-04-27 or 2019-04-27 14:31:37."
        )
    return dates.to_numpy()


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
