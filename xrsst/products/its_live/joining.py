"""``open_its_live``: the cubes under an area as one Dataset, with each pair once at each place."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError
from xrsst.products._crs import with_crs
from xrsst.products._dates import seconds
from xrsst.products._options import ReadOptions
from xrsst.products._period import between
from xrsst.products.files.paths import NAME
from xrsst.products.its_live import catalog as catalogue
from xrsst.products.its_live import coverage
from xrsst.products.its_live.cube import COMPONENTS, ERRORS, GAP, IMAGES, MIDDLE, Cube, open_cube
from xrsst.products.its_live.mosaic import Mosaic, Part
from xrsst.products.its_live.pairs import united
from xrsst.products.its_live.zones import side_by_side
from xrsst.products.reading.part import AS_STORED
from xrsst.products.reading.velocity import read

#: What stands for the archive, in place of a path.
ITS_LIVE = "its-live"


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
    zones = coverage.zones_of(cubes, areas)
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
        x, y = coverage.grid_of(zone)
        parts = []
        for covered, of_cube in zip(zone, layers, strict=True):
            of_cube = np.where((in_zone >= 0) & is_wanted[order], of_cube[in_zone], -1)
            parts.append(coverage.part_of(covered, x, y, of_cube, earlier))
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
