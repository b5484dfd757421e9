"""Polygons moved from one CRS to another, also across 180°, around a pole and off the map's edge.

Most polygons are only densified and moved vertex by vertex. The others are first drawn in longitude
and latitude, cut along the meridian opposite the map's own, and clipped to what the map can show.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from xrsst._errors import require
from xrsst.products._crs import Projection, around, projection_of

_DEGREES = "EPSG:4326"
#: The longest edge that is still taken as straight in another CRS.
_STEP_DEGREES, _STEP_METRES = 0.01, 1000.0
#: A polygon that was cut grows by this much, so that no pixel's centre falls into the cut.
_SEAM_DEGREES, _SEAM_METRES = 1e-9, 1e-4
#: A map does not show the places where it stretches distances by more than this.
_LARGEST_SCALE = 20
_METRES_PER_DEGREE = 111e3


def reprojected(shapes: np.ndarray, way: Projection, longitude: float) -> np.ndarray:
    """Return each polygon in the target CRS, which may leave it in several parts or empty.

    If that CRS is in degrees, the longitudes are written within 180° of ``longitude``.
    """
    shapely = require("shapely", "geo")
    target = _Map.of(way, longitude)
    is_plain = ~_is_near_a_seam(shapes) if way.from_degrees else np.ones(len(shapes), bool)
    moved = shapes.copy()
    if not projection_of(way.source).equals(way.target):
        moved[is_plain] = shapely.segmentize(shapes[is_plain], _step(way.source, way.from_degrees))
    is_plain &= target.shows_whole(moved)
    moved[is_plain] = shapely.transform(moved[is_plain], target.from_source)
    for index in np.flatnonzero(~is_plain):
        moved[index] = target.cut_to_fit(shapes[index])
    return moved


def jumps(shapes: np.ndarray) -> np.ndarray:
    """Return whether each shape in degrees has a ring whose longitude jumps by over 180°."""
    shapely = require("shapely", "geo")
    parts, shape_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
    is_jump = (abs(np.diff(points[:, 0])) > 180) & (np.diff(ring_of_point) == 0)
    return np.isin(np.arange(len(shapes)), shape_of_part[part_of_ring[ring_of_point[1:][is_jump]]])


def _is_near_a_seam(shapes: np.ndarray) -> np.ndarray:
    """Return whether each polygon in degrees may cross or touch 180°, or is close to a pole."""
    west, south, east, north = require("shapely", "geo").bounds(shapes).T
    touches = np.isclose(west, -180) | np.isclose(east, 180) | np.isclose(east, 360)
    return np.asarray(touches | (east - west >= 180) | (south < -89) | (north > 89))


def _step(crs: str, in_degrees: bool) -> float:
    return _STEP_DEGREES if in_degrees else _STEP_METRES / max(_metres_per_unit(crs), 1)


def _metres_per_unit(crs: str) -> float:
    return float(projection_of(crs).axis_info[0].unit_conversion_factor)


def _apply(way: Projection, points: np.ndarray) -> np.ndarray:
    return np.column_stack(way(*points.T))


@dataclass(frozen=True)
class _Map:
    """The target of a projection, with its central meridian and the area that it shows."""

    way: Projection
    meridian: float
    #: In longitude and latitude, within 180° of the meridian.
    shown: Any

    @classmethod
    def of(cls, way: Projection, longitude: float) -> "_Map":
        if not way.to_degrees:
            return cls(way, *_extent(way.target))
        world = require("shapely", "geo").box(longitude - 180, -90, longitude + 180, 90)
        return cls(way, longitude, world)

    def from_source(self, points: np.ndarray) -> np.ndarray:
        return self._in_degrees(points) if self.way.to_degrees else _apply(self.way, points)

    def _in_degrees(self, points: np.ndarray) -> np.ndarray:
        degrees = self.way.target if self.way.to_degrees else _DEGREES
        longitude, latitude = Projection(self.way.source, degrees)(*points.T)
        return np.column_stack([around(longitude, self.meridian), latitude])

    def shows_whole(self, shapes: np.ndarray) -> np.ndarray:
        """Return whether each polygon lies on the map in one piece, and away from the poles."""
        shapely = require("shapely", "geo")
        points = self._in_degrees(shapely.get_coordinates(shapes))
        counts = shapely.get_num_coordinates(shapes)
        starts = np.cumsum(counts) - counts
        low = np.minimum.reduceat(points, starts)
        high = np.maximum.reduceat(points, starts)
        boxes = shapely.box(*low.T, *high.T)
        return np.asarray(shapely.contains(self.shown, boxes) & ~_is_near_a_seam(boxes))

    def cut_to_fit(self, polygon: Any) -> Any:
        """Return the part of any polygon that the map shows, in the map's coordinates."""
        shapely = require("shapely", "geo")
        # Across 180° a shapefile cannot tell holes from outer rings, so each ring toggles its area.
        areas = [self._enclosed(ring) for ring in shapely.get_rings(shapely.get_parts(polygon))]
        while len(areas) > 1:
            toggled = shapely.symmetric_difference(areas[:-1:2], areas[1::2])
            areas = [*toggled, *areas[2 * len(toggled) :]]
        area = _areal(areas[0].intersection(self.shown))
        if self.way.to_degrees:
            return _grown(area, _SEAM_DEGREES)
        onto_map = partial(_apply, Projection(_DEGREES, self.way.target))
        area = shapely.transform(area.segmentize(_STEP_DEGREES), onto_map)
        # A pole is a long edge in degrees, but one point on a polar map.
        seam = _SEAM_METRES / _metres_per_unit(self.way.target)
        area = shapely.simplify(area, seam / 10, preserve_topology=False)
        return _grown(_areal(area), seam)

    def _enclosed(self, ring: Any) -> Any:
        """Return the area within a ring, in degrees and within 180° of the meridian."""
        shapely = require("shapely", "geo")
        points = shapely.get_coordinates(ring)
        points = _continuous(points) if self.way.from_degrees else points
        line = shapely.LineString(points).segmentize(_step(self.way.source, self.way.from_degrees))
        points = self._followed(shapely.get_coordinates(line))
        if len(points) < 4:
            return shapely.Polygon()
        area = _areal(shapely.Polygon(_continuous(points))).simplify(0, preserve_topology=False)
        if area.is_empty:
            return area
        west, east = np.round((np.array(area.bounds[::2]) - self.meridian) / 360).astype(int)
        world = shapely.box(self.meridian - 180, -90, self.meridian + 180, 90)
        pieces = []
        for turn in range(west, east + 1):
            shifted = shapely.transform(area, partial(np.add, [-360 * turn, 0]))
            pieces.append(_areal(_areal(shifted).intersection(world)))
        return shapely.union_all(pieces)

    def _followed(self, points: np.ndarray) -> np.ndarray:
        """Return a ring in degrees, with more vertices where it passes close to a pole."""
        for _ in range(24):
            degrees = self._in_degrees(points)
            curved = np.flatnonzero(abs(around(np.diff(degrees[:, 0]), 0)) > 0.1)
            if not curved.size:
                break
            points = np.insert(points, curved + 1, (points[curved] + points[curved + 1]) / 2, 0)
        degrees = degrees[np.isfinite(degrees).all(axis=1)]
        return np.vstack([degrees[:-1], degrees[:1]])


