"""A Zarr store's metadata: read once, and changed so that a chunk that is absent is a gap."""

import base64
import json
import math
import struct
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.remote._requests import Refusal

#: By their keys: the JSON documents that describe a group and its arrays.
Documents = dict[str, Any]
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_ROOTS = ("zarr.json", ".zmetadata", ".zgroup")


class Shards(NamedTuple):
    """How an array's chunks lie in its files."""

    #: How many chunks a file holds along each axis.
    counts: tuple[int, ...]
    index_size: int
    index_is_first: bool


class Layout(NamedTuple):
    """What fetching needs to know of an array."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    #: The text before a chunk's first index in its key, and that between the indices.
    prefix: str
    separator: str
    #: Of a chunk in memory, in bytes, or about that.
    chunk_size: int
    is_blosc: bool
    #: The type of the numbers, if they lie in C order and Blosc is their only codec.
    plain_type: np.dtype | None
    shards: Shards | None = None

    def key(self, index: Iterable[int]) -> str:
        return self.prefix + self.separator.join(map(str, index))

    def all_keys(self) -> list[str]:
        if not self.shape:  # Its one chunk is c in Zarr 3, and 0 in Zarr 2.
            return [self.prefix[:-1] if "/c" in self.prefix else self.key([0])]
        counts = (-(-size // chunk) for size, chunk in zip(self.shape, self.chunks, strict=True))
        return [*map(self.key, np.ndindex(*counts))]

    def indices(self, key: str) -> list[int]:
        return [int(number) for number in key.removeprefix(self.prefix).split(self.separator)]


def read_documents(
    get: Callable[[str], bytes | None], names: Callable[[], list[str]]
) -> tuple[str, Documents] | None:
    """Return the key of a store's first document, and all of them; or None if it is no store."""
    refusal = None
    for root in _ROOTS:
        try:
            if (content := get(root)) is not None:
                break
        except Refusal as error:  # A bucket may refuse to say that it lacks a file.
            refusal = error
    else:
        if refusal:
            raise refusal
        return None
    group = json.loads(content)
    if root == ".zmetadata":
        return root, group["metadata"]
    if listing := group.pop("consolidated_metadata", None):
        arrays = {f"{name}/{root}": array for name, array in listing["metadata"].items()}
        return root, {root: group, **arrays}
    ends = [root] if root == "zarr.json" else [".zarray", ".zattrs"]
    keys = [f"{name}/{end}" for name in names() if not name.startswith((".", root)) for end in ends]
    contents = {key: get(key) for key in [*keys, *ends[1:]]}
    return "", {root: group} | {key: json.loads(text) for key, text in contents.items() if text}


