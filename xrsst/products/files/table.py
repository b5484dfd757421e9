"""Tables of points as people save them: any separator, encoding, decimal mark and heading."""

import codecs
import csv
import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._conventions import CONVENTIONS, LATITUDES, LONGITUDES, NAMES, VALUE_NAMES
from xrsst.products._dates import SERIAL, parse_dates
from xrsst.products._options import ReadOptions, find, fold, listing
from xrsst.products._remarks import note
from xrsst.products.files import workbook
from xrsst.products.files.headings import is_unit, labelled, name_and_units, sign_of_degrees
from xrsst.products.files.numerals import decimal_mark, parse_numbers, plain_digits, without_fills
from xrsst.products.reading.decoding import FILLS_RESOLVED, POSSIBLE_FILLS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_LINES = 200
_GAPS = {"", "na", "n/a", "nan", "nat", "null", "none", "-", "--", "—", "?", "#n/a", "#na", "<na>"}
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum(me)?|mean|average|median|gesamt):?", re.I)
_DATES = ("time", "time_start", "time_end")
_LABELS = ("mission", "sensor", "scene")
_OTHER_COUNTS = re.compile(
    r"jd|julian|since|doy|^(s|secs?|seconds?|min\w*|h|hours?|a|yr|years?)$", re.I
)


def read_table(file: str, name: str, reading: ReadOptions, sheet: str | None = None) -> xr.Dataset:
    """The columns that are recognised or asked for, on ``obs``, in the file's order."""
    numeric = [*VALUE_NAMES, "residual", *NAMES["x"], *NAMES["y"], *NAMES["duration"], "epsg"]
    kinds = dict.fromkeys(numeric, "number")
    kinds |= {word: "label" for role in _LABELS for word in NAMES[role]}
    kinds |= {word: "date" for role in _DATES for word in NAMES[role]}
    kinds |= {word: "number" for word in (reading.var, reading.sigma) if word}
    for role, word in reading.variables.items():
        kinds[word] = "date" if role in _DATES else "label" if role in _LABELS else "number"
    known = {fold(word): (word, kinds[word]) for word in [*reversed(kinds), *reading.names()]}

    if is_workbook := name.lower().endswith(workbook.SUFFIXES):
        lines = _from_workbook(file, name, sheet, known, reading)
    else:
        lines = re.split(r"\r\n|\r|\n", _decode(file, name, reading))
    start, separator = _find_header(lines, known, name, reading)
    headings, cells = _cells(lines, start, separator, name)
    columns: dict[str, pd.Series] = {}
    units, kind_of = {}, {}
    for position, label, unit in labelled(headings, known, reading.names()):
        label, kind = known[fold(label)]
        if label in columns:
            raise InputError(
                f"{name} has two columns called {label}. Rename or remove one; or, if their "
                "headings differ, name one by its whole heading with variables= (--variables)."
            )
        columns[label], units[label], kind_of[label] = cells[position], unit, kind

    numbers = [label for label in columns if kind_of[label] == "number"]
    if is_workbook:
        columns = {k: _unmerged(column, k, name, reading) for k, column in columns.items()}
    top = {label: columns[label].iloc[0].strip("[]() ") for label in numbers if len(cells)}
    if any(map(is_unit, top.values())) and not any(re.match(r"[-+.]?\d", v) for v in top.values()):
        units |= {label: unit for label, unit in top.items() if unit}
        columns = {label: column.iloc[1:] for label, column in columns.items()}
    if not len(next(iter(columns.values()))):
        raise InputError(f"{name} is empty: it has a header but no rows.")
    columns = {k: v.mask(v.str.casefold().isin(_GAPS), "") for k, v in columns.items()}
    _join_date_and_clock(columns)
    plain = {label: plain_digits(columns[label]) for label in numbers}
    decimal = reading.decimal or decimal_mark(plain, separator, name, reading)

    data = xr.Dataset()
    xs, ys = ([reading.variables.get(axis), *NAMES[axis]] for axis in "xy")
    for label, column in columns.items():
        where = f"{name}, column {label}"
        if kind_of[label] == "number":
            attrs = {"units": units[label]} if units[label] else {}
            values = parse_numbers(plain[label], decimal, where)
            if label not in xs + ys:
                values = without_fills(values)
            data[label] = xr.Variable("obs", values, attrs, {FILLS_RESOLVED: True})
        elif kind_of[label] == "label":
            data[label] = "obs", column.to_numpy(object)
        elif label == "time" and column.str.fullmatch(r"(-?\d{1,3}([.,]\d*)?)?").all():
            data[label] = "obs", parse_numbers(column, decimal, where)  # Steps, not dates.
        else:
            data[label] = "obs", _as_dates(column, label, units[label], where, reading)
            if 0 < len(blank := column.index[column == ""]) < len(column):
                text = (
                    f"{where} is empty in {len(blank):,} of {len(column):,} rows, first in line "
                    f"{blank[0]}. If the date above holds for them too, fill it in."
                )
                note("undated", text)
    return _with_places_mended(data, xs, ys)


