"""Which face holds a point. xugrid's cell tree does the search."""

import threading
from typing import Any

import numpy as np

from xrsst._errors import require
from xrsst.products.meshes import _weights
from xrsst.products.meshes._topology import plan_areas

# The tree's kernels are parallel, and Numba aborts the process if two threads run such at once.
_ONE_AT_A_TIME = threading.Lock()
# As a share of the coordinates: a point this near an edge is on it, whatever rounding says.
_TOLERANCE = 1e-13


class Search:
    """A mesh, ready to be asked about points. Faces without area hold none."""

    def __init__(self, x: np.ndarray, y: np.ndarray, corners: np.ndarray, extra: np.ndarray):
        self.x, self.y, self.corners, self.extra = x, y, corners, extra
        self.faces = np.flatnonzero((abs(plan_areas(x, y, corners)) > 0) & (corners[:, 2] >= 0))
        self.tolerance = _TOLERANCE * max(np.nanmax(abs(x)), np.nanmax(abs(y)))
        # One number for each kind of face, of which most meshes have only one.
        self.kinds = (corners >= 0).sum(axis=1) + 64 * (extra >= 0).sum(axis=1)
        self.distinct = np.flatnonzero(np.bincount(self.kinds[self.faces]))
        grid = xugrid().Ugrid2d(x, y, -1, corners[self.faces].astype(np.intp))
        with _ONE_AT_A_TIME:
            self.tree = grid.celltree

    def locate(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The face of each point, or -1."""
        left, right, bottom, top = self.tree.bbox + self.tolerance * np.array([-1, 1, -1, 1])
        near = (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
        points = np.column_stack([x[near], y[near]])
        with _ONE_AT_A_TIME:
            found = self.tree.locate_points(points, self.tolerance)
        faces = np.full(len(x), -1)
        faces[near] = np.where(found < 0, -1, self.faces[found])
        return faces

    def weights(self, faces: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For points in these faces, the weights of the corners and then of the extra nodes."""
        width = self.corners.shape[1]
        weights = np.zeros((width + self.extra.shape[1], len(faces)))
        for kind in self.distinct:
            extras, count = divmod(int(kind), 64)
            part = self.kinds[faces] == kind if len(self.distinct) > 1 else slice(None)
            nodes = self.corners.take(faces[part], axis=0).T[:count].astype(np.intp, order="C")
            found = _weights.from_corners(self.x[nodes] - x[part], self.y[nodes] - y[part])
            if extras:
                held, at = np.unique(faces[part], return_inverse=True)
                nodes = np.hstack([self.corners[held, :count], self.extra[held, :extras]]).T
                found = _weights.of_higher_order(self.x[nodes], self.y[nodes], found, at)
            weights[:count, part] = found[:count]
            weights[width : width + extras, part] = found[count:]
        return weights


def xugrid() -> Any:
    require("numba_celltree", "mesh")
    return require("xugrid", "mesh")
