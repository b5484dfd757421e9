"""What a result remembers of its observations: to know them again, and to measure their noise."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst._input import loaded
from xrsst._roles import Roles
from xrsst.diagnostics import noise_sample
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine import content, grid_noise, point_noise, scene_table
from xrsst.engine.lazy import Array, is_lazy
from xrsst.engine.noise_measures import NoiseRecord
from xrsst.engine.observations import Observations

#: Coordinates that together tell one scene from another, where it has no name.
DATES = ("time", "time_start", "time_end", "sensor")
#: The dimension of steps while they are joined, which no data should have.
STEP = "<step>"
#: Only this many points of a record are remembered one by one.
MOST_POINTS = 2**22
#: Fields that grow by a batch's own, and the axis along which they do.
_APPENDED = {
    **dict.fromkeys(("point_key", "point_time", "point_value", "point_place"), -1),
    **dict.fromkeys(("opening", "scene_table", "scene_columns", "scene_pairs"), -2),
}


@dataclass(frozen=True)
class Ledger:
    """Of some batches. Arrays have the tests' axes first, unless they are one-dimensional."""

    #: The dimension of steps, if they have one; their number; and their labels.
    sequence: str | None = None
    steps: int = 0
    labels: dict[str, xr.Variable] = field(default_factory=dict)
    #: How many points the batches held, if they were records.
    points: int = 0
    #: By topic, doubts that later batches do not lift.
    concerns: dict[str, str] = field(default_factory=dict)

    opening: Array = None
    scene_table: Array = None
    #: For a rule that plays the whole record again: what it bets on, and the scenes' ``Pairs``.
    scene_columns: Array = None
    scene_pairs: Array = None
    point_key: Array = None
    point_time: Array = None
    point_value: Array = None
    point_place: Array = None
    grid_noise: Array = None
    noise_sample: Array = None
    sample_steps: Array = None

    @property
    def noise(self) -> NoiseRecord:
        timed = self.point_time is not None and len(self.point_time) == self.point_value.shape[-1]
        return NoiseRecord(
            self.grid_noise,
            self.noise_sample,
            self.scene_table,
            self.point_value,
            self.point_place,
            self.sample_steps,
            self.point_time if timed else np.zeros(0),
        )

    @classmethod
    def of_batch(cls, roles: Roles, **arrays: Array) -> "Ledger":
        """How to know a batch again. ``arrays`` are those that the engine gave."""
        sequence = None if roles.sequence is None else str(roles.sequence)
        labels = step_labels(roles.residual.coords, sequence)
        batch = cls(sequence, roles.steps, labels, **arrays)
        if not is_record(roles):
            return batch
        record = _as_record(roles)
        value, place = content.points(record, MOST_POINTS)
        head = roles.residual.head({d: MOST_POINTS for d in roles.dims[len(roles.tests) :] if d})
        times = _times(head)
        return replace(
            batch,
            points=record.residual.shape[-1],
            point_key=_point_keys(head),
            point_time=None if times is None else np.resize(times, value.shape[-1]),
            point_value=value,
            point_place=place,
        )

    def then(self, batch: "Ledger", roles: Roles, stats: SceneStats | None) -> "Ledger":
        """Add the next batch, and measure its noise: on a record itself, or on a stack's sample."""
        if batch.scene_table is not None:
            batch = replace(
                batch,
                scene_table=scene_table.dated(
                    batch.scene_table, np.broadcast_to(self.times(roles), (2, roles.steps))
                ),
            )
        grown: dict[str, Any] = {}
        for name, axis in _APPENDED.items():
            parts = [a for a in (getattr(self, name), getattr(batch, name)) if a is not None]
            grown[name] = _joined(parts, axis) if parts else None
            if parts and name.startswith("point"):
                grown[name] = grown[name][..., :MOST_POINTS]
        sequence, labels = batch.sequence, batch.labels
        if self.steps:
            dated = "time" in self.labels and "time" in labels
            sequence = self.sequence or sequence or ("time" if dated else "step")
            labels = {
                name: xr.Variable.concat([self.labels[name], values], STEP)
                for name, values in labels.items()
                if name in self.labels
            }
        grown |= {"steps": self.steps + batch.steps, "points": self.points + batch.points}
        return replace(self, sequence=sequence, labels=labels, **grown, **self._noise(roles, stats))

    def label_times(self) -> np.ndarray:
        return _as_numbers(self.labels["time"].values)

    def times(self, roles: Roles) -> np.ndarray:
        """For the next steps, or points of a record: (2, step), each one's scene's time and span.

        Without a time it has a number. If they all share a scene, there is only one entry.
        """
        spans, times = roles.spans(), _times(roles.residual)
        along = () if is_record(roles) else ((), (roles.sequence,))
        if spans is not None and (spans[0].dims in along or (not along and spans[0].ndim < 2)):
            return np.nan_to_num(np.stack(np.broadcast_arrays(*map(np.atleast_1d, spans))))
        if times is None or (along and roles.residual["time"].dims not in along):
            each_its_own = along or roles.chosen is not None or not roles.space
            first = self.steps if along else self.points
            times = first + np.arange(roles.steps) if each_its_own else np.zeros(1)
        return np.stack([times, np.zeros(len(times))])

    def _noise(self, roles: Roles, stats: SceneStats | None) -> dict[str, Array]:
        if not roles.residual.size:
            return {}
        if is_record(roles):
            record = _as_record(roles)
            earlier, count = self.points, record.residual.shape[-1]
            steps = point_noise.sampled_steps(earlier, count, 1)
            sample = record.pick({record.tests: steps})
        else:
            assert stats is not None
            earlier, count = self.steps, roles.steps
            sample, steps = noise_sample.sampled(stats, earlier)
            if grid_noise.is_grid(sides := noise_sample.sides_of(roles)):
                before = 0 if self.grid_noise is None else self.grid_noise
                return {"grid_noise": before + grid_noise.measure(sample, sides)}
        labels = np.array(
            [earlier + steps, *np.broadcast_to(self.times(roles), (2, count))[:, steps]]
        )
        kept = point_noise.Sample(self.noise_sample, self.sample_steps)
        kept = point_noise.extended(
            None if self.noise_sample is None else kept, sample, labels, earlier + count
        )
        return {"noise_sample": kept.values, "sample_steps": kept.steps}


