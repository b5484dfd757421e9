"""Coordinate reference systems: finding them in files, and moving points and vectors between.

A CRS is held as the attributes of a CF grid mapping, so that files on one grid need no pyproj.
"""

import importlib.util
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError, require
from xrsst._units import length_factor
from xrsst.products._options import stated

COORDINATE = "spatial_ref"
LONGITUDE_LATITUDE = {"grid_mapping_name": "latitude_longitude", "epsg_code": "EPSG:4326"}

_VARIABLES = (COORDINATE, "mapping", "crs", "Polar_Stereographic", "polar_stereographic")
# Whole definitions come before CF's parameters, which some products give in the wrong units.
_DEFINITIONS = (
    *("crs_wkt", "spatial_ref", "epsg_code", "spatial_epsg", "epsg", "EPSG"),
    *("proj4text", "spatial_proj4", "proj4_string", "proj_params", "proj4", "proj"),
    *("pyproj_srs", "proj4string", "esri_pe_string"),
)
_IN_DEGREES = ("latitude_longitude", "rotated_latitude_longitude")
# Parameters that pyproj knows under one name only, and takes as 0 or WGS 84 if that is missing.
_SYNONYMS = (
    (
        "straight_vertical_longitude_from_pole",
        "longitude_of_central_meridian",
        "longitude_of_projection_origin",
    ),
    ("reference_ellipsoid_name", "ellipsoid"),
)

Crs = dict[str, Any]


def find_crs(
    data: xr.Dataset | xr.DataArray, name: str | None = None, axis: str = "x"
) -> Crs | None:
    """The CRS that the data state for the coordinate ``axis``, and any variable ``name``."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    arrays = [name] if name else getattr(data, "data_vars", ())
    owners: list[Any] = [*([] if name else [data]), *(variables[each] for each in arrays)]
    mappings = [stated(owner).get("grid_mapping") for owner in owners]
    names = [_mapping_for(str(text), axis) for text in mappings if text] + list(_VARIABLES)
    # xarray and CDO may lose the attribute that points to a grid mapping.
    lost = [
        str(key) for key, v in variables.items() if {"grid_mapping_name", "crs_wkt"} & {*v.attrs}
    ]
    names += lost if len(lost) == 1 else []
    attrs = next((variables[name].attrs for name in names if name in variables), {})
    crs = {key: _storable(value) for key, value in attrs.items() if not key.startswith("_")}
    crs.pop("GeoTransform", None)  # Stale as soon as the grid is cut.
    if _definition(crs) is None:
        if text := next(filter(None, (_in_attributes(each.attrs) for each in [data, *owners])), ""):
            crs["epsg_code" if text.upper().startswith("EPSG") else "proj4text"] = text
        elif axis in variables:
            crs = _with_offsets_times(crs, to_map_units(variables[axis].attrs.get("units"), None))
    return crs if _definition(crs) or "grid_mapping_name" in crs else None


def _with_offsets_times(crs: Crs, factor: float) -> Crs:
    """CF gives a map's offsets in the units of the coordinates, and `Crs` has them in metres."""
    offsets = () if _definition(crs) else ("false_easting", "false_northing")
    return crs | {key: float(crs[key]) * factor for key in offsets if key in crs}


def to_map_units(units: object, crs: Crs | None) -> float:
    """Return what turns coordinates in these units, such as km, into those of their CRS."""
    return 1.0 if in_kilometres(crs) else length_factor(units) or 1.0


def _mapping_for(text: str, axis: str) -> str:
    """The axis's grid mapping. CF writes "name", or "name: x y other: lat lon" in any order."""
    listed = re.findall(r"(\S+?) ?:((?:\s+[^\s:]+(?=\s|$)(?! ?:))*)", text)
    own = (name for name, coordinates in listed if axis in coordinates.split())
    return next(own, text.split(":")[0].strip())


