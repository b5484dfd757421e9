"""``open_its_live``: the cubes under an area as one Dataset, with each pair once at each place."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError
from xrsst.products._crs import projection, with_crs
from xrsst.products._dates import seconds
from xrsst.products._options import ReadOptions
from xrsst.products._period import between
from xrsst.products._sampling import Apart
from xrsst.products.areas.masks import inside
from xrsst.products.files.paths import NAME
from xrsst.products.its_live import catalog as catalogue
from xrsst.products.its_live.cube import COMPONENTS, ERRORS, GAP, IMAGES, MIDDLE, Cube, open_cube
from xrsst.products.its_live.mosaic import Mosaic, Part
from xrsst.products.its_live.pairs import in_common, united
from xrsst.products.its_live.zones import side_by_side
from xrsst.products.reading.part import AS_STORED
from xrsst.products.reading.velocity import read

#: What stands for the archive, in place of a path.
ITS_LIVE = "its-live"


class _Covered(NamedTuple):
    """A cube, and over its rows and columns whether each pixel lies in the area."""

    cube: Cube
    inside: np.ndarray


def open_its_live(
    area: Any,
    *,
    start: Any = None,
    end: Any = None,
    catalog: str | os.PathLike[str] | None = None,
    cache: bool | str | os.PathLike[str] = True,
) -> xr.Dataset:
    """Open ITS_LIVE's image pairs over an area lazily, from the cubes that the area touches.

    Only the catalogue, the coordinates and the pairs' dates and errors are read here. Computing
    the velocities then fetches the chunks under the area, and no others. It needs the extras
    ``remote`` and ``geo``.

    Parameters
    ----------
    area : path, URL, GeoDataFrame, shapely geometry or DataArray
        An outline or a mask, as ``mask`` of :func:`residuals` takes. A geometry without a CRS is
        in degrees of longitude and latitude.
    start, end : str or date, optional
        Take only the pairs that lie wholly between these dates, as in "2019" or "2019-04-15".
    catalog : path or URL, optional
        The GeoJSON catalogue of the cubes. The default is the public one, ``catalog_v02.json``.
    cache : bool or path, default True
        The folder in which fetched chunks are kept. True stands for ``XRSST_CACHE``, or else
        ``~/.cache/xrsst``. With False, nothing is kept once Python has ended.

    Returns
    -------
    xarray.Dataset
        As from :func:`open_velocity`, with NaN outside the area. Each pair counts once at each
        place. Cubes on one map give the dimensions (time, y, x). Cubes on several maps, such as
        two UTM zones, give (time, row, column): no pixel is resampled, and ``x``, ``y`` and the
        components are those of the map that holds most of the area.

    Raises
    ------
    ValueError
        If no cube or no pair is found, or if a server refuses a request or keeps failing.
    """
    areas = [catalogue.located(area)]
    data = _joined(areas, catalog, remote.Cache.of(cache), (start, end), for_a_check=False)
    return read(data, ReadOptions()) if AS_STORED in data.attrs else data


def cubes_for_a_check(
    masks: dict[str, Any], catalog: Any, start: Any, end: Any
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the cubes under some masks, and the masks as they were understood.

    The values are left as they are stored and in that order, for the pass to decode. Pairs outside
    the dates stay, so that the check can count them, but are never fetched.
    """
    areas = {name: catalogue.located(mask) for name, mask in masks.items() if mask is not None}
    data = _joined([*areas.values()], catalog, remote.Cache.of(), (start, end), for_a_check=True)
    return data, {name: area.mask for name, area in areas.items()}


def _joined(
    areas: list[catalogue.Area],
    catalog: Any,
    cache: remote.Cache,
    dates: tuple[Any, Any],
    *,
    for_a_check: bool,
) -> xr.Dataset:
    with ThreadPoolExecutor(8) as pool:
        places = catalogue.cubes_under(areas, catalog, cache)
        cubes = list(pool.map(partial(open_cube, cache=cache), places))
    zones = _zones([_Covered(cube, _inside(cube, areas)) for cube in cubes])
    tables = [united([each.cube.pairs for each in zone], by_errors=True) for zone in zones]
    # The errors of a pair are along the axes of a map, so they differ between maps.
    pairs, rows = united([table for table, _ in tables], by_errors=False)
    first, last = (seconds(pairs[name].to_numpy()) for name in IMAGES)
    is_wanted = between(first, last, *dates)
    is_wanted |= dates == (None, None)
    order = np.argsort(pairs[MIDDLE].to_numpy(), kind="stable")
    order = np.arange(len(pairs)) if for_a_check else order[is_wanted[order]]
    if not len(order):
        raise InputError(
            f"No pair lies between those dates. The cubes' pairs run from "
            f"{pairs[IMAGES[0]].min():%Y-%m-%d} to {pairs[IMAGES[1]].max():%Y-%m-%d}."
        )

    earlier: list[Cube] = []
    mosaics: list[xr.Dataset] = []
    for zone, (table, layers), in_zone in zip(zones, tables, rows, strict=True):
        in_zone = in_zone[order]
        x, y = _grid(zone)
        parts = []
        for covered, of_cube in zip(zone, layers, strict=True):
            of_cube = np.where((in_zone >= 0) & is_wanted[order], of_cube[in_zone], -1)
            parts.append(_part(covered, x, y, of_cube, earlier))
            earlier.append(covered.cube)
        parts = [part for part in parts if part.kinds.any()] or parts[: not mosaics]
        if parts:
            own = pairs.iloc[order].copy()
            for name in ERRORS:
                own[name] = np.where(in_zone >= 0, table[name].to_numpy()[in_zone], own[name])
            mosaics.append(_dataset(zone[0].cube, x, y, own, parts))
    source = earlier[0].name if len(earlier) == 1 else f"{len(earlier)} ITS_LIVE cubes"
    mosaics = [mosaic.assign_attrs({NAME: source}) for mosaic in mosaics]
    return mosaics[0] if len(mosaics) == 1 else side_by_side(mosaics)