def _areal(shape: Any) -> Any:
    """Return a shape made valid, and without any lines and points."""
    shapely = require("shapely", "geo")
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape)))
    return shapely.MultiPolygon(list(parts[shapely.get_dimensions(parts) == 2]))


def _grown(area: Any, distance: float) -> Any:
    """Grow only the outer rings, since the time of a buffer rises with the square of the holes."""
    shapely = require("shapely", "geo")
    grown = []
    for part in shapely.get_parts(area):
        outer, *holes = shapely.polygons(shapely.get_rings(part))
        grown.append(outer.buffer(distance, join_style="mitre") - shapely.MultiPolygon(holes))
    return shapely.union_all(grown)


def _continuous(ring: np.ndarray) -> np.ndarray:
    """Return a closed ring in degrees without jumps in longitude, so that it is a plane polygon.

    An edge takes the short way round, unless the ring is plainly meant as it is written.
    """
    # On a binary grid, shifts by 360° are exact and leave no slivers.
    longitude, latitude = _with_polar_edges(np.round(ring * 2**40) / 2**40).T
    written = np.diff(longitude)
    steps = around(written, 0)
    # The top or bottom of a box around the whole Earth lies between two meridians.
    is_meridian = (abs(written) < 1e-3) & (np.diff(latitude) != 0)
    is_full_circle = (abs(steps) < 1e-3) & np.roll(is_meridian, 1) & np.roll(is_meridian, -1)
    steps = np.where(is_full_circle, written, steps)
    along_pole = np.flatnonzero((abs(latitude[1:]) == 90) & (np.diff(latitude) == 0))
    turns = round(steps.sum() / 360)
    if not turns and abs(written).max() < 270:
        steps = written
    elif along_pole.size:
        steps[along_pole[0]] -= 360 * turns
        turns = 0
    ring = np.column_stack([around(longitude, longitude[0] + np.r_[0, steps.cumsum()]), latitude])
    return _closed_over_the_pole(ring, turns) if turns else ring


