"""The errors that a user can mend. The command line prints them without a traceback."""

import importlib
import traceback
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

#: The modules that read and decode files. What they raise on a damaged one has no common type.
_READERS = ("netCDF4", "zarr", "numcodecs", "rasterio", "pyogrio", "gzip", "xarray.backends")


class InputError(ValueError):
    """Bad input. The message names the cause and the mend. It is a ``ValueError``."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(sentence(a) if isinstance(a, str) else a for a in args))


class MissingPackageError(ImportError):
    """An optional package is absent. The message says what to install. An ``ImportError``."""


class ReliabilityWarning(UserWarning):
    """A verdict may not mean what it seems to, as when the data contradict the noise model."""


@contextmanager
def naming_damage() -> Iterator[None]:
    """Lazy data are read in the middle of the work, and only then does damage show."""
    try:
        yield
    except (InputError, MissingPackageError, MemoryError, Warning):
        raise
    except Exception as error:
        frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
        # A worker's frames come back with their files, but without their modules' names.
        files = [frame.f_code.co_filename.replace("\\", "/") for frame in frames]
        if not any(
            f"/{name.replace('.', '/')}" in f"/{file}" for name in _READERS for file in files
        ):
            raise
        raise InputError(
            f"An input file is damaged or cut short ({error}). Fetch or write it again."
        ) from error


def sentence(text: str) -> str:
    """With a capital if it begins with words that stand for a file's name, as "the model" does."""
    return f"T{text[1:]}" if text.startswith("the ") else text


def printable(text: object) -> str:
    """On one line, and without what a terminal would take for a command."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(" " if unicodedata.category(c) in unsafe else c for c in str(text))


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or "").partition(".")[0] != package:
            raise
        raise MissingPackageError(
            f"This needs {package}, from xrsst's '{extra}' extra. "
            f'In a clone of xrsst, run: pip install ".[{extra}]"'
        ) from error