def read_cells(file: str, reading: ReadOptions) -> tuple[pd.DataFrame, str]:
    """Return the text of a table whose headings are the user's own, by line; and its separator."""
    if file.lower().endswith(workbook.SUFFIXES):
        lines = next(iter(workbook.sheets(file, file, reading.decimal or ".").values()))
    else:
        lines = re.split(r"\r\n|\r|\n", _decode(file, file, reading))
    # The header is the first line of words that has as many cells as most lines have.
    layouts = []
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            rows = [_headings(line, separator) for line in lines[:_HEADER_LINES]]
            widths = np.bincount(list(map(_width, rows)), minlength=3)[2:]
            starts = [
                number
                for number, row in enumerate(rows)
                if _width(row) >= 2 + widths.argmax()
                if not any(re.fullmatch(r"[-+]?[.,]?\d[-+.,\deE]*", cell) for cell in row)
            ]
            layouts += [(separator != " ", widths.max(), start, separator) for start in starts[:1]]
    if not layouts:
        raise InputError(f"{file} has no header. Add a line that names each of its columns.")
    *_, start, separator = max(layouts, key=lambda layout: (layout[1], layout[0]))
    headings, cells = _cells(lines, start, separator, file)
    cells = cells.map(lambda cell: "" if cell.casefold() in _GAPS else cell)
    return cells.set_axis(headings, axis="columns"), separator


def _as_dates(
    cells: pd.Series, label: str, units: str, where: str, reading: ReadOptions
) -> np.ndarray:
    """Numbers are a spreadsheet's dates only where they cannot be another count of time."""
    numbers = cells[cells.str.fullmatch(SERIAL)]
    is_open = fold(label) in ("time", "timestamp") and label not in reading.names()
    if len(numbers) and (is_open or _OTHER_COUNTS.search(units)):
        mend = reading.option("variables", f"time={label}")
        raise InputError(
            f"{where}, line {numbers.index[0]}: {numbers.iloc[0]!r} is not a date that can be "
            "read. Write dates as 2019-04-27."
            + f" If it is a spreadsheet's serial number, say so with {mend}."
            * (not _OTHER_COUNTS.search(units))
        )
    return parse_dates(cells, where, reading)


def _unmerged(cells: pd.Series, label: str, name: str, reading: ReadOptions) -> pd.Series:
    """A merged date, place or error holds for each of its rows. A measurement counts only once."""
    repeated = cells.str.startswith(workbook.REPEATED)
    # Those at the top continue a heading, as beside a row of units.
    of_heading = repeated.cummin()
    measured = [name for row in CONVENTIONS for name in (*row.velocity, *row.speed[:1])]
    measured += [reading.variables.get(role, "") for role in ("vx", "vy", "v", "east", "north")]
    if find([*measured, "residual", reading.var or ""], label) and (repeated & ~of_heading).any():
        text = (
            f"{name}, column {label} has values that are merged over several rows. Each is one "
            "measurement, and was read in its first row only."
        )
        note("merged", text)
        return cells.mask(repeated, "")
    return cells.mask(of_heading, "").str.removeprefix(workbook.REPEATED)


def _with_places_mended(data: xr.Dataset, xs: list, ys: list) -> xr.Dataset:
    """Two like fill values are no place, and degrees west and south are negative."""
    xs, ys = ([name for name in dict.fromkeys(names) if name in data] for names in (xs, ys))
    for x, y in zip(xs, ys, strict=False):
        filled = (data[x] == data[y]).values & np.isin(data[x], POSSIBLE_FILLS)
        data[x].values[filled] = data[y].values[filled] = np.nan
    for axis, names in (("x", xs), ("y", ys)):
        for name in names:
            column = data.variables[name]
            if sign := sign_of_degrees(axis, name, column.attrs.get("units", "")):
                column.values = column.values if (column < 0).any() else sign * column.values
                # A usual name says enough, and stored results know such a column by its units.
                if sign < 0 or name not in (*LONGITUDES, *LATITUDES):
                    column.attrs["units"] = "degrees"
    return data


def _from_workbook(
    file: str, name: str, sheet: str | None, known: dict, reading: ReadOptions
) -> list[str]:
    """The named sheet, or else the only one with several known columns."""
    sheets, tables = workbook.sheets(file, name, reading.decimal or "."), []
    for title, lines in sheets.items():
        with suppress(InputError):
            start, separator = _find_header(lines, known, name, reading)
            headings = [
                fold(name_and_units(cell, known)[0]) for cell in lines[start].split(separator)
            ]
            tables += [title] * (separator == "\t" and len(set(headings) & set(known)) > 1)
    if sheet in sheets or (sheet is None and len(tables) < 2):
        return sheets[sheet or next(iter([*tables, *sheets]))]
    raise InputError(f"{name} has the sheets {listing(sheets)}. Pick one, as FILE:SHEET.")


