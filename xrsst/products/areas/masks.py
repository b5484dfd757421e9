"""Which observations lie inside a mask: an array, a raster or an outline."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError, require
from xrsst.products import _blocks
from xrsst.products._crs import Crs, find_crs, with_crs
from xrsst.products._options import ReadOptions, Source, find, listing, named
from xrsst.products._sampling import Places, sample
from xrsst.products.areas import outlines
from xrsst.products.files import paths
from xrsst.products.files.geotiff import open_raster
from xrsst.products.reading.grids import by_grid, has_several_grids
from xrsst.products.reading.latitudes import geographic_names
from xrsst.products.reading.layout import find_layout


def inside(data: xr.Dataset | xr.DataArray, mask: Any) -> xr.DataArray:
    """True where the data lie inside the mask. Lazy if the data are.

    ``mask`` is a boolean array, an outline (a file, a GeoDataFrame or a shapely geometry), or a
    raster or NetCDF file of ones and zeros. ``FILE:NAME`` picks a variable or a layer.
    """
    part, given = None, mask
    if isinstance(mask, str | os.PathLike):
        mask, part = file_and_part(mask, "The mask")
    if has_several_grids(data) and not _is_on_the_stack(mask):
        stack = data if isinstance(data, xr.Dataset) else data.to_dataset(name="residual")
        variable = by_grid(stack, lambda scenes: inside(scenes, given).variable, False)
    elif isinstance(mask, str) and not outlines.is_outline_file(mask):
        variable = _as_flags(_from_grid(data, _opened(mask), part))
    elif isinstance(mask, str) or (hasattr(mask, "geom_type") and not isinstance(mask, xr.Dataset)):
        variable = _from_outline(Places.of(data), mask, part)
    elif isinstance(mask, xr.Dataset):
        variable = _as_flags(_from_grid(data, Source(mask, "the mask"), None))
    else:
        variable = _as_flags(_from_array(data, mask))
    coords = {k: v.variable for k, v in data.coords.items() if set(v.dims) <= set(variable.dims)}
    return xr.DataArray(variable, coords, name="inside")


def _is_on_the_stack(mask: Any) -> bool:
    if isinstance(mask, np.ndarray) and mask.ndim < 3:
        raise InputError(
            "The scenes lie on several grids, so a plain array cannot be their mask. Give an "
            "outline, a raster, or a DataArray with x and y."
        )
    return isinstance(mask, np.ndarray) or (isinstance(mask, xr.DataArray) and "row" in mask.dims)


def file_and_part(given: str | os.PathLike[str], what: str) -> tuple[str, str | None]:
    """From ``FILE`` or ``FILE:NAME``."""
    path, part = os.path.expanduser(os.fspath(given).removeprefix("file://")), None
    head, _, tail = path.rpartition(":")
    if remote.is_url(path):
        # The colons of a protocol, a port or a chain follow no file's ending.
        has_part = bool(re.search(r"://.*/.*\.\w+/?(\?.*)?(?<!:)$", head)) and "/" not in tail
        return (head, tail) if has_part else (path, None)
    if not os.path.exists(path) and os.path.exists(head):
        path, part = head, tail
    if not os.path.exists(path):
        raise InputError(f"{what} {path} does not exist. Check the path.")
    return path, part


def contents_at(url: str) -> list[Path | str]:
    """Return the copy of each file at a URL; or, for what is not copied, a name for its version."""
    url = file_and_part(url, "The file")[0]
    contents: list[Path | str] = []
    for file in [url] if outlines.is_outline_file(url) else map(str, paths.items(url)):
        if not remote.is_url(file):
            contents.append(Path(file))
        elif (version := remote.version_of(file)) is not None:
            contents.append(version)
        elif isinstance(copy := paths.local(file), remote.Copy):
            contents.append(Path(copy))
    return contents


def raster(path: str, name: str | None) -> xr.DataArray:
    """The one field of a file, or the one of this name, with its CRS."""
    source = _opened(path)
    data = source.data.set_coords(filter(None, geographic_names(dict(source.data.variables))))
    return with_crs(data, find_crs(data))[_chosen(source, name)]


def extent(mask: Any) -> tuple[np.ndarray, np.ndarray, Crs | None]:
    """Return the least and the greatest x and y of what a raster mask holds, and its CRS."""
    if isinstance(mask, str | os.PathLike):
        path, part = file_and_part(mask, "The mask")
        source = _opened(path)
    else:
        part = None
        data = mask if isinstance(mask, xr.Dataset) else mask.to_dataset(name="mask")
        source = Source(data, "the mask")
    nowhere = Places(np.zeros(1), np.zeros(1), (), (), None, None, True)
    field, grid = on_its_grid(source, _chosen(source, part), nowhere)
    flags = _as_flags(field).values
    if not flags.any():
        raise InputError(f"{source.name} holds no pixel. It must be 1 inside the area.")
    ends = []
    for axis, is_used in ((grid.x, flags.any(axis=0)), (grid.y, flags.any(axis=1))):
        half = abs(np.diff(axis)).max(initial=0) / 2
        ends.append(np.array([axis[is_used].min() - half, axis[is_used].max() + half]))
    return ends[0], ends[1], grid.crs


def numbers_at(data: xr.Dataset, numbers: xr.DataArray) -> xr.Variable:
    """A field of whole numbers at the observations, and −1 outside it."""
    found = _from_array(data, numbers)
    return (found.fillna(-1) if found.dtype.kind == "f" else found).astype(np.int32)


def _opened(path: str) -> Source:
    if paths.kind_of(path) == "geotiff":
        return Source(open_raster(paths.local(path)), paths.name_of(path))
    return Source(paths.open_store(path, decode_times=False), paths.name_of(path))


def _chosen(source: Source, name: str | None) -> str:
    places = geographic_names(dict(source.data.variables))
    names = [str(k) for k, array in source.data.data_vars.items() if array.ndim and k not in places]
    name = named(source, name) if name else names[0] if len(names) == 1 else find(names, "mask")
    if name is None:
        raise InputError(f"{source.name} holds {listing(names)}. Pick one, as FILE:NAME.")
    return name


def _from_array(data: xr.Dataset | xr.DataArray, mask: Any) -> xr.Variable:
    if not isinstance(mask, xr.DataArray):
        array = mask if hasattr(mask, "dask") else np.ma.filled(mask, False)
        arrays = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
        main = (
            data["residual"]
            if "residual" in getattr(data, "data_vars", ())
            else max(arrays, key=np.ndim)
        )
        spatial = ("y", "x") if np.ndim(array) == 2 and {"y", "x"} <= set(main.dims) else None
        dims = [d for d in main.dims if d in spatial] if spatial else main.dims[-np.ndim(array) :]
        if np.shape(array) != tuple(main.sizes[dim] for dim in dims):
            raise InputError(
                f"The mask has the shape {np.shape(array)}, but the data have {dict(main.sizes)}. "
                "Give it that shape, or pass a DataArray with x and y coordinates."
            )
        return xr.Variable(dims, array)

    if lines_up(data, mask):
        return mask.variable
    if sum(size > 1 for size in mask.shape) != 2:
        raise InputError(
            f"The mask, of sizes {dict(mask.sizes)}, does not line up with the data, of sizes "
            f"{dict(data.sizes)}. Build it from the data, or give it only x and y."
        )
    return _from_grid(data, Source(mask.to_dataset(name="mask"), "the mask"), "mask")


def lines_up(data: xr.Dataset | xr.DataArray, field: xr.DataArray) -> bool:
    """Return whether a field has the data's own dimensions and labels."""
    fits = all(data.sizes.get(dim) == size for dim, size in field.sizes.items())
    labelled = [dim for dim in field.dims if dim in field.coords and dim in data.coords]
    return fits and all(np.array_equal(field[dim].values, data[dim].values) for dim in labelled)


