"""Small meshes, fields on them, and observations to evaluate those at."""

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay

import xrsst

PER_YEAR = {"units": "m/yr"}
X0, Y0, SIDE = -2e5, -2.2e6, 4000.0


def linear(x, y):
    return np.array([100 + 0.02 * (x - X0) - 0.01 * (y - Y0), 50 + 0.03 * (y - Y0) + 0 * x])


def quadratic(x, y):
    s, t = (x - X0) / SIDE, (y - Y0) / SIDE
    return np.array([100 + 300 * s * s - 200 * s * t, 50 + 400 * t * t + 0 * s])


def lattice(count=5, jitter=0.2, seed=0):
    """The nodes of a square, and its quadrilaterals. Only the inner nodes are moved."""
    steps = np.array(np.meshgrid(*[np.arange(count, dtype=float)] * 2))
    steps[:, 1:-1, 1:-1] += np.random.default_rng(seed).uniform(
        -jitter, jitter, (2, count - 2, count - 2)
    )
    n = np.arange(count**2).reshape(count, count)
    quads = np.stack([n[:-1, :-1], n[:-1, 1:], n[1:, 1:], n[1:, :-1]], -1).reshape(-1, 4)
    x, y = steps.reshape(2, -1) * SIDE / (count - 1)
    return X0 + x, Y0 + y, quads


def triangles(count=5):
    x, y, _ = lattice(count)
    return x, y, Delaunay(np.column_stack([x - X0, y - Y0])).simplices


def ugrid(x, y, faces, values, dims=("nodes",), **table):
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2,
        "node_coordinates": "mesh_x mesh_y",
        "face_node_connectivity": "mesh_faces",
    }
    attrs = PER_YEAR | {"mesh": "mesh", "location": dims[-1][:4]}
    return xr.Dataset(
        {
            "mesh": ((), 0, topology),
            "mesh_x": ("nodes", x),
            "mesh_y": ("nodes", y),
            "mesh_faces": (("faces", "most"), faces, table),
            "vx": (dims, values[0], attrs),
            "vy": (dims, values[1], attrs),
        }
    )


def observed(count=21, margin=500.0):
    """A grid that reaches beyond the square, and has pixels on its edges and corners."""
    steps = np.r_[-margin, np.linspace(0, SIDE, count - 2), SIDE + margin]
    ones = ("y", "x"), np.ones((count, count)), PER_YEAR
    return xr.Dataset({"vx": ones, "vy": ones}, {"x": X0 + steps, "y": Y0 + steps[::-1]})


def at_points(x, y):
    ones = "obs", np.ones(len(x)), PER_YEAR
    return xr.Dataset({"vx": ones, "vy": ones}, {"x": ("obs", x), "y": ("obs", y)})


def expected(field, grid=None):
    grid = observed() if grid is None else grid
    x, y = np.meshgrid(grid.x, grid.y)
    inside = (x >= X0) & (x <= X0 + SIDE) & (y >= Y0) & (y <= Y0 + SIDE)
    return np.where(inside, field(x, y), np.nan)


def modelled(model, grid=None, **options):
    model = xrsst.open_velocity(model, **options) if options else model
    return xrsst.residuals(observed() if grid is None else grid, model).modelled.values


def assert_reproduces(model, field=linear, **options):
    np.testing.assert_allclose(modelled(model, **options), expected(field), rtol=1e-8)
