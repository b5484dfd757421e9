"""GeoTIFFs, one per band or one per scene, gathered into scenes by their names."""

import re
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

from xrsst._errors import InputError, require
from xrsst.products._conventions import value_names
from xrsst.products._crs import with_crs
from xrsst.products._options import ReadOptions, Source, listing


def open_scenes(files: Mapping[str, str], reading: ReadOptions) -> list[Source]:
    """One source for each set of files whose paths differ only in the band's name.

    ``files`` maps each path as the user gave it to one that GDAL can open.
    """
    # Longest first, so that vx_error is not taken for vx; plain words, as in ice_speed_vx, last.
    plain = {"speed", "sigma", "u", "v", "V"} - set(reading.names())
    names = sorted({*value_names(), *reading.names()}, key=lambda n: (n in plain, -len(n), n))
    any_band = re.compile(rf"(?<![a-z0-9])({'|'.join(map(re.escape, names))})(?![a-z0-9])", re.I)
    patterns = [re.compile(rf"(?<![a-z0-9]){re.escape(name)}(?![a-z0-9])", re.I) for name in names]
    scenes: dict[tuple[str, str], dict[str, str]] = {}
    others = []
    for file in files:
        path = PurePath(file)
        pattern = next((pattern for pattern in patterns if pattern.search(path.stem)), None)
        if pattern is None:
            others.append(file)
            continue
        band = pattern.findall(path.stem)[-1]
        before, _, after = path.stem.rpartition(band)
        scene = re.sub(r"([-_. ])[-_. ]+", r"\1", before + after).strip("-_. ")
        # Bands may also be filed in folders of their own.
        bands = scenes.setdefault((any_band.sub("", str(path.parent)), scene), {})
        if bands.setdefault(band, file) != file:
            raise InputError(f"{bands[band]} and {file} are the same band. Give only one of them.")

    sources = []
    for (_, scene), bands in scenes.items():
        rasters = {band: open_raster(files[file]) for band, file in bands.items()}
        first = PurePath(max(bands.values(), key=lambda file: "vx" in file.lower())).name
        sources.append(Source(_gather(rasters, first), first, scene or None))
    # Beside named bands, other files are previews and counts.
    for file in [] if sources else others:
        data, path = open_raster(files[file]), PurePath(file)
        if len(data.data_vars) == 1 and len(others) > 1:
            raise InputError(
                f"No band is recognised in the names {listing(PurePath(f).name for f in others)}. "
                "Give the part of the name that marks each component: "
                f"{reading.option('variables', 'vx=NAME,vy=NAME')}."
            )
        sources.append(Source(data, path.name, path.stem))
    return sources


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
            }
        )
        for i, number in enumerate(raster.indexes):
            tags = {
                key.lower(): text for key, text in (raster.tags() | raster.tags(number)).items()
            }
            units = raster.units[i] or tags.get("units")
            encoding = {
                "dtype": raster.dtypes[i],
                "_FillValue": raster.nodatavals[i],
                "preferred_chunks": dict(zip("yx", raster.block_shapes[i], strict=True)),
            }
            dtype = np.result_type(raster.dtypes[i], np.float32)
            band = indexing.LazilyIndexedArray(_Band(file, number, raster.shape, dtype))
            name = raster.descriptions[i]
            name = name if name and name not in data.variables else f"band{number}"
            data[name] = xr.Variable(("y", "x"), band, {"units": units} if units else {}, encoding)
        return with_crs(data, {"crs_wkt": raster.crs.to_wkt()} if raster.crs else None)


@contextmanager
def _opened(file: str) -> Iterator[Any]:
    rasterio = require("rasterio", "geo")
    try:
        with rasterio.open(file) as raster:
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
            scale, offset = raster.scales[self.number - 1], raster.offsets[self.number - 1]
        values = values.filled(np.nan)
        if (scale, offset) != (1, 0):
            values = values * scale + offset
        return values[tuple(0 if isinstance(s, int) else slice(None, None, s.step) for s in spans)]


def _gather(rasters: dict[str, xr.Dataset], name: str) -> xr.Dataset:
    first = next(iter(rasters.values()))
    scene = xr.Dataset(coords=first.coords)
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
