"""Opening Zarr stores, here or at URLs, so that a chunk that is absent is a gap."""

import hashlib
import os
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from xrsst._errors import InputError
from xrsst.remote import _metadata, _urls
from xrsst.remote._cache import Cache
from xrsst.remote._chunks import Chunks
from xrsst.remote._copies import copied, here
from xrsst.remote._downloads import Download, follow
from xrsst.remote._origins import listed

#: In a variable's encoding: the name of the opening that it came from, and its own.
_SOURCE = "read_from"
_views: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


class Opened(NamedTuple):
    """A store that is ready for Zarr and xarray."""

    store: Any
    zarr_format: Any
    #: None for a store on this machine.
    chunks: Chunks | None
    #: Whether it reads otherwise than its files would.
    is_changed: bool

    def dataset(self, **options: Any) -> xr.Dataset:
        data = xr.open_dataset(
            self.store, engine="zarr", consolidated=False, zarr_format=self.zarr_format, **options
        )
        if self.chunks is not None:
            _views[opening := uuid.uuid4().hex] = self.store
            for name, variable in data.variables.items():
                variable.encoding[_SOURCE] = f"{opening}/{name}/{variable.shape}{variable.dims}"
                remember_blocks(variable)
        return data


def open_zarr(
    place: str,
    is_observed: Callable[[str], bool],
    cache: Cache | None = None,
    *,
    changes_with_metadata: bool = False,
) -> Opened | None:
    """Open the store at a path or a URL, or return None if there is none.

    A cached chunk is used once the server has said that its file is as it was. For a store that
    ``changes_with_metadata``, that is asked only when its consolidated metadata have changed.
    """
    from zarr.storage import LocalStore

    from xrsst.remote._zarr import View

    chunks = Chunks(place, cache or Cache.of()) if _urls.is_url(place) else None
    try:
        if (read := _documents(place, chunks)) is None:
            return None
        root, documents = read
        is_changed = _metadata.fill_with_gaps(documents, is_observed)
        if chunks is not None:
            layouts = _metadata.take_out_shards(documents, _urls.shown(place))
            if changes_with_metadata and root:
                chunks.edition = _edition(chunks, root)
            chunks.layouts = layouts
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{_urls.shown(place)} cannot be read as Zarr ({error!r}). Check that it is whole."
        ) from error
    view = View(documents, chunks or LocalStore(os.path.abspath(place), read_only=True))
    return Opened(view, 3 if "zarr.json" in documents else 2, chunks, is_changed)


def _documents(place: str, chunks: Chunks | None) -> tuple[str, _metadata.Documents] | None:
    def get(key: str) -> bytes | None:
        if chunks is not None:
            entry = chunks.file(key)
            return entry and entry.content
        return file.read_bytes() if (file := Path(place, key)).is_file() else None

    def names() -> list[str]:
        try:
            return os.listdir(place) if chunks is None else [*map(_urls.file_name, listed(place))]
        except FileNotFoundError:
            raise InputError(
                f"{_urls.shown(place)} has no consolidated metadata, and its server does not list "
                "it. Add them with zarr.consolidate_metadata."
            ) from None

    return _metadata.read_documents(get, names)


def _edition(chunks: Chunks, root: str) -> str:
    entry = chunks.file(root)
    assert entry is not None
    return hashlib.sha256(entry.content + str(entry.version).encode()).hexdigest()[:32]


def version_of(url: str) -> str | None:
    """Return a name for the state of a Zarr store's metadata, or None if there is no store."""
    if "." in _urls.file_name(url) and not _urls.file_name(url).endswith(".zarr"):
        return None
    chunks = Chunks(url, Cache.of())
    read = _documents(url, chunks)
    return read and _edition(chunks, read[0] or next(iter(read[1])))[:16]


def as_path(place: Any) -> Any:
    """Return a path as it is, and for a URL that of a copy of the whole file or store."""
    if not (isinstance(place, str) and _urls.is_url(place)):
        return place
    store = None if version_of(place) is None else open_zarr(place, lambda _: False)
    if store is None or store.chunks is None:
        return str(here(copied(place)))
    folder = Cache.of(False).folder / uuid.uuid4().hex / _urls.file_name(place)
    files = dict(store.store.documents)
    keys = [key for layout in store.chunks.layouts.values() for key in layout.all_keys()]
    Download((store.chunks, key) for key in keys)
    files |= {key: content for key in keys if (content := store.chunks.read(key)) is not None}
    for key, content in files.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(content)
    return str(folder)


def remember_blocks(variable: xr.Variable) -> None:
    """Let `expect` know the chunks behind a whole stored array that has just been given blocks."""
    opening, _, rest = str(variable.encoding.get(_SOURCE)).partition("/")
    name, _, form = rest.partition("/")
    view = _views.get(opening)
    if view is not None and variable.chunks and form == f"{variable.shape}{variable.dims}":
        view.blocks[variable.data.name] = name, variable.chunks
        follow(variable.data.name, view)
