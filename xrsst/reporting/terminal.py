"""The findings as lines of text."""

import re
import textwrap

from xrsst._errors import printable
from xrsst.reporting import agreement, calibration, places, runs, sentences, times
from xrsst.reporting.checked import Checked, Table

_WIDTH = 96


def text(checked: Checked, *, details: bool = False) -> str:
    """Say what a modeller needs. Of residuals, the bets are the answer, and are always shown."""
    lines = []
    if (calibrated := checked.calibration) is not None:
        lines += _sentences(calibration.answer(calibrated))
        lines += _table(calibration.ranges(calibrated)) + _table(calibration.by_region(calibrated))
        lines += [*_paragraph(calibration.remarks(calibrated)), ""]
    if ranking := runs.answer(checked):
        lines += [*_wrapped(ranking[0]), *_table(runs.standings(checked)), ""]
        lines += _sentences(ranking[1:])
    lines += _sentences([sentences.verdict(checked), *places.where(checked)])
    lines += _labelled(places.overall(checked) | times.when(checked) | times.used(checked))
    lines += _table(places.worst(checked)) + _table(runs.by_region(checked))
    lines += _table(agreement.table(checked))
    lines += _paragraph([*(f"Caveat: {text}" for text in checked.caveats), *places.trust(checked)])
    if details or checked.is_of_residuals:
        lines += _labelled(sentences.evidence(checked), "The test")
        lines += _table(sentences.patterns(checked)) + _table(sentences.comparators(checked))
    lines += _paragraph([f"Note: {note}" for note in checked.notes])
    return "\n".join(map(printable, lines))


def _sentences(texts: list[str]) -> list[str]:
    return [line for words in texts for line in _wrapped(words)]


def _paragraph(texts: list[str]) -> list[str]:
    return ["", *_sentences(texts)] if texts else []


def _labelled(entries: dict[str, str], *title: str) -> list[str]:
    indent = "  " * len(title)
    lines = [
        line
        for name, words in entries.items()
        for line in _wrapped(words, f"{indent}{name:<16}", indent + " " * 16)
    ]
    return ["", *title, *lines] if lines else []


def _table(table: Table | None) -> list[str]:
    if table is None:
        return []
    rows = [list(map(printable, row)) for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return ["", table.title, *lines, *_wrapped(table.footnote, "  ")]


def _wrapped(words: str, indent: str = "", hanging: str = "  ") -> list[str]:
    """Wrapped without parting a flag from its value, so that both can be copied."""
    glued = re.sub(r"(--[a-z-]+) ", "\\1\0", printable(words)).replace(" = ", "\0=\0")
    lines = textwrap.wrap(
        glued, _WIDTH, initial_indent=indent, subsequent_indent=hanging, break_on_hyphens=False
    )
    return [line.replace("\0", " ") for line in lines]
