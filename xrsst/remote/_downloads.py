"""Fetching many chunks at once, though each task of Dask's asks for only a few.

A task that asks for an expected chunk starts the next ones too. What is expected is known only
where the graph was built, so a cluster's workers never fetch for each other.
"""

import sys
import threading
import time
import weakref
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from xrsst.remote._chunks import AT_ONCE, Chunks, pool

#: A chunk, as its store and its key.
Chunk = tuple[Chunks, str]

#: In bytes: a download is announced from the first size on, and its size is looked into only if
#: its chunks reach the second in memory.
_LARGE, _LARGE_IN_MEMORY = 10**7, 2**28
_SECONDS_BETWEEN_LINES = 10.0


class Reader(Protocol):
    """Whatever knows the chunks that the blocks of some Dask arrays are read from."""

    def chunks_of(self, name: str, block: tuple[int, ...]) -> Iterable[Chunk]:
        """Return the chunks behind one block of the Dask array of this name."""


#: By the names of Dask arrays. An entry lasts as long as a graph holds its reader.
_readers: "weakref.WeakValueDictionary[str, Reader]" = weakref.WeakValueDictionary()


class Progress:
    """Says on standard error that a large download begins, and now and then how far it is."""

    def __init__(self, size: float, source: str) -> None:
        self.size = size
        self.done = 0.0
        self.said = time.monotonic()
        if size >= _LARGE:
            _say(f"fetching about {_in_words(size)} from {source}")

    def add(self, size: float) -> None:
        self.done += size
        if self.size >= _LARGE and time.monotonic() > self.said + _SECONDS_BETWEEN_LINES:
            self.said = time.monotonic()
            _say(f"fetched {min(self.done / self.size, 1):.0%} of {_in_words(self.size)}")


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _say(text: str) -> None:
    print(f"xrsst: {text}", file=sys.stderr, flush=True)


class Download:
    """Chunks that will be read, in an order in which neighbours are likely to be read together."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self.chunks = list(dict.fromkeys(chunks))
        self._numbers = {chunk: number for number, chunk in enumerate(self.chunks)}
        self._started: set[int] = set()
        self._progress: Progress | None = None
        self._lock = threading.Lock()
        for store, key in self.chunks:
            store.downloads[key] = self

    def announce(self) -> Progress:
        """Estimate from some of the chunks how much is not in the cache, and say so once."""
        with self._lock:
            if self._progress is None:
                stores = {store.origin.name() for store, _ in self.chunks}
                source = min(stores) if len(stores) == 1 else f"{len(stores)} stores"
                self._progress = Progress(self._size(), source)
            return self._progress

    def _size(self) -> float:
        sizes = (store.layouts[key.partition("/")[0]].chunk_size for store, key in self.chunks)
        if sum(sizes) < _LARGE_IN_MEMORY:
            return 0.0
        drawn = np.random.default_rng(0).permutation(len(self.chunks))[: 2 * AT_ONCE]
        sample = [self.chunks[number] for number in drawn]
        fetched = pool().map(lambda chunk: chunk[0].size_to_fetch(chunk[1]), sample)
        return sum(fetched) / len(sample) * len(self.chunks)

    def start_around(self, chunk: Chunk) -> None:
        """Start this chunk's batch, and the one on each side."""
        progress = self.announce()
        share = progress.size / len(self.chunks)
        own = self._numbers[chunk] // AT_ONCE
        with self._lock:
            batches = [at for at in (own, own + 1, own - 1) if at >= 0 and at not in self._started]
            self._started.update(batches)
        for batch in batches:
            for store, key in self.chunks[batch * AT_ONCE : (batch + 1) * AT_ONCE]:
                store.fetching(key).add_done_callback(lambda _: progress.add(share))


def follow(name: str, reader: Reader) -> None:
    """Remember who reads the blocks of the Dask array of this name."""
    _readers[name] = reader


def expect(*arrays: Any) -> None:
    """Say how much computing these arrays will fetch, and read ahead only what they need."""
    from dask.core import flatten
    from dask.highlevelgraph import HighLevelGraph

    arrays = tuple(a for a in arrays if hasattr(a, "dask") and set(_readers) & set(a.dask.layers))
    if not arrays:
        return
    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    graph = graph.cull(set(flatten([array.__dask_keys__() for array in arrays])))
    reads: list[Any] = [key for key in graph if isinstance(key, tuple) and key[0] in _readers]
    # By block first, since the components of a block are read together.
    reads.sort(key=lambda key: (key[1:], key[0]))
    chunks = [chunk for name, *at in reads for chunk in _readers[name].chunks_of(name, tuple(at))]
    for store in {store for store, _ in chunks}:
        store.downloads.clear()
    if chunks:
        Download(chunks).announce()