def _with_polar_edges(ring: np.ndarray) -> np.ndarray:
    """Let a ring reach and leave a pole along meridians, since a pole has no longitude."""
    longitude, latitude = ring.T
    at_pole = abs(latitude) > 90 - 1e-9
    latitude = np.where(at_pole, 90 * np.sign(latitude), latitude)
    edges = np.flatnonzero(at_pole[:-1] != at_pole[1:])
    polar_end = edges + at_pole[edges + 1]
    other_end = edges + at_pole[edges]
    corners = np.column_stack([longitude[other_end], latitude[polar_end]])
    return np.insert(np.column_stack([longitude, latitude]), edges + 1, corners, 0)


def _closed_over_the_pole(path: np.ndarray, turns: int) -> np.ndarray:
    """Close a path that goes round the Earth over the nearer pole, from its closest vertex."""
    pole = np.copysign(90, turns * np.trapezoid(path[:, 1], path[:, 0]))
    start = np.argmax(pole * path[:, 1])
    path = np.vstack([path[start:-1], path[: start + 1] + np.array([360 * turns, 0])])
    return np.vstack([path, [path[-1, 0], pole], [path[0, 0], pole], path[0]])


@lru_cache(maxsize=16)
def _extent(crs: str) -> tuple[float, Any]:
    """Return a map's central meridian, and the cells of one degree that it shows undivided."""
    from scipy.ndimage import binary_erosion

    shapely = require("shapely", "geo")
    parameters = projection_of(crs).to_cf()
    names = (name for name in parameters if "longitude" in name and "prime" not in name)
    meridian = float(parameters.get(next(names, None), 0))
    # Just within the opposite meridian, which could otherwise land on either edge of the map.
    longitude = meridian + np.arange(-180.0, 181).clip(-180 + 1e-11, 180 - 1e-11)
    latitude = np.arange(-90.0, 91)
    x, y = Projection(_DEGREES, crs)(longitude[None, :], latitude[:, None])
    nodes = (x + 1j * y) * _metres_per_unit(crs) / _METRES_PER_DEGREE
    diagonals = abs(np.array([nodes[1:, 1:] - nodes[:-1, :-1], nodes[1:, :-1] - nodes[:-1, 1:]]))
    is_shown = binary_erosion((diagonals < _LARGEST_SCALE).all(axis=0), border_value=1)
    rows, columns = np.nonzero(np.diff(is_shown, prepend=False, append=False))
    strips = shapely.box(
        longitude[columns[::2]],
        latitude[rows[::2]],
        longitude[columns[1::2]],
        latitude[rows[::2] + 1],
    )
    shown = shapely.union_all(strips)
    shapely.prepare(shown)
    return meridian, shown
