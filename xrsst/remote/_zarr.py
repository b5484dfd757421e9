"""The store that Zarr reads: metadata from memory, and chunks from a folder or from a URL."""

import asyncio
import itertools
import json
from collections.abc import AsyncIterator, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from xrsst.remote._chunks import AT_ONCE, Chunks
from xrsst.remote._downloads import Chunk
from xrsst.remote._metadata import Documents

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class View(Store):
    """A store that cannot be written, and whose metadata may differ from those of its files."""

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, documents: Documents, chunks: Chunks | Store) -> None:
        super().__init__(read_only=True)
        self.documents = {key: json.dumps(each).encode() for key, each in documents.items()}
        self.chunks = chunks
        #: By the name of a Dask array: the stored array that it reads, and the sizes of its blocks.
        self.blocks: dict[str, tuple[str, tuple[tuple[int, ...], ...]]] = {}

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return View, ({}, self.chunks), {"documents": self.documents}

    def chunks_of(self, name: str, block: tuple[int, ...]) -> Iterable[Chunk]:
        assert isinstance(self.chunks, Chunks)
        array, blocks = self.blocks[name]
        layout = self.chunks.layouts[array]
        ranges = []
        for sizes, at, size in zip(blocks, block, layout.chunks, strict=True):
            start = int(np.sum(sizes[:at]))
            ranges.append(range(start // size, -(-(start + sizes[at]) // size)))
        return [(self.chunks, layout.key(index)) for index in itertools.product(*ranges)]

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key.endswith(_METADATA):
            content = self.documents.get(key)
        elif isinstance(self.chunks, Store):
            return await self.chunks.get(key, prototype, byte_range)
        else:
            content = await asyncio.wrap_future(_waiting().submit(self.chunks.read, key))
        return None if content is None else prototype.buffer.from_bytes(content[_slice(byte_range)])

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return key in self.documents

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self.documents:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = f"{prefix}/".lstrip("/")
        keys = [key.removeprefix(prefix) async for key in self.list_prefix(prefix)]
        for name in dict.fromkeys(key.partition("/")[0] for key in keys):
            yield name


@cache
def _waiting() -> ThreadPoolExecutor:
    """Return threads that wait for chunks, so that Zarr's own stay free to decode them."""
    return ThreadPoolExecutor(AT_ONCE, "xrsst-read")


def _slice(request: ByteRequest | None) -> slice:
    if request is None:
        return slice(None)
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    if isinstance(request, OffsetByteRequest):
        return slice(request.offset, None)
    return slice(-request.suffix, None)