def _inside(cube: Cube, areas: list[catalogue.Area]) -> np.ndarray:
    grid = with_crs(xr.Dataset(coords={"x": cube.x, "y": cube.y}), cube.crs)
    flags = np.zeros((len(cube.y), len(cube.x)), bool)
    for area in areas:
        with suppress(Apart):
            flags |= inside(grid, area.mask).transpose("y", "x").compute().values
    return flags


def _zones(cubes: list[_Covered]) -> list[list[_Covered]]:
    """Group the cubes that share a map and a lattice of pixels. The largest group comes first."""
    zones: list[list[_Covered]] = []
    for covered in (each for each in cubes if each.inside.any()):
        same = (zone for zone in zones if _corner(covered.cube, zone[0].cube) is not None)
        if (zone := next(same, None)) is None:
            zones.append(zone := [])
        zone.append(covered)
    if not zones:
        raise InputError(
            "The area holds the centre of no pixel of the cubes. Give a larger one, and check its "
            "CRS."
        )
    return sorted(zones, key=lambda zone: -sum(int(each.inside.sum()) for each in zone))


def _steps(cube: Cube) -> np.ndarray:
    return np.array([(axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in (cube.y, cube.x)])


def _corner(cube: Cube, first: Cube) -> np.ndarray | None:
    """Return a cube's first row and column on another's lattice, or None if it is not on that."""
    if projection(cube.crs, first.crs, cube.x, cube.y):
        return None
    ends = np.array([cube.y[[0, -1]] - first.y[0], cube.x[[0, -1]] - first.x[0]]).T / _steps(first)
    corner = np.round(ends[0]).astype(int)
    last = corner + np.subtract((len(cube.y), len(cube.x)), 1)
    return corner if np.allclose(ends, [corner, last], rtol=0, atol=0.02) else None


def _grid(zone: list[_Covered]) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of the box around the area. It has two pixels a side, for its spacing."""
    first = zone[0].cube
    ends = []
    for cube, flags in zone:
        used = [np.flatnonzero(flags.any(axis=axis))[[0, -1]] for axis in (1, 0)]
        ends.append(np.transpose(used) + np.asarray(_corner(cube, first)))
    low = np.min(ends, axis=(0, 1))
    high = np.maximum(np.max(ends, axis=(0, 1)), low + 1)
    down, across = _steps(first)
    x = first.x[0] + across * np.arange(low[1], high[1] + 1)
    y = first.y[0] + down * np.arange(low[0], high[0] + 1)
    return x, y


def _part(
    covered: _Covered, x: np.ndarray, y: np.ndarray, layers: np.ndarray, earlier: list[Cube]
) -> Part:
    """Take a pair from a cube only at those places where no earlier cube has it."""
    cube = covered.cube
    corner = np.round(np.array([y[0] - cube.y[0], x[0] - cube.x[0]]) / _steps(cube)).astype(int)
    rows, columns = np.nonzero(covered.inside)
    # For each pixel of the area, which of the earlier cubes cover it.
    covers = np.zeros((len(rows), 1 + len(earlier)), bool)
    for number, other in enumerate(earlier):
        covers[:, number] = _covers(other, cube, cube.x[columns], cube.y[rows])
    packed = np.packbits(covers, axis=1)
    _, examples, numbers = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    taken = np.tile(layers >= 0, (1 + len(examples), 1))
    taken[0] = False
    for number in np.flatnonzero(covers.any(axis=0)).tolist():
        is_shared = in_common(cube.pairs, earlier[number].pairs)[layers]
        taken[1:] &= ~(covers[examples, number, None] & is_shared)
    is_used = np.asarray(taken.any(axis=1))
    kinds = np.zeros((len(y), len(x)), np.min_scalar_type(len(taken)))
    kinds[rows - corner[0], columns - corner[1]] = (1 + numbers) * is_used[1 + numbers]
    return Part(cube.velocities, (int(corner[0]), int(corner[1])), layers, kinds, taken)


def _covers(other: Cube, cube: Cube, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Tell which places of a cube's map lie within the pixels of another cube."""
    if way := projection(cube.crs, other.crs, cube.x, cube.y):
        x, y = way(x, y)
    down, across = abs(_steps(other)) / 2
    is_within = (x >= other.x.min() - across) & (x <= other.x.max() + across)
    return np.asarray(is_within & (y >= other.y.min() - down) & (y <= other.y.max() + down))


def _dataset(
    first: Cube, x: np.ndarray, y: np.ndarray, pairs: pd.DataFrame, parts: list[Part]
) -> xr.Dataset:
    """Return what a cube would hold that had just these pixels and pairs."""
    arrays: dict[str, Any] = {
        name: (MIDDLE, pairs[name].to_numpy(), first.attrs.get(name)) for name in pairs
    }
    arrays["layer"] = MIDDLE, pairs.index.to_numpy()
    for name in COMPONENTS:
        values = Mosaic.of(name, parts).lazy()
        gap = {"missing_value": values.dtype.type(GAP)}
        arrays[name] = (MIDDLE, "y", "x"), values, first.attrs[name] | gap
    coords = {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})}
    return with_crs(xr.Dataset(arrays, coords, {AS_STORED: 1}), first.crs)
