"""Outlines: reading them, moving them into the observations' CRS, and finding what they hold."""

from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError, require
from xrsst.products import _blocks
from xrsst.products._crs import around, as_text, is_geographic
from xrsst.products._options import listing
from xrsst.products._sampling import Places, by_tiles

_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json", ".zip", ".kml", ".gml", ".fgb")
#: Labels are traced on at most this many cells a side.
_TRACED = 400


def is_outline_file(path: str) -> bool:
    return path.lower().endswith(_SUFFIXES)


def read(path: str, layer: str | None) -> Any:
    geopandas = require("geopandas", "geo")
    try:
        layers = geopandas.list_layers(path).dropna()["name"].tolist()
        frame = geopandas.read_file(path, layer=layer or layers[0])
    except (OSError, RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{path} cannot be read as an outline ({error}).") from error
    if len(layers) > 1 and layer is None:
        raise InputError(
            f"{path} has the layers {listing(layers)}. Pick one: for a mask as FILE:NAME, and for "
            "regions by passing it as a GeoDataFrame or a file of its own."
        )
    return frame


def polygons(shapes: Any, places: Places, name: str) -> Any:
    """A GeoSeries as valid polygons in the observations' CRS, each under its shape's index."""
    shapely = require("shapely", "geo")
    shapes = shapes.dropna().force_2d().make_valid().explode().explode()
    shapes = shapes[(shapes.geom_type == "Polygon") & ~shapes.is_empty]
    if shapes.empty:
        raise InputError(f"{name} holds no polygon. Give closed outlines, not lines or points.")
    # GeoJSON without a CRS claims to be in degrees, even when its numbers are metres.
    in_degrees = shapes.crs is not None and shapes.crs.is_geographic
    if shapes.crs is None or (in_degrees and abs(shapes.total_bounds).max() > 360):
        return shapes
    if places.crs is None and in_degrees:
        raise InputError(
            f"{name} is in longitude and latitude, but the observations have no CRS. Give it, as "
            "in crs='EPSG:3413' (--crs EPSG:3413)."
        )
    if places.crs is not None and not shapes.crs.equals(as_text(places.crs)):
        # A long straight edge is curved in another CRS.
        shapes = shapes.segmentize(0.01 if in_degrees else 1000).to_crs(as_text(places.crs))
        shapes = shapes[np.isfinite(shapely.bounds(np.asarray(shapes))).all(axis=1)]
    if is_geographic(places.crs):
        # Longitudes may run from 0 to 360, or across the antimeridian.
        middle = (np.nanmin(places.x) + np.nanmax(places.x)) / 2
        moved = shapely.transform(np.asarray(shapes), partial(_around, middle))
        wide = np.ptp(shapely.bounds(moved)[:, ::2], axis=1) > 180
        shapes[:] = np.where(wide, np.asarray(shapes), moved)
    return shapes


def _around(middle: float, corners: np.ndarray) -> np.ndarray:
    return np.column_stack([around(corners[:, 0], middle), corners[:, 1]])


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


def of_labels(numbers: xr.DataArray, count: int) -> pd.DataFrame:
    """The centre of each numbered region and, on a grid with the geo extra, a coarse outline."""
    numbers = numbers.isel(
        {d: 0 for d in numbers.dims if d not in numbers["x"].dims + numbers["y"].dims}
    )
    frame = pd.DataFrame(
        {
            n: a.values.ravel()
            for n, a in zip("nxy", xr.broadcast(numbers, numbers["x"], numbers["y"]), strict=True)
        }
    )
    table = frame.groupby("n").mean().reindex(range(count))
    if set(numbers.dims) != {"x", "y"} or min(numbers.shape) < 2 or not find_spec("shapely"):
        return table
    import shapely

    every = {dim: -(-size // _TRACED) for dim, size in numbers.sizes.items()}
    coarse = numbers.thin(every).transpose("y", "x")
    x, y = (coarse[axis].values.astype(float) for axis in "xy")
    x, y = (
        np.concatenate([[1.5 * a[0] - a[1] / 2], (a[1:] + a[:-1]) / 2, [1.5 * a[-1] - a[-2] / 2]])
        for a in (x, y)
    )
    row, start = np.nonzero(np.diff(coarse.values, prepend=-2))
    stop = np.where(np.diff(row, append=-1) == 0, np.roll(start, -1), len(x) - 1)
    boxes = pd.Series(shapely.box(x[start], y[row], x[stop], y[row + 1]))
    traced = boxes.groupby(coarse.values[row, start]).agg(
        lambda own: shapely.union_all(own.values).simplify(0).wkt
    )
    return table.assign(outline=traced.reindex(range(count), fill_value="POLYGON EMPTY"))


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
