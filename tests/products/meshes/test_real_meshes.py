"""Files that Elmer/Ice, ISSM and others wrote, against Matplotlib's interpolation of triangles."""

import base64
import importlib.util
from unittest import mock

import h5py
import meshio
import numpy as np
import pytest
import xarray as xr
from matplotlib.tri import LinearTriInterpolator, Triangulation
from products.meshes.built import PER_YEAR, modelled

import xrsst


@pytest.fixture
def folder(real_data):
    return real_data / "meshes"


def assert_matches(model, x, y, faces, fields):
    steps = np.linspace(-0.03, 1.04, 150)
    axes = {"x": x.min() + np.ptp(x) * steps, "y": y.min() + np.ptp(y) * steps}
    ones = ("y", "x"), np.ones((150, 150)), PER_YEAR
    found = modelled(model, xr.Dataset({"vx": ones, "vy": ones}, axes))
    mesh, places = Triangulation(x, y, faces), np.meshgrid(*axes.values())
    truth = np.array([LinearTriInterpolator(mesh, f)(*places).filled(np.nan) for f in fields])
    assert 0.2 < np.isfinite(truth).mean() < 0.9
    np.testing.assert_allclose(found, truth.squeeze(), rtol=0, atol=1e-9 * np.nanmax(abs(truth)))


def read_by_meshio(path):
    """meshio expects base64 to end at its first padding, but the newest Pythons read on."""
    decode = base64.b64decode
    with mock.patch("base64.b64decode", lambda text: decode(text.partition("=")[0] + "==")):
        return meshio.read(path)


def test_elmer_stokes_has_the_velocity_of_the_boundary_that_elmer_calls_its_surface(folder):
    corners = []
    for path in sorted(folder.glob("*.vtu")):
        part = read_by_meshio(path)
        top = part.cells_dict["triangle"][part.cell_data_dict["GeometryIds"]["triangle"] == 103]
        corners.append(np.hstack([part.points[:, :2], part.point_data["velocity"][:, :2]])[top])
    corners = np.concatenate(corners).reshape(-1, 4)
    _, first, faces = np.unique(corners[:, :2], axis=0, return_index=True, return_inverse=True)
    x, y, *fields = corners[first].T
    model = xrsst.open_velocity(folder / "*.pvtu", units="m/yr")
    assert_matches(model, x, y, faces.reshape(-1, 3), fields)


def test_issm_helheim(folder):
    with h5py.File(path := folder / "Helheim_fastflow.mat") as file:
        names = ("mesh/x", "mesh/y", "initialization/vx", "initialization/vy")
        x, y, *fields = (file["md"][name][0] for name in names)
        faces = file["md/mesh/elements"][()].T.astype(int) - 1
    model = xrsst.open_velocity(path, variables="initialization.vx,initialization.vy")
    assert_matches(model, x, y, faces, fields)


def test_elmer_through_xios(folder):
    """Its fields are tests, of some 10⁶ metres, and are read here as speeds in mm/yr."""
    path = folder / "output_ugrid.nc"
    snapshots, means, on_faces = (
        xrsst.open_velocity(path, variables=name, units="mm/yr")
        for name in ("MyNodalVar", "MyVelocity", "MyElemVar")
    )
    assert str(snapshots.time.values[0])[:10] == str(means.time_end.values[0])[:10] == "2016-01-01"
    assert str(means.time_start.values[0])[:10] == "2015-01-01"
    with pytest.warns(UserWarning, match="from its own latitudes"):
        xrsst.open_velocity(path, variables="MyVelocity", units="m/yr", crs=32624)
    xrsst.open_velocity(path, variables="MyElemVar", units="mm/yr", crs=3413)
    with xr.open_dataset(path, decode_cf=False) as data:
        x, y, faces = (
            data.x.values.astype(float),
            data.y.values.astype(float),
            data.mesh2D_face_nodes,
        )
        assert_matches(snapshots.isel(time=2), x, y, faces, [data.MyNodalVar.values[2] / 1e3])
        centres = {"x": ("obs", x[faces].mean(axis=1)), "y": ("obs", y[faces].mean(axis=1))}
        points = xr.Dataset({"v": ("obs", np.ones(50), PER_YEAR)}, centres)
        np.testing.assert_allclose(modelled(on_faces.isel(time=2), points), data.MyElemVar[2] / 1e3)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("*.H5", "BISICLES.*flatten"),
        ("FC.mat", "scatteredInterpolant.*Úa"),
        ("Helheim*", "no velocity among its results.*initialization.vx"),
        ("test_io*", "Firedrake checkpoint.*VTKFile"),
    ],
)
def test_the_others_are_named(folder, pattern, message):
    if "Firedrake" in message and importlib.util.find_spec("firedrake"):
        pytest.skip("Firedrake is installed, and reads it")
    with pytest.raises(ValueError, match=message):
        xrsst.open_velocity(folder / pattern)
