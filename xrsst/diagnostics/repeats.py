"""Telling new observations from those that a result holds, by their labels and their content."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst.diagnostics.ledger import DATES, MOST_POINTS, Ledger
from xrsst.engine import content, lazy
from xrsst.engine.lazy import Array
from xrsst.engine.scene_table import UNKNOWN, SceneTable
from xrsst.engine.steps import OPENING
from xrsst.engine.sums import Sums
from xrsst.noise._null import Concern

_NEW_ONLY = "Select the new ones only"


class Overlap(NamedTuple):
    """For each scene of a batch, or each point of a record."""

    #: The result holds it. Or it adds nothing, being empty, under a label that the result knows.
    held: np.ndarray
    empty: np.ndarray
    #: The result holds other data under its label, or nearly its data under another.
    clashes: np.ndarray

    def refuse_clashes(self) -> None:
        if self.clashes.any():
            raise InputError(
                f"Cannot resume: {_counted(self.clashes)} were already seen, but have changed: "
                "their labels or their values are not as the result has them. If they were "
                "reprocessed, or a date has gained points, or the model was changed, start a new "
                "result. If they are new, give them labels of their own."
            )


def overlap(earlier: Ledger, batch: Ledger, sigma: Array) -> Overlap:
    """This computes. ``sigma`` is the tests' typical noise level."""
    import dask

    arrays = dask.compute(sigma, *_contents(earlier), *_contents(batch))
    return _overlap(_same_labels(earlier, batch), *arrays)


def filled_steps(ledger: Ledger) -> np.ndarray:
    """Whether each step held anything, for a ledger in memory."""
    values, places = _contents(ledger)
    return _status(values, places.ndim > 0, np.arange(ledger.steps))[0]


def guard(earlier: Ledger, batch: Ledger, sigma: Array) -> Array:
    """Zero, once the batch is known to count nothing twice. Lazy data are checked in a task."""
    if (batch.sequence in earlier.labels and batch.sequence not in batch.labels) or (
        batch.sequence is None and earlier.sequence in earlier.labels.keys() - batch.labels.keys()
    ):
        raise InputError(
            f"Cannot resume: the result's steps have {earlier.sequence!r} labels and these have "
            "none, so repeats could not be told. Label them too."
        )
    for name in earlier.labels.keys() & batch.labels.keys():
        kinds = {side.labels[name].dtype.kind for side in (earlier, batch)}
        if "M" in kinds and len(kinds) > 1:
            raise InputError(
                f"Cannot resume: {name!r} holds dates on one side and labels of another kind on "
                "the other, so steps that were already seen could be missed. Store it as before."
            )
    pairs = _same_labels(earlier, batch)
    if pairs is not None and pairs.size:
        _refuse_known_labels(earlier, batch, pairs)
    # A few dated points may equal earlier ones by chance, and their labels tell them apart.
    traced = (pairs is None or not batch.points) and batch.opening is not None
    traces = [earlier.opening, batch.opening] if traced else [np.zeros((0, 0))] * 2
    arrays = (*traces, sigma, *_contents(earlier), *_contents(batch))
    return lazy.over_tests(partial(_refuse, pairs), 0, (), *arrays)


def concerns(earlier: Ledger, batch: Ledger, roles: Roles, *, by_scene: bool) -> list[Concern]:
    """``by_scene``: whether the null takes each step, or date, as a scene of its own."""
    found = []
    if earlier.points > MOST_POINTS:
        text = (
            f"The result remembers only the first {MOST_POINTS:,} of its {earlier.points:,} "
            "points. A repeat of a later one would count twice, so pass new points only."
        )
        found.append(Concern("memory", text, undermines=False))
    if not (by_scene and earlier.points and batch.points):
        return found
    if earlier.point_time is not None and batch.point_time is not None:
        if np.isin(batch.point_time, earlier.point_time).any():
            text = (
                "Some dates have points in more than one batch. Those count as separate scenes, "
                "which causes false alarms. Start a new result, and pass each date whole."
            )
            found.append(Concern("split", text))
    elif roles.sequence is None:
        text = (
            "Undated points came in more than one batch. Those count as separate scenes, which "
            "causes false alarms unless they are. Test them in one call, or give them dates."
        )
        found.append(Concern("split", text))
    return found


def trace(head: Array, totals: Sums) -> Array:
    """What is kept of a batch: a number that no reordering or factor on σ changes, and ``head``.

    It finds a repeated batch among observations that a result does not remember one by one.
    """
    return totals.each(_trace, (1, 1 + OPENING), head)


def _trace(totals: Sums, head: np.ndarray) -> np.ndarray:
    usable = (totals.count > 2) & (totals.squares > 0)
    size = (totals.score**2).sum(axis=-1) / np.where(usable, totals.squares * totals.weight, 1)
    padding = np.full((*size.shape, OPENING - head.shape[-1]), np.nan)
    whole = np.where(usable, size, 0.0)[..., None]
    return np.concatenate([whole, head, padding], axis=-1)[..., None, :]


def _contents(ledger: Ledger) -> tuple[Array, Array]:
    """A record's values and places, or a scene table and nothing."""
    if ledger.point_value is not None:
        return ledger.point_value, ledger.point_place
    return np.zeros((0, 0)) if ledger.scene_table is None else ledger.scene_table, np.zeros(())


