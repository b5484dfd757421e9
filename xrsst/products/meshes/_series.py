"""Which VTU files are the partitions of one step, and which steps are those of one run."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from xrsst._errors import InputError
from xrsst.products.meshes._topology import step_numbers
from xrsst.products.meshes._vtu import Vtu, listed

#: The files that a folder or a pattern stands for, if it holds no grids or tables.
SUFFIXES = (".vtu", ".pvtu", ".pvd")

# Elmer's names for the partitions of one step, now and formerly.
_PARTITION = re.compile(r"_\d+np\d+(?=(_t\d+)?\.vtu$)|\d{4}par(?=\d{4}\.vtu$)")
_NUMBER = re.compile(r"(_t)?(\d+)(?=\.p?vtu$)", re.I)


@dataclass(frozen=True)
class Run:
    """The file that stands for it, the VTU files of each step, and the times of several steps."""

    path: str
    steps: list[list[str]]
    times: np.ndarray | None = None


def runs(files: list[str]) -> list[Run]:
    """A file that another one lists is read only as a part of that one."""
    found, covered = [], set()
    for file in (file for file in files if file.lower().endswith(".pvd")):
        timed: dict[float, list[str]] = defaultdict(list)
        for entry, attrs in listed(file, "DataSet", "file"):
            pieces = _partitions(entry)
            timed[float(attrs.get("timestep") or 0)] += pieces
            covered |= {file, entry, *pieces}
        if not timed:
            raise InputError(f"{file} lists no files. Name the VTU files themselves.")
        found.append(Run(file, [*timed.values()], np.array([*timed]) if len(timed) > 1 else None))

    files = [file for file in files if file not in covered]
    steps = {file: _partitions(file) for file in files if file.lower().endswith(".pvtu")}
    covered = {*steps, *(piece for pieces in steps.values() for piece in pieces)}
    for file in files:
        if file not in covered:
            steps.setdefault(_PARTITION.sub("", file), []).append(file)
    alike = defaultdict(list)
    for path, pieces in steps.items():
        alike[_NUMBER.sub(r"\1", path)].append(
            Run(pieces[0] if len(pieces) == 1 else path, [pieces])
        )
    return found + [run for group in alike.values() for run in _in_series(group)]


def listed_files(file: str) -> list[str]:
    """Return the files that a PVD or PVTU file lists. Any other file lists none."""
    if file.lower().endswith(".pvd"):
        return [entry for entry, _ in listed(file, "DataSet", "file")]
    if file.lower().endswith(".pvtu"):
        return [piece for piece, _ in listed(file, "Piece", "Source")]
    return []


def _partitions(file: str) -> list[str]:
    return listed_files(file) if file.lower().endswith(".pvtu") else [file]


def _in_series(steps: list[Run]) -> list[Run]:
    """Files that differ by a number are steps if they have times, or if Elmer's _t says so."""
    numbers = [found for step in steps if (found := _NUMBER.search(step.path))]
    if len(steps) == 1 or len(numbers) < len(steps):
        return steps
    # Each file is read whole for its time, so stop at the first that has none.
    stamps = (Vtu(step.steps[0][0]).time() for step in steps)
    times = np.array([*takewhile(lambda time: time is not None, stamps)], float)
    if not np.isfinite(times).all() or len(set(times)) < len(steps):
        if not numbers[0][1]:
            return steps
        times = step_numbers([int(number[2]) for number in numbers])
    order = np.argsort(times)
    return [Run(steps[order[0]].path, [steps[i].steps[0] for i in order], times[order])]
