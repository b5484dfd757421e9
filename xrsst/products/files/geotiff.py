"""GeoTIFFs, one per band or one per scene, gathered into scenes by their names."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xrsst import remote
from xrsst._errors import InputError, require
from xrsst.products._conventions import VALUE_NAMES
from xrsst.products._crs import with_crs
from xrsst.products._options import ReadOptions, Source, find, listing
from xrsst.products.files.bands import by_folder, by_name
from xrsst.products.reading.names import dates_in_name, with_iso_dates

#: The tags that say how to decode a band, as CF's attributes do.
_LIMITS = ("valid_range", "valid_min", "valid_max", "missing_value")


def open_scenes(files: Mapping[str, str], reading: ReadOptions) -> list[Source]:
    """One source for each set of files whose paths differ only in the band's name.

    ``files`` maps each path as the user gave it to one that GDAL can open.
    """
    scenes, others = by_name(files, reading)
    # Beside named bands, other files are previews and counts.
    whole = {} if scenes else {file: open_raster(files[file]) for file in others}
    if any(_is_unnamed(raster, reading) for raster in whole.values()):
        scenes = by_folder(others, reading)
        if not scenes and len(others) > 1:
            raise InputError(
                f"No band is recognised in the names {listing(PurePath(f).name for f in others)}. "
                "Give the part of the name that marks each component: "
                f"{reading.option('variables', 'vx=NAME,vy=NAME')}. If each file is a speed, pass "
                f"{reading.option('variables', f'v={next(iter(whole[others[0]]))}')}."
            )
    sources = []
    for scene, bands in scenes:
        rasters = {band: open_raster(files[file]) for band, file in bands.items()}
        file = max(bands.values(), key=lambda file: "vx" in PurePath(file).name.lower())
        first = PurePath(file.partition("::")[0])
        # Where a file is named after its band alone, its folder may be named after the scene.
        name = f"{first.parent.name}/{first.name}"
        is_dated = not scene and len(dates_in_name(with_iso_dates(name, reading))) == 2
        name = name if is_dated else first.name
        sources.append(Source(_gather(rasters, name), name, scene or None, file))
    return sources or [
        Source(raster, PurePath(file).name, PurePath(file).stem, file)
        for file, raster in whole.items()
    ]


def _is_unnamed(raster: xr.Dataset, reading: ReadOptions) -> bool:
    """Return whether a raster has one band, and nothing says what that is."""
    return len(raster.data_vars) == 1 and not find(raster.data_vars, *VALUE_NAMES, *reading.names())


def open_raster(file: str) -> xr.Dataset:
    """A raster on its pixel centres, with one variable per band: its description, or band1..."""
    ignored = require("rasterio", "geo").errors.NotGeoreferencedWarning
    with warnings.catch_warnings(action="ignore", category=ignored), _opened(file) as raster:
        west, north = raster.transform.c, raster.transform.f
        if raster.transform.is_identity or raster.transform.b or raster.transform.d:
            raise InputError(
                f"{file} is not georeferenced on a north-up grid. Export it with map coordinates."
            )
        data = xr.Dataset(
            coords={
                "x": west + raster.transform.a * (np.arange(raster.width) + 0.5),
                "y": north + raster.transform.e * (np.arange(raster.height) + 0.5),
            },
            # GDAL keeps those of a NetCDF file under a prefix.
            attrs={
                key.removeprefix("NC_GLOBAL#").lower(): text
                for key, text in (raster.tags() | raster.tags(1)).items()
                if key.lower() not in ("scale_factor", "add_offset", "missing_value")
            },
        )
        for i, number in enumerate(raster.indexes):
            tags = {
                key.lower(): text for key, text in (raster.tags() | raster.tags(number)).items()
            }
            units = raster.units[i] or tags.get("units")
            scale, offset = raster.scales[i], raster.offsets[i]
            if (scale, offset) == (1, 0) and raster.dtypes[i][0] in "iu":
                scale, offset = float(tags.get("scale_factor", 1)), float(tags.get("add_offset", 0))
            attrs = {key: tags[key] for key in _LIMITS if key in tags}
            encoding = {
                "scale_factor": scale,
                "add_offset": offset,
                "dtype": raster.dtypes[i],
                "_FillValue": raster.nodatavals[i],
                "preferred_chunks": dict(zip("yx", raster.block_shapes[i], strict=True)),
            }
            dtype = np.result_type(raster.dtypes[i], np.float32)
            band = indexing.LazilyIndexedArray(
                _Band(file, number, raster.shape, dtype, scale, offset)
            )
            name = raster.descriptions[i]
            name = name if name and name not in data.variables else f"band{number}"
            data[name] = xr.Variable(
                ("y", "x"), band, attrs | ({"units": units} if units else {}), encoding
            )
        return with_crs(data, {"crs_wkt": raster.crs.to_wkt()} if raster.crs else None)


def sources_of(file: str) -> list[str]:
    """Return the files that a virtual raster is made of. Any other file has none."""
    if not file.lower().endswith(".vrt") or not os.path.isfile(file):
        return []
    with warnings.catch_warnings(action="ignore"), _opened(file) as raster:
        return list(raster.files)


@contextmanager
def _opened(file: str) -> Iterator[Any]:
    rasterio = require("rasterio", "geo")
    try:
        with rasterio.open(remote.here(file)) as raster:
            yield raster
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{file} cannot be read ({error}). Check that it is whole.") from error


@dataclass
class _Band(BackendArray):
    """One band, with NaN for gaps.

    The file is opened for each read. While it stays open, as it does under rioxarray, GDAL keeps
    what was read, up to 5% of the machine's memory in every worker.
    """

    file: str
    number: int
    shape: tuple[int, int]
    dtype: np.dtype
    scale: float
    offset: float

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        spans = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        window = [
            (s, s + 1) if isinstance(s, int) else (s.start, max(s.start, s.stop)) for s in spans
        ]
        with _opened(self.file) as raster:
            values = raster.read(
                self.number, window=tuple(window), masked=True, out_dtype=self.dtype
            )
        values = values.filled(np.nan)
        if (self.scale, self.offset) != (1, 0):
            values = values * self.scale + self.offset
        return values[tuple(0 if isinstance(s, int) else slice(None, None, s.step) for s in spans)]


def _gather(rasters: dict[str, xr.Dataset], name: str) -> xr.Dataset:
    first = next(iter(rasters.values()))
    scene = xr.Dataset(coords=first.coords, attrs=first.attrs)
    for band, raster in rasters.items():
        if not all(_same_axis(raster[axis], first[axis]) for axis in "xy"):
            raise InputError(
                f"The {band} band of {name} is on another grid than the rest. Give bands that "
                "share one grid: observations are never resampled."
            )
        for label, array in raster.data_vars.items():
            scene[band if len(raster.data_vars) == 1 else label] = array.variable
    return scene


def _same_axis(first: xr.DataArray, second: xr.DataArray) -> bool:
    if first.size != second.size:
        return False
    spacing = abs(first.values[-1] - first.values[0]) / first.size
    return bool(abs(first.values - second.values).max() <= 1e-3 * spacing)
