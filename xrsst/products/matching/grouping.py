"""Which files are different runs, and which are the time slices of one."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from xrsst._errors import InputError
from xrsst.products._dates import MONTHS
from xrsst.products._options import listing

_WORD = re.compile(r"\d+|[^\W\d_]+")
#: What may differ between the names of one run's slices, beside numbers.
_OF_TIME = re.compile(
    rf"({MONTHS})[a-z]*|spring|summer|autumn|fall|winter|start|init[a-z]*|first|end|final|last"
)
#: A word that makes the number after it that of a run.
_OF_RUNS = re.compile(r"run|member|mem|ens[a-z]*|exp[a-z]*|id|model|sample|reali[sz]ation|case|sim")
#: A word of a run's name, with the sign, point and exponent of a number; or one separator.
_PART = re.compile(r"(?:[^/\\_. -]|(?<=\d)\.(?=\d)|(?:(?<![^\W_])|(?<=\d[eE]))-(?=\d))+|.")
_SEPARATORS = "/\\_. "
_FILE_ENDING = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,3}$")


class Piece(NamedTuple):
    """A file, or the files of single variables that make up one."""

    #: Empty for data in memory.
    path: str
    #: Its first and last time, as numbers; None if it has none.
    span: tuple[float, float] | None


def runs(pieces: Sequence[Piece]) -> dict[str, list[int]] | None:
    """The positions of each run's pieces, by the run's name; None if they are all one run."""
    if len(pieces) == 1:
        return None
    if _all_overlap(pieces):
        groups = [[position] for position in range(len(pieces))]
    elif _follow_one_another(pieces):
        if not _look_like_slices(pieces):
            raise _undecided(pieces, "they hold different times, but are named as runs are")
        return None
    else:
        groups = _by_name(pieces)
    return dict(zip(_names([pieces[group[0]].path for group in groups]), groups, strict=True))


def _all_overlap(pieces: Sequence[Piece]) -> bool:
    """A steady run holds at any time. Slices may share the time at which one ends."""
    spans = [piece.span for piece in pieces if piece.span]
    if len(spans) < 2:
        return True
    latest_start, earliest_end = max(s[0] for s in spans), min(s[1] for s in spans)
    if latest_start < earliest_end:  # A restart repeats a little of the slice before it.
        return earliest_end - latest_start >= min(end - start for start, end in spans) / 2
    return (
        latest_start == earliest_end
        and len({s for s in spans if s[0] < s[1]}) < 2
        and (len(set(spans)) < len(spans) or len(spans) > 2)
    )


def _follow_one_another(pieces: Sequence[Piece]) -> bool:
    spans = sorted(piece.span for piece in pieces if piece.span)
    return len(set(spans)) == len(pieces) and all(a[1] <= b[0] for a, b in pairwise(spans))


def _look_like_slices(pieces: Sequence[Piece]) -> bool:
    """Files of several times each do. So do snapshots whose names differ only as dates would."""
    if any(piece.span and piece.span[0] < piece.span[1] for piece in pieces):
        return True
    words = [_WORD.findall(piece.path.lower()) for piece in pieces if piece.path]
    stems = {tuple(w for w in each if not (w.isdigit() or _OF_TIME.fullmatch(w))) for each in words}
    numbered = {
        tuple(b for a, b in pairwise(each) if _OF_RUNS.fullmatch(a) and b.isdigit() and len(b) < 4)
        for each in words
    }
    return len(stems) < 2 and len(numbered) < 2


def _by_name(pieces: Sequence[Piece]) -> list[list[int]]:
    """Several runs in slices. What the names of one time's files share does not tell the run."""
    words = [_WORD.findall(piece.path) for piece in pieces]
    shared: dict[tuple[float, float] | None, Counter[str]] = {}
    for piece, own in zip(pieces, words, strict=True):
        shared[piece.span] = shared.get(piece.span, Counter(own)) & Counter(own)
    groups: dict[tuple[tuple[str, int], ...], list[int]] = {}
    for position, (piece, own) in enumerate(zip(pieces, words, strict=True)):
        key = tuple(sorted((Counter(own) - shared[piece.span]).items()))
        groups.setdefault(key, []).append(position)
    each = [[pieces[position] for position in group] for group in groups.values()]
    if len({frozenset(p.span for p in run) for run in each}) > 1 or not all(
        map(_follow_one_another, each)
    ):
        raise _undecided(pieces, "some of them hold the same times, and others do not")
    return [
        sorted(group, key=lambda position: pieces[position].span or ()) for group in groups.values()
    ]


def _names(paths: list[str]) -> list[str]:
    """The stretch of each path that differs, from a word's start to a word's end."""
    if not all(paths) or len(set(paths)) < len(paths):
        return [f"run {number + 1}" for number in range(len(paths))]
    parts = [_PART.findall(_FILE_ENDING.sub("", path)) for path in paths]
    if len(set(map(tuple, parts))) < len(parts):
        parts = [_PART.findall(path) for path in paths]
    first = _in_common(parts)
    last = _in_common([each[first:][::-1] for each in parts])

    def names(start: int) -> list[str]:
        return ["".join(each[start : len(each) - last]).strip(_SEPARATORS) for each in parts]

    # A bare number keeps the word before it, as in run_7.
    bare = not all(re.search(r"[^\W\d_eE]|(?<!\d)[eE]", name) for name in names(first))
    found = names(max(first - 2 * bare, 0))
    return found if all(found) and len(set(found)) == len(found) else paths


def _in_common(parts: list[list[str]]) -> int:
    """How many items they all begin with."""
    return len(list(takewhile(lambda items: len(set(items)) == 1, zip(*parts, strict=False))))


def _undecided(pieces: Sequence[Piece], why: str) -> InputError:
    files = listing([os.path.basename(piece.path) or "a Dataset" for piece in pieces], 4)
    return InputError(
        f"Are {files} several runs, or one run's time slices? It is unclear, as {why}. Give each "
        "run a name, as in --model a=FILE --model 'b=b/*.nc', or in Python {'a': FILE, ...}. One "
        "name for all the files makes them one run."
    )
