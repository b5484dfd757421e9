"""Which observations lie inside a mask: an array, a raster or an outline."""

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError, require
from xrsst.products import _blocks, _files
from xrsst.products._crs import as_text, find_crs
from xrsst.products._geotiff import open_raster
from xrsst.products._layout import find_layout
from xrsst.products._options import ReadOptions, Source, find, listing, named
from xrsst.products._sampling import Places, by_tiles, describe_extent, sample

_OUTLINES = (".shp", ".gpkg", ".geojson", ".json", ".zip", ".kml", ".gml", ".fgb")


def inside(data: xr.Dataset | xr.DataArray, mask: Any) -> xr.DataArray:
    """True where the data lie inside the mask. Lazy if the data are.

    ``mask`` is a boolean array, an outline (a file, a GeoDataFrame or a shapely geometry), or a
    raster or NetCDF file of ones and zeros. ``FILE:NAME`` picks a variable or a layer.
    """
    part = None
    if isinstance(mask, str | os.PathLike):
        mask = os.path.expanduser(os.fspath(mask))
        head, _, tail = mask.rpartition(":")
        if not os.path.exists(mask) and os.path.exists(head):
            mask, part = head, tail
        if "://" not in mask and not os.path.exists(mask):
            raise InputError(f"The mask {mask} does not exist. Check the path.")
    if isinstance(mask, str) and not mask.lower().endswith(_OUTLINES):
        opened = (
            open_raster(mask)
            if _files.kind_of(mask) == "geotiff"
            else _files.open_store(mask, decode_times=False)
        )
        variable = _from_grid(data, Source(opened, _files.name_of(mask)), part)
    elif isinstance(mask, str) or (hasattr(mask, "geom_type") and not isinstance(mask, xr.Dataset)):
        variable = _from_outline(Places.of(data), mask, part)
    elif isinstance(mask, xr.Dataset):
        variable = _from_grid(data, Source(mask, "The mask"), None)
    else:
        variable = _from_array(data, mask)
    coords = {k: v.variable for k, v in data.coords.items() if set(v.dims) <= set(variable.dims)}
    return xr.DataArray(variable, coords, name="inside")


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
        return _as_flags(xr.Variable(dims, array))

    fits = all(data.sizes.get(dim) == size for dim, size in mask.sizes.items())
    labelled = [dim for dim in mask.dims if dim in mask.coords and dim in data.coords]
    if fits and all(np.array_equal(mask[dim].values, data[dim].values) for dim in labelled):
        return _as_flags(mask.variable)
    if sum(size > 1 for size in mask.shape) != 2:
        raise InputError(
            f"The mask, of sizes {dict(mask.sizes)}, does not line up with the data, of sizes "
            f"{dict(data.sizes)}. Build it from the data, or give it only x and y."
        )
    return _from_grid(data, Source(mask.to_dataset(name="mask"), "The mask"), "mask")


def _from_grid(data: xr.Dataset | xr.DataArray, source: Source, name: str | None) -> xr.Variable:
    names = [str(key) for key, array in source.data.data_vars.items() if array.ndim]
    name = named(source, name) if name else names[0] if len(names) == 1 else find(names, "mask")
    if name is None:
        raise InputError(f"{source.name} holds {listing(names)}. Pick the mask, as FILE:NAME.")
    variable = source.data.variables[name]
    if variable.ndim == 1 or "x" not in data.coords:
        return _from_array(data, source.data[name])
    layout = find_layout(source, name, ReadOptions())
    spatial = [dim for dim, role in layout.dims.items() if role != "time"]
    if variable.size != np.prod([variable.sizes[dim] for dim in spatial]):
        raise InputError(f"{name} in {source.name} changes with time. Select one time of it.")
    variable = variable.isel({dim: 0 for dim in variable.dims if dim not in spatial})
    if _blocks.is_on_disk(variable):
        variable = variable.chunk(int(_blocks.BLOCK_CELLS**0.5))
    field = xr.Variable(("y", "x"), variable.transpose(*spatial).data)
    x, y = (layout.coords[axis].values for axis in "xy")
    grid = Places(x, y, ("y", "x"), field.shape, layout.crs or find_crs(source.data), None, True)
    return _as_flags(sample(field, grid, Places.of(data), "mask", nearest=True))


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
    shapely = require("shapely", "geo")
    polygons = _polygons(outline, layer, places)
    tree = shapely.STRtree(polygons)

    def near(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        box = shapely.box(np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y))
        return np.sort(tree.query(box))

    if not len(near(places.x, places.y)):
        left, bottom, right, top = shapely.total_bounds(polygons)
        raise InputError(
            f"The outline and the observations do not overlap. The observations span "
            f"{places.extent()}, and the outline {describe_extent([left, right], [bottom, top])}. "
            "Check the CRS of both; crs= (--crs) gives the observations'."
        )
    burn = partial(_burn, is_grid=places.is_grid)
    packed = shapely.to_wkb(polygons).tolist()
    if places.chunks is None:
        return xr.Variable(places.dims, burn(packed, *places.mesh()))

    import dask
    import dask.array as da

    # An ice sheet's outline enters the graph once, however many tiles it touches.
    packed = [dask.delayed(wkb, pure=True) if len(wkb) > 1e4 else wkb for wkb in packed]

    def tile(x: np.ndarray, y: np.ndarray) -> Any:
        nearby = [packed[index] for index in near(x, y)]
        piece = dask.delayed(burn, pure=True, name="rasterise")(nearby, x, y)
        return da.from_delayed(piece, np.broadcast_shapes(x.shape, y.shape), bool)

    return xr.Variable(places.dims, by_tiles(places, tile, 4 * _blocks.BLOCK_CELLS))


