"""When each scene was taken, by what, and a name for it that lasts as the product grows."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from pathlib import PurePath

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import velocity_factor
from xrsst.products._blocks import small
from xrsst.products._conventions import NAMES, Convention
from xrsst.products._dates import as_dates, dates_in_name, seconds, years_in_name
from xrsst.products._options import ReadOptions, Source, find, named
from xrsst.products.reading.layout import Layout, find_axis

# Attributes of `time_start`: "pairs", "mosaics" or "instants"; and by how many seconds two
# stamps of one image may differ, where they were worked out from rounded figures.
KIND, SLACK = "scene_kind", "slack_seconds"

_SENSOR_IN_NAME = re.compile(
    r"(?<![a-z0-9])(sen(?:tinel)?-?[12][a-d]?|s[12][a-d]?|l[cemots]0?[4-9]|landsat-?[4-9]?)(?![a-z0-9])",
    re.I,
)


def scene_coordinates(
    source: Source, layout: Layout, row: Convention, errors: list[str], reading: ReadOptions
) -> dict[str, xr.Variable]:
    """time, time_start, time_end, sensor, layer and scene, as far as they are known."""
    along = layout.sequence
    dims = () if along is None else (layout.dims[along],)
    shape = () if along is None else (source.data.sizes[along],)
    fields = _fields(source, along)

    def field(role: str) -> xr.Variable | None:
        given = reading.variables.get(role)
        name = named(source, given) if given else find(fields, *NAMES[role])
        return small(fields[name]) if name in fields else None

    time_name = find_axis(source, "time", () if along is None else (along,), reading)
    time = small(source.data.variables[time_name]) if time_name else field("time")
    middle = None if time is None else as_dates(time)
    start, end, attrs = _span(
        source, time, middle, *map(field, ("time_start", "time_end", "duration"))
    )
    values: dict[str, np.ndarray] = {}
    if start is not None and end is not None:
        start, end = np.minimum(start, end), np.maximum(start, end)
        if attrs[KIND] != "instants" and KIND not in getattr(field("time_start"), "attrs", {}):
            attrs[KIND] = row.scenes or attrs[KIND]
        middle = start + (end - start) / 2 if middle is None else middle
        values = {"time": middle, "time_start": start, "time_end": end}
    elif time is not None and along is not None and time.dtype.kind in "iuf":
        values = {"time": time.values}

    if (sensor := field("sensor")) is not None:
        mission = field("mission")
        values["sensor"] = _text(sensor) if mission is None else _text(mission) + _text(sensor)
    elif match := _SENSOR_IN_NAME.search(source.name):
        values["sensor"] = np.array(match[1], object)
    layer = fields.get("layer")
    if layer is not None and layer.dtype.kind in "iu" and layer.shape == shape:
        values["layer"] = small(layer).values.astype("int64")
    else:
        values["layer"] = np.arange(shape[0]) if shape else np.array(0)
    values = {name: np.array(np.broadcast_to(array, shape)) for name, array in values.items()}
    if dims != ("obs",) and (dims or "time" in values):
        metadata = [small(fields[name]).values for name in errors if name in fields]
        values["scene"] = _names(source, fields, values, metadata).reshape(shape)

    coords = {name: _variable(dims, array) for name, array in values.items()}
    if "time_start" in coords:
        coords["time_start"].attrs = attrs
    return coords


def numbered(names: Iterable[str]) -> np.ndarray:
    """The names, with #2, #3 and so on after those that repeat."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return np.array(unique, object)


def _variable(dims: tuple[str, ...], array: np.ndarray) -> xr.Variable:
    # The fast path stops xarray from passing strings through pandas, which changes their dtype.
    return xr.Variable(dims, array, fastpath=array.dtype == object)


def _fields(source: Source, along: Hashable | None) -> dict[str, xr.Variable]:
    """Everything that has one value per scene, including the attributes of a granule."""
    variables = source.data.variables
    fields = {str(name): v for name, v in variables.items() if v.dims in ((), (along,))}
    if "img_pair_info" in variables:
        attrs = variables["img_pair_info"].attrs
        fields = {key: xr.Variable((), str(value)) for key, value in attrs.items()} | fields
    return fields


