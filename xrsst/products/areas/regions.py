"""Which region each observation lies in: from named outlines, from labels, or in square tiles."""

import hashlib
import math
import os
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError, require
from xrsst.products import _blocks
from xrsst.products._crs import find_crs, is_geographic
from xrsst.products._options import Source, listing
from xrsst.products._sampling import Places
from xrsst.products.areas import masks, outlines
from xrsst.products.reading import grids

_MOST_REGIONS = 10**6
EVERYWHERE = "all"


@dataclass(frozen=True)
class RegionMap:
    #: A row for each region: its name as the index, and whatever says where it lies.
    table: pd.DataFrame
    #: A region's row, or −1. Regions that overlap lie in different layers.
    layers: list[xr.Variable]
    #: "tiles", "outlines", "labels" or "all"; and text that tells one such set from another.
    kind: str
    identity: str = ""
    #: What became of regions that were not as they should be.
    notes: list[str] = field(default_factory=list)


def locate(data: xr.Dataset, regions: Any, scenes: int, most_cells: int) -> RegionMap:
    """Only coordinates and labels are read. Regions × ``scenes`` may be ``most_cells``."""
    check = partial(_check_size, scenes, most_cells)
    if regions is None:
        return RegionMap(pd.DataFrame(index=[EVERYWHERE]), [], "all")
    if grids.has_several_grids(data):
        return _on_several_grids(data, regions, scenes, most_cells)
    if (side := tile_side(regions)) is not None:
        return _tiles(data, side, check)
    if isinstance(regions, str | os.PathLike):
        path, part = masks.file_and_part(regions, "The file of regions")
        if outlines.is_outline_file(path):
            return _named_outlines(data, outlines.read(path, None), part, path, check)
        regions = masks.raster(path, part)
    if isinstance(regions, xr.DataArray):
        return _labels(data, regions, check)
    if hasattr(regions, "geom_type") and hasattr(regions, "geometry"):
        return _named_outlines(data, regions, None, "the GeoDataFrame", check)
    raise InputError(
        'regions must be a file of outlines with its name column, as in "basins.shp:NAME", a '
        f"GeoDataFrame, a DataArray of labels or the side of tiles, not {type(regions).__name__}."
    )


def _on_several_grids(data: xr.Dataset, regions: Any, scenes: int, most_cells: int) -> RegionMap:
    maps = grids.over_grids(data, lambda part: locate(part, regions, scenes, most_cells))
    table = pd.concat([found.table for _, found in maps])
    table = table[~table.index.duplicated()]
    first = maps[0][1]
    table = table.sort_values(["y", "x"]) if first.kind == "tiles" else table
    _check_size(scenes, most_cells, len(table))
    layers = []
    for number in range(len(first.layers)):
        pieces = []
        for positions, found in maps:
            rows = np.append(table.index.get_indexer(found.table.index), -1).astype(np.int32)
            own = found.layers[number]
            pieces.append((positions, _blocks.apply(rows.take, own, dims=own.dims, dtype="i4")))
        layers.append(grids.reassembled(data, pieces, -1))
    return replace(first, table=table, layers=layers)


def tile_side(regions: Any) -> float | None:
    if isinstance(regions, str) and not os.path.exists(regions):
        try:
            regions = float(regions)
        except ValueError:
            return None
    if not isinstance(regions, Real) or isinstance(regions, bool):
        return None
    if not 0 < float(regions) < math.inf:
        raise InputError(f"The side of tiles (regions) must be positive and finite, not {regions}.")
    return float(regions)


def _check_size(scenes: int, most_cells: int, regions: float) -> None:
    if regions > _MOST_REGIONS or regions * scenes > most_cells:
        raise InputError(
            f"{regions:,.0f} regions over {scenes:,} scenes are too many: the limit is "
            f"{_MOST_REGIONS:,} regions, and {most_cells:,} for regions × scenes. Use fewer or "
            "larger regions, or test them in parts. The side of tiles is in the units of x and y."
        )


