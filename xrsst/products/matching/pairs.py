"""``independent_pairs``: the scenes of a stack whose errors have no cause in common."""

import math
import re
import unicodedata
import warnings
from bisect import bisect_left, insort
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xrsst.products._blocks import small, take
from xrsst.products._conventions import record_of
from xrsst.products._dates import as_dates, seconds
from xrsst.products.reading.spans import KIND, SLACK, STATED

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

_DAY = 86400.0
# Neighbouring tiles of one overpass are stamped minutes apart; the next orbit comes 100 later.
_OVERPASS = 1800.0
# A pair is labelled by its first image, and its second may come from a sister satellite.
_MISSIONS = {
    "Sentinel-1": r"(s|sen|sentinel)?1[a-d]|(s|sen|sentinel)1",
    "Sentinel-2": r"(s|sen|sentinel)?2[a-d]|(s|sen|sentinel)2",
    "Landsat": r"(l[cemots]?|landsat)?0?[4-9]|landsat|l",
}
_ON_THE_GROUND = re.compile(r"gps|gnss|stake|pole|theodolite|station|survey|insitu|ground|^$")


@dataclass(frozen=True)
class Selection:
    """The scenes to keep, and why the others go."""

    kept: np.ndarray  # positions along `dim`, ascending
    empty: int
    dependent: int
    dim: Hashable | None  # None for a single map
    dated: bool = True  # if not, only empty scenes could be dropped

    def apply(self, data: xr.Dataset) -> xr.Dataset:
        return data if self.dim is None else take(data, self.dim, self.kept)


def independent_pairs(data: Data) -> Data:
    """Keep the image pairs that share no image, or the mosaics that do not overlap in time.

    Scenes are taken in their order of arrival (the coordinate ``layer``, or else the stored
    order), and each is kept unless an earlier kept one has an image of it. So a stack that grows
    keeps its earlier choices. Two images are the same if they come from one mission within half
    an hour, or on one day where only the date is known.

    The choice never depends on measured values, except that empty scenes are dropped and use up
    no image. Finding them **computes**: it takes one pass over the data. The result is lazy.

    Parameters
    ----------
    data : Dataset or DataArray
        A stack or a series of points, from `open_velocity` or `residuals`. Points that have the
        same dates and sensor but different places count as one scene.

    Returns
    -------
    Dataset or DataArray
        The kept scenes, in their stored order. A single map is returned as it is.

    Examples
    --------
    >>> days = np.array(["2019-06-01", "2019-06-11", "2019-06-21", "2019-07-01"], "M8[ns]")
    >>> dates = {"time_start": ("time", days[:-1]), "time_end": ("time", days[1:])}
    >>> independent_pairs(xr.Dataset({"v": ("time", [5.0, 6.0, 7.0])}, dates)).v.values.tolist()
    [5.0, 7.0]
    """
    if isinstance(data, xr.DataArray):
        return independent_pairs(data.to_dataset(name="residual"))["residual"].rename(data.name)
    selection = choose_independent(data)
    if not selection.dated:
        warnings.warn(
            "The data have no dates, so scenes that share an image cannot be found. Give them the "
            "coordinates time_start and time_end.",
            stacklevel=2,
        )
    return selection.apply(data)


def choose_independent(data: xr.Dataset, used: xr.Dataset | None = None) -> Selection:
    """Choose as `independent_pairs` does. The scenes listed in ``used`` have taken their images."""
    dim = _sequence(data)
    if dim is None:
        if used is None or "time" not in data.coords:
            return Selection(np.zeros(1, int), 0, 0, None)
        return replace(choose_independent(data.expand_dims("time"), used), dim=None)
    filled = _has_values(data, dim)
    empty = int((~filled).sum())
    scenes = _scenes(data, data.sizes[dim])
    if scenes is None:
        return Selection(np.flatnonzero(filled), empty, 0, dim, dated=False)

    attrs = data["time_start"].attrs if "time_start" in data.variables else {}
    taken = _Taken(attrs.get(KIND, "pairs") == "mosaics", float(attrs.get(SLACK, 0)))
    earlier = set(_scenes(used) or []) if used is not None else set()
    for scene in earlier:
        taken.add(*scene)
    # The points of one scene stay together; a stack has one layer per scene.
    located = [
        data[axis].values for axis in "xy" if axis in data.variables and data[axis].dims == (dim,)
    ]
    seen: dict[tuple[float, float, str], set[tuple[float, ...]]] = {}
    seen.update({scene: set() for scene in earlier if located})
    layer = data["layer"].values.ravel() if "layer" in data.variables else np.arange(len(filled))
    kept = []
    order = np.argsort(layer, kind="stable")
    for position in order[filled[order]].tolist():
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
    return Selection(np.array(sorted(kept), int), empty, len(filled) - empty - len(kept), dim)


