"""The catalogue of cubes, and which of them an area touches."""

import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst import remote
from xrsst._errors import InputError, require
from xrsst.products import _remarks
from xrsst.products._crs import as_text
from xrsst.products.areas import masks, outlines

DEFAULT = "https://its-live-data.s3.amazonaws.com/datacubes/catalog_v02.json"
_DEGREES = "EPSG:4326"


class Area(NamedTuple):
    #: The area as `inside` takes it.
    mask: Any
    #: A GeoSeries of polygons that cover it. It has no CRS if the area states none.
    cover: Any


class _Listing(NamedTuple):
    """One cube of the catalogue. It has no URL if it was never made."""

    url: str | None
    in_degrees: Any
    crs: str | None
    on_its_map: Any


def located(mask: Any) -> Area:
    """Return an area and where it lies. Coordinates that could be degrees are taken to be."""
    geopandas = require("geopandas", "geo")
    if isinstance(mask, str | os.PathLike):
        path, part = masks.file_and_part(mask, "The area")
        mask = outlines.read(path, part) if outlines.is_outline_file(path) else mask
    if isinstance(mask, str | os.PathLike | xr.DataArray | xr.Dataset):
        x, y, crs = masks.extent(mask)
        box = require("shapely", "geo").box(x.min(), y.min(), x.max(), y.max())
        return Area(mask, geopandas.GeoSeries([box], crs=crs and as_text(crs)))
    if not hasattr(mask, "geom_type"):
        raise InputError(
            "The area must be an outline, or a mask with x and y, as a file or in memory, not "
            f"{type(mask).__name__}. For a box in degrees, give shapely.box(west, south, east, "
            "north)."
        )
    shapes = mask.geometry if hasattr(mask, "geometry") else geopandas.GeoSeries([mask])
    if shapes.crs is None or shapes.crs.is_geographic or shapes.crs.is_engineering:
        stated = (shapes.crs or _DEGREES) if outlines.could_be_degrees(shapes) else None
        shapes = shapes.set_crs(stated, allow_override=True)
    parts = shapes.dropna().explode()
    parts = parts[parts.geom_type.isin(["Polygon", "MultiPolygon"]) & ~parts.is_empty]
    if parts.empty:
        raise InputError("The area holds no polygon. Give closed outlines, not lines or points.")
    return Area(shapes, parts)


def cubes_under(areas: list[Area], catalog: Any, cache: remote.Cache) -> list[str]:
    """Return the paths or URLs of the cubes that any of these areas may touch."""
    place = os.fspath(DEFAULT if catalog is None else catalog).removeprefix("file://")
    listings = _read(place, cache)
    touched = [listing for area in areas for listing in _touched(listings, area.cover)]
    urls = {listing.url for listing in touched if listing.url}
    if not urls:
        raise InputError(
            f"No cube in {remote.shown(place)} touches the area, whose bounds are "
            f"{areas[0].cover.total_bounds.round(3).tolist()}. Check the area and its CRS."
        )
    if not all(listing.url for listing in touched):
        text = "The area touches a tile for which ITS_LIVE has no cube, so a part may lack data."
        _remarks.doubt("no cube", text)
    return [url for url in dict.fromkeys(each.url for each in listings) if url and url in urls]


def _read(place: str, cache: remote.Cache) -> list[_Listing]:
    if remote.is_url(place):
        file: str = remote.copied(place, cache)
    elif not os.path.isfile(file := os.path.abspath(os.path.expanduser(place))):
        raise InputError(f"The catalogue {place} does not exist. Check the path.")
    base = place if remote.is_url(place) else file
    try:
        collection = json.loads(Path(file).read_bytes())
        listings = [_listing(feature, base) for feature in collection["features"]]
        is_a_page = any(link.get("rel") == "next" for link in collection.get("links", ()))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{remote.shown(place)} is not a catalogue of cubes ({error!r}). Give GeoJSON whose "
            "features have the property zarr_url, as ITS_LIVE's catalog_v02.json does."
        ) from error
    if is_a_page:
        raise InputError(
            f"{remote.shown(place)} is only the first page of a search, so it may lack cubes. "
            "Save all its features in one file, and give that."
        )
    return listings


def _listing(feature: dict[str, Any], catalog: str) -> _Listing:
    shape = require("shapely.geometry", "geo").shape
    facts = feature["properties"]
    url = facts.get("zarr_url") or feature.get("assets", {}).get("zarr", {}).get("href")
    is_made = url and str(facts.get("datacube_exist", 1)).lower() not in ("0", "false")
    code = re.search(r"\d+", str(facts.get("epsg") or facts.get("data_epsg")))
    outline = facts.get("geometry_epsg")
    return _Listing(
        remote.beside(catalog, url.removeprefix("file://")).rstrip("/") if is_made else None,
        shape(feature["geometry"]),
        code and f"EPSG:{code[0]}",
        shape(outline) if code and isinstance(outline, dict) else None,
    )


def _touched(listings: list[_Listing], cover: Any) -> list[_Listing]:
    if cover.crs is None:
        return _touched_on_their_own_maps(listings, cover)
    # Edges that are straight on one map are curved on another.
    cover = cover.segmentize(np.ptp(cover.total_bounds.reshape(2, 2), axis=0).max() / 50 or 1)
    bounds = _bounds(cover.to_crs(_DEGREES).to_numpy())
    touched = []
    for listing, own in zip(listings, _bounds([each.in_degrees for each in listings]), strict=True):
        near = _are_near(own, bounds)
        if near.any() and (
            listing.on_its_map is None or _meets(cover[near].to_crs(listing.crs), listing)
        ):
            touched.append(listing)
    return touched


def _touched_on_their_own_maps(listings: list[_Listing], cover: Any) -> list[_Listing]:
    touched = [each for each in listings if each.on_its_map and _meets(cover, each)]
    if len({listing.crs for listing in touched}) != 1:
        raise InputError(
            "The area states no CRS, and is not in degrees, so its cubes cannot be found. Give it "
            "one, as in GeoSeries([outline], crs='EPSG:32607')."
        )
    return touched


def _meets(cover: Any, listing: _Listing) -> bool:
    return bool(cover.make_valid().intersects(listing.on_its_map).any())


def _bounds(shapes: Any) -> np.ndarray:
    """Return the west, south, east and north of shapes. One across 180° ends beyond it."""
    shapely = require("shapely", "geo")
    bounds = shapely.bounds(shapes)
    for number in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 180):
        longitudes = shapely.get_coordinates(shapes[number])[:, 0] % 360
        bounds[number, [0, 2]] = longitudes.min(), longitudes.max()
    return np.asarray(bounds)


def _are_near(cube: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell which bounds meet a cube's, with a margin for the bulge between its corners."""
    apart = (others[:, :2] + others[:, 2:] - cube[:2] - cube[2:]) / 2
    apart[:, 0] = (apart[:, 0] + 180) % 360 - 180
    reach = (others[:, 2:] - others[:, :2] + 1.1 * (cube[2:] - cube[:2])) / 2
    return np.asarray((abs(apart) <= reach).all(axis=1))