def _polygons(outline: Any, layer: str | None, places: Places) -> np.ndarray:
    """An outline's polygons, in the CRS of the observations."""
    geopandas, shapely = require("geopandas", "geo"), require("shapely", "geo")
    name = outline if isinstance(outline, str) else "The outline"
    if isinstance(outline, str):
        try:
            layers = geopandas.list_layers(outline).dropna()["name"].tolist()
            frame = geopandas.read_file(outline, layer=layer or layers[0], columns=[])
        except (OSError, RuntimeError, ValueError, IndexError) as error:
            raise InputError(f"{name} cannot be read as an outline ({error}).") from error
        if len(layers) > 1 and layer is None:
            raise InputError(f"{name} has the layers {listing(layers)}. Pick one, as FILE:NAME.")
        outline = frame
    shapes = outline.geometry if hasattr(outline, "geometry") else geopandas.GeoSeries([outline])
    shapes = shapes.dropna().force_2d().make_valid().explode().explode()
    shapes = shapes[(shapes.geom_type == "Polygon") & ~shapes.is_empty]
    if shapes.empty:
        raise InputError(f"{name} holds no polygon. Give closed outlines, not lines or points.")
    # GeoJSON without a CRS claims to be in degrees, even when its numbers are metres.
    in_degrees = shapes.crs is not None and shapes.crs.is_geographic
    if shapes.crs is None or (in_degrees and abs(shapes.total_bounds).max() > 360):
        return np.asarray(shapes)
    if places.crs is None and in_degrees:
        raise InputError(
            f"{name} is in longitude and latitude, but the observations have no CRS. Give it, as "
            "in crs='EPSG:3413' (--crs EPSG:3413)."
        )
    if places.crs is not None and not shapes.crs.equals(as_text(places.crs)):
        # A long straight edge is curved in another CRS.
        shapes = shapes.segmentize(0.01 if in_degrees else 1000).to_crs(as_text(places.crs))
        shapes = shapes[np.isfinite(shapely.bounds(np.asarray(shapes))).all(axis=1)]
    return np.asarray(shapes)


def _burn(outlines: Any, x: np.ndarray, y: np.ndarray, *, is_grid: bool) -> np.ndarray:
    """Whether each place, or each pixel's centre, lies in a polygon."""
    shapely = require("shapely", "geo")
    shape = np.broadcast_shapes(x.shape, y.shape)
    flags = np.zeros(shape, bool)
    for polygon in shapely.from_wkb(np.array(outlines, object)):
        left, bottom, right, top = polygon.bounds
        across, down = (x >= left) & (x <= right), (y >= bottom) & (y <= top)
        shapely.prepare(polygon)
        if not is_grid:
            within = across & down
            flags[within] |= shapely.intersects_xy(polygon, x[within], y[within])
        elif across.any() and down.any():
            rows, columns = (slice(at[0], at[-1] + 1) for at in map(np.flatnonzero, (down, across)))
            _fill(flags[rows, columns], polygon, x[0, columns], y[rows, 0])
    return flags


def _fill(flags: np.ndarray, polygon: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Quarter the grid down to the polygon's edge: only there are single pixels tested."""
    shapely = require("shapely", "geo")
    if flags.size <= 1024 or min(flags.shape) < 2:
        flags |= shapely.intersects_xy(polygon, x[None, :], y[:, None])
        return
    box = shapely.box(x.min(), y.min(), x.max(), y.max())
    if polygon.contains(box):
        flags[:] = True
    elif polygon.intersects(box):
        for rows in (slice(len(y) // 2), slice(len(y) // 2, None)):
            for columns in (slice(len(x) // 2), slice(len(x) // 2, None)):
                _fill(flags[rows, columns], polygon, x[columns], y[rows])
