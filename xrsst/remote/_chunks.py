"""The chunks of a Zarr store at a URL: from the cache if they still hold, or else fetched."""

import threading
import uuid
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from xrsst._errors import InputError
from xrsst.remote._cache import Cache, Entry
from xrsst.remote._metadata import Layout, Shards
from xrsst.remote._origins import origin_of
from xrsst.remote._requests import Interruption, Origin, Span

if TYPE_CHECKING:
    from xrsst.remote._downloads import Download

#: A process makes up to so many requests at once.
AT_ONCE = 32
#: In a shard's index, the offset of a chunk that it lacks.
_ABSENT = 2**64 - 1


@cache
def pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(AT_ONCE, "xrsst-fetch")


class Chunks:
    """The files of one store. Only its address and its description travel to workers."""

    def __init__(self, url: str, cache: Cache) -> None:
        self.url = url
        self.cache = cache
        self.layouts: dict[str, Layout] = {}
        #: Entries of the cache that bear this mark are taken without a question to the server.
        self.edition = uuid.uuid4().hex
        #: By key, the download that a chunk is expected in.
        self.downloads: dict[str, Download] = {}
        self._running: dict[str, Future[bytes | None]] = {}
        self._started: set[str] = set()
        self._absent: set[str] = set()
        self._indexes: dict[str, Entry | None] = {}
        self._shard_locks: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunks, (self.url, self.cache), {"layouts": self.layouts, "edition": self.edition}

    @cached_property
    def origin(self) -> Origin:
        return origin_of(self.url)

    def read(self, key: str) -> bytes | None:
        """Return a chunk, or None if the store lacks it. This starts any expected neighbours."""
        if download := self.downloads.get(key):
            download.start_around((self, key))
        entry = None if key in self._running else self.at_hand(key)
        return entry.content if entry else self.fetching(key).result()

    def start(self, key: str) -> None:
        """Begin to fetch a chunk that will be read, unless that has been done before."""
        if key not in self._started:
            self.fetching(key)

    def fetching(self, key: str) -> Future[bytes | None]:
        """Return a chunk's content to come. All who ask meanwhile share one request."""
        with self._lock:
            self._started.add(key)
            if (future := self._running.get(key)) is None:
                future = self._running[key] = pool().submit(self._fetch, key)
                future.add_done_callback(lambda _: self._running.pop(key, None))
            return future

    def at_hand(self, key: str) -> Entry | None:
        """Return the cache's entry if it is known to hold."""
        entry = self.cache.get(self._name(key))
        return entry if entry and entry.edition == self.edition else None

    def size_to_fetch(self, key: str) -> int:
        """Return how many bytes reading this chunk would fetch."""
        if self.at_hand(key):
            return 0
        if shard := self._shard_of(key):
            index = self._index(shard[0], self._layout(key))
            version = index and index.version
            start, end = (index and _span(index, shard[1])) or (0, 0)
            size = end - start
        else:
            try:
                version, size, _ = self.origin.probe(key)
            except FileNotFoundError:
                return 0
        entry = self.cache.get(self._name(key))
        return 0 if entry and version and entry.version == version else size

    def file(self, key: str) -> Entry | None:
        """Return a whole file, or None if the server says that there is none."""

        def request() -> Entry:
            reply = self._request(key, None)
            self._check_whole(key, reply.content)
            return reply

        return self._cached(self._name(key), key, request)

    def _cached(
        self, name: str, file: str, request: Callable[[], Entry], index: Entry | None = None
    ) -> Entry | None:
        """Return the cache's entry if its file is as it was, and otherwise make the request."""
        entry = self.cache.get(name)
        if entry and entry.edition == self.edition:
            return entry
        try:
            if not (entry and entry.version) or (
                entry.version != (index or self.origin.probe(file)).version
            ):
                entry = self.origin.retried(file, request)
        except FileNotFoundError:
            return None
        self.cache.put(name, entry := entry._replace(edition=self.edition))
        return entry

    def _fetch(self, key: str) -> bytes | None:
        if key in self._absent:
            return None
        entry = self._from_shard(key, *shard) if (shard := self._shard_of(key)) else self.file(key)
        if entry is None:
            self._absent.add(key)
        return entry and entry.content

    def _request(self, key: str, span: Span | None) -> Entry:
        reply = self.origin.get(key, span)
        return Entry(b"".join(reply.pieces), reply.version, self.edition)

    def _check_whole(self, key: str, content: bytes) -> None:
        """Refuse a reply that is shorter than the chunk, though as long as the server said."""
        layout = self.layouts.get(key.partition("/")[0])
        if layout is None:
            return
        stated = int.from_bytes(content[12:16], "little") if layout.is_blosc else len(content)
        if not content or stated != len(content):
            raise Interruption("the reply was cut short, or the file is damaged")

    def _name(self, key: str) -> str:
        return f"{self.url} {key}"

    def _layout(self, key: str) -> Layout:
        return self.layouts[key.partition("/")[0]]

    def _shard_of(self, key: str) -> tuple[str, int] | None:
        """Return the key of the file that holds a chunk, and the chunk's number in it."""
        layout = self.layouts.get(key.partition("/")[0])
        if layout is None or layout.shards is None:
            return None
        shard, within = np.divmod(layout.indices(key), layout.shards.counts)
        return layout.key(shard), int(np.ravel_multi_index(within, layout.shards.counts))

    @cached_property
    def _has_ranges(self) -> bool:
        return self.origin.has_ranges("zarr.json")

    def _index(self, shard: str, layout: Layout) -> Entry | None:
        """Return a shard's index. A server without ranges sends all its chunks with it."""
        with self._lock:
            lock = self._shard_locks[shard]
        with lock:
            if shard not in self._indexes:
                request = partial(self._request_index, shard, layout)
                self._indexes[shard] = self._cached(f"{self._name(shard)} index", shard, request)
            return self._indexes[shard]

    def _request_index(self, shard: str, layout: Layout) -> Entry:
        assert layout.shards is not None
        size = layout.shards.index_size
        span = (0, size) if layout.shards.index_is_first else size
        reply = self._request(shard, span if self._has_ranges else None)
        content = reply.content[:size] if layout.shards.index_is_first else reply.content[-size:]
        _check_index(content, layout.shards)
        index = reply._replace(content=content)
        corner = np.multiply(layout.indices(shard), layout.shards.counts)
        for number, within in enumerate(np.ndindex(layout.shards.counts)):
            if not self._has_ranges and (part := _span(index, number)):
                chunk = reply._replace(content=reply.content[slice(*part)])
                self.cache.put(self._name(layout.key(corner + within)), chunk)
        return index

    def _from_shard(self, key: str, shard: str, number: int) -> Entry | None:
        if entry := self.at_hand(key):
            return entry
        index = self._index(shard, self._layout(key))
        if index is None or (span := _span(index, number)) is None:
            return None

        def request() -> Entry:
            reply = self._request(shard, span if self._has_ranges else None)
            if reply.version != index.version:
                raise InputError(
                    f"{self.origin.name(shard)} changed while it was being read. Try again."
                )
            content = reply.content if self._has_ranges else reply.content[slice(*span)]
            self._check_whole(key, content)
            return reply._replace(content=content)

        return self._cached(self._name(key), shard, request, index)


def _span(index: Entry, number: int) -> tuple[int, int] | None:
    start, size = np.frombuffer(index.content, "<u8", 2, 16 * number).tolist()
    return None if start == _ABSENT else (start, start + size)


def _check_index(content: bytes, shards: Shards) -> None:
    from google_crc32c import value

    has_checksum = shards.index_size % 16
    is_intact = not has_checksum or value(content[:-4]) == int.from_bytes(content[-4:], "little")
    if len(content) != shards.index_size or not is_intact:
        raise Interruption("the reply was cut short, or the file is damaged")
