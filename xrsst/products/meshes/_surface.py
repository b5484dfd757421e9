"""The upper surface of a mesh: the faces that one sees from above.

Cells have their nodes in VTK's order: corners, then those on each edge, then those on each side.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsst._errors import InputError
from xrsst.products.meshes._search import Search
from xrsst.products.meshes._topology import padded, plan_areas


@dataclass(frozen=True)
class _Solid:
    corners: int
    sides: str
    edges: str


_SOLIDS = {
    "tetrahedron": _Solid(4, "013 231 032 021", "01 12 20 03 13 23"),
    "pyramid": _Solid(5, "0123 014 124 234 304", "01 12 23 30 04 14 24 34"),
    "wedge": _Solid(6, "012 345 0143 1254 2035", "01 12 20 34 45 53 03 14 25"),
    "hexahedron": _Solid(8, "0374 1265 0154 3267 0123 4567", "01 12 23 30 45 56 67 74 04 15 26 37"),
}
_CORNERS = {"triangle": 3, "quadrilateral": 4}
# A face whose area from above is below this share of its size squared is a wall.
_UPRIGHT = 1e-7


@dataclass(frozen=True)
class Block:
    """Cells of one shape and order, and their numbers among all cells."""

    shape: str
    nodes: np.ndarray
    cells: np.ndarray


@dataclass(frozen=True)
class Surface:
    """Faces, in the numbers of the ``nodes`` that are kept, and the cell that each belongs to."""

    nodes: np.ndarray
    corners: np.ndarray
    extra: np.ndarray
    cells: np.ndarray


def upper_surface(points: np.ndarray, blocks: Sequence[Block], name: str) -> Surface:
    """Of solid cells if there are any, and otherwise of the flat ones. z is up."""
    solids = [block for block in blocks if block.shape in _SOLIDS]
    parts = [part for block in solids for part in _sides_facing(True, block, points, name)]
    for block in () if solids else blocks:
        count = _CORNERS.get(block.shape) or block.nodes.shape[1]
        corners, extra = block.nodes[:, :count], block.nodes[:, count:]
        keep = _covers(points, corners)
        parts.append((corners[keep], extra[keep], block.cells[keep]))
    parts = [part for part in parts if len(part[0])]
    if not parts:
        raise InputError(
            f"{name} has no cells that cover an area in x and y. Export its cells too, with x and "
            "y as the map's axes."
        )
    corners, extra = (padded([part[i] for part in parts]) for i in (0, 1))
    cells, keep = np.concatenate([part[2] for part in parts]), np.arange(len(corners))
    if solids:
        # A side that is another cell's floor is inside the ice.
        floors = [p[0] for block in solids for p in _sides_facing(False, block, points, name)]
        sides = _numbered(np.sort(_by_place(points, padded([corners, *floors])), axis=1))
        keep = keep[~np.isin(sides[: len(corners)], sides[len(corners) :])]
    if np.ptp(points[:, 2]) > 0:
        keep = keep[_visible(points, corners[keep])]
    nodes, table = _renumbered(np.hstack([corners[keep], extra[keep]]))
    width = corners.shape[1]
    return Surface(nodes, table[:, :width], table[:, width:], cells[keep])


def lowest_beneath(points: np.ndarray) -> np.ndarray:
    """Return for each node the lowest of its column, which in an extruded mesh is on the bed."""
    columns = _by_place(points[:, :2], np.arange(len(points)))
    upwards = np.argsort(points[:, -1], kind="stable")
    return np.asarray(upwards[np.unique(columns[upwards], return_index=True)[1]][columns])


def _covers(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    x, y, closed = *points.T[:2], np.where(corners < 0, corners[:, :1], corners).T
    size = np.ptp(x[closed], axis=0) ** 2 + np.ptp(y[closed], axis=0) ** 2
    return np.asarray(abs(plan_areas(x, y, corners)) > _UPRIGHT * size)


def _sides(block: Block, name: str) -> list[tuple[list[int], list[int]]]:
    """The positions, within a cell, of each side's corners and of its other nodes."""
    solid, count = _SOLIDS[block.shape], block.nodes.shape[1]
    sides = [[int(digit) for digit in side] for side in solid.sides.split()]
    edges = [{int(digit) for digit in edge} for edge in solid.edges.split()]
    for order in range(1, 11):
        inner = order - 1
        owners = [edge for edge in edges for _ in range(inner)]
        if order != 2 or solid.corners + len(owners) != count:
            within = {3: inner * (inner - 1) // 2, 4: inner**2}
            owners += [set(side) for side in sides for _ in range(within[len(side)])]
            inside = {4: within[3] * (inner - 2) // 3, 6: within[3] * inner, 8: inner**3}
            if solid.corners + len(owners) + inside.get(solid.corners, 0) != count:
                continue
        numbered = list(enumerate(owners, solid.corners))
        return [(side, [i for i, owner in numbered if owner <= set(side)]) for side in sides]
    raise InputError(
        f"{name} has cells of the shape {block.shape} with {count} nodes, which cannot be read. "
        "Export linear cells, or Lagrange cells of one order in all directions."
    )


def _sides_facing(
    up: bool, block: Block, points: np.ndarray, name: str
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The sides that pass above their cell's centre, or below it. A flat cell faces only up."""
    corners = block.nodes[:, : _SOLIDS[block.shape].corners]
    centres = _centres(points, corners)
    parts = []
    for side, others in _sides(block, name):
        nodes = block.nodes[:, side]
        above = _heights(points, nodes, centres) - centres[:, 2] + _step(points)
        keep = _covers(points, nodes) & ((above >= 0) if up else (above < 0))
        parts.append((nodes[keep], block.nodes[keep][:, others], block.cells[keep]))
    return parts


def _step(points: np.ndarray) -> float:
    """The distance within which places are the same. π keeps round numbers off the borders."""
    return float(np.ptp(points, axis=0).max() * np.pi * 1e-10)


def _centres(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    sums = sum(np.where(column[:, None] < 0, 0, points[column]) for column in corners.T)
    return np.asarray(sums / (corners >= 0).sum(axis=1, keepdims=True))


def _heights(points: np.ndarray, corners: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The height of each face's mean plane over a point. NaN for walls."""
    (x, y, z), centres = points.T, _centres(points, corners)
    area, (dx, dy, _) = plan_areas(x, y, corners), (at - centres).T
    fall = plan_areas(y, z, corners) * dx + plan_areas(z, x, corners) * dy
    return np.asarray(centres[:, 2] - fall / np.where(area == 0, np.nan, area))


def _numbered(rows: np.ndarray) -> np.ndarray:
    """One number for each distinct row."""
    order = np.lexsort(rows.T)
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(np.r_[False, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)])
    return numbers


def _by_place(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Nodes numbered by where they are, since partitions and discontinuous fields repeat them."""
    return np.append(_numbered(np.round(points / _step(points))), -1)[nodes]


def _visible(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The faces with none above their centre: not a bed that was saved with the surface."""
    centres = _centres(points, corners)
    # Faces of an extruded mesh lie exactly above one another, and need no search.
    footprints = _numbered(np.sort(_by_place(points[:, :2], corners), axis=1))
    from_top = np.argsort(-centres[:, 2], kind="stable")
    keep = np.sort(from_top[np.unique(footprints[from_top], return_index=True)[1]])
    corners, centres = corners[keep], centres[keep]
    sheets, hidden = _sheets(points, corners), np.zeros(len(keep), bool)
    for sheet in range(sheets.max() + 1) if sheets.any() else ():
        nodes, faces = _renumbered(corners[sheets == sheet])
        others = np.flatnonzero(sheets != sheet)
        search = Search(points[nodes, 0], points[nodes, 1], faces, faces[:, :0])
        found = search.locate(centres[others, 0], centres[others, 1])
        under = others[found >= 0]
        roof = _heights(points[nodes], faces[found[found >= 0]], centres[under])
        hidden[under[roof > centres[under, 2] + _step(points)]] = True
    return keep[~hidden]


def _sheets(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Number the stretches of faces that lie side by side, without folding back."""
    from scipy.sparse import coo_array, csgraph

    starts = _by_place(points, corners)
    ends = np.roll(starts, -1, axis=1)
    ends = np.where(ends < 0, starts[:, :1], ends)
    # Neighbours run along their common edge in opposite directions, unless one is folded over.
    clockwise = plan_areas(points[:, 0], points[:, 1], corners)[:, None] < 0
    first, second = (
        np.where(clockwise, a, b)[starts >= 0] for a, b in ((ends, starts), (starts, ends))
    )
    faces = np.nonzero(starts >= 0)[0]
    _, one, other = np.intersect1d(
        first * len(points) + second, second * len(points) + first, return_indices=True
    )
    links = coo_array((np.ones(len(one)), (faces[one], faces[other])), (len(corners),) * 2)
    return np.asarray(csgraph.connected_components(links, directed=False)[1])


def _renumbered(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that a table uses, and the table in terms of those alone."""
    used = np.bincount(table[table >= 0]) > 0
    return np.flatnonzero(used), np.where(table < 0, -1, np.cumsum(used)[table] - 1)
