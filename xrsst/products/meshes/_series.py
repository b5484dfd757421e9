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
    #: Whether the times are only numbers, because those in a PVD file repeat.
    is_renumbered: bool = False


def runs(files: list[str]) -> list[Run]:
    """A file that another one lists is read only as a part of that one."""
    found, covered = [], set()
    for file in (file for file in files if file.lower().endswith(".pvd")):
        run = _collection(file)
        found.append(run)
        covered |= {file, *listed_files(file), *(piece for step in run.steps for piece in step)}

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


def _collection(file: str) -> Run:
    """Return the run of a PVD file. Entries of one time may be partitions, or several steps."""
    entries = listed(file, "DataSet", "file")
    if not entries:
        raise InputError(f"{file} lists no files. Name the VTU files themselves.")
    parts = {(attrs.get("part"), attrs.get("group"), attrs.get("name")) for _, attrs in entries}
    is_one_part = len(parts) == 1 and "part" in entries[0][1]
    steps: dict[tuple[float, str], list[str]] = defaultdict(list)
    for entry, attrs in entries:
        number = _NUMBER.search(entry)
        label = number[2] if number and number[1] else ""
        label = _PARTITION.sub("", entry) if is_one_part else label
        steps[float(attrs.get("timestep") or 0), label] += _partitions(entry)
    pieces = list(steps.values())
    times = np.array([time for time, _ in steps])
    if len(set(times)) == len(steps):
        return Run(file, pieces, times if len(steps) > 1 else None)
    # Elmer may print only four digits, so 2016.125 and 2016.375 are both 2.016E+03.
    if (stamps := _stamps(pieces)) is not None:
        return Run(file, pieces, stamps)
    return Run(file, pieces, np.arange(1, len(steps) + 1), is_renumbered=True)


def _stamps(steps: list[list[str]]) -> np.ndarray | None:
    """Return the times in the steps' own files, if each has one that is its alone."""
    # Each file is read whole for its time, so stop at the first that has none.
    stamps = (Vtu(pieces[0]).time() for pieces in steps)
    times = np.array([*takewhile(lambda time: time is not None, stamps)], float)
    return times if np.isfinite(times).all() and len(set(times)) == len(steps) else None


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
    if (times := _stamps([step.steps[0] for step in steps])) is None:
        if not numbers[0][1]:
            return steps
        times = step_numbers([int(number[2]) for number in numbers])
    order = np.argsort(times)
    return [Run(steps[order[0]].path, [steps[i].steps[0] for i in order], times[order])]
