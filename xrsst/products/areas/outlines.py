"""Outlines: reading them, moving them into the observations' CRS, and finding what they hold."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError, require
from xrsst.products import _blocks
from xrsst.products._crs import Projection, around, as_text, is_geographic, projection
from xrsst.products._options import listing
from xrsst.products._sampling import Places, by_tiles
from xrsst.products.areas.globe import jumps, reprojected

_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".zip", ".kml", ".gml", ".fgb")
#: Labels are traced on at most this many cells a side.
_TRACED = 400


def is_outline_file(path: str) -> bool:
    return (remote.file_name(path) if remote.is_url(path) else path).lower().endswith(_SUFFIXES)


def read(path: str, layer: str | None) -> Any:
    geopandas = require("geopandas", "geo")
    file = remote.here(remote.copied(path)) if remote.is_url(path) else path
    path = remote.shown(path)
    try:
        layers = geopandas.list_layers(file).dropna()["name"].tolist()
        frame = geopandas.read_file(file, layer=layer or layers[0])
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{path} cannot be read as an outline ({error}).") from error
    if len(layers) > 1 and layer is None:
        raise InputError(
            f"{path} has the layers {listing(layers)}. Pick one: for a mask as FILE:NAME, and for "
            "regions by passing it as a GeoDataFrame or a file of its own."
        )
    return frame


def polygons(shapes: Any, places: Places, name: str) -> pd.Series:
    """Return a GeoSeries as valid polygons on the observations' map, each under its shape's index.

    Shapes without a CRS are taken to be in the observations' own coordinates.
    """
    shapely = require("shapely", "geo")
    shapes = shapes.dropna().force_2d()
    crs = _stated_crs(shapes, places)
    on_degrees = is_geographic(places.crs)
    in_degrees = on_degrees and could_be_degrees(shapes) if crs is None else crs.is_geographic
    if in_degrees and places.crs is None:
        raise InputError(
            f"{name} is in longitude and latitude, but the observations have no CRS. Give it, as "
            "in crs='EPSG:3413' (--crs EPSG:3413)."
        )
    # A ring that jumps across 180° only seems to cross itself, so its shape is kept whole.
    is_whole = jumps(np.asarray(shapes)) if in_degrees else np.zeros(len(shapes), bool)
    whole = pd.Series(np.asarray(shapes[is_whole]), shapes.index[is_whole], object)
    parts = pd.concat([_parts(shapes[~is_whole].make_valid()), whole])
    if parts.empty:
        raise InputError(f"{name} holds no polygon. Give closed outlines, not lines or points.")
    if places.crs is not None and (in_degrees or (crs and not crs.equals(as_text(places.crs)))):
        target = as_text(places.crs)
        way = Projection(target if crs is None else crs.to_wkt(), target, in_degrees, on_degrees)
        middle = (np.nanmin(places.x) + np.nanmax(places.x)) / 2
        parts = _parts(pd.Series(reprojected(parts.to_numpy(), way, middle), parts.index))
    if parts.empty:
        raise places.apart("outlines")
    unit = 1 if crs is None else places.unit
    return pd.Series(shapely.transform(parts.to_numpy(), lambda xy: xy / unit), parts.index)


def _stated_crs(shapes: Any, places: Places) -> Any:
    """Return the CRS of a GeoSeries, or None if that is only a format's default."""
    crs = shapes.crs
    if crs is None or crs.is_engineering:  # A GeoPackage's "undefined Cartesian" is such a one.
        return None
    if not crs.is_geographic:
        return crs
    # GeoJSON without a CRS claims to be in degrees, as "undefined geographic" does.
    is_undefined = crs.name.lower().startswith("undefined") and places.crs is None
    return crs if could_be_degrees(shapes) and not is_undefined else None


def could_be_degrees(shapes: Any) -> bool:
    bounds = abs(np.nan_to_num(shapes.bounds.to_numpy(float)))
    return bool((bounds <= np.array([360, 90, 360, 90]) + 1e-3).all())


