"""Excel workbooks, as the lines of text that the reader of tables takes."""

import warnings
import zipfile
from datetime import date, time
from typing import Any

from xrsst._errors import InputError, require

SUFFIXES = (".xlsx", ".xlsm")
#: An invisible mark before the text of a cell that is merged with the one above it.
REPEATED = "\u2060"


def sheets(file: str, name: str, decimal: str) -> dict[str, list[str]]:
    """Each visible sheet's rows, with tabs between the cells and ``decimal`` in the numbers."""
    stored = _visible(file, name, results=False)
    formulas = [c for sheet in stored.values() for c in _filled(sheet) if c.data_type == "f"]
    computed = _visible(file, name, results=True) if formulas else stored
    for cell in formulas:
        result = computed[cell.parent.title][cell.coordinate]
        # Excel saves a result, even an empty one, with each formula; scripts do not.
        if (result.value, result.data_type) == (None, "n"):
            raise InputError(
                f"{name}, sheet {cell.parent.title}, row {cell.row}: a formula has no saved "
                "result. Open the workbook in a spreadsheet program, and save it again."
            )
    return {title: _lines(sheet, decimal) for title, sheet in computed.items()}


def _visible(file: str, name: str, *, results: bool) -> dict[str, Any]:
    openpyxl = require("openpyxl", "geo")
    try:
        # It warns of styles and extensions that it passes over. Read-only, it hides merged cells.
        with warnings.catch_warnings(action="ignore"), open(file, "rb") as handle:
            book = openpyxl.load_workbook(handle, data_only=results, keep_links=False)
    except (zipfile.BadZipFile, OSError, LookupError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). Save its sheet as CSV."
        ) from error
    return {sheet.title: sheet for sheet in book.worksheets if sheet.sheet_state == "visible"}


def _filled(sheet: Any) -> list[Any]:
    # The public iterators make every cell up to the last styled one, which may be billions.
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def _lines(sheet: Any, decimal: str) -> list[str]:
    texts = {(cell.row, cell.column): _text(cell.value, decimal) for cell in _filled(sheet)}
    texts = {place: text for place, text in texts.items() if text}
    rows = {row for row, _ in texts}
    for merged in sheet.merged_cells.ranges:
        if text := texts.get((merged.min_row, merged.min_col)):
            # A row with nothing of its own stays empty.
            below = rows.intersection(range(merged.min_row + 1, merged.max_row + 1))
            texts |= {(row, merged.min_col): REPEATED + text for row in below}
    columns = range(1, max((column for _, column in texts), default=0) + 1)
    return [
        "\t".join(texts.get((row, column), "") for column in columns)
        for row in range(1, max(rows, default=0) + 1)
    ]


def _text(value: object, decimal: str) -> str:
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return str(value).replace(".", decimal)
    return "" if value is None else " ".join(str(value).replace('"', " ").split())
