"""Choosing, by their labels, the scenes of a stack whose errors have no cause in common."""

import math
from bisect import bisect_left, insort
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._pairs import DAY, KIND, is_satellite, missions
from xrsst.products._blocks import small, take
from xrsst.products._conventions import record_of
from xrsst.products._dates import as_dates, seconds
from xrsst.products.reading.spans import SLACK, STATED

# Neighbouring tiles of one overpass are stamped minutes apart; the next orbit comes 100 later.
_OVERPASS = 1800.0
#: The labels that say where a scene's observations lie. Without them it may lie anywhere.
BOUNDS = ("x_min", "x_max", "y_min", "y_max")
#: A pair is preferred to another if it holds about this many times the information.
_MUCH_MORE = 8

#: A scene's start and end in whole seconds, its mission, and its bounds.
_Scene = tuple[float, float, str, tuple[float, ...]]


@dataclass(frozen=True)
class Selection:
    """The scenes to keep, and why the others go."""

    kept: np.ndarray  # positions along `dim`, ascending
    empty: int
    dependent: int
    dim: Hashable | None  # None for a single map
    dated: bool = True  # if not, only empty scenes could be dropped
    false: np.ndarray | None = None  # for each scene, whether it held false matches

    def apply(self, data: xr.Dataset) -> xr.Dataset:
        return data if self.dim is None else take(data, self.dim, self.kept)


def choose(
    labels: xr.Dataset, information: np.ndarray, used: xr.Dataset | None = None
) -> Selection:
    """Choose among the scenes whose ``information`` is above 0, the most informative first.

    Those that are about equally informative are taken in their order of arrival. The scenes that
    are listed in ``used`` have taken their images.
    """
    dim, filled = sequence_of(labels), information > 0
    empty = int((~filled).sum())
    scenes = _scenes(labels, len(filled))
    if scenes is None or not filled.any():
        return Selection(np.flatnonzero(filled), empty, 0, dim, dated=scenes is not None)

    attrs = labels["time_start"].attrs if "time_start" in labels.variables else {}
    taken = _Taken(attrs.get(KIND, "pairs") == "mosaics", float(attrs.get(SLACK, 0)))
    earlier = set(_scenes(used) or []) if used is not None else set()
    for scene in earlier:
        taken.add(*scene)
    # The points of one scene stay together; a stack has one layer per scene.
    located = [labels[a].values for a in "xy" if a in labels.variables and labels[a].dims == (dim,)]
    seen: dict[_Scene, set[tuple[float, ...]]] = {scene: set() for scene in earlier if located}
    arrival = (
        labels["layer"].values.ravel() if "layer" in labels.variables else np.arange(len(filled))
    )
    candidates = np.flatnonzero(filled)
    grades = np.log(information[candidates] / np.median(information[candidates]))
    grades = np.round(grades / math.log(_MUCH_MORE)) * (not taken.mosaics)
    kept = []
    for position in candidates[np.lexsort((arrival[candidates], -grades))].tolist():
        scene, place = scenes[position], tuple([axis[position] for axis in located])
        if place in seen.get(scene, ()):
            continue
        if scene not in seen:
            if not taken.is_free(*scene):
                continue
            taken.add(*scene)
        if located:
            seen.setdefault(scene, set()).add(place)
        kept.append(position)
    return Selection(np.array(sorted(kept), int), empty, len(candidates) - len(kept), dim)


def from_images(data: xr.Dataset) -> bool:
    """Whether scenes can share an image. Points cannot, unless a satellite is named."""
    are_means = "time_start" in data.variables and data["time_start"].attrs.get(KIND) == "mosaics"
    if "obs" not in data.dims or record_of(data.attrs.get("product")).scenes:
        return True
    if are_means and data["time_start"].attrs.get(STATED):
        return True
    return any(map(is_satellite, set(missions(data, data.sizes["obs"]).tolist())))