def from_images(data: xr.Dataset) -> bool:
    """Whether scenes can share an image. Points cannot, unless a satellite is named."""
    are_means = "time_start" in data.variables and data["time_start"].attrs.get(KIND) == "mosaics"
    if "obs" not in data.dims or record_of(data.attrs.get("product")).scenes:
        return True
    if are_means and data["time_start"].attrs.get(STATED):
        return True
    sensors = set(data["sensor"].values.ravel().tolist()) if "sensor" in data.variables else ()
    return any(not _ON_THE_GROUND.search(_mission(str(sensor))) for sensor in sensors)


def overlapping_at_one_place(data: xr.Dataset) -> int:
    """How many points span a time that an earlier one at their place spans too."""
    spans = _scenes(data) if data["time_start"].dims == ("obs",) else None
    if not spans:
        return 0
    table = pd.DataFrame(spans, columns=["start", "end", "sensor"])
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
    spans: dict[str, dict[int, list[tuple[float, float]]]] = field(default_factory=dict)
    longest: float = 0.0

    def add(self, start: float, end: float, mission: str) -> None:
        if math.isfinite(start + end):
            filed = self.spans.setdefault("" if self.mosaics else mission, {})
            for span in self._spans(start, end):
                insort(filed.setdefault(self._drawer(span[0]), []), span)
                self.longest = max(self.longest, span[1] - span[0])

    def is_free(self, start: float, end: float, mission: str) -> bool:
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
                    if any(stop > low for _, stop in near):
                        return False
        return True

    def _drawer(self, time: float) -> int:
        return 0 if self.mosaics else int(time // (32 * _DAY))

    def _spans(self, start: float, end: float) -> list[tuple[float, float]]:
        if self.mosaics:
            return [(start, max(end, start + 1))]
        reach = (_OVERPASS + self.slack) / 2
        return [
            (time, time + _DAY)
            if time % _DAY == 0 and not self.slack
            else (time - reach, time + reach)
            for time in (start, end)
        ]


def _sequence(data: xr.Dataset) -> Hashable | None:
    for name in ("time_start", "time"):
        if name in data.variables and data[name].ndim == 1:
            return data[name].dims[0]
    return next((dim for dim in ("time", "obs") if dim in data.dims), None)


def _has_values(data: xr.Dataset, dim: Hashable) -> np.ndarray:
    names = ["residual"] if "residual" in data else [n for n in ("vx", "vy", "v") if n in data]
    filled = xr.Variable(dim, np.zeros(data.sizes[dim], bool))
    for name in names or map(str, data.data_vars):
        valid = data[name].variable.notnull()
        if (error := "sigma" if name == "residual" else f"{name}_error") in data:
            valid = valid & data[error].variable.notnull()
        filled = filled | valid
    return _any_along(filled.transpose(dim, ...).data)


def _any_along(valid: Any) -> np.ndarray:
    """For each position along the first axis. Blocks are read only while a scene may be empty."""
    others = tuple(range(1, valid.ndim))
    if not hasattr(valid, "dask") or math.prod(valid.numblocks[1:]) == 1:
        return np.asarray(valid.any(axis=others))
    import dask

    chunks = (valid.chunks[0], *((1,) * count for count in valid.numblocks[1:]))
    each = valid.map_blocks(np.any, others, keepdims=True, chunks=chunks, dtype=bool)
    blocks = each.to_delayed().reshape(valid.numblocks[0], -1)
    filled = [np.zeros(length, bool) for length in valid.chunks[0]]
    # Spread over the area, in rounds that grow fourfold.
    order, done = np.random.default_rng(0).permutation(blocks.shape[1]), 0
    while done < len(order) and (rows := [i for i, own in enumerate(filled) if not own.all()]):
        chosen, done = order[done : 4 * done + 4], 4 * done + 4
        found = dask.compute(*(list(blocks[row, chosen]) for row in rows), optimize_graph=False)
        for row, parts in zip(rows, found, strict=True):
            filled[row] |= np.any(parts, axis=0).ravel()
    return np.concatenate(filled)


def _scenes(data: xr.Dataset, count: int | None = None) -> list[tuple[float, float, str]] | None:
    """Each scene's start and end, in whole seconds, and its mission."""
    names = ("time_start", "time_end") if "time_start" in data.variables else ("time", "time")
    if not set(names) <= set(data.variables):
        return None
    first, last = (as_dates(small(data[name].variable)) for name in names)
    if first is None or last is None:
        return None
    count = first.size if count is None else count
    start, end = (np.resize(np.round(seconds(side)), count).tolist() for side in (first, last))
    sensors = data["sensor"].values.ravel().tolist() if "sensor" in data.variables else [""]
    missions = {sensor: _mission(str(sensor)) for sensor in set(sensors)}
    labels = [missions[sensor] for sensor in sensors] * (count if len(sensors) == 1 else 1)
    return list(zip(start, end, labels, strict=True))


def _mission(sensor: str) -> str:
    plain = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", sensor).casefold())
    return next(
        (name for name, pattern in _MISSIONS.items() if re.fullmatch(pattern, plain)), plain
    )