def _arrays(documents: Documents) -> Iterable[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Yield the name, the description and the attributes of each array."""
    for key, array in documents.items():
        name, _, end = key.partition("/")
        if end == ".zarray":
            yield name, array, documents.get(f"{name}/.zattrs", {})
        elif end == "zarr.json" and array["node_type"] == "array":
            yield name, array, array.get("attributes", {})


def fill_with_gaps(documents: Documents, is_observed: Callable[[str], bool]) -> bool:
    """Make arrays read as their missing value where they lack a chunk. Tell whether any changed.

    Zarr would give zeros. Writers also leave out a chunk that is all zeros, as a model's or a
    mask's may well be, so only observations are changed where a store allows both meanings.
    """
    is_changed = False
    for name, array, attrs in _arrays(documents):
        fill = array["fill_value"]
        dtype = _dtype(array)
        # In Zarr 2, xarray already takes a fill value of 0 for the missing value.
        is_zero = fill == 0 and "data_type" in array and is_observed(name)
        if not (array["shape"] and dtype.kind in "iuf" and (fill is None or is_zero)):
            continue
        gap = _declared_gap(attrs, dtype)
        if gap is None and is_observed(name) and dtype.itemsize > 1:
            gap = "NaN" if dtype.kind == "f" else _outermost(dtype)
        if gap is not None:
            array["fill_value"] = gap
            is_changed = True
    return is_changed


def _outermost(dtype: np.dtype) -> int:
    return int(np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max)


def _declared_gap(attrs: dict[str, Any], dtype: np.dtype) -> float | str | None:
    if dtype.kind == "f":
        value = attrs.get("missing_value", attrs.get("_FillValue"))
        if isinstance(value, str) and len(value) == 12:  # As xarray writes a float in Zarr 3.
            value = struct.unpack("<d", base64.b64decode(value))[0]
        is_number = isinstance(value, int | float) and math.isfinite(value)
        return value if is_number or value is None else "NaN"
    limits = np.iinfo(dtype)
    values = [np.ravel(attrs[key])[0] for key in ("missing_value", "_FillValue") if key in attrs]
    fitting = (v for v in values if v.dtype.kind in "iuf" and limits.min <= v <= limits.max)
    return next(map(int, fitting), None)


def _dtype(array: dict[str, Any]) -> np.dtype:
    try:
        return np.dtype(array.get("dtype") or array["data_type"])
    except (TypeError, ValueError, KeyError):  # Zarr 3 has names of its own for text and dates.
        return np.dtype(object)


def take_out_shards(documents: Documents, name: str) -> dict[str, Layout]:
    """Describe arrays as if each chunk were a file, and return how they really lie."""
    layouts = {}
    for array_name, array, _ in _arrays(documents):
        if "data_type" in array:
            layouts[array_name] = _layout_in_zarr_3(array_name, array, name)
        else:
            layouts[array_name] = _layout_in_zarr_2(array_name, array)
    return layouts


def _layout_in_zarr_2(name: str, array: dict[str, Any]) -> Layout:
    separator = array.get("dimension_separator") or "."
    size = math.prod(array["chunks"]) * _dtype(array).itemsize
    is_blosc = (array["compressor"] or {}).get("id") == "blosc"
    is_plain = is_blosc and not array["filters"] and array["order"] == "C"
    plain_type = _dtype(array) if is_plain else None
    sizes = tuple(array["shape"]), tuple(array["chunks"])
    return Layout(*sizes, f"{name}/", separator, size, is_blosc, plain_type)


def _layout_in_zarr_3(name: str, array: dict[str, Any], store: str) -> Layout:
    grid = array["chunk_grid"]["configuration"]
    if "chunk_shape" not in grid:
        raise InputError(f"{name} in {store} has uneven chunks. Copy the store to this machine.")
    shards = None
    if [codec["name"] for codec in array["codecs"]] == ["sharding_indexed"] and array["shape"]:
        inner = array["codecs"][0]["configuration"]
        counts = np.floor_divide(grid["chunk_shape"], inner["chunk_shape"]).tolist()
        checksums = sum(codec["name"] == "crc32c" for codec in inner["index_codecs"])
        is_first = inner.get("index_location") == "start"
        shards = Shards(tuple(counts), 16 * math.prod(counts) + 4 * checksums, is_first)
        grid["chunk_shape"] = inner["chunk_shape"]
        array["codecs"] = inner["codecs"]
    keys = array["chunk_key_encoding"]
    is_default = keys["name"] == "default"
    separator = keys.get("configuration", {}).get("separator", "/" if is_default else ".")
    prefix = f"{name}/c{separator}" if is_default else f"{name}/"
    size = math.prod(grid["chunk_shape"]) * _dtype(array).itemsize
    is_blosc = array["codecs"][-1]["name"].endswith("blosc")
    is_plain = is_blosc and array["codecs"][:-1] == [_LITTLE_ENDIAN]
    plain_type = _dtype(array).newbyteorder("<") if is_plain else None
    sizes = tuple(array["shape"]), tuple(grid["chunk_shape"])
    return Layout(*sizes, prefix, separator, size, is_blosc, plain_type, shards)
