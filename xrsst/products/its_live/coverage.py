"""Which cube gives each pixel of an area, and which of its pairs there."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._crs import projection, with_crs
from xrsst.products._sampling import Apart
from xrsst.products.areas.masks import inside
from xrsst.products.its_live import catalog as catalogue
from xrsst.products.its_live.cube import Cube
from xrsst.products.its_live.mosaic import Part
from xrsst.products.its_live.pairs import in_common


class Covered(NamedTuple):
    """A cube, and over its rows and columns whether each pixel lies in the area."""

    cube: Cube
    inside: np.ndarray


def _inside(cube: Cube, areas: list[catalogue.Area]) -> np.ndarray:
    grid = with_crs(xr.Dataset(coords={"x": cube.x, "y": cube.y}), cube.crs)
    flags = np.zeros((len(cube.y), len(cube.x)), bool)
    for area in areas:
        with suppress(Apart):
            flags |= inside(grid, area.mask).transpose("y", "x").compute().values
    return flags


def zones_of(cubes: list[Cube], areas: list[catalogue.Area]) -> list[list[Covered]]:
    """Group the cubes that share a map and a lattice of pixels. The largest group comes first."""
    zones: list[list[Covered]] = []
    covering = (Covered(cube, _inside(cube, areas)) for cube in cubes)
    for covered in (each for each in covering if each.inside.any()):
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


def grid_of(zone: list[Covered]) -> tuple[np.ndarray, np.ndarray]:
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


def part_of(
    covered: Covered, x: np.ndarray, y: np.ndarray, layers: np.ndarray, earlier: list[Cube]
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
