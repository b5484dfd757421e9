"""One VTU file, as its pieces, whose arrays are decoded on demand.

meshio decodes the arrays. Its ``read`` is not used: it keeps only the last piece of a file, skips
cells that it does not know, and can swap arrays of raw appended data whose offsets collide with
those that it gives them in base64.
"""

import base64
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from xrsst import remote
from xrsst._errors import InputError, require

_COMPRESSORS = (None, "vtkZLibDataCompressor", "vtkLZMADataCompressor")


@contextmanager
def naming_damage(path: str) -> Iterator[None]:
    meshio = require("meshio", "mesh")
    damage = (ElementTree.ParseError, zlib.error, lzma.LZMAError, LookupError, AttributeError)
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename} does not exist. Check the path.") from error
    except (*damage, ValueError, meshio.ReadError, meshio._exceptions.CorruptionError) as error:
        raise InputError(
            f"{path} cannot be read as VTK's XML ({error}). Check that it is whole."
        ) from error


class Vtu:
    def __init__(self, path: str) -> None:
        self.path = path
        with naming_damage(path):
            text = Path(remote.here(path)).read_bytes()
            self.appended = memoryview(b"")
            if start := re.search(rb"<AppendedData([^>]*)>\s*_", text):
                self.appended, self.raw = memoryview(text)[start.end() :], b"raw" in start[1]
                if b"</AppendedData>" not in text[-200:]:
                    raise ValueError("it is cut short")
                text = text[: start.start()] + b"</VTKFile>"
            self.root = ElementTree.fromstring(text)
        if self.root.get("type") != "UnstructuredGrid":
            raise InputError(
                f"{path} holds VTK's {self.root.get('type')}, not an unstructured grid. In "
                "ParaView, apply Append Datasets and save the result as .vtu."
            )
        if self.root.get("compressor") not in _COMPRESSORS:
            raise InputError(
                f"{path} is compressed by {self.root.get('compressor')}. Save it with zlib."
            )
        pieces = self.root.iterfind("UnstructuredGrid/Piece")
        self.pieces = [piece for piece in pieces if int(piece.get("NumberOfCells", 0))]
        offsets = (array.get("offset") for array in self.root.iter("DataArray"))
        self.offsets = sorted(int(offset) for offset in offsets if offset)

    def time(self) -> float | None:
        for array in self.root.iterfind("UnstructuredGrid/FieldData/DataArray"):
            if array.get("Name", "").lower() in ("timevalue", "time"):
                return float(self.decode(array).flat[0])
        return None

    def find(self, piece: Any, section: str, name: str | None = None) -> np.ndarray:
        """An array of a piece, as (items, components)."""
        for array in piece.iterfind(f"{section}/DataArray"):
            if name in (None, array.get("Name")):
                values = self.decode(array)
                count = {"Cells": None, "CellData": "NumberOfCells"}.get(section, "NumberOfPoints")
                if count and len(values) != int(piece.get(count)):
                    raise InputError(f"{name or section} in {self.path} has the wrong length.")
                return values
        raise InputError(f"{self.path} has no array {name or section!r}. Check the file.")

    def decode(self, array: Any) -> np.ndarray:
        kind = require("meshio.vtu._vtu", "mesh").VtuReader
        reader = kind.__new__(kind)
        reader.compression = self.root.get("compressor")
        reader.header_type = self.root.get("header_type", "UInt32")
        reader.byte_order = self.root.get("byte_order")
        inline = ElementTree.Element("DataArray", array.attrib, NumberOfComponents="1")
        inline.text = array.text or ""
        with naming_damage(self.path):
            if array.get("format") == "appended":
                inline.set("format", "binary")
                inline.text = self._appended(int(array.get("offset")), reader)
            if inline.get("format") == "binary" and reader.compression is None:
                inline.text = _encoded_as_one(inline.text)
            values = reader.read_data(inline).reshape(-1, components(array))
        return np.asarray(values, values.dtype.newbyteorder("="))

    def _appended(self, offset: int, reader: Any) -> str:
        """An appended array, as it would be written inline."""
        end = next((other for other in self.offsets if other > offset), None)
        data = self.appended[offset:end]
        if not self.raw:
            return bytes(data).partition(b"<")[0].decode()
        if reader.compression is None:
            return base64.b64encode(data).decode()
        size = 8 if reader.header_type == "UInt64" else 4
        blocks = int.from_bytes(data[:size], "big" if "Big" in str(reader.byte_order) else "little")
        header = (3 + blocks) * size
        return (base64.b64encode(data[:header]) + base64.b64encode(data[header:])).decode()


def _encoded_as_one(text: str) -> str:
    """Join a header and its values, if they were put into base64 separately.

    meshio expects decoding to stop at the header's padding, but the newest Pythons read on.
    """
    header, _, rest = text.strip().partition("=")
    if values := rest.lstrip("="):
        return base64.b64encode(base64.b64decode(header + "==") + base64.b64decode(values)).decode()
    return text


def components(array: Any) -> int:
    return int(array.get("NumberOfComponents") or 1)


def listed(path: str, tag: str, attribute: str) -> list[tuple[str, dict[str, str]]]:
    """The files that a PVTU or PVD file lists, each with the attributes of its entry."""
    with naming_damage(path):
        entries = ElementTree.parse(path).iter(tag)
        return [(_beside(path, entry.attrib[attribute]), entry.attrib) for entry in entries]


def _beside(path: str, name: str) -> str:
    if isinstance(path, remote.Copy):
        return remote.copied(remote.beside(path.url, name))
    return os.path.normpath(Path(path).parent / name)
