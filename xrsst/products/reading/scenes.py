"""When each scene was taken, by what, and a name for it that lasts as the product grows."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from pathlib import PurePath

import numpy as np
import pandas as pd
import xarray as xr

from xrsst.products._blocks import small, stored_chunks
from xrsst.products._conventions import NAMES, Convention
from xrsst.products._dates import seconds
from xrsst.products._options import ReadOptions, Source, as_word, find, named
from xrsst.products.reading.layout import Layout, find_axis
from xrsst.products.reading.spans import dated

SENSOR_IN_NAME = re.compile(
    r"(?<![a-z0-9])(sen(?:tinel)?-?[12][a-d]?|s[12][a-d]?|l[cemots]0?[4-9]|l[789]|landsat-?[4-9]?)"
    r"(?![a-z0-9])|(?<![a-z0-9])(l[cemot][4-9])\d{13}",
    re.I,
)


def scene_coordinates(
    source: Source, layout: Layout, row: Convention, roles: dict[str, str], reading: ReadOptions
) -> dict[str, xr.Variable]:
    """time, time_start, time_end, sensor, layer and scene, as far as they are known."""
    along = layout.sequence
    dims = () if along is None else (layout.dims[along],)
    shape = () if along is None else (source.data.sizes[along],)
    fields = _fields(source, along, row)

    def field(role: str) -> xr.Variable | None:
        given = reading.variables.get(role)
        name = named(source, given) if given else find(fields, *NAMES[role])
        return small(fields[name]) if name in fields else None

    time_name = find_axis(source, "time", () if along is None else (along,), reading)
    time = small(source.data.variables[time_name]) if time_name else field("time")
    known = {role: field(role) for role in ("time_start", "time_end", "duration", "sensor")}
    methods = str(source.data.variables[next(iter(roles.values()))].attrs.get("cell_methods", ""))
    values, attrs = dated(
        source, known | {"time": time}, row, methods, reading, is_map=dims != ("obs",)
    )
    if not values and time is not None and along is not None and time.dtype.kind in "iuf":
        values = {"time": time.values}

    if (sensor := known["sensor"]) is not None:
        mission = field("mission")
        values["sensor"] = _text(sensor) if mission is None else _text(mission) + _text(sensor)
    elif match := SENSOR_IN_NAME.search(source.name):
        values["sensor"] = np.array(match[1] or match[2], object)
    layer = fields.get("layer")
    if layer is not None and layer.dtype.kind in "iu" and layer.shape == shape:
        values["layer"] = small(layer).values.astype("int64")
    else:
        values["layer"] = np.arange(shape[0]) if shape else np.array(0)
    values = {name: np.array(np.broadcast_to(array, shape)) for name, array in values.items()}
    if dims != ("obs",) and (dims or "time" in values):
        errors = [name for role, name in roles.items() if role.endswith("_error")]
        metadata = [small(fields[name]).values for name in errors if name in fields]
        values["scene"] = _names(source, fields, values, metadata).reshape(shape)

    coords = {name: xr.Variable(dims, array) for name, array in values.items()}
    if "time_start" in coords:
        coords["time_start"].attrs = attrs
    return coords


def numbered(names: Iterable[str]) -> np.ndarray:
    """The names, with #2, #3 and so on after those that repeat."""
    unique = np.array(list(names), object)
    seen: Counter[str] = Counter()
    for position in np.flatnonzero(pd.Index(unique).duplicated()).tolist():
        seen[unique[position]] += 1
        unique[position] += f"#{seen[unique[position]] + 1}"
    return unique


def _fields(source: Source, along: Hashable | None, row: Convention) -> dict[str, xr.Variable]:
    """Everything that has one value per scene, including the attributes of a granule."""
    variables = source.data.variables
    fields = {str(name): v for name, v in variables.items() if v.dims in ((), (along,))}
    if row.dates_in in variables:
        attrs = variables[row.dates_in].attrs
        fields = {key: xr.Variable((), str(value)) for key, value in attrs.items()} | fields
    return fields


def _text(variable: xr.Variable) -> np.ndarray:
    words = [*map(as_word, variable.values.ravel().tolist())]
    words = ["" if word in ("nan", "None") else word.strip().removesuffix(".0") for word in words]
    return np.array(words, object).reshape(variable.shape)


def _file_names(urls: xr.Variable) -> np.ndarray:
    """Return the last part of each URL. They take 4 kB each, so a few are read at a time."""
    pieces = [urls]
    if urls.ndim and urls.size:
        stored = stored_chunks(urls)[urls.dims[0]] if "preferred_chunks" in urls.encoding else 1
        step = stored * max(1, 10_000 // stored)
        pieces = [urls[start : start + step] for start in range(0, urls.size, step)]
    texts = (url for piece in pieces for url in _text(small(piece)).ravel())
    return np.array([PurePath(url).name.removesuffix(".nc") for url in texts], object)


def _names(
    source: Source,
    fields: dict[str, xr.Variable],
    values: dict[str, np.ndarray],
    metadata: list[np.ndarray],
) -> np.ndarray:
    count = values["layer"].size
    if stated := find(fields, *NAMES["scene"]):
        read = _file_names if stated != "scene" else lambda variable: _text(small(variable))
        names = np.broadcast_to(read(fields[stated]), count)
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
    for array in metadata:
        distinct, numbers = np.unique(
            np.broadcast_to(array, count).astype("f4"), return_inverse=True
        )
        parts.append(np.array([f"{error:.5g}" for error in distinct], object)[numbers].tolist())
    return np.array(list(map("_".join, zip(*parts, strict=True))), object)
