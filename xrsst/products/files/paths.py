"""From paths, globs, folders and URLs to opened files."""

import glob
import os
import re
import warnings
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xrsst import _store, remote
from xrsst._errors import InputError
from xrsst.products import meshes
from xrsst.products._conventions import is_velocity
from xrsst.products._options import ReadOptions, Source
from xrsst.products.files import bands, workbook
from xrsst.products.files.geotiff import open_scenes, sources_of
from xrsst.products.files.table import read_table

Paths = str | os.PathLike[str] | xr.Dataset | xr.DataArray | Iterable[Any]
#: A file, or data that are already open.
Item = str | xr.Dataset | xr.DataArray

#: The attribute by which a Dataset that xrsst put together says what to call it.
NAME = "xrsst_name"

_SUFFIXES = {
    "geotiff": (".tif", ".tiff", ".vrt"),
    "table": (".csv", ".tsv", ".txt", ".dat", ".csv.gz", *workbook.SUFFIXES),
    "store": (*_store.NETCDF_SUFFIXES, ".zarr"),
}
_OTHER_WORKBOOKS = (".xls", ".ods")
_SIDECARS = (".xml", ".ovr", ".tfw", ".prj", ".shp", ".shx", ".dbf", ".cpg")
#: What GDAL may read beside a file, under its name or its stem with one of these endings.
_COMPANIONS = (*_SIDECARS, ".aux.xml", ".msk", ".wld", ".qix", ".xsd", ".gfs", "-wal", "-shm")
#: From so many bytes on, GDAL reads only the parts that it needs of a GeoTIFF on a server.
_READ_IN_PARTS = 2**28
# Dates are decoded later, so that a model's odd calendar cannot stop its file from opening.
_UNDECODED: dict[str, Any] = {
    "chunks": None,
    "cache": False,
    "decode_times": False,
    "decode_coords": True,
    "decode_timedelta": False,
}


def open_sources(paths: Paths, reading: ReadOptions) -> list[Source]:
    """Open everything that ``paths`` names, with GeoTIFFs gathered into scenes."""
    given = items(paths)
    sources = [_from_memory(item, reading) for item in given if not isinstance(item, str)]
    files = [item for item in given if isinstance(item, str)]
    for file in files:
        if kind_of(file) == "table":
            table, sheet = _without_sheet(file)
            data = read_table(local(table), name_of(table), reading, sheet)
            sources.append(Source(data, name_of(table), path=file))
    stores = {file: name_of(file) for file in files if kind_of(file) == "store"}
    opener = partial(open_store, reading=reading, **_UNDECODED)
    sources += meshes.open_files(stores, reading, local, opener)
    sources = bands.merged(sources, reading)
    rasters = [file for file in files if kind_of(file) == "geotiff"]
    with ThreadPoolExecutor(16) as pool:
        copies = dict(zip(rasters, pool.map(local, rasters), strict=True))
    return sources + (open_scenes(copies, reading) if rasters else [])


def items(paths: Paths) -> list[Item]:
    """The data in memory, and then each file that ``paths`` names, once."""
    paths = meshes.unwrapped(paths)
    single = isinstance(paths, Item | os.PathLike) or not isinstance(paths, Iterable)
    single = single or getattr(paths, "ndim", 1) != 1  # A DataFrame would give its headings.
    opened, files = [], []
    for item in [paths] if single else paths:  # type: ignore[union-attr]
        if isinstance(item, xr.Dataset | xr.DataArray):
            opened.append(item)
        elif isinstance(item, str | os.PathLike):
            files += _expand(item)
        else:
            raise InputError(f"Expected paths or an xarray Dataset, not {type(item).__name__}.")
    if not opened and not files:
        raise InputError("No file was given. Pass at least one path.")
    # A shell's * brings sidecars along with rasters.
    files = [file for file in files if not file.lower().endswith(_SIDECARS)] or files
    return [*opened, *dict.fromkeys(files)]