def _same_labels(earlier: Ledger, batch: Ledger) -> np.ndarray | None:
    """The pairs (old or new, pair) of positions that share a label; None without labels."""
    if earlier.point_key is not None and batch.point_key is not None:
        return _pairs([earlier.point_key], [batch.point_key])
    sequence = earlier.sequence or batch.sequence or "time"
    names = ["scene", sequence, *DATES] if sequence in batch.labels else ["scene"]
    shared = [n for n in dict.fromkeys(names) if n in earlier.labels and n in batch.labels]
    if not shared:
        return None
    shared = ["scene"] if "scene" in shared else shared
    old, new = (
        [side.labels[name].compute(scheduler="synchronous").values for name in shared]
        for side in (earlier, batch)
    )
    pairs = _pairs(old, new)
    if batch.points and batch.sequence is None:  # One label stands for a whole record.
        each = np.arange(min(batch.points, MOST_POINTS) * bool(pairs.size))
        return np.stack([np.full(len(each), -1), each])
    return pairs


def _pairs(old: list[np.ndarray], new: list[np.ndarray]) -> np.ndarray:
    before, after = pd.MultiIndex.from_arrays(old), pd.MultiIndex.from_arrays(new)
    if any(
        a.dtype.kind != b.dtype.kind and "M" in a.dtype.kind + b.dtype.kind
        for a, b in zip(old, new, strict=True)
    ):
        return np.zeros((2, 0), int)
    codes = before.append(after).factorize()[0]
    sides = [
        pd.DataFrame({"code": part, name: np.arange(len(part))})
        for name, part in (("old", codes[: len(before)]), ("new", codes[len(before) :]))
    ]
    return sides[0].merge(sides[1])[["old", "new"]].to_numpy().T


def _refuse_known_labels(earlier: Ledger, batch: Ledger, pairs: np.ndarray) -> None:
    """At once, even for lazy data, unless those steps were empty then."""
    old, places = _contents(earlier)
    if lazy.is_lazy(old):
        old = old.compute(scheduler="synchronous")
    taken = np.zeros(batch.steps if not batch.points else min(batch.points, MOST_POINTS), bool)
    taken[pairs[1, _status(old, places.ndim > 0, pairs[0])[0]]] = True
    if taken.any():
        raise InputError(
            f"Cannot resume: {_counted(taken)} were already seen, and would count twice. "
            f"{_NEW_ONLY}; if all are new, give them labels of their own."
        )


def _status(values: np.ndarray, is_record: bool, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of these held anything, and whether it is unknown what."""
    if is_record:
        filled, unknown = ~np.isnan(values), np.isinf(values)
    else:
        count = SceneTable.of(values).count if values.size else values
        filled, unknown = count != 0, count == UNKNOWN
    axes = tuple(range(filled.ndim - 1))
    inside = np.where(at < filled.shape[-1], at, -1)
    filled, unknown = (np.append(flags.any(axis=axes), True)[inside] for flags in (filled, unknown))
    return filled, unknown


def _overlap(pairs: np.ndarray | None, sigma: np.ndarray, *arrays: np.ndarray) -> Overlap:
    is_record = arrays[3].ndim > 0
    pairs = np.zeros((2, 0), int) if pairs is None else pairs
    count = arrays[2].shape[-1 if is_record else -2]
    filled = _status(arrays[2], is_record, np.arange(count))[0]
    was_filled, unknown = _status(arrays[0], arrays[1].ndim > 0, pairs[0])
    held, known, taken = np.zeros((3, count), bool)
    known[pairs[1]], taken[pairs[1, was_filled]] = True, True
    held[pairs[1, unknown & (pairs[0] >= 0)]] = True
    compared, near = pairs[:, was_filled & ~unknown], np.zeros(count, bool)
    if not arrays[0].size or is_record != (arrays[1].ndim > 0):
        return Overlap(taken & filled, known & ~filled, near)
    if is_record:
        old, new = content.Points(*arrays[:2]), content.Points(*arrays[2:])
        typical = float(np.max(sigma, initial=0))
        held[compared[1, content.same_points(old, new, compared, typical)]] = True
        for found, roughly in ((held, False), (near, True)):
            rest = new._replace(value=np.where(held, np.nan, new.value))
            found |= content.repeated_points(old, rest, typical, roughly=roughly)
    else:
        held[compared[1, content.same_scenes(arrays[0], arrays[2], compared)]] = True
        held |= content.repeated_scenes(arrays[0], arrays[2])
    return Overlap(held & filled, known & ~filled, (taken | near) & filled & ~held)


def _refuse(
    pairs: np.ndarray | None, earlier: np.ndarray, last: np.ndarray, *arrays: np.ndarray
) -> np.ndarray:
    found = _overlap(pairs, *arrays)
    if found.held.any():
        raise InputError(
            f"Cannot resume: {_counted(found.held)} were already seen, under other labels or "
            f"none, and would count twice. {_NEW_ONLY}."
        )
    found.refuse_clashes()
    others = (*range(last.ndim - 2), -1)
    for part in (slice(1), slice(1, None)) if earlier.size else ():
        before, now = earlier[..., part], last[..., part]
        compared = ~np.isnan(before + now)
        alike = (np.isclose(before, now, rtol=1e-10, atol=0) | ~compared).all(axis=others)
        if (alike & (compared & (now != 0)).any(axis=others)).any():
            raise InputError(
                "Cannot resume: these steps were already seen, as they repeat an earlier batch or "
                f"begin as one did, and would count twice. {_NEW_ONLY}."
            )
    return np.zeros(())


def _counted(flags: np.ndarray) -> str:
    return f"{flags.sum():,} of these {len(flags):,} steps"
