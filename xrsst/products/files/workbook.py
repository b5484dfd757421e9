"""Excel workbooks, as the lines of text that the reader of tables takes."""

import warnings
import zipfile
from datetime import date, time

from xrsst._errors import InputError, require

SUFFIXES = (".xlsx", ".xlsm")


def sheets(file: str, name: str) -> dict[str, list[str]]:
    """Each visible sheet's rows, with tabs between the cells."""
    stored, computed = (_cells(file, name, results) for results in (False, True))
    for title, rows in stored.items():
        for number, (row, values) in enumerate(zip(rows, computed[title], strict=True), 1):
            # Excel saves a result, even an empty one, with each formula; scripts do not.
            if any(a[1] == "f" and b == (None, "n") for a, b in zip(row, values, strict=True)):
                raise InputError(
                    f"{name}, sheet {title}, row {number}: a formula has no saved result. Open "
                    "the workbook in a spreadsheet program, and save it again."
                )
    lines = {}
    for title, rows in computed.items():
        width = max(map(len, rows), default=0)
        cells = ([_text(value) for value, _ in row] + [""] * (width - len(row)) for row in rows)
        lines[title] = ["\t".join(row) for row in cells]
    return lines


def _cells(file: str, name: str, results: bool) -> dict[str, list[list[tuple[object, str]]]]:
    openpyxl = require("openpyxl", "geo")
    try:
        # It warns of styles and extensions that it passes over.
        with warnings.catch_warnings(action="ignore"), open(file, "rb") as handle:
            book = openpyxl.load_workbook(handle, read_only=True, data_only=results)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in visible:
                sheet.reset_dimensions()  # Some programs state them wrongly.
            return {
                sheet.title: [[(c.value, c.data_type) for c in row] for row in sheet.iter_rows()]
                for sheet in visible
            }
    except (zipfile.BadZipFile, OSError, LookupError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({error}). Save its sheet as CSV."
        ) from error


def _text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else " ".join(str(value).replace('"', " ").split())