def _in_attributes(attrs: dict[Any, Any]) -> str | None:
    # These may also hold a mere description, such as "polar stereographic".
    spelt = {str(key).lower(): value for key, value in attrs.items() if key not in _DEFINITIONS}
    spelt |= {"epsg": attrs["epsg"]} if "epsg" in attrs else {}
    keys = ["projection", "epsg", "srs", *(k for k in ("crs", "proj", "proj4") if k not in attrs)]
    loose = (_definition({"proj": spelt.get(key)}) for key in keys)
    definite = (text for text in loose if text and re.search(r"^epsg:\d|\+proj=|\[", text, re.I))
    strict = {key: value for key, value in attrs.items() if key != "epsg"}
    return next(definite, None) or _definition(strict) or _definition({"proj": attrs.get("crs")})


def from_user(crs: Any) -> Crs:
    """The attributes for anything that pyproj takes as a CRS."""
    pyproj = require("pyproj", "geo")
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{crs!r} is not a coordinate reference system. Give crs= (--crs, --model-crs) one "
            "such as EPSG:3413."
        ) from error
    return {"crs_wkt": parsed.to_wkt()} | (
        {"grid_mapping_name": "latitude_longitude"} if parsed.is_geographic else {}
    )


def with_crs(data: xr.Dataset, crs: Crs | None) -> xr.Dataset:
    """Attach a CRS where CF and rioxarray look for it."""
    if crs is None:
        return data
    if "x" in data.variables:
        crs = _with_offsets_times(crs, 1 / to_map_units(data["x"].attrs.get("units"), None))
    data = data.assign_coords({COORDINATE: ((), 0, crs)})
    for variable in data.data_vars.values():
        variable.encoding["grid_mapping"] = COORDINATE
    return data


def is_geographic(crs: Crs | None) -> bool:
    if crs is None:
        return False
    text = (_definition(crs) or "").upper()
    if re.fullmatch(r"EPSG:4\d{3}", text) and text != "EPSG:4326" and can_project():
        # Most of these codes are of longitude and latitude, but some are of maps.
        with suppress(require("pyproj", "geo").exceptions.CRSError):
            return bool(projection_of(text).is_geographic)
    return (
        crs.get("grid_mapping_name") in _IN_DEGREES
        or text.startswith(("GEOGC", "EPSG:4326", "OGC:CRS84"))
        or re.search(r"PROJ=(LONG?LAT|LATLON)", text) is not None
    )


def in_kilometres(crs: Crs | None) -> bool:
    text = (_definition(crs or {}) or "").lower()
    return "units=km" in text or '"kilomet' in text


def as_text(crs: Crs) -> str:
    """One string that pyproj and GDAL understand."""
    return _definition(crs) or _from_parameters(json.dumps(crs, sort_keys=True, default=str))


@lru_cache(maxsize=16)
def _from_parameters(text: str) -> str:
    pyproj, crs = require("pyproj", "geo"), json.loads(text)
    for names in _SYNONYMS:
        given = [crs[name] for name in names if name in crs]
        crs = dict.fromkeys(names, given[0]) | crs if given else crs
    kind, parallel = crs.get("grid_mapping_name"), crs.get("standard_parallel")
    try:
        if kind == "lambert_conformal_conic" and np.size(parallel) == 1 and parallel is not None:
            # With one parallel, pyproj would put the origin on it.
            crs = {"latitude_of_projection_origin": parallel} | crs
            crs["standard_parallel"] = [parallel, parallel]
        if kind == "polar_stereographic" and parallel is not None:
            # pyproj takes the hemisphere from the parallel, and CF from the origin.
            pole = float(crs.get("latitude_of_projection_origin", parallel))
            crs["standard_parallel"] = float(np.copysign(float(parallel), pole))
        return str(pyproj.CRS.from_cf(crs).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"The grid mapping {crs.get('grid_mapping_name')!r} is incomplete ({error}). Give "
            "the CRS with crs= (--crs, --model-crs), as in EPSG:3413."
        ) from error


