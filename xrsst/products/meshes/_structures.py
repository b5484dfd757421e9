"""Nested structures, from MATLAB files and NetCDF groups, as flat fields: mesh.x, mesh.y, ...

A field is read when it is called. It gives one array for each element of an array of structures,
as ISSM's time steps are, and otherwise just one.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from xrsst.products._options import as_word

Fields = dict[str, Callable[[], list[np.ndarray]]]

# How ISSM's write_netCDF, in its several versions, names the groups of an array of structures.
_ELEMENT = re.compile(r"(?:^|\.)(?:steps\.)?(?:step_|item_1_|1x)(\d+)(?=\.)")
_EMPTY = np.empty(0)


def from_matlab(path: str) -> tuple[Fields, set[str]]:
    """The fields of a MAT-file before version 7.3, and the classes of the objects in it."""
    from scipy.io import loadmat, matlab

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy calls every object None, and warns of the repeats.
        content = loadmat(path, squeeze_me=True, struct_as_record=False)
    fields: Fields = {}
    classes = set()

    def walk(name: str, items: list[Any]) -> None:
        if len(items) == 1 and isinstance(items[0], matlab.MatlabOpaque):
            classes.add(_words(items[0].item())[-1])
            return
        if len(items) == 1 and getattr(items[0], "dtype", None) == np.dtype(object):
            items = list(items[0].flat)
        if items and all(isinstance(item, matlab.mat_struct) for item in items):
            for key in items[0]._fieldnames:
                walk(f"{name}.{key}", [getattr(item, key, _EMPTY) for item in items])
        else:
            fields[name] = lambda: [np.asarray(item) for item in items]

    for key, value in content.items():
        if not key.startswith("__"):
            walk(key, [value])
    return fields, classes


def from_hdf5(file: Any) -> tuple[Fields, set[str]]:
    """The same of an open MAT-file of version 7.3, or of a NetCDF-4 file."""
    elements: dict[str, dict[int, Callable[[], list[np.ndarray]]]] = defaultdict(dict)
    classes: set[str] = set()
    counts: dict[str, set[int]] = defaultdict(set)
    for name, field in _walk(file, "", classes):
        match = _ELEMENT.search(name)
        elements[_ELEMENT.sub("", name, count=1)][int(match[1]) if match else 0] = field
        if match:
            counts[name[: match.start()]].add(int(match[1]))
    fields: Fields = {}
    for name, parts in elements.items():
        numbers = sorted(counts.get(name.rpartition(".")[0], parts) if 0 not in parts else [0])
        fields[name] = partial(_gathered, [parts.get(number) for number in numbers])
    return fields, classes


def _gathered(parts: list[Any]) -> list[np.ndarray]:
    return [array for part in parts for array in (part() if part else [_EMPTY])]


def _walk(group: Any, prefix: str, classes: set[str]) -> Iterator[tuple[str, Any]]:
    for key in group.attrs:
        yield prefix + key, lambda key=key: [np.asarray(group.attrs[key])]
    for key, item in group.items():
        if key.startswith("#"):
            continue
        if "MATLAB_object_decode" in item.attrs:
            classes.add(text(np.asarray(item.attrs["MATLAB_class"])))
        elif hasattr(item, "items"):
            yield from _walk(item, f"{prefix}{key}.", classes)
        else:
            yield prefix + key, partial(_values, item)


def _values(item: Any) -> list[np.ndarray]:
    if item.attrs.get("MATLAB_empty") or hasattr(item, "items"):
        return [_EMPTY]
    values = np.asarray(item[()])
    if "ref" in (values.dtype.metadata or ()):
        return [_values(item.file[reference])[0] for reference in values.flat]
    if item.attrs.get("MATLAB_class") == b"char":
        return [np.array("".join(map(chr, values.flat)))]
    if values.dtype.kind == "f" and "_FillValue" in item.attrs:
        values = np.where(values == item.attrs["_FillValue"], np.nan, values)
    return [values]


def text(array: np.ndarray) -> str:
    return "".join(_words(array.flat)).strip()


def _words(items: Iterable[Any]) -> list[str]:
    return [as_word(item) for item in items if isinstance(item, str | bytes)]