def _decode(file: str, name: str, reading: ReadOptions) -> str:
    raw = Path(file).read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{name} is damaged or cut short ({error}). Fetch it again."
            ) from error
    marked = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    # Digits are alike in every code page, so a wrong fallback can garble only a label.
    stated = reading.encoding or marked
    for encoding in [stated] if stated else ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
        except (UnicodeError, LookupError):
            continue
    raise InputError(
        f"{name} is not text in {stated}. Name its encoding, as in "
        f"{reading.option('encoding', 'cp1252')}."
    )


def _split(lines: list[str], separator: str) -> "csv.Reader":  # type: ignore[name-defined]
    if separator == " ":
        # Keep "vx [m/yr]" and "2019-04-27 14:31" in one piece.
        joint = re.compile(r"(?<=\S) (?=[\[(])|(?<=\d) (?=\d\d?:\d\d)")
        lines = [joint.sub("\u00a0", line.replace("\t", " ").strip()) for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(lines: list[str], known: dict, name: str, reading: ReadOptions) -> tuple[int, str]:
    """The line and the separator that give the most known column names."""
    best, place = (0, False), None
    for number, line in enumerate(lines[:_HEADER_LINES]):
        # A title may name some columns too, but a header is followed by as many cells.
        below = next(
            (other for other in lines[number + 1 : number + 10] if re.search(r"\d", other)), ""
        )
        for separator, score in _scores(line, below, known).items():
            if score > best or (
                score == best and place and separator == place[1] and line != lines[place[0]]
            ):
                best, place = score, (number, separator)
    if place is None:
        first = next((line for line in lines if line.strip()), None)
        if first is None:
            raise InputError(f"{name} is empty.")
        raise InputError(
            f"{name} has no header with known column names; it starts with {first[:80]!r}. Add "
            "one such as x,y,vx [m/yr],vy [m/yr], or name the columns with "
            f"{reading.option('variables', 'x=NAME,y=NAME,vx=NAME,vy=NAME')}."
        )
    return place


def _scores(line: str, below: str, known: dict) -> dict[str, tuple[int, bool]]:
    """For each separator: how many known names the line has, and whether the row below fits."""
    scores, fitting = {}, set()
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            headings = _headings(line, separator)
            row: list[str] = next(_split([below], separator), [])
            if 1 < _width(headings) <= len(row) and _width(row) <= len(headings):
                fitting.add(separator)
            if count := len(
                {fold(name_and_units(each, known)[0]) for each in headings} & set(known)
            ):
                scores[separator] = count, below.count(separator) == line.count(separator)
    # Other separators may cut a heading, as "start date" or "old lat, °N", into known names.
    return {s: score for s, score in scores.items() if s in fitting or not fitting - {" "}}


def _headings(line: str, separator: str) -> list[str]:
    """Split a header, but not within brackets, as in "x (m, UTM)"."""
    brackets = r"\([^()\"]*\)|\[[^\[\]\"]*\]"
    line = re.sub(brackets, lambda match: match[0].replace(separator, "\ue000"), line.lstrip("#% "))
    return [
        cell.replace("\ue000", separator).strip() for cell in next(_split([line], separator), [])
    ]


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _cells(
    lines: list[str], start: int, separator: str, name: str
) -> tuple[list[str], pd.DataFrame]:
    """The headings, and the text of the rows below them, indexed by line number."""
    body = ["" if re.match(r"\s*(#(?!N/?A)|```)", line) else line for line in lines[start + 1 :]]
    reader = _split(["", *body], separator)
    rows = {}
    try:
        headings = _headings(lines[start], separator)
        width = _width(headings)
        for row in reader:
            row = [cell.strip() for cell in row]
            if not any(row) or row == headings or re.fullmatch(r"[-=:+ ]+", "".join(row)):
                continue
            own = (cell for cell in row if cell and not cell.startswith(workbook.REPEATED))
            if _SUMMARY.fullmatch(next(own, "")):
                continue
            if len(row) < width or any(row[len(headings) :]):
                raise InputError(
                    f"{name}, line {start + reader.line_num}: found {len(row)} cells under "
                    f"{width} headings ({listing(row, 6)}). Mend or remove that line; numbers "
                    "with decimal commas need quotes or another separator."
                )
            rows[start + reader.line_num] = row[:width]
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read as a table ({error}). Check its quotes."
        ) from error
    cells = pd.DataFrame(list(rows.values()), list(rows), range(width), dtype=object)
    if any(re.search("['=\u00a0]", line) for line in body) or separator == " ":
        # Excel protects text as ="text", or with a leading apostrophe.
        cells = cells.replace(r'^="(.*)"$|^\'(.*?)\'?$', r"\1\2", regex=True)
        cells = cells.replace("\u00a0", " ", regex=True)
    return headings[:width], cells.astype(object)


def _join_date_and_clock(columns: dict[str, pd.Series]) -> None:
    date, clock = find(columns, "date"), find(columns, "time")
    if date and clock and columns[clock].str.match(r"\d\d?:\d\d|$").all():
        columns[date] = (columns[date] + " " + columns.pop(clock)).where(columns[date] != "", "")