def overlapping_at_one_place(data: xr.Dataset) -> int:
    """How many points span a time that an earlier one at their place spans too."""
    spans = _scenes(data) if data["time_start"].dims == ("obs",) else None
    if not spans:
        return 0
    table = pd.DataFrame(spans, columns=["start", "end", "sensor", "bounds"])
    table = table.assign(
        **{
            axis: data[axis].values if axis in data.variables and data[axis].dims == ("obs",) else 0
            for axis in "xy"
        }
    )
    table = table.sort_values("start")
    reached = (
        table.assign(end=table.groupby(["x", "y"])["end"].cummax())
        .groupby(["x", "y"])["end"]
        .shift()
    )
    return int((table["start"] < reached).sum())


@dataclass
class _Taken:
    """The stretches of time that kept scenes have used, in order.

    Images are filed by mission and by date, so that no list grows long. Mosaics share one list.
    """

    mosaics: bool
    slack: float
    spans: dict[str, dict[int, list[tuple[float, float, tuple[float, ...]]]]] = field(
        default_factory=dict
    )
    longest: float = 0.0

    def add(self, start: float, end: float, mission: str, bounds: tuple[float, ...]) -> None:
        if math.isfinite(start + end):
            filed = self.spans.setdefault("" if self.mosaics else mission, {})
            for span in self._spans(start, end):
                insort(filed.setdefault(self._drawer(span[0]), []), (*span, bounds))
                self.longest = max(self.longest, span[1] - span[0])

    def is_free(self, start: float, end: float, mission: str, bounds: tuple[float, ...]) -> bool:
        if not math.isfinite(start + end):
            return False  # An undated scene cannot be shown to be independent.
        for other, filed in self.spans.items():
            if mission and other and mission != other:
                continue
            for low, high in self._spans(start, end):
                earliest = low - self.longest
                for drawer in range(self._drawer(earliest), self._drawer(high) + 1):
                    spans = filed.get(drawer, [])
                    near = spans[bisect_left(spans, (earliest,)) : bisect_left(spans, (high,))]
                    if any(stop > low and overlap(bounds, area) for _, stop, area in near):
                        return False
        return True

    def _drawer(self, time: float) -> int:
        return 0 if self.mosaics else int(time // (32 * DAY))

    def _spans(self, start: float, end: float) -> list[tuple[float, float]]:
        if self.mosaics:
            return [(start, max(end, start + 1))]
        reach = (_OVERPASS + self.slack) / 2
        return [
            (time, time + DAY)
            if time % DAY == 0 and not self.slack
            else (time - reach, time + reach)
            for time in (start, end)
        ]


def overlap(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    """Tell whether two scenes with these ``BOUNDS`` have any place in common."""
    return all(first[i] <= second[i + 1] and second[i] <= first[i + 1] for i in (0, 2))


def sequence_of(data: xr.Dataset) -> Hashable | None:
    for name in ("time_start", "time"):
        if name in data.variables and data[name].ndim == 1:
            return data[name].dims[0]
    return next((dim for dim in ("time", "obs") if dim in data.dims), None)


def spans_of(data: xr.Dataset, count: int | None = None) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each scene's start and end in whole seconds, or None if there are no dates."""
    names = ("time_start", "time_end") if "time_start" in data.variables else ("time", "time")
    if not set(names) <= set(data.variables):
        return None
    first, last = (as_dates(small(data[name].variable)) for name in names)
    if first is None or last is None:
        return None
    count = first.size if count is None else count
    return np.resize(np.round(seconds(first)), count), np.resize(np.round(seconds(last)), count)


def _scenes(data: xr.Dataset, count: int | None = None) -> list[_Scene] | None:
    if (spans := spans_of(data, count)) is None:
        return None
    count = len(spans[0])
    bounds = [
        np.resize(data[name].values if name in data.variables else edge, count).tolist()
        for name, edge in zip(BOUNDS, [-np.inf, np.inf] * 2, strict=True)
    ]
    labels = (*spans, missions(data, count))
    return list(zip(*(each.tolist() for each in labels), zip(*bounds, strict=True), strict=True))