def _parts(shapes: pd.Series) -> pd.Series:
    """Return the polygons in some shapes, which may be collections of collections."""
    shapely = require("shapely", "geo")
    parts, outer = shapely.get_parts(shapes.to_numpy(), return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    keep = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return pd.Series(parts[keep], shapes.index[outer[inner[keep]]], object)


def check_overlap(shapes: np.ndarray, places: Places, what: str) -> None:
    shapely = require("shapely", "geo")
    if not len(shapely.STRtree(shapes).query(_box(places.x, places.y))):
        left, bottom, right, top = shapely.total_bounds(shapes)
        raise places.apart(what, [left, right], [bottom, top])


def pixel_area(places: Places) -> float:
    """The usual area of a grid's pixel, or 0 for points."""
    if not places.is_grid or min(places.shape) < 2:
        return 0.0
    return float(np.median(np.abs(np.diff(places.x))) * np.median(np.abs(np.diff(places.y))))


def in_layers(shapes: np.ndarray, pixel: float) -> tuple[np.ndarray, np.ndarray]:
    """For each shape: a layer in which it overlaps no other, and whether it overlaps any.

    Slivers between neighbours need layers too, but are not worth a word.
    """
    shapely = require("shapely", "geo")
    later, earlier = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    later, earlier = later[later > earlier], earlier[later > earlier]
    shared = shapely.area(shapely.intersection(shapes[later], shapes[earlier]))
    layers = np.zeros(len(shapes), int)
    for shape, others in pd.Series(earlier[shared > 0]).groupby(later[shared > 0]):
        layers[shape] = min(set(range(len(others) + 1)) - set(layers[others].tolist()))
    smaller = np.minimum(shapely.area(shapes[later]), shapely.area(shapes[earlier]))
    real = shared > np.minimum(0.01 * smaller, pixel or np.inf)
    return layers, np.isin(np.arange(len(shapes)), [later[real], earlier[real]])


def of_labels(numbers: np.ndarray, count: int, grid: Places, places: Places) -> pd.DataFrame:
    """Return each numbered region's centre and, on a grid with the geo extra, a coarse outline.

    ``numbers`` lie at the places of ``grid``, and the result is in the coordinates of ``places``.
    """
    x, y = (np.broadcast_to(axis, numbers.shape).ravel() for axis in grid.mesh())
    table = pd.DataFrame({"x": x, "y": y}).groupby(numbers.ravel()).mean().reindex(range(count))
    way = projection(grid.crs, places.crs, grid.x, grid.y)
    if way is not None:
        table["x"], table["y"] = way(table["x"].to_numpy(), table["y"].to_numpy())
    middle = (np.nanmin(places.x) + np.nanmax(places.x)) / 2
    if is_geographic(places.crs):
        table["x"] = around(table["x"].to_numpy(), middle)
    table /= places.unit
    if not grid.is_grid or min(numbers.shape) < 2 or not find_spec("shapely"):
        return table
    import shapely

    parts = _parts(_traced(numbers, grid))
    if way is not None:
        parts = _parts(pd.Series(reprojected(parts.to_numpy(), way, middle), parts.index))
    joined = parts.groupby(level=0).agg(lambda shapes: shapely.union_all(shapes.values))
    shapes = shapely.transform(joined.to_numpy(object), lambda xy: xy / places.unit)
    traced = pd.Series(shapely.to_wkt(shapes, -1), joined.index)
    return table.assign(outline=traced.reindex(range(count), fill_value="POLYGON EMPTY"))


def _traced(numbers: np.ndarray, grid: Places) -> pd.Series:
    """Return the shape of each number's pixels, after thinning a large grid."""
    import shapely

    down, across = (-(-size // _TRACED) for size in numbers.shape)
    coarse = numbers[::down, ::across]
    x, y = (
        np.concatenate([[1.5 * a[0] - a[1] / 2], (a[1:] + a[:-1]) / 2, [1.5 * a[-1] - a[-2] / 2]])
        for a in (grid.x[::across], grid.y[::down])
    )
    row, start = np.nonzero(np.diff(coarse, prepend=-2))
    stop = np.where(np.diff(row, append=-1) == 0, np.roll(start, -1), len(x) - 1)
    boxes = pd.Series(shapely.box(x[start], y[row], x[stop], y[row + 1]))
    shapes = boxes.groupby(coarse[row, start]).agg(
        lambda runs: shapely.union_all(runs.values).simplify(0)
    )
    return shapes[shapes.index >= 0]


def rasterise(places: Places, shapes: np.ndarray, values: np.ndarray | None = None) -> xr.Variable:
    """Whether each place lies in a shape; or with ``values``, that shape's value, or else −1."""
    shapely = require("shapely", "geo")
    blank = np.False_ if values is None else np.int32(-1)
    values = np.ones(len(shapes), bool) if values is None else values
    burn = partial(_burn, blank=blank, is_grid=places.is_grid)
    packed = shapely.to_wkb(shapes).tolist()
    if places.chunks is None:
        return xr.Variable(places.dims, burn(packed, values, *places.mesh()))

    import dask
    import dask.array as da

    # An ice sheet's outline enters the graph once, however many tiles it touches.
    packed = [dask.delayed(wkb, pure=True) if len(wkb) > 1e4 else wkb for wkb in packed]
    tree = shapely.STRtree(shapes)

    def tile(x: np.ndarray, y: np.ndarray) -> Any:
        near = np.sort(tree.query(_box(x, y)))
        nearby = [packed[index] for index in near]
        piece = dask.delayed(burn, pure=True, name="rasterise")(nearby, values[near], x, y)
        return da.from_delayed(piece, np.broadcast_shapes(x.shape, y.shape), blank.dtype)

    return xr.Variable(places.dims, by_tiles(places, tile, 4 * _blocks.BLOCK_CELLS))


def _box(x: np.ndarray, y: np.ndarray) -> Any:
    return require("shapely", "geo").box(np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y))


def _burn(
    outlines: Any, values: np.ndarray, x: np.ndarray, y: np.ndarray, *, blank: Any, is_grid: bool
) -> np.ndarray:
    """The value of the polygon that holds each place, or each pixel's centre."""
    shapely = require("shapely", "geo")
    out = np.full(np.broadcast_shapes(x.shape, y.shape), blank)
    for polygon, value in zip(shapely.from_wkb(np.array(outlines, object)), values, strict=True):
        left, bottom, right, top = polygon.bounds
        across, down = (x >= left) & (x <= right), (y >= bottom) & (y <= top)
        shapely.prepare(polygon)
        if not is_grid:
            within = across & down
            within[within] = shapely.intersects_xy(polygon, x[within], y[within])
            out[within] = value
        elif across.any() and down.any():
            rows, columns = (slice(at[0], at[-1] + 1) for at in map(np.flatnonzero, (down, across)))
            _fill(out[rows, columns], value, polygon, x[0, columns], y[rows, 0])
    return out


def _fill(out: np.ndarray, value: Any, polygon: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Quarter the grid down to the polygon's edge: only there are single pixels tested."""
    shapely = require("shapely", "geo")
    if out.size <= 1024 or min(out.shape) < 2:
        out[shapely.intersects_xy(polygon, x[None, :], y[:, None])] = value
        return
    box = shapely.box(x.min(), y.min(), x.max(), y.max())
    if polygon.contains(box):
        out[:] = value
    elif polygon.intersects(box):
        for rows in (slice(len(y) // 2), slice(len(y) // 2, None)):
            for columns in (slice(len(x) // 2), slice(len(x) // 2, None)):
                _fill(out[rows, columns], value, polygon, x[columns], y[rows])
