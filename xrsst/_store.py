"""Writing and opening what xrsst stores, so that half a file never passes for a whole one."""

import ctypes
import errno
import inspect
import json
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xrsst._errors import InputError
from xrsst._netcdf3 import promised_length
from xrsst._version import __version__

FORMAT_VERSIONS = {"result": 3, "regions": 2, "ranking": 1, "calibration": 1, "simulation": 1}
DECODED: dict[str, Any] = {"chunks": {}, "decode_coords": "all", "decode_timedelta": False}
_INCOMPLETE = "xrsst_incomplete"
#: Of a result's arrays: their shapes, their chunks and how many of those were written. Zarr leaves
#: out a chunk of zeros or gaps, so nothing else tells it from one that was lost.
_CHUNKS = "xrsst_chunks"
NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
ZARR_MARKERS = ("zarr.json", ".zgroup")


def stamp(kind: str) -> dict[str, Any]:
    """The attributes that say what a stored Dataset is, and what wrote it."""
    return {
        "xrsst_kind": kind,
        "xrsst_format": FORMAT_VERSIONS[kind],
        "xrsst_version": __version__,
    }


def check_stamp(data: xr.Dataset | xr.DataArray, name: str = "This Dataset") -> None:
    """Refuse an unfinished store, and one in a format newer than this release knows."""
    if _INCOMPLETE in data.attrs:
        raise InputError(f"{name} is incomplete: its write was interrupted. Write it again.")
    known = FORMAT_VERSIONS.get(data.attrs.get("xrsst_kind", ""))
    if known is not None and int(data.attrs.get("xrsst_format", known)) > known:
        raise InputError(
            f"{name} has format {data.attrs['xrsst_format']}, written by xrsst "
            f"{data.attrs.get('xrsst_version')}; this release reads up to {known}. Upgrade xrsst."
        )


def open_store(path: str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Open a local NetCDF file or Zarr store lazily, in its own chunks."""
    path = Path(path)
    if not path.exists():
        _recover(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    options = DECODED | options
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            if path.is_dir():
                data = xr.open_dataset(path, engine="zarr", **options)
            else:
                data = _open_netcdf(path, options)
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be read as NetCDF or Zarr ({error}). Check that it is whole."
        ) from error
    check_stamp(data, str(path))
    written = json.loads(data.attrs.pop(_CHUNKS, "{}"))
    for name, (*layout, count) in _chunks(path).items() if written and path.is_dir() else ():
        if name in written and written[name][:-1] == layout and count < written[name][-1]:
            raise InputError(
                f"{path} is incomplete: chunks of {name} are missing. Use an earlier copy, or "
                "compute it again."
            )
    return data


def _chunks(path: Path) -> dict[str, list[Any]]:
    import zarr

    arrays = zarr.open_group(path, mode="r").arrays()
    return {name: [list(a.shape), list(a.chunks), a.nchunks_initialized] for name, a in arrays}


def _open_netcdf(path: Path, options: dict[str, Any]) -> xr.Dataset:
    """Every opening of one file shares one handle.

    HDF5 can crash the process when a file that holds strings has several handles and one closes
    (https://github.com/Unidata/netcdf-c/issues/2510).
    """
    import netCDF4
    from xarray.backends import CachingFileManager, NetCDF4DataStore, StoreBackendEntrypoint

    status = path.stat()
    if status.st_size < (promised := promised_length(path)):
        raise OSError(f"it is cut short, at {status.st_size:,} of {promised:,} bytes")
    version = status.st_ino, status.st_size, status.st_mtime_ns
    opener: Any = netCDF4.Dataset
    # HDF5 is not safe in threads, so opening takes the lock that all of xarray's reads take.
    lock = inspect.signature(NetCDF4DataStore).parameters["lock"].default
    # Absolute, as a cluster's workers may run in another folder.
    handle = CachingFileManager(
        opener, str(path.absolute()), mode="r", lock=lock, manager_id=version
    )
    store = NetCDF4DataStore(handle, mode="r")
    return xr.open_dataset(store, engine=StoreBackendEntrypoint, **options)


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Fail before the work starts if its output could not be written."""
    path = Path(path)
    if not path.absolute().parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.absolute().parent, os.W_OK):
        raise InputError(f"The folder {path.parent} is read-only. Write somewhere else.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
        )
    if path.is_dir() and any(path.iterdir()) and not _is_zarr(path):
        raise InputError(f"{path} is a folder but not a Zarr store. Choose another name.")


@contextmanager
def replacing(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a place beside ``path`` to write to; it becomes ``path`` only on success."""
    check_target(path, overwrite=overwrite)
    target = Path(path).resolve()
    try:
        with tempfile.TemporaryDirectory(
            prefix=f".{target.name}.partial-", dir=target.parent, ignore_cleanup_errors=True
        ) as folder:
            draft = Path(folder) / "draft"
            yield draft
            check_target(path, overwrite=overwrite)
            _move(draft, target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise _disk_full(path, error.strerror) from error


def _disk_full(path: object, cause: object) -> OSError:
    return OSError(f"{path} cannot be written ({cause}). Is the disk full?")


def write(data: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Compute and write a Dataset: as NetCDF if the name ends in .nc, otherwise as Zarr."""
    with replacing(path, overwrite=overwrite) as draft:
        if Path(path).suffix.lower() in NETCDF_SUFFIXES:
            _write_netcdf(data.compute(), draft, path)
        else:
            _write_zarr(data, draft)


def _write_netcdf(data: xr.Dataset, draft: Path, path: object) -> None:
    """The data must be computed: parallel writes to one NetCDF file can hang on its lock."""
    import netCDF4

    try:
        data.assign_attrs({_INCOMPLETE: 1}).to_netcdf(draft, engine="netcdf4")
        with netCDF4.Dataset(draft, "a") as file:
            file.delncattr(_INCOMPLETE)
    except RuntimeError as error:
        raise _disk_full(path, error) from error


def _write_zarr(data: xr.Dataset, path: Path) -> None:
    import zarr

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        data.assign_attrs({_INCOMPLETE: 1}).to_zarr(path, consolidated=False)
        attrs = zarr.open_group(path, mode="r+").attrs
        if data.attrs.get("xrsst_kind") in ("result", "regions"):
            attrs[_CHUNKS] = json.dumps(_chunks(path))
        del attrs[_INCOMPLETE]
        zarr.consolidate_metadata(path)


def _is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in ZARR_MARKERS)


def _move(draft: Path, target: Path) -> None:
    if not target.exists() or (draft.is_file() and target.is_file()):
        os.replace(draft, target)
    elif not _exchange(draft, target):
        # A kill between these two renames leaves the old store for `_recover` to put back.
        shutil.rmtree(_previous(target), ignore_errors=True)
        os.replace(target, _previous(target))
        os.replace(draft, target)
        os.replace(_previous(target), draft)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, where the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return bool(rename(here, os.fsencode(first), here, os.fsencode(second), exchange) == 0)


def _previous(path: Path) -> Path:
    return path.with_name(f".{path.name}.previous")


def _recover(path: Path) -> None:
    if path.name and _previous(path).exists():
        os.replace(_previous(path), path)
