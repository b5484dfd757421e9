"""Tables of points as people save them: any separator, encoding, decimal mark and heading."""

import codecs
import csv
import gzip
import re
import unicodedata
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import length_factor, velocity_factor
from xrsst.products._conventions import CONVENTIONS, NAMES, VALUE_NAMES
from xrsst.products._dates import parse_dates
from xrsst.products._options import ReadOptions, find, fold, listing
from xrsst.products._remarks import note
from xrsst.products.files import workbook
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
_REVERSED = re.compile(r"(°|o|deg(rees?)?)?[ _.]*(w(est)?|s(outh)?)", re.I)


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
    for position, heading in enumerate(headings):
        label, unit = _heading(heading, known)
        if fold(label) not in known:
            continue
        label, kind = known[fold(label)]
        if label in columns:
            raise InputError(f"{name} has two columns called {label}. Rename or remove one.")
        columns[label], units[label], kind_of[label] = cells[position], unit, kind

    numbers = [label for label in columns if kind_of[label] == "number"]
    if is_workbook:
        columns = {k: _unmerged(column, k, name, reading) for k, column in columns.items()}
    top = {label: columns[label].iloc[0].strip("[]() ") for label in numbers if len(cells)}
    if any(map(_is_unit, top.values())) and not any(re.match(r"[-+.]?\d", v) for v in top.values()):
        units |= {label: unit for label, unit in top.items() if unit}
        columns = {label: column.iloc[1:] for label, column in columns.items()}
    if not len(next(iter(columns.values()))):
        raise InputError(f"{name} is empty: it has a header but no rows.")
    columns = {k: v.mask(v.str.casefold().isin(_GAPS), "") for k, v in columns.items()}
    _join_date_and_clock(columns)
    plain = {label: plain_digits(columns[label]) for label in numbers}
    decimal = reading.decimal or decimal_mark(plain, separator, name, reading)

    data = xr.Dataset()
    for label, column in columns.items():
        where = f"{name}, column {label}"
        if kind_of[label] == "number":
            attrs = {"units": units[label]} if units[label] else {}
            values = parse_numbers(plain[label], decimal, where)
            if label not in (*NAMES["x"], *NAMES["y"]):
                values = without_fills(values)
            data[label] = xr.Variable("obs", values, attrs, {FILLS_RESOLVED: True})
        elif kind_of[label] == "label":
            data[label] = "obs", column.to_numpy(object)
        elif label == "time" and column.str.fullmatch(r"(-?\d{1,3}([.,]\d*)?)?").all():
            data[label] = "obs", parse_numbers(column, decimal, where)  # Steps, not dates.
        else:
            data[label] = "obs", parse_dates(column, where, reading)
            if 0 < len(blank := column.index[column == ""]) < len(column):
                text = (
                    f"{where} is empty in {len(blank):,} of {len(column):,} rows, first in line "
                    f"{blank[0]}. If the date above holds for them too, fill it in."
                )
                note("undated", text)
    return _with_places_mended(data)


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


def _with_places_mended(data: xr.Dataset) -> xr.Dataset:
    """Two like fill values are no place, and degrees west and south are negative."""
    xs, ys = ([name for name in NAMES[axis] if name in data] for axis in "xy")
    for x, y in zip(xs, ys, strict=False):
        filled = (data[x] == data[y]).values & np.isin(data[x], POSSIBLE_FILLS)
        data[x].values[filled] = data[y].values[filled] = np.nan
    for axis in (data.variables[name] for name in xs + ys):
        if _REVERSED.fullmatch(axis.attrs.get("units", "")):
            axis.values = axis.values if (axis < 0).any() else -axis.values
            axis.attrs["units"] = "degrees"
    return data


def _from_workbook(
    file: str, name: str, sheet: str | None, known: dict, reading: ReadOptions
) -> list[str]:
    """The named sheet, or else the only one with several known columns."""
    sheets, tables = workbook.sheets(file, name, reading.decimal or "."), []
    for title, lines in sheets.items():
        with suppress(InputError):
            start, separator = _find_header(lines, known, name, reading)
            headings = [fold(_heading(cell, known)[0]) for cell in lines[start].split(separator)]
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
    scores: dict[str, tuple[int, bool]] = {}
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            headings: list[str] = next(_split([line.lstrip("#% ")], separator), [])
            count = len({fold(_heading(heading, known)[0]) for heading in headings} & set(known))
            # Spaces also cut a heading such as "start date" into several known names.
            is_settled = separator == " " and any(n > 1 and fits for n, fits in scores.values())
            if is_settled and len(next(_split([below], separator), [])) != len(headings):
                continue
            if count:
                scores[separator] = count, below.count(separator) == line.count(separator)
    return scores


def _cells(
    lines: list[str], start: int, separator: str, name: str
) -> tuple[list[str], pd.DataFrame]:
    """The headings, and the text of the rows below them, indexed by line number."""
    body = ["" if re.match(r"\s*(#(?!N/?A)|```)", line) else line for line in lines[start + 1 :]]
    reader = _split([lines[start].lstrip("#% "), *body], separator)
    rows = {}
    try:
        headings = [heading.strip() for heading in next(reader)]
        width = max(i for i, heading in enumerate(headings) if heading) + 1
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


def _heading(heading: str, known: dict) -> tuple[str, str]:
    """A column's name and its units, from "vx [m/yr]", "vx (m/yr)" or "vx_m_per_yr"."""
    heading = " ".join(unicodedata.normalize("NFKC", heading).split()).strip("'\"")
    if match := re.fullmatch(r"(.+?) ?[\[({](.*)[\])}]", heading):
        return match[1], match[2].strip()
    if fold(heading) not in known:
        for gap in re.finditer(r" in |[ _,/]+", heading):
            label, unit = heading[: gap.start()], heading[gap.end() :]
            for spelling in (unit, re.sub(r"[_ -]", "/", unit.strip("_"))):
                if fold(label) in known and _is_unit(spelling):
                    return label, spelling
    return heading, ""


def _is_unit(text: str) -> bool:
    return bool(
        velocity_factor(text) or length_factor(text) or re.fullmatch("days?|deg.*", text, re.I)
    )


def _join_date_and_clock(columns: dict[str, pd.Series]) -> None:
    date, clock = find(columns, "date"), find(columns, "time")
    if date and clock and columns[clock].str.match(r"\d\d?:\d\d|$").all():
        columns[date] = (columns[date] + " " + columns.pop(clock)).where(columns[date] != "", "")
