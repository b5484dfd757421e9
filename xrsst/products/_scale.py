"""A map against the ground: its scale, and whether it puts known latitudes where they belong."""

import json

import numpy as np

from xrsst.products._crs import Crs, as_text, is_geographic, projection_of, to_degrees

_RADIUS, _ECCENTRICITY_SQUARED = 6378137.0, 0.00669437999014  # WGS 84
_METRES_PER_DEGREE = 111e3


def stretch(crs: Crs, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(…, 2, 2): what turns a vector in ground metres into the map's, along the map's own axes.

    On a conformal map, such as UTM or a polar stereographic one, it is the scale factor.
    """
    shape = np.broadcast_shapes(np.shape(x), np.shape(y))
    if is_geographic(crs):
        return np.broadcast_to(np.eye(2), (*shape, 2, 2))
    way, step = to_degrees(crs), 10.0
    # In three dimensions, since longitude has no meaning at a pole.
    along = [
        (_geocentric(*way(x + dx, y + dy)) - _geocentric(*way(x - dx, y - dy))) / (2 * step)
        for dx, dy in ((step, 0), (0, step))
    ]
    metric = np.einsum("i...k,j...k->...ij", along, along) / _unit(as_text(crs)) ** 2
    # The inverse square root of a 2 × 2 matrix.
    xx, xy, yy = metric[..., 0, 0], metric[..., 0, 1], metric[..., 1, 1]
    root = np.sqrt(xx * yy - xy**2)
    inverse = np.stack([yy + root, -xy, -xy, xx + root], axis=-1).reshape(*shape, 2, 2)
    return np.asarray(inverse / (root * np.sqrt(xx + yy + 2 * root))[..., None, None])


def _unit(crs: str) -> float:
    return float(projection_of(crs).axis_info[0].unit_conversion_factor)


def _geocentric(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(longitude), np.radians(latitude)
    normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    out = normal * np.cos(latitude)
    up = normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.stack([out * np.cos(longitude), out * np.sin(longitude), up], axis=-1)


def misplacement(landmarks: str, crs: Crs, *, pixels: float = 1) -> float:
    """In km, how far a CRS puts a file's places from its own latitudes; 0 if within ``pixels``.

    ``landmarks`` is JSON: the pixel's size, then x, y, longitude (or null) and latitude of some.
    """
    pixel, *places = json.loads(landmarks)
    x, y, longitude, latitude = np.array(places, float).T
    east, north = to_degrees(crs)(x, y)
    across = np.nan_to_num((east - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
    distance = np.nan_to_num(np.hypot(across, north - latitude), nan=180).max() * _METRES_PER_DEGREE
    return float(distance / 1e3) if distance > max(pixels * pixel, 1e3) else 0.0