def is_record(roles: Roles) -> bool:
    """Whether a test's observations are one list of points, and no stack or map."""
    return len(roles.pooled) + (roles.sequence is not None) <= 1


def step_labels(coords: Mapping[Any, xr.DataArray], sequence: str | None) -> dict[str, xr.Variable]:
    """Along ``STEP``. A map is one step, labelled by its dates if it has any."""
    if sequence is None:
        names = ("scene", "layer", *DATES)
        found = {name: c for name, c in coords.items() if not c.ndim and name in names}
    else:
        found = {name: c for name, c in coords.items() if c.dims == (sequence,)}
    return {
        str(name): xr.Variable(STEP, _along(coord), plain_attrs(coord))
        for name, coord in found.items()
        if is_label(coord) and (name not in ("x", "y") or name == sequence)
    }


def is_label(coord: xr.DataArray) -> bool:
    """Whether a result can keep it: it is no grid mapping, and no stacked index."""
    mapping = {"grid_mapping_name", "crs_wkt", "spatial_ref"} & coord.attrs.keys()
    return not mapping and getattr(coord.indexes.get(coord.name), "nlevels", 1) == 1


def plain_attrs(coord: xr.DataArray) -> dict[str, Any]:
    return {k: v for k, v in coord.attrs.items() if type(v) in (str, int, float) and k != "bounds"}


def _along(coord: xr.DataArray) -> Array:
    return coord.data if coord.ndim else np.atleast_1d(loaded(coord).values)


def _as_record(roles: Roles) -> Observations:
    found = roles.observations()
    return found.each(lambda array: array[..., 0, :]) if roles.pooled else found


def _joined(parts: list[Array], axis: int) -> Array:
    if len(parts) == 1:
        return parts[0]
    joined: Array = np.concatenate(parts, axis=axis)
    # Else each batch would add a chunk to every later graph.
    return joined.rechunk({joined.ndim + axis: "auto"}) if is_lazy(joined) else joined


def _times(residual: xr.DataArray) -> np.ndarray | None:
    """The coordinate ``time`` as numbers, which for dates are seconds."""
    if "time" not in residual.coords or residual["time"].ndim > 1:
        return None
    return _as_numbers(np.atleast_1d(loaded(residual["time"]).values))


def _as_numbers(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "mM":
        return values.astype(f"{values.dtype.kind}8[us]").astype(np.int64) / 1e6
    if values.dtype.kind in "fiu":
        return np.nan_to_num(values.astype(np.float64))
    if all(hasattr(value, "calendar") for value in values):
        return np.array([86400 * value.toordinal(fractional=True) for value in values])
    return np.array([zlib.crc32(str(value).encode()) for value in values], np.float64)


def _point_keys(residual: xr.DataArray) -> np.ndarray | None:
    """For dated points, a hash of each one's dates and place."""
    along = {n: c for n, c in residual.coords.items() if c.dims == ("obs",)}
    if "time" not in along:
        return None
    keys = np.zeros(residual.sizes["obs"], np.uint64)
    for labels in (along[name] for name in (*DATES, "x", "y") if name in along):
        values = np.asarray(loaded(labels).values)
        if values.dtype.kind == "M":
            bits = values.astype("M8[us]").view(np.uint64)
        elif values.dtype.kind in "fiu":
            bits = (values.astype(np.float64) + 0.0).view(np.uint64)
        else:
            bits = np.array([zlib.crc32(str(value).encode()) for value in values], np.uint64)
        keys = content.mixed(keys, bits)
    return keys.view(np.int64)
