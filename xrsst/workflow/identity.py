"""Knowing an option again: as text that holds from any folder, and by its content."""

import glob
import hashlib
import os
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst import remote
from xrsst._store import ZARR_MARKERS
from xrsst.products import contents_at, parse_variables
from xrsst.workflow.settings import OPTIONS

IN_MEMORY = "an object in memory"
#: Up to so many bytes are hashed whole. Of more, only a part of ``_SAMPLED`` bytes is.
LARGEST_HASHED, _SAMPLED = 2**28, 2**20


class Identity(NamedTuple):
    #: It reads back as the option.
    text: str
    #: A hash for each file or array, with spaces between. It is empty where none is known.
    content: str

    def holds(self, earlier: "Identity") -> bool:
        """Tell whether all that is known of the earlier content is still there."""
        return set(earlier.content.split()) <= set(self.content.split())


def identity(name: str, value: Any) -> Identity:
    if name.endswith("variables"):
        return Identity(as_text(dict(sorted(parse_variables(value).items()))), "")
    is_period = name == "model_time" and isinstance(value, list | tuple)
    text = "/".join(map(str, value)) if is_period else as_text(value)
    if not OPTIONS[name].names_files:
        return Identity(text if is_period else plain(name, text), "")
    if text == IN_MEMORY:
        return Identity(text, _of_values(value))
    hashes = [each for piece in pieces(text) for each in _of_files(piece)]
    return Identity(plain(name, text), " ".join(hashes))


def as_text(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, dict):
        return ",".join(f"{role}={as_text(name)}" for role, name in value.items())
    if isinstance(value, list | tuple) and IN_MEMORY not in map(as_text, value):
        return ",".join(map(as_text, value))
    if hasattr(value, "to_string") and hasattr(value, "to_wkt") and not hasattr(value, "geometry"):
        return str(value.to_string())  # A CRS.
    is_plain = isinstance(value, int | float | np.number | np.datetime64 | date)
    return str(value) if is_plain else IN_MEMORY


def plain(name: str, text: str) -> str:
    """Return an option's text with its paths absolute, and its numbers written in one way."""
    if OPTIONS[name].names_files and all(map(_files, pieces(text))):
        return ",".join(map(_absolute, pieces(text)))
    if name.endswith(("crs", "time")) or name in ("var", "start", "end"):
        return text
    try:
        return ",".join(repr(float(number)) for number in text.split(","))
    except ValueError:
        return text


def pieces(text: str) -> list[str]:
    """Return the paths of a list that was joined by commas, or else the text itself."""
    parts = text.split(",")
    is_list = all(remote.is_url(part) or _files(part) for part in parts)
    return parts if is_list and not _files(text) else [text]


def _without_part(text: str) -> tuple[str, str]:
    """Split FILE:NAME into the file and the rest."""
    head, colon, part = text.rpartition(":")
    path = os.path.expanduser(head)
    is_split = not os.path.exists(text) and os.path.exists(path)
    return (path, colon + part) if is_split else (os.path.expanduser(text), "")


def _files(text: str) -> list[str]:
    path = _without_part(text)[0]
    return [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True))


def _absolute(text: str) -> str:
    path, part = _without_part(text)
    if os.path.exists(path):
        return f"{Path(path).resolve()}{part}"
    return os.path.normpath(os.path.join(glob.escape(os.getcwd()), path))


def _members(name: str) -> list[Path]:
    """Return the files and stores of a folder, or else the one file or Zarr store."""
    path = Path(name)
    is_store = not path.is_dir() or any((path / marker).exists() for marker in ZARR_MARKERS)
    return [path] if is_store else sorted(path.glob("[!.]*"))


def _of_files(text: str) -> list[str]:
    if remote.is_url(text):
        return [each if isinstance(each, str) else _of_file(each) for each in contents_at(text)]
    return [_of_file(file) for path in _files(text) for file in _members(path)]


def _of_file(path: Path) -> str:
    """Hash a file, or all the files of a store."""
    files = sorted(file for file in path.rglob("*") if file.is_file()) if path.is_dir() else [path]
    sizes = [file.stat().st_size for file in files]
    if sum(sizes) <= LARGEST_HASHED:
        return _hash(*(file.read_bytes() for file in files))
    largest = int(np.argmax(sizes))
    with files[largest].open("rb") as stream:
        stream.seek(sizes[largest] // 2)
        return _hash(repr(sizes).encode(), stream.read(_SAMPLED))


def _of_values(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_of_values, value))
    if hasattr(value, "geom_type") and not isinstance(value, xr.Dataset):
        shapes = value.geometry if hasattr(value, "geometry") else [value]
        return _hash(*(shape.wkb for shape in shapes if shape is not None))
    arrays = list(value.data_vars.values()) if isinstance(value, xr.Dataset) else [value]
    if not all(isinstance(a, np.ndarray | xr.DataArray) and a.dtype.kind != "O" for a in arrays):
        return ""
    return _hash(*(np.asarray(_sampled(array)).tobytes() for array in arrays))


def _sampled(array: Any) -> Any:
    """Return an array, or the middle of one that is large."""
    if array.nbytes <= LARGEST_HASHED:
        return array
    side = int((_SAMPLED / 8) ** (1 / array.ndim))
    return array[tuple(slice(size // 2, size // 2 + side) for size in array.shape)]


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
