"""Whole files at URLs, as copies in the cache that each machine fetches for itself."""

import hashlib
import inspect
import os
import threading
import uuid
from pathlib import Path
from typing import Any

import xarray as xr

from xrsst._errors import InputError
from xrsst._netcdf3 import promised_length
from xrsst.remote import _urls
from xrsst.remote._cache import Cache, mark_used
from xrsst.remote._downloads import Progress
from xrsst.remote._origins import origin_of
from xrsst.remote._requests import Interruption, Refusal

#: By a file's ending, those of the files beside it that its reader needs, and those it can lack.
_NEEDED = {".shp": (".shx", ".dbf", ".prj")}
_OPTIONAL = {".shp": (".cpg",), ".tif": (".tif.aux.xml", ".tfw"), ".tiff": (".tiff.aux.xml",)}
#: Threads that want the same file take the same one of these, so only one of them fetches it.
_LOCKS = [threading.Lock() for _ in range(64)]


class Copy(str):
    """The path of a copy, which knows where it came from. Open `here` of it, on any machine."""

    url: str
    #: The server's name for its content; or, if it has none, a name for this one reading of it.
    version: str
    is_versioned: bool
    cache: Cache


def copied(url: str, cache: Cache | None = None) -> Copy:
    """Return a copy. It is made again if the file has changed, or if that cannot be told."""
    cache = cache or Cache.of()
    try:
        version = origin_of(url).probe().version
    except FileNotFoundError:
        raise absent(url) from None
    # One part of a shapefile may change without the others.
    is_versioned = version is not None and not _urls.file_name(url).lower().endswith(tuple(_NEEDED))
    name = version if version and is_versioned else uuid.uuid4().hex
    copy = Copy(_place(cache, url, name))
    copy.url = url
    copy.version = name
    copy.is_versioned = is_versioned
    copy.cache = cache
    here(copy)
    return copy


def here(file: str) -> str:
    """Return a path on this machine. A copy is fetched if it is not here, or no longer is."""
    if not isinstance(file, Copy):
        return file
    path = _place(file.cache, file.url, file.version)
    with _LOCKS[hash(path) % len(_LOCKS)]:
        if not path.exists():
            _fetch_companions(file, path)  # First, so that the file is never here without them.
            try:
                _fetch(file.url, path, file.cache, file.version if file.is_versioned else None)
            except FileNotFoundError:
                raise absent(file.url) from None
    mark_used(path)
    return str(path)


def absent(url: str) -> InputError:
    return InputError(f"{_urls.shown(url)} does not exist. Check the address.")


def _place(cache: Cache, url: str, version: str) -> Path:
    name = os.path.basename(_urls.file_name(url)).strip(".") or "index"
    return cache.place(f"{url} {version}") / name


def _fetch_companions(file: Copy, path: Path) -> None:
    ending = path.suffix.lower()
    for other in (*_NEEDED.get(ending, ()), *_OPTIONAL.get(ending, ())):
        name = path.stem + (other.upper() if path.suffix.isupper() else other)
        try:
            _fetch(_urls.beside(file.url, name), path.with_name(name), file.cache, None)
        except FileNotFoundError:
            continue
        except Refusal:  # A bucket may refuse to say that it lacks a file.
            if other in _NEEDED.get(ending, ()):
                raise


def _fetch(url: str, path: Path, cache: Cache, version: str | None) -> None:
    origin = origin_of(url)

    def request() -> None:
        reply = origin.get()
        if version not in (None, reply.version):
            raise InputError(f"{origin.name()} changed while it was being read. Try again.")
        progress = Progress(reply.size, origin.name())
        with cache.writing(path) as draft:
            for piece in reply.pieces:
                draft.write(piece)
                progress.add(len(piece))
            if draft.tell() < reply.size:
                raise Interruption("the reply was cut short")
            draft.flush()
            os.fsync(draft.fileno())

    origin.retried("", request)


def open_netcdf(copy: Copy, **options: Any) -> xr.Dataset:
    """Open a NetCDF file so that its lazy arrays can be read where the copy is not."""
    from xarray.backends import CachingFileManager, NetCDF4DataStore, StoreBackendEntrypoint

    # As for any other NetCDF file, all openings share one handle and xarray's lock.
    lock = inspect.signature(NetCDF4DataStore).parameters["lock"].default
    name: Any = hashlib.sha256(f"{copy.url} {copy.version}".encode()).hexdigest()
    opener: Any = _netcdf
    try:
        handle = CachingFileManager(opener, copy, mode="r", lock=lock, manager_id=name)
        store = NetCDF4DataStore(handle, mode="r")
        return xr.open_dataset(store, engine=StoreBackendEntrypoint, **options)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        raise InputError(
            f"{_urls.shown(copy.url)} cannot be read as NetCDF ({error}). Check that it is whole."
        ) from error


def _netcdf(copy: Copy, mode: str) -> Any:
    import netCDF4

    path = Path(here(copy))
    if (size := path.stat().st_size) < (promised := promised_length(path)):
        raise OSError(f"it is cut short, at {size:,} of {promised:,} bytes")
    return netCDF4.Dataset(str(path), mode)  # type: ignore[arg-type]