def _from_grid(data: xr.Dataset | xr.DataArray, source: Source, name: str | None) -> xr.Variable:
    name = _chosen(source, name)
    if source.data[name].ndim == 1 or "x" not in data.coords:
        return _from_array(data, source.data[name])
    places = Places.of(data)
    field, grid = on_its_grid(source, name, places)
    return sample(field, grid, places.in_map_units(), "mask", nearest=True)


def on_its_grid(source: Source, name: str, places: Places) -> tuple[xr.Variable, Places]:
    """Return a field as (y, x), and its grid in the units of its CRS.

    Axes with neither units nor a CRS are taken to be in the units of ``places``.
    """
    variable = source.data.variables[name]
    layout = find_layout(source, name, ReadOptions())
    spatial = [dim for dim, role in layout.dims.items() if role != "time"]
    if variable.size != np.prod([variable.sizes[dim] for dim in spatial]):
        raise InputError(f"{name} in {source.name} changes with time. Select one time of it.")
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in spatial})
    if _blocks.is_on_disk(variable):
        variable = variable.chunk(int(_blocks.BLOCK_CELLS**0.5))
    field = xr.Variable(("y", "x"), variable.transpose(*spatial).data)
    crs = layout.crs or find_crs(source.data)
    unit = 1 if crs or "units" in layout.coords["x"].attrs else places.unit
    x, y = (layout.coords[axis].values * unit for axis in "xy")
    return field, Places(x, y, ("y", "x"), field.shape, crs, None, True)


def _as_flags(variable: xr.Variable) -> xr.Variable:
    if variable.dtype == bool:
        return xr.Variable(variable.dims, variable.data)
    if variable.dtype.kind not in "iuf":
        raise InputError("A mask is a boolean array, an outline, or the path of a file of either.")
    return _blocks.apply(_flags, variable, dims=variable.dims, dtype=bool)


def _flags(values: np.ndarray) -> np.ndarray:
    flags = (values == 1) | (values == 255)
    other = ~flags & (values != 0) & ~np.isnan(values)
    if other.any():
        # In a map of classes, taking all that is not 0 would take the ocean with the ice.
        raise InputError(
            f"The mask holds the value {values[other][0]:g}. It must hold 1 (or 255) inside and "
            "0 or a gap outside: select the classes that you want first."
        )
    return np.asarray(flags)


def _from_outline(places: Places, outline: Any, layer: str | None) -> xr.Variable:
    name = outline if isinstance(outline, str) else "the outline"
    outline = outlines.read(outline, layer) if isinstance(outline, str) else outline
    if not hasattr(outline, "geometry"):
        outline = require("geopandas", "geo").GeoSeries([outline])
    shapes = np.asarray(outlines.polygons(outline.geometry, places, name))
    outlines.check_overlap(shapes, places, "outline")
    return outlines.rasterise(places, shapes)