def _tiles(data: xr.Dataset, side: float, check: Any) -> RegionMap:
    """Their edges lie at multiples of the side, so that later batches have the same ones."""
    axes = {
        n: _blocks.small(data[n].variable) for n in "yx" if n in data.variables and data[n].ndim
    }
    if not axes or not all(np.isfinite(axis.values).any() for axis in axes.values()):
        raise InputError("Tiles need x (and y) coordinates. Add them, or leave out the regions.")
    units = str(data[next(iter(axes))].attrs.get("units"))
    on_degrees = len(axes) == 2 and (is_geographic(find_crs(data)) or units.startswith("degree"))
    if on_degrees and side > 90:
        raise InputError(
            f"The data are on longitude and latitude, so the side of tiles is in degrees, and "
            f"{side:g} is too many. {side:g} m are about {side / 111e3:.2g} degrees of latitude: "
            "give that as the regions (--regions)."
        )
    cells: dict[str, Any] = {
        name: np.floor(axis.astype(np.float64) / side) for name, axis in axes.items()
    }
    is_grid = len({axis.dims for axis in axes.values()}) == len(axes) > 1 and all(
        axis.ndim == 1 for axis in axes.values()
    )
    if is_grid:
        (rows, down), (columns, across) = (_numbered(cells[name].values) for name in "yx")
        check(len(rows) * len(columns))
        table = pd.MultiIndex.from_product([rows, columns], names=["y", "x"]).to_frame(index=False)
        parts: Any = cells["y"].copy(data=down * len(columns)), cells["x"].copy(data=across)
        lazy = data["residual"].variable.chunksizes
        parts = tuple(
            part.chunk({d: lazy[d] for d in part.dims if d in lazy}) if lazy else part
            for part in parts
        )
        labels = _blocks.apply(
            _sum_of_numbers, *parts, dims=parts[0].dims + parts[1].dims, dtype="i4"
        )
    else:
        spread = xr.broadcast(*map(xr.DataArray, cells.values()))
        keys = sum(1j**k * axis.values for k, axis in enumerate(spread))
        found, numbers = _numbered(np.asarray(keys, complex))
        check(len(found))
        table = pd.DataFrame(dict(zip(cells, (found.real, found.imag), strict=False)))
        labels = xr.Variable(spread[0].dims, numbers)
    table = ((table + 0.5) * side)[sorted(table)]
    words = [[f"{name}={centre:.10g}" for centre in table[name].tolist()] for name in table]
    table.index = pd.Index(map(", ".join, zip(*words, strict=True)), dtype=object)
    if on_degrees:  # The last tile may reach beyond a pole.
        table["y"] = table["y"].clip(-90, 90)
    return RegionMap(table, [labels], "tiles", repr(side))


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite values, and each value's number among them, or −1."""
    finite, numbers = np.isfinite(values), np.full(values.shape, -1, np.int32)
    found, numbers[finite] = np.unique(values[finite], return_inverse=True)
    return found, numbers


