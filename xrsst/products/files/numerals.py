"""Numbers as people write them in tables: any decimal mark, grouping of digits and fill value."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from xrsst._errors import InputError
from xrsst.products._options import ReadOptions
from xrsst.products.reading.decoding import POSSIBLE_FILLS

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


def plain_digits(cells: pd.Series) -> pd.Series:
    if not re.search(r"[^-+0-9.,eE]", "".join(cells.tolist())):
        return cells
    cells = cells.str.normalize("NFKC").str.replace("[−–]", "-", regex=True)
    cells = cells.str.replace(r"(?<=\d)[ '’](?=\d{3}(?!\d))|°$|^EPSG:", "", regex=True, case=False)
    return cells.str.replace(r"(?<=\d)[dD](?=[-+]?\d)", "e", regex=True)


def decimal_mark(
    columns: dict[str, pd.Series], separator: str, name: str, reading: ReadOptions
) -> str:
    """The mark that the numbers prove to be the decimal one."""
    if not columns:
        return "."
    cells = pd.concat(columns.values())
    proof, doubtful = {}, {}
    for mark, other in (".,", ",."):
        marked = cells[[mark in cell for cell in cells.tolist()]]
        grouped = marked.str.fullmatch(_GROUPED.format(re.escape(mark)) + rf"(?:\{other}\d*)?")
        if not grouped.all():
            proof[mark] = marked[~grouped]
        elif len(marked):
            doubtful[mark] = marked
    if len(proof) == 2:
        point, comma = proof["."], proof[","]
        raise InputError(
            f"{name} mixes decimal points (line {point.index[0]}: {point.iloc[0]!r}) and decimal "
            f"commas (line {comma.index[0]}: {comma.iloc[0]!r}). Use one of them throughout."
        )
    if proof:
        return next(iter(proof))
    # Semicolons suggest a country where 1.234 may be a thousand.
    if (unsure := doubtful.get(",", doubtful.get(".") if separator == ";" else None)) is not None:
        raise InputError(
            f"{name}, line {unsure.index[0]}: {unsure.iloc[0]!r} could have a decimal mark or a "
            f"thousands mark. Say which mark is the decimal one: {reading.option('decimal', ',')}"
            " or '.'."
        )
    return "."


def parse_numbers(cells: pd.Series, decimal: str, where: str) -> np.ndarray:
    thousands = "," if decimal == "." else "."
    if decimal == ".":
        with suppress(ValueError):
            return np.array([cell or "nan" for cell in cells.tolist()], float)
    grouped = cells.str.fullmatch(_GROUPED.format(re.escape(thousands)) + rf"(?:\{decimal}\d*)?")
    text = cells.mask(grouped, cells.str.replace(thousands, "", regex=False))
    text = text.mask(text.str.contains(thousands, regex=False), "?").str.replace(
        decimal, ".", regex=False
    )
    unread = cells[pd.to_numeric(text, errors="coerce").isna() & (cells != "")]
    if len(unread):
        raise InputError(
            f"{where}, line {unread.index[0]}: {unread.iloc[0]!r} is not a number. Mend it, or "
            "leave the cell empty."
        )
    return text.mask(text == "", "nan").to_numpy(object).astype(float)


def without_fills(values: np.ndarray) -> np.ndarray:
    """-9999 and -999 are gaps, unless they lie among other whole numbers of about that size."""
    for fill in POSSIBLE_FILLS:
        others = values[np.isfinite(values) & (values != fill)]
        if not ((others % 1 == 0).all() and (abs(others / fill - 1) < 0.2).any()):
            values = np.where(values == fill, np.nan, values)
    return values