@dataclass(frozen=True)
class Projection:
    """The way from one CRS to another. It holds only text, so it travels to workers."""

    source: str
    target: str
    from_degrees: bool = False
    to_degrees: bool = False

    def __call__(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = (np.array(axis, float) for axis in np.broadcast_arrays(x, y))
        # Lists, since pyproj takes an array of one element for a scalar, which NumPy deprecates.
        flat = (x.ravel(), y.ravel()) if x.size > 1 else (x.ravel().tolist(), y.ravel().tolist())
        moved = np.reshape(_transformer(self.source, self.target).transform(*flat), (2, *x.shape))
        moved[~np.isfinite(moved)] = np.nan
        return moved[0], moved[1]

    def angle(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The anticlockwise turn that takes a vector's source components to target components."""
        step = 1e-5 if self.from_degrees else 1.0
        step_x = step / np.cos(np.radians(y)) if self.from_degrees else step
        here = np.array(self(x, y))
        along_x, along_y = np.array(self(x + step_x, y)) - here, np.array(self(x, y + step)) - here
        if self.to_degrees:
            for change in (along_x, along_y):
                change[0] = ((change[0] + 180) % 360 - 180) * np.cos(np.radians(here[1]))
        # The rotation in the Jacobian's polar decomposition: speeds are left as they are.
        return np.asarray(np.arctan2(along_x[1] - along_y[0], along_x[0] + along_y[1]))


def projection(
    source: Crs | None, target: Crs | None, x: np.ndarray, y: np.ndarray, *, same_grid: bool = False
) -> Projection | None:
    """The way between two CRSs, or None if they agree around x and y, or one is unknown."""
    if source is None or target is None or _same_text(source, target):
        return None
    if same_grid and not can_project():
        return None
    way = Projection(as_text(source), as_text(target), is_geographic(source), is_geographic(target))
    corners = np.meshgrid([np.nanmin(x), np.nanmax(x)], [np.nanmin(y), np.nanmax(y)])
    tolerance = 1e-7 if way.from_degrees else 1e-2
    return None if np.allclose(way(*corners), corners, rtol=0, atol=tolerance) else way


def can_project() -> bool:
    return importlib.util.find_spec("pyproj") is not None


def to_degrees(crs: Crs) -> Projection:
    """The way to true longitude and latitude, and so to east and north."""
    return Projection(as_text(crs), "EPSG:4326", is_geographic(crs), True)


@lru_cache(maxsize=16)
def projection_of(text: str) -> Any:
    return require("pyproj", "geo").CRS.from_user_input(text)


def axis_units(in_degrees: bool) -> tuple[str, str]:
    return ("degrees_east", "degrees_north") if in_degrees else ("m", "m")


def around(longitudes: np.ndarray, middle: float | np.ndarray) -> np.ndarray:
    """The same meridians, written within 180° of ``middle``."""
    return np.asarray(longitudes - 360 * np.round((longitudes - middle) / 360))


def in_one_piece(longitudes: np.ndarray) -> np.ndarray:
    """Without the jump of 360° that an area across the seam of either convention has."""
    known = np.unique(longitudes[np.isfinite(longitudes)])
    if known.size < 2 or np.diff(known).max() <= 180:
        return longitudes
    west = known[np.diff(known).argmax() + 1]
    return west + (longitudes - west) % 360 - (360 if west > 180 else 0)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    pyproj = require("pyproj", "geo")
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"A file's CRS cannot be used ({error}). Give it with crs= (--crs, --model-crs)."
        ) from error


def _definition(attrs: dict[str, Any]) -> str | None:
    for key in filter(attrs.__contains__, _DEFINITIONS):
        text = str(_storable(attrs[key]) or "").strip()
        if text.lower() not in ("", "none", "unknown"):
            if code := re.fullmatch(r"(\d+)(?:\.0)?|[^\[+]* \(EPSG: ?(\d+)\)", text, re.I):
                return f"EPSG:{code[1] or code[2]}"
            return re.sub(r"(?i)^(\+init=)?epsg", "EPSG", text) if text.count("+") <= 1 else text
    return None


def _same_text(first: Crs, second: Crs) -> bool:
    if _definition(first) and _definition(second):
        return _definition(first) == _definition(second)
    one, other = (
        {k: v for k, v in crs.items() if k not in _DEFINITIONS} for crs in (first, second)
    )
    return bool(one) and one == other


def _storable(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, np.ndarray | np.generic):
        return value.item() if value.size == 1 else value.tolist()
    return value