def _sum_of_numbers(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.where((down < 0) | (across < 0), np.int32(-1), down + across)


def _labels(data: xr.Dataset, labels: xr.DataArray, check: Any) -> RegionMap:
    values = labels.compute().values
    blank = values == "" if values.dtype.kind in "OUT" else np.zeros(values.shape, bool)
    codes, names = pd.factorize(
        np.where(blank, np.array(None), values).ravel() if blank.any() else values.ravel(),
        sort=True,
    )
    check(len(names))
    if not len(names):
        raise InputError("The labels of the regions are all gaps. Give each region a label.")
    if names.dtype.kind == "f" and (names % 1 == 0).all():
        names = names.astype(np.int64)
    numbers = labels.copy(data=codes.reshape(values.shape).astype(np.int32)).drop_encoding()
    layer = masks.numbers_at(data, numbers)
    table = pd.DataFrame(index=pd.Index(names, dtype=None if names.dtype.kind in "iuf" else object))
    if (located := _located(data, numbers, len(names))) is not None:
        table = table.join(located.set_index(table.index))
    return RegionMap(table, [layer], "labels", _hash(repr(list(names)).encode(), codes.tobytes()))


def _located(data: xr.Dataset, numbers: xr.DataArray, count: int) -> pd.DataFrame | None:
    """Return where each numbered region lies, in the coordinates of the data if they have any."""
    if not masks.lines_up(data, numbers):
        places = Places.of(data)
        source = Source(numbers.to_dataset(name="labels"), "the labels")
        field, grid = masks.on_its_grid(source, "labels", places)
    elif {"x", "y"} <= set(numbers.coords):
        places = Places.of(numbers)
        grid = places.in_map_units()
        others = {dim: 0 for dim in numbers.dims if dim not in grid.dims}
        field = numbers.variable.isel(others).transpose(*grid.dims)
    else:
        return None
    return outlines.of_labels(field.values, count, grid, places)


def _named_outlines(
    data: xr.Dataset, frame: Any, column: str | None, source: str, check: Any
) -> RegionMap:
    shapely, places = require("shapely", "geo"), Places.of(data)
    codes, names = pd.factorize(_names(frame, column, source))
    check(len(names))
    parts = outlines.polygons(frame.geometry.reset_index(drop=True), places, source)
    shapes = np.full(len(names), shapely.Polygon(), object)
    for region, own in parts.groupby(codes[parts.index]):
        shapes[region] = own.iloc[0] if len(own) == 1 else shapely.union_all(own.values)
    outlines.check_overlap(shapes, places, "regions")

    pixel = outlines.pixel_area(places)
    numbers, overlapping = outlines.in_layers(shapes, pixel)
    invalid = np.isin(
        np.arange(len(names)), codes[~(frame.is_valid | frame.geometry.isna()).values]
    )
    areas = shapely.area(shapes)
    fates = {
        "invalid, and repaired": invalid & (areas > 0),
        "made of several outlines of one name": np.bincount(codes) > 1,
        "overlapping another, and given the shared observations too": overlapping,
        "smaller than a pixel, and tested only if holding a pixel's centre": (areas > 0)
        & (areas < pixel),
        "without any area, and not tested": areas == 0,
    }
    centres, simple = shapely.point_on_surface(shapes), shapely.simplify(shapes, pixel**0.5 / 4)
    table = pd.DataFrame(
        {
            "x": shapely.bounds(centres)[:, 0],
            "y": shapely.bounds(centres)[:, 1],
            "outline": shapely.to_wkt(simple),
            "note": [
                "; ".join(f for f, flags in fates.items() if flags[i]) for i in range(len(names))
            ],
        },
        pd.Index(names, dtype=object),
    )
    notes = [
        f"{flags.sum():,} of the regions {'is' if flags.sum() == 1 else 'are'} {fate}: "
        f"{listing(names[flags], 4)}."
        for fate, flags in fates.items()
        if flags.any()
    ]
    layers = [
        outlines.rasterise(places, shapes[members], members)
        for members in (
            np.flatnonzero((numbers == n) & (areas > 0)) for n in range(numbers.max() + 1)
        )
    ]
    identity = _hash(
        repr(list(names)).encode(), np.array([areas, table["x"], table["y"]], "f4").tobytes()
    )
    return RegionMap(table, layers, "outlines", identity, notes)


def _names(frame: Any, column: str | None, source: str) -> np.ndarray:
    """As text: from this column, or else from the one place where they can be."""
    columns = [name for name in getattr(frame, "columns", ()) if name != frame.geometry.name]
    usual = [name for name in columns if str(name).lower() == "name"]
    numbered = frame.index.name is None and frame.index.dtype.kind in "iu"
    if column is None and (not numbered or not columns):
        values = frame.index
    elif column in columns or (column is None and (usual or len(columns) == 1)):
        values = frame[column or (usual or columns)[0]]
    else:
        lack = (
            "does not say which column names the regions"
            if column is None
            else f"has no column {column!r}"
        )
        raise InputError(
            f"{source} {lack}. It has {listing(columns)}. Name one, as FILE:COLUMN, or make it "
            "the index of a GeoDataFrame."
        )
    words = [
        "" if pd.isna(v) else f"{v:.0f}" if isinstance(v, float) and v % 1 == 0 else str(v).strip()
        for v in values
    ]
    return np.array([word or f"unnamed {row + 1}" for row, word in enumerate(words)], object)


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
