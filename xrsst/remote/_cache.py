"""The cache on disk. An entry appears whole or not at all, and the least used go first."""

import atexit
import hashlib
import json
import os
import shutil
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, NamedTuple

from xrsst._errors import InputError

_LIMIT = "20 GB"
#: Only this folder within the cache's is ever written or trimmed, so any folder can be given.
_OURS = "xrsst-downloads"
_DRAFT = ".partial"
#: In seconds: a draft that has not grown for so long is what a killed process left.
_ABANDONED = 3600
#: By folder, the bytes that this process may add before it measures that folder again.
_allowance: dict[Path, float] = {}
_trimming = threading.Lock()


class Entry(NamedTuple):
    content: bytes
    #: What the server called this version of the file, and when that was last seen to hold.
    version: str | None
    edition: str


@dataclass(frozen=True)
class Cache:
    """The user's choice of a cache. Each machine finds its own folder from it."""

    #: A folder; True for the user's own; or False for one that ends with the process.
    choice: bool | str
    #: In bytes.
    limit: int

    @classmethod
    def of(cls, choice: bool | str | os.PathLike[str] = True) -> "Cache":
        from dask.utils import parse_bytes

        if choice is True:
            named = os.environ.get("XRSST_CACHE") or True
            choice = named != "off" and named
        if isinstance(choice, str | os.PathLike):
            choice = os.path.abspath(os.path.expanduser(choice))
            if os.path.isfile(choice):
                raise InputError(f"The cache must be a folder, but {choice} is a file.")
        elif not isinstance(choice, bool):
            raise InputError(f"cache must be True, False or a folder, not {choice!r}.")
        limit = os.environ.get("XRSST_CACHE_SIZE") or _LIMIT
        try:
            return cls(choice, parse_bytes(limit))
        except ValueError:
            raise InputError(f"XRSST_CACHE_SIZE must be a size, as 50GB, not {limit!r}.") from None

    @property
    def folder(self) -> Path:
        if self.choice is True:
            base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
            return _writable(os.path.join(base, "xrsst"))
        return _writable(self.choice) if self.choice else _temporary()

    def place(self, name: str) -> Path:
        digest = hashlib.sha256(name.encode()).hexdigest()
        return self.folder / digest[:2] / digest[2:32]

    def get(self, name: str) -> Entry | None:
        """Return an entry, unless it is absent or damaged."""
        try:
            with (path := self.place(name)).open("rb") as file:
                version, edition, checksum = json.loads(file.readline())
                content = file.read()
        except (OSError, ValueError, TypeError):
            return None
        mark_used(path)
        return Entry(content, version, edition) if zlib.crc32(content) == checksum else None

    def put(self, name: str, entry: Entry) -> None:
        """Keep an entry if the disk and the limit allow. The work goes on without it."""
        if len(entry.content) > self.limit / 2:
            return
        heading = json.dumps([entry.version, entry.edition, zlib.crc32(entry.content)])
        with suppress(OSError), self.writing(self.place(name)) as file:
            file.write(f"{heading}\n".encode())
            file.write(entry.content)

    @contextmanager
    def writing(self, path: Path) -> Iterator[IO[bytes]]:
        """Yield a file that becomes ``path`` only if all goes well."""
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(_DRAFT, dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                yield file
            with _trimming:
                self._make_room(os.path.getsize(draft))
                os.replace(draft, path)
        except BaseException:
            with suppress(OSError):
                os.remove(draft)
            raise

    def _make_room(self, size: int) -> None:
        folder = self.folder
        _allowance[folder] = _allowance.get(folder, 0) - size
        if _allowance[folder] < 0:
            # Other processes write here too, so each takes only a part of the room at a time.
            _allowance[folder] = self.limit / 10
            _trim(folder, self.limit - _allowance[folder] - size)


def mark_used(path: Path) -> None:
    """Set the time of access. That of change stays, since readers know a file again by it."""
    with suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def _trim(folder: Path, limit: float) -> None:
    """Remove the entries that were used longest ago. A copy goes with the files beside it."""
    entries = []
    for entry in folder.glob("*/*"):
        with suppress(OSError, ValueError):  # Another process may have removed it.
            files = list(entry.iterdir()) if entry.is_dir() else [entry]
            statuses = [file.stat() for file in files]
            used = max(max(status.st_atime, status.st_mtime) for status in statuses)
            if not any(file.suffix == _DRAFT for file in files):
                entries.append((used, sum(status.st_size for status in statuses), files))
            elif used < time.time() - _ABANDONED:
                _remove(files)
    excess = sum(size for _, size, _ in entries) - limit
    for _, size, files in sorted(entries):
        if excess <= 0:
            return
        _remove(files)
        excess -= size


def _remove(files: list[Path]) -> None:
    for file in files:
        with suppress(OSError):
            file.unlink()


@cache
def _writable(parent: str) -> Path:
    """Return our folder there. A worker that cannot write to it takes a temporary one."""
    folder = Path(parent, _OURS)
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else _temporary()


@cache
def _temporary() -> Path:
    folder = tempfile.mkdtemp(prefix="xrsst-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
