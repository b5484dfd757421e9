"""The findings as lines of text."""

import re
import textwrap

from xrsst._errors import printable
from xrsst.reporting import places, runs, sentences, times
from xrsst.reporting.checked import Checked, Table

_WIDTH = 96


def text(checked: Checked) -> str:
    lines = []
    if ranking := runs.answer(checked):
        lines += _wrapped(ranking[0])
        if table := runs.standings(checked):
            lines += ["", *_table(table)]
        lines += ["", *(line for sentence in ranking[1:] for line in _wrapped(sentence))]
    lines += _wrapped(sentences.verdict(checked))
    for sentence in places.where(checked):
        lines += _wrapped(sentence)
    lines += _labelled(places.overall(checked) | times.when(checked))
    for table in filter(None, (places.worst(checked), runs.by_region(checked))):
        lines += ["", *_table(table)]
    doubts = [*(f"Caveat: {caveat}" for caveat in checked.caveats), *places.trust(checked)]
    lines += [""] * bool(doubts)
    for sentence in doubts:
        lines += _wrapped(sentence)
    lines += _labelled(sentences.evidence(checked), "The test")
    for table in filter(None, (sentences.patterns(checked), sentences.comparators(checked))):
        lines += ["", *_table(table)]
    lines += [""] * bool(checked.notes)
    for note in checked.notes:
        lines += _wrapped(f"Note: {note}")
    return "\n".join(map(printable, lines))


def _labelled(entries: dict[str, str], *title: str) -> list[str]:
    indent = "  " * len(title)
    lines = [
        line
        for name, words in entries.items()
        for line in _wrapped(words, f"{indent}{name:<16}", indent + " " * 16)
    ]
    return ["", *title, *lines] if lines else []


def _table(table: Table) -> list[str]:
    rows = [list(map(printable, row)) for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return [table.title, *lines, *_wrapped(table.footnote, "  ")]


def _wrapped(words: str, indent: str = "", hanging: str = "  ") -> list[str]:
    """Wrapped without parting a flag from its value, so that both can be copied."""
    glued = re.sub(r"(--[a-z-]+) ", "\\1\0", printable(words)).replace(" = ", "\0=\0")
    lines = textwrap.wrap(
        glued, _WIDTH, initial_indent=indent, subsequent_indent=hanging, break_on_hyphens=False
    )
    return [line.replace("\0", " ") for line in lines]