def _span(
    source: Source,
    time: xr.Variable | None,
    middle: np.ndarray | None,
    start: xr.Variable | None,
    end: xr.Variable | None,
    duration: xr.Variable | None,
) -> tuple[np.ndarray | None, np.ndarray | None, dict[str, str | int]]:
    """Each scene's start and end, from the best evidence that the file has."""
    if start is not None and end is not None:
        first, last = as_dates(start), as_dates(end)
        if first is not None and last is not None:
            kept = {key: start.attrs[key] for key in (KIND, SLACK) if key in start.attrs}
            return first, last, {KIND: "pairs", **kept}
    if time is not None and middle is not None:
        stated = {**time.encoding, **time.attrs}.get("bounds", "time_bnds")
        if name := find(source.data.variables, stated, "time_bnds", "time_bounds"):
            bounds = small(source.data.variables[name]).transpose(*time.dims, ...)
            inherited = {**time.encoding, **time.attrs}
            bounds.attrs = {
                k: inherited[k] for k in ("units", "calendar") if k in inherited
            } | bounds.attrs
            if (dates := as_dates(bounds)) is not None and dates.shape == (*time.shape, 2):
                return dates[..., 0], dates[..., 1], {KIND: "mosaics"}
        if duration is not None and duration.dtype.kind in "iufm":
            days = _days(duration, source)
            half = (np.where(np.isfinite(days), days, 0) * 43200e3).round().astype("m8[ms]")
            # Whole days may have been cut from 5.9999 to 5, which moves each end by 12 hours.
            slack = {SLACK: 86400} if (days % 1 == 0).all() else {}
            return middle - half, middle + half, {KIND: "pairs", **slack}
    if middle is None or middle.size == 1:
        attrs = source.data.attrs
        covered = [attrs.get(f"time_coverage_{side}", "") for side in ("start", "end")]
        dates = as_dates(xr.Variable("side", np.array(covered, str)))
        if dates is not None and not np.isnat(dates).any():
            return dates[0], dates[1], {KIND: "mosaics"}
        in_name = dates_in_name(source.name)
        if len(in_name) == 2:
            mosaic = re.search("mosaic|composite", source.name, re.I)
            return (
                np.array(in_name[0]),
                np.array(in_name[1]),
                {KIND: "mosaics" if mosaic else "pairs"},
            )
        if time is None and len(in_name) == 1:
            middle = np.array(in_name[0])
        elif time is None and not in_name and source.scene and (year := years_in_name(source.name)):
            return np.array(year[0]), np.array(year[1]), {KIND: "mosaics"}
    return middle, middle, {KIND: "instants"}


def _days(duration: xr.Variable, source: Source) -> np.ndarray:
    if duration.dtype.kind == "m":
        return np.asarray(duration.values / np.timedelta64(1, "D"))
    units = duration.attrs.get("units", "days")
    per_year = velocity_factor(f"m/{units}")
    if per_year is None:
        raise InputError(f"{source.name} gives the pairs' length in {units!r}. Give it in days.")
    return np.asarray(duration.values.astype(float) * (365.25 / per_year))


def _text(variable: xr.Variable) -> np.ndarray:
    words = [
        w.decode() if isinstance(w, bytes) else str(w) for w in variable.values.ravel().tolist()
    ]
    words = ["" if word in ("nan", "None") else word.strip().removesuffix(".0") for word in words]
    return np.array(words, object).reshape(variable.shape)


def _names(
    source: Source,
    fields: dict[str, xr.Variable],
    values: dict[str, np.ndarray],
    metadata: list[np.ndarray],
) -> np.ndarray:
    count = values["layer"].size
    if stated := find(fields, *NAMES["scene"]):
        names = np.broadcast_to(_text(small(fields[stated])), count)
        if stated != "scene":
            names = np.array([PurePath(url).name.removesuffix(".nc") for url in names], object)
        if all(names):
            return names
    if "id_img1" in fields and "id_img2" in fields:
        return np.array(
            [f"{fields['id_img1'].values}_X_{fields['id_img2'].values}"] * count, object
        )
    if source.scene and count == 1:
        return np.array([source.scene], object)

    parts: list[Iterable[str]] = []
    if "time_start" in values:
        # To the second, which is coarser than what a change of time units does to a date.
        for side in ("time_start", "time_end"):
            dates = values[side].ravel()
            rounded = np.nan_to_num(np.round(seconds(dates))).astype("int64").astype("M8[s]")
            parts.append(np.where(np.isnat(dates), "undated", rounded.astype(str)).tolist())
    else:
        parts.append([str(value) for value in values.get("time", values["layer"]).ravel()])
    if "sensor" in values:
        parts.append(values["sensor"].ravel())
    parts += [
        [f"{e:.5g}" for e in np.broadcast_to(array, count).astype("f4")] for array in metadata
    ]
    return np.array(["_".join(words) for words in zip(*parts, strict=True)], object)
