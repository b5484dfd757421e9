"""One job at a time on a result, so that none replaces what another has added."""

import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def locked(path: str | os.PathLike[str], waiting: Callable[[], None]) -> Iterator[None]:
    """Wait for any other job. The system frees the lock of one that is killed."""
    target = Path(path).resolve()
    file = target.with_name(f".{target.name}.lock")
    while True:
        try:
            handle = _open(file)
        except OSError as error:
            _warn(path, error)
            break
        with handle:
            try:
                if not _take(handle.fileno(), wait=False):
                    waiting()
                    while not _take(handle.fileno(), wait=True):
                        pass
            except OSError as error:
                _warn(path, error)
            # The last holder removes the file, and a lock on that one would exclude nobody.
            try:
                if not os.path.samestat(os.fstat(handle.fileno()), file.stat()):
                    continue
            except FileNotFoundError:
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    file.unlink()
            return
    yield


def _open(file: Path) -> IO[str]:
    """Open the lock for writing, which NFS needs, or for reading if it is another user's."""
    try:
        with suppress(OSError):
            file.touch(exist_ok=False)
            file.chmod(0o666)
        return open(file, "a")
    except PermissionError:
        return open(file)


def _warn(path: str | os.PathLike[str], error: OSError) -> None:
    warnings.warn(
        f"{path} cannot be locked ({error.strerror}). Run one job at a time on it.",
        stacklevel=4,
    )


def _take(descriptor: int, *, wait: bool) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
            return False
        raise
    return True
