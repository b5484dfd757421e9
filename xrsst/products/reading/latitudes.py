"""A file's own latitudes: where they say that it lies, and which map puts it there."""

import json
import re
from collections.abc import Hashable, Iterator
from functools import lru_cache

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import small
from xrsst.products._conventions import LATITUDES, LONGITUDES
from xrsst.products._crs import (
    Crs,
    Projection,
    can_project,
    from_user,
    is_geographic,
    to_map_units,
)
from xrsst.products._options import ReadOptions, find
from xrsst.products._remarks import doubt, note
from xrsst.products._sampling import spread
from xrsst.products._scale import misplacement

#: For longitude and latitude: the usual names, and the side that CF's units name.
_SIGNS = ((LONGITUDES, "e(ast)?"), (LATITUDES, "n(orth)?"))
_OTHER_NAMES = r"(nav_|x|g|geo_?)?({})s?(_?2d|_(rho|c|t|m|deg|grid))?"
_DESCRIPTIONS = ("standard_name", "long_name", "_CoordinateAxisType")
#: In metres, how closely a map must give the latitudes. Single precision rounds them by about 1 m.
_FIT = 20.0
_FEWEST_PLACES = 6


def geographic_names(variables: dict[Hashable, xr.Variable]) -> list[Hashable | None]:
    """Return which variables hold longitude and latitude, by their names or their attributes."""
    names: list[Hashable | None] = []
    for usual, side in _SIGNS:
        described = (
            name
            for name, variable in variables.items()
            if any(str(variable.attrs.get(key)).lower() in usual for key in _DESCRIPTIONS)
            or re.fullmatch(rf"degrees?[_ ]?{side}", str(variable.attrs.get("units")), re.I)
        )
        pattern = _OTHER_NAMES.format("|".join(usual))
        alike = (name for name in variables if re.fullmatch(pattern, str(name), re.I))
        names.append(find(variables, *usual) or next(described, None) or next(alike, None))
    return names


def landmarks(data: xr.Dataset, x: xr.Variable, y: xr.Variable) -> str | None:
    """Return a few places as JSON, with the latitudes and any longitudes that the file gives.

    ``x`` and ``y`` lie along the file's own dimensions, and are in the units of its CRS.
    """
    spatial = {**y.sizes, **x.sizes}
    variables = {
        name: variable
        for name, variable in data.variables.items()
        if set(spatial) <= set(variable.dims) <= {*spatial, "time", "Time"}
        if variable.dtype.kind in "iuf" and variable.size
    }
    lon, lat = geographic_names(variables)
    if lat is None or not spatial:
        return None
    count = 3 if len(spatial) > 1 else 9
    at = {dim: spread(np.arange(size), count) for dim, size in spatial.items()}
    sizes = {dim: len(positions) for dim, positions in at.items()}
    columns = [x, y, xr.Variable((), np.nan) if lon is None else variables[lon], variables[lat]]
    picked = (v.isel({"time": 0, "Time": 0} | at, missing_dims="ignore") for v in columns)
    places = np.array([small(v).set_dims(sizes).values.ravel() for v in picked], float).T
    if str(variables[lat].attrs.get("units")).startswith("rad"):
        places[:, 2:] = np.degrees(places[:, 2:])
    # A model without a projection fills these with zeros, and a table may give its site's alone.
    places = places[np.isfinite(places[:, :2]).all(axis=1) & (abs(places[:, 3]) <= 90)]
    if not places[:, 3].any() or (not np.ptp(places[:, 3]) and np.ptp(places[:, :2], axis=0).any()):
        return None
    pixel = max(abs(np.diff(v.values)).max(initial=0) for v in (x, y)) if len(spatial) > 1 else 0
    return json.dumps([float(pixel), *places.tolist()]).replace("NaN", "null")


def landmarks_of_grid(data: xr.Dataset, axes: tuple[str, str], crs: Crs | None) -> str | None:
    """Return the landmarks of the grid along these two dimensions, if the file has it."""
    if not all(axis in data.indexes and data[axis].dtype.kind in "iuf" for axis in axes):
        return None
    x, y = (data[a].variable * to_map_units(data[a].attrs.get("units"), crs) for a in axes)
    return landmarks(data, x, y)


def believed_crs(
    stated: Crs | None, places: str | None, name: str, reading: ReadOptions
) -> Crs | None:
    """Return the map on which a file's landmarks lie, if they contradict the one that it states.

    A CRS that the user gave, or that no other map improves on, is kept with a doubt.
    """
    if stated is None or places is None or is_geographic(stated) or not can_project():
        return stated
    try:
        distance = misplacement(places, stated, pixels=0)
        is_far = bool(misplacement(places, stated))
        fault = f"puts it {distance:,.0f} km from its own latitudes and longitudes"
    except InputError:
        distance, is_far, fault = np.inf, True, "is incomplete"
    if distance and reading.crs is None and (crs := _map_of(places, is_far)):
        text = f"The CRS of {name} {fault}. The latitudes were believed, and they lie on {crs}."
        note(f"believed {crs}", text)
        return from_user(crs)
    if is_far:
        doubt(
            f"latitudes {reading.is_model}",
            f"The CRS of {name} {fault}. If the latitudes are right, correct the file, or give "
            f"the true CRS, as in {reading.option('crs', 'EPSG:3413')}.",
        )
    return stated


@lru_cache(maxsize=16)
def _map_of(places: str, may_be_unusual: bool) -> str | None:
    """Return a projection that takes the landmarks' longitudes and latitudes to their x and y."""
    table = np.array(json.loads(places)[1:], float)
    if len(table) < _FEWEST_PLACES or np.isnan(table).any():
        return None
    x, y, lon, lat = table.T
    for crs in _candidates(x, y, lon, lat, may_be_unusual):
        east, north = Projection("EPSG:4326", crs)(lon, lat)
        if (np.hypot(east - x, north - y) < _FIT).all():
            return crs
    return None


def _candidates(
    x: np.ndarray, y: np.ndarray, lon: np.ndarray, lat: np.ndarray, may_be_unusual: bool
) -> Iterator[str]:
    """Yield the usual maps of ice, and then the polar stereographic maps that fit best."""
    yield from ("EPSG:3413", "EPSG:3031")
    middle = len(lon) // 2
    for step in (0, -1, 1):
        zone = (int((lon[middle] + 180) // 6) + step) % 60 + 1
        yield f"EPSG:{(32600 if lat[middle] > 0 else 32700) + zone}"
    pole = 90 if lat[middle] > 0 else -90
    for earth in ("+datum=WGS84", "+R=6371000") if may_be_unusual else ():
        # All such maps of one Earth differ by a turn, a scale and a shift.
        polar = f"+proj=stere +lat_0={pole} {earth}"
        east, north = np.nan_to_num(Projection("EPSG:4326", polar)(lon, lat))
        factor, shift = np.linalg.lstsq(np.c_[east + 1j * north, np.ones(len(x))], x + 1j * y)[0]
        meridian = -np.sign(pole) * np.degrees(np.angle(factor))
        if abs(abs(factor) - 1) < 0.1:
            yield (
                f"{polar} +lon_0={meridian:.6f} +k={abs(factor):.8f} +x_0={shift.real:.1f} "
                f"+y_0={shift.imag:.1f}"
            )
