"""``xrsst reproduce``: compute the paper's tables and figures, and compare them with it."""

import argparse
import itertools
import math
import sys
import textwrap
import time
from pathlib import Path
from typing import Any

from xrsst.cli._cluster import running_on
from xrsst.paper import RULES, STUDIES, Cell, decimals, prepare, published, reproduce

_LONGEST_LIST = 36


def register(commands: Any) -> None:
    names = [f"  {name:12} {study.summary}: {study.outputs}" for name, study in STUDIES.items()]
    parser = commands.add_parser(
        "reproduce",
        help="compute the paper's tables and figures",
        description="Compute the tables and figures of I. Kazlauskaite, 'Sequential Structure-\n"
        "Sensitive Residual Diagnostics for PDE Inverse Problems', and compare them with it.",
        epilog="\n".join(["experiments:", *names]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="the experiments to run (default: all)")
    add(
        "-o",
        "--output",
        default="reproduction",
        metavar="DIR",
        help="the folder to write (default: reproduction)",
    )
    add("--overwrite", action="store_true", help="replace these experiments' files in DIR")


def run(options: argparse.Namespace) -> int:
    folder, started = Path(options.output), time.monotonic()
    studies = prepare(options.names, folder, overwrite=options.overwrite)
    print(f"A computed value matches by one of these rules.\n{RULES}")
    found: dict[str, list[Cell]] = {}
    for study in studies:

        def progress(stage: str, name: str = study.name) -> None:
            seconds = time.monotonic() - started
            print(
                f"[{len(found) + 1}/{len(studies)}, {seconds:3.0f} s] {name}: {stage}",
                file=sys.stderr,
            )

        progress(study.summary)
        with running_on(None):
            found[study.name] = reproduce(study, folder, progress, overwrite=options.overwrite)
        for table, cells in itertools.groupby(found[study.name], lambda cell: cell.table):
            title = published()[study.name][table]["title"]
            print(f"\n{study.name}, {table.replace('-', ' ')}: {title}")
            _print_table(list(cells))
        sys.stdout.flush()

    found["all"] = list(itertools.chain(*found.values()))
    lines = [["experiment", "values", "match", "differ"]]
    for name, compared in found.items():
        matching = sum(cell.matches for cell in compared)
        lines.append([name, *map(str, (len(compared), matching, len(compared) - matching))])
    print()
    _print_aligned(lines)
    print(f"\nThe tables, figures and comparisons are in {folder}.")
    return 0


def _print_table(cells: list[Cell]) -> None:
    sampled = any(cell.rule == "sampled" for cell in cells)
    if sampled or len(cells) <= _LONGEST_LIST:
        _print_aligned(_as_list(cells, sampled))
    else:
        _print_aligned(_as_grid(cells))
        print("  By the digit rule, values marked * differ and the others match.")
    for note in dict.fromkeys(cell.note for cell in cells if cell.note):
        print(textwrap.fill(note, 100, initial_indent="  * ", subsequent_indent="    "))


def _as_list(cells: list[Cell], sampled: bool) -> list[list[str]]:
    lines = [["", "computed", "published", "rule", "", *["tolerance", "repetitions"] * sampled]]
    for cell in cells:
        name = cell.row if cell.column == "value" else f"{cell.row}: {cell.column}"
        mark = "match" if cell.matches else "DIFFERS *"
        lines.append([name, _number(cell.computed, cell), cell.published, cell.rule, mark])
        if cell.rule == "sampled":
            spread = f"{_number(cell.lowest, cell)} to {_number(cell.highest, cell)}"
            lines[-1] += [_number(cell.tolerance, cell), spread]
    return lines


def _as_grid(cells: list[Cell]) -> list[list[str]]:
    columns = list(dict.fromkeys(cell.column for cell in cells))
    # Headings take two lines, to fit the widest table on a screen.
    halves = [name.replace("obrien_fleming", "OBF").partition(" ") for name in columns]
    lines = [["", "", *(half[part] for half in halves)] for part in (0, 2)]
    for row, group in itertools.groupby(cells, lambda cell: cell.row):
        given = {cell.column: cell for cell in group}
        computed, paper = [row, "computed"], ["", "published"]
        for cell in map(given.get, columns):
            mark = "" if cell is None or cell.matches else "*"
            computed.append("" if cell is None else mark + _number(cell.computed, cell, bool(mark)))
            paper.append("" if cell is None else cell.published)
        lines += [computed, paper]
    return lines


def _number(value: float, cell: Cell, extra: bool = True) -> str:
    """To the published digits, and with ``extra`` to one more."""
    return "none" if math.isnan(value) else f"{value:.{max(decimals(cell.published), 0) + extra}f}"


def _print_aligned(lines: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*lines, fillvalue="")]
    for name, *values in lines:
        rest = (value.rjust(width) for value, width in zip(values, widths[1:], strict=False))
        print("  " + "  ".join([name.ljust(widths[0]), *rest]).rstrip())