def _expand(path: str | os.PathLike[str]) -> list[str]:
    """The files that a path, a glob or a folder stands for."""
    text = os.fspath(path).removeprefix("file://")
    if remote.is_url(text):
        return _expand_url(text.rstrip("/"))
    if text.lower().endswith(_OTHER_WORKBOOKS):
        raise InputError(
            f"{path} is a kind of workbook that cannot be read. Save it as .xlsx or CSV."
        )
    text = os.path.abspath(os.path.expanduser(text))
    if os.path.isdir(text):
        names = os.listdir(text)
        if text.endswith(".zarr") or set(names) & set(_store.ZARR_MARKERS):
            return [text]
        return _in_folder(text, [os.path.join(text, name) for name in names])
    if os.path.exists(text) or not glob.has_magic(text):
        if kind_of(text) != "store" and not os.path.exists(_without_sheet(text)[0]):
            raise InputError(f"{path} does not exist. Check the path.")
        return [text]
    return _matched(text, glob.glob(text, recursive=True))


def files_behind(text: str) -> list[str]:
    """Return every file and store on this machine that is read for one input, as it was typed."""
    # A chain of URLs, or a path into an archive, ends in a file that may be here.
    outermost = re.sub(r"^(file|local|zip|tar)://", "", text.rpartition("::")[2])
    if remote.is_url(outermost):
        return []
    for path in (outermost, outermost.rpartition(":")[0], outermost.partition("!")[0]):
        with suppress(InputError):  # The reader says what is wrong with an input.
            named = [_without_sheet(file)[0] for file in _expand(path)] if path else []
            if files := [file for file in named if os.path.exists(file)]:
                return _with_companions(files)
    return []


def _with_companions(files: list[str]) -> list[str]:
    """Add the files that these list, as a PVD file or a virtual raster does, and all sidecars."""
    read = set()
    while files:
        file = files.pop()
        if file not in read:
            read.add(file)
            with suppress(InputError):
                files += sources_of(file) + meshes.listed_files(file)
    endings = [*_COMPANIONS, *map(str.upper, _COMPANIONS)]
    stems = read | {os.path.splitext(file)[0] for file in read if kind_of(file) == "geotiff"}
    stems |= {file[:-4] for file in read if file.lower().endswith((".shp", ".gml"))}
    sidecars = {stem + ending for stem in stems for ending in endings}
    return sorted(filter(os.path.exists, read | sidecars))


def kind_of(file: str) -> str:
    return _known_kind(file) or "store"


def name_of(file: str) -> str:
    return remote.file_name(file) if remote.is_url(file) else Path(file).name


def _without_sheet(file: str) -> tuple[str, str | None]:
    head, _, sheet = file.rpartition(":")
    return (head, sheet) if head.lower().endswith(workbook.SUFFIXES) else (file, None)


def open_store(file: str, reading: ReadOptions | None = None, **options: Any) -> xr.Dataset:
    """Open a NetCDF file or a Zarr store, here or at a URL.

    A chunk that is absent reads as a gap, as far as ``reading`` shows that it held observations.
    """
    is_observed = partial(_is_observed, reading)
    options = _store.DECODED | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "variable .* has multiple fill values")
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        if not remote.is_url(file):
            data = _store.open_store(file, **options)
            store = remote.open_zarr(file, is_observed) if os.path.isdir(file) else None
            if store and store.is_changed:
                data = store.dataset(**options).drop_attrs(deep=False).assign_attrs(data.attrs)
        elif name_of(file).lower().endswith(_store.NETCDF_SUFFIXES):
            store = None
            data = remote.open_netcdf(remote.copied(file), **options)
        elif store := remote.open_zarr(file, is_observed):
            data = store.dataset(**options)
        else:
            data = remote.open_netcdf(remote.copied(file), **options)
    _store.check_stamp(data, remote.shown(file))
    return _with_fills(data, store) if store else data


def _is_observed(reading: ReadOptions | None, name: str) -> bool:
    if reading is None or reading.is_model:
        return False
    return is_velocity(name) or name in ("residual", *reading.names())


def open_packed(file: str, reading: ReadOptions, without: list[Any]) -> xr.Dataset:
    """Open a NetCDF file or a Zarr store with its numbers as they are stored. Others give none."""
    if kind_of(file) != "store":
        return xr.Dataset()
    return open_store(file, reading, **_UNDECODED, mask_and_scale=False, drop_variables=without)


def _with_fills(data: xr.Dataset, store: remote.Opened) -> xr.Dataset:
    """Zarr 3's own fill values, which xarray passes on only from release 2026.7."""
    import zarr

    if store.zarr_format == 3:
        for name, array in zarr.open_group(store.store, mode="r").arrays():
            if name in data.data_vars:
                data[name].encoding.setdefault("fill_value", array.fill_value)
    return data


def local(file: str) -> str:
    """Return what a file-based reader can open. A file at a URL is copied to the cache."""
    if not remote.is_url(file):
        return file
    if kind_of(file) == "geotiff":
        # A virtual raster names other files, which GDAL finds beside it.
        least = 0 if name_of(file).lower().endswith(".vrt") else _READ_IN_PARTS
        return remote.web_address_with_ranges(file, least) or remote.copied(file)
    return remote.copied(file)


def _from_memory(data: xr.Dataset | xr.DataArray, reading: ReadOptions) -> Source:
    name = "the model" if reading.is_model else "the Dataset"
    if isinstance(data, xr.Dataset):
        return Source(data, str(data.attrs.get(NAME, name)))
    if "component" not in data.dims:
        return Source(data.to_dataset(name=data.name or "v"), name)
    labels = data["component"].values if "component" in data.coords else ("vx", "vy")
    if len(labels) != data.sizes["component"]:
        raise InputError(f"{name} has {data.sizes['component']} components. Label them vx and vy.")
    parts = {str(label): data.isel(component=i, drop=True) for i, label in enumerate(labels)}
    return Source(xr.Dataset(parts), name)


def _known_kind(file: str) -> str | None:
    name = name_of(_without_sheet(file)[0]).lower()
    return next((kind for kind, ends in _SUFFIXES.items() if name.endswith(ends)), None)


def _expand_url(url: str) -> list[str]:
    if "*" not in url and (_known_kind(url) or meshes.is_named_as_a_mesh(name_of(url))):
        return [url]
    if "*" not in url and remote.open_zarr(url, lambda _: False):
        return [url]
    try:
        files = remote.listed(url)
    except FileNotFoundError:
        raise InputError(f"{remote.shown(url)} does not exist. Check the address.") from None
    if "*" in url:
        return _matched(url, files)
    return [url] if files in ([], [url]) else _in_folder(url, files)


def _meshes(files: list[str]) -> list[str]:
    return [file for file in files if file.lower().endswith(meshes.SUFFIXES)]


def _matched(pattern: str, files: list[str]) -> list[str]:
    files = [file for file in files if _known_kind(file)] or _meshes(files) or files
    if not files:
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    return sorted(files)


def _in_folder(folder: str, files: list[str]) -> list[str]:
    deeper = f"For the files of its folders, give '{folder}/*/*'."
    mend = deeper if any(map(os.path.isdir, files)) else "Check the path."
    files = [f for f in files if not name_of(f).startswith((".", "~$"))]
    files = [f for f in files if not name_of(f).endswith((".txt", ".dat"))]
    files = [f for f in files if _known_kind(f)] or _meshes(files)
    # Beside other data, a workbook is someone's notes.
    files = [f for f in files if not name_of(f).lower().endswith(workbook.SUFFIXES)] or files
    kinds = sorted({kind_of(file) for file in files})
    if not kinds:
        raise InputError(f"{folder} holds no GeoTIFF, NetCDF, Zarr, table or mesh. {mend}")
    if len(kinds) > 1:
        raise InputError(
            f"{folder} holds files of several kinds. Name the ones to read, or give a pattern "
            f"such as '{folder}/*{Path(files[0]).suffix}'."
        )
    return sorted(files)
