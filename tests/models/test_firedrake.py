"""The back ends and `residuals`, against the real Firedrake and icepack."""

import importlib
import os
import shutil
import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from firedrake_needed import QUIET, needed
from icepack_values import CENTRE_LINE, SPEEDS

import xrsst
from xrsst._errors import InputError
from xrsst.cli import main
from xrsst.models import ConvergenceError, IceStream, Stokes, simulate
from xrsst.products.matching.firedrake import evaluate, is_function

pytestmark = QUIET


@pytest.fixture(autouse=True)
def firedrake():
    return needed("firedrake")


@pytest.fixture
def icepack():
    return needed("icepack")


@pytest.mark.parametrize("theta", SPEEDS)
def test_icepack_gives_its_reference_values(icepack, theta):
    vx = IceStream(backend="icepack").predict(theta, CENTRE_LINE).sel(component="vx")
    assert vx.values == pytest.approx(SPEEDS[theta], rel=1e-4)


def assert_twins(model, embedded, theta):
    at = embedded.experiment().locations
    for method in ("predict", "jacobian"):
        expected = getattr(embedded, method)(theta, at)
        found = getattr(model, method)(theta, at)
        np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max().item())
    xr.testing.assert_allclose(model.quantities(theta), embedded.quantities(theta), rtol=5e-3)


@pytest.mark.parametrize(
    "settings",
    [{}, {"cells": (30, 6), "temperature": 266, "inflow": 50, "length": 30e3, "bed": (300, 20)}],
)
def test_icepack_agrees_with_its_twin(icepack, settings):
    for theta in [(0.2, -0.3, 0.25), (-0.3, 0.4, -0.2, 0.1, 0.3)]:
        assert_twins(IceStream(backend="icepack", **settings), IceStream(**settings), theta)


@pytest.mark.parametrize(
    "settings", [{}, {"walls": "no-slip", "viscosity": 3, "length": 2, "body_force": (1, -4)}]
)
def test_firedrake_stokes_agrees_with_its_twin(settings):
    settings = {"cells": (40, 8), **settings}
    for theta in [(0.5, -1.0, 0.7), (-0.2, 0.4, -0.9, 0.3, 0.6)]:
        assert_twins(Stokes(backend="firedrake", **settings), Stokes(**settings), theta)


def test_icepack_failing_to_converge_says_so(icepack):
    with pytest.raises(ConvergenceError, match="did not converge"):
        IceStream(backend="icepack", cells=(8, 2), max_iterations=2).solve([0.0])


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("from firedrake import gone", "cannot import name 'gone'"),
        ("def rate_factor(temperature): return temperature()", "is not callable"),
    ],
)
def test_an_icepack_for_another_firedrake_is_named(source, cause, monkeypatch, tmp_path):
    (tmp_path / "icepack" / "models").mkdir(parents=True)
    (tmp_path / "icepack" / "models" / "ice_stream.py").touch()
    (tmp_path / "icepack" / "__init__.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    # Setting it first makes pytest remove the stand-in afterwards.
    monkeypatch.setitem(sys.modules, "icepack", None)
    monkeypatch.delitem(sys.modules, "icepack")
    with pytest.raises(xrsst.MissingPackageError, match=cause) as raised:
        IceStream(backend="icepack", cells=(3, 2)).solve([0.0])
    assert f"does not run on Firedrake {metadata.version('firedrake')}" in str(raised.value)


def test_the_icepack_store_points_to_the_missing_pattern(icepack, tmp_path):
    store = str(tmp_path / "ice.zarr")
    assert main(["simulate", "icestream", "--backend", "icepack", "--runs", "3", "-o", store]) == 0
    data = xr.open_zarr(store)
    assert data.attrs["backend"] == "icepack"
    result = xrsst.eprocess(data, xrsst.banks.fourier_polynomial()).compute()
    assert result.rejected.all()
    strongest = xrsst.attribute(result).share.mean("mc_run").idxmax("pattern").item()
    assert strongest.startswith("cos(5")


@pytest.mark.parametrize(
    ("model", "backend", "cells"), [(Stokes, "firedrake", (40, 8)), (IceStream, "icepack", (24, 8))]
)
def test_two_workers_write_the_embedded_layout(model, backend, cells, cluster, tmp_path):
    needed(backend)
    options = {"runs": 12, "refit": True}
    with Client(cluster):
        data = simulate(model(backend=backend, cells=cells), tmp_path / "runs.zarr", **options)
        data = data.compute()
    xr.testing.assert_allclose(data, simulate(model(cells=cells), **options), rtol=2e-3, atol=2e-2)
    assert xrsst.eprocess(data, xrsst.banks.fourier_polynomial()).rejected.all()


def field(x, y):
    return 3 + x * y / 1e3 - x, 0.5 * y**2 / 1e3


def velocity_on(firedrake, mesh):
    function = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 2))
    return function.interpolate(firedrake.as_vector(field(*firedrake.SpatialCoordinate(mesh))))


def observations(x, y, dims):
    shape = (y.size, x.size) if len(dims) == 2 else x.shape
    ones = dims, np.ones(shape), {"units": "m/yr"}
    return xr.Dataset({"vx": ones, "vy": ones}, {"x": (dims[-1], x), "y": (dims[0], y)})


@pytest.mark.parametrize("dims", [("y", "x"), ("obs",)])
def test_residuals_of_a_function(firedrake, dims):
    mesh = firedrake.RectangleMesh(5, 4, 1000, 800)
    # The edges themselves, and points just beyond them, which Firedrake would extrapolate to.
    x = np.array([-1.0, 0, 123.4, 500, 700, 1000, 1001])
    y = np.array([900.0, 801, 800, 333.3, 0, -5, -9e6])
    if dims == ("obs",):
        x, y = np.random.default_rng(0).permutation(np.reshape(np.meshgrid(x, y), (2, -1)).T).T
    observed = observations(x, y, dims)
    data = xrsst.residuals(observed, velocity_on(firedrake, mesh)).compute()

    x, y = xr.broadcast(observed.x, observed.y)
    inside = (x >= 0) & (x <= 1000) & (y >= 0) & (y <= 800)
    for name, expected in zip(("vx", "vy"), field(x, y), strict=True):
        found = data.residual.sel(component=name).transpose(*x.dims)
        np.testing.assert_allclose(found, 1 - expected.where(inside), atol=1e-9)
    assert mesh.tolerance == 0.5


def test_the_bay_of_a_curved_mesh_far_from_the_origin_is_outside(firedrake, monkeypatch):
    monkeypatch.setattr("xrsst.products.matching.firedrake._POINTS_AT_ONCE", 700)
    mesh = firedrake.RectangleMesh(4, 100, 1000, np.pi)
    outward, angle = mesh.coordinates.dat.data_ro.T.copy()
    arch = (1000 + outward) * np.stack([np.cos(angle), np.sin(angle)])
    mesh.coordinates.dat.data[:] = arch.T + np.array([-1.6e6, 7e6])
    speed = firedrake.Function(firedrake.FunctionSpace(mesh, "CG", 1))
    speed.interpolate(firedrake.SpatialCoordinate(mesh)[0])
    x, y = np.random.default_rng(0).uniform(-2500, 2500, (2, 2000))
    values = evaluate(speed, x - 1.6e6, y + 7e6)[:, 0]
    radius = np.hypot(x, y)
    assert np.isnan(values[(radius < 999) | (radius > 2001) | (y < 0)]).all()
    inside = (radius > 1001) & (radius < 1999) & (y > 0)
    np.testing.assert_allclose(values[inside], x[inside] - 1.6e6, rtol=1e-12)


@pytest.mark.parametrize("x", [[], [np.nan], [1001.0], [1e9]])
def test_no_point_on_the_mesh(firedrake, x):
    velocity = velocity_on(firedrake, firedrake.RectangleMesh(5, 4, 1000, 800))
    values = evaluate(velocity, np.array(x), np.ones(len(x)))
    assert values.shape == (len(x), 2)
    assert np.isnan(values).all()


def test_stays_off_the_tape_of_an_inversion(firedrake):
    from pyadjoint import continue_annotation, get_working_tape, pause_annotation

    importlib.import_module("firedrake.adjoint")
    velocity = velocity_on(firedrake, firedrake.RectangleMesh(5, 4, 1000, 800))
    before = len(get_working_tape().get_blocks())
    continue_annotation()
    try:
        values = evaluate(velocity, np.array([10.0]), np.array([20.0]))
    finally:
        pause_annotation()
    np.testing.assert_allclose(values[0], field(10, 20))
    assert len(get_working_tape().get_blocks()) == before


def test_refuses_what_is_not_a_plan_view_velocity(firedrake):
    square, point = firedrake.UnitSquareMesh(2, 2), np.array([0.5])
    scalars = firedrake.FunctionSpace(square, "CG", 1)
    with pytest.raises(InputError, match="mixed"):
        evaluate(firedrake.Function(scalars * scalars), point, point)
    line = firedrake.UnitIntervalMesh(2)
    for mesh in (line, firedrake.ExtrudedMesh(line, 1), firedrake.ExtrudedMesh(square, 1)):
        with pytest.raises(InputError, match="plan-view"):
            evaluate(firedrake.Function(firedrake.FunctionSpace(mesh, "CG", 1)), point, point)
    assert is_function(firedrake.Function(scalars))
    assert not is_function(firedrake.Constant(1))


UNDER_MPI = """
import firedrake, numpy as np, pytest, xarray as xr, xrsst
from xrsst.models import Stokes

mesh = firedrake.UnitSquareMesh(9, 9)
assert mesh.comm.size == 2
u = firedrake.Function(firedrake.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)
points = np.random.default_rng(0).uniform(-0.2, 1.2, (2, 500))
ones = "obs", np.ones(500), {"units": "m/yr"}
observed = xr.Dataset({"vx": ones, "vy": ones}, {"x": ("obs", points[0]), "y": ("obs", points[1])})
modelled = xrsst.residuals(observed.chunk(obs=100), u).modelled.transpose("component", "obs")
np.testing.assert_allclose(modelled, np.where((abs(points - 0.5) < 0.5).all(0), points, np.nan))
with pytest.raises(ValueError, match="different observations"):
    xrsst.residuals(observed.isel(obs=slice(mesh.comm.rank, None, 2)), u)
twins = [Stokes(backend=name, cells=(8, 2)).solve([0.0]).vx for name in ("firedrake", "embedded")]
np.testing.assert_allclose(*twins, rtol=1e-2)
print("passed")
"""


def test_two_mpi_ranks_get_the_same_whole_answer(tmp_path):
    # Open MPI's launcher listens on every interface, so it gets a network that has only loopback.
    private = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*private, "mpiexec", "--version"]).returncode:
        pytest.skip("mpiexec cannot be run in a network namespace of its own")
    settings = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        # Every user is root in there, and Firedrake would share the real root's temporary files.
        "TMPDIR": str(tmp_path),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    done = subprocess.run(
        [*private, "mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", "-c", UNDER_MPI],
        env={**os.environ, **settings},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.stdout.count("passed") == 2, done.stderr


@pytest.mark.parametrize("order", ["firedrake, h5py, netCDF4", "netCDF4, firedrake, h5py"])
def test_netcdf_works_beside_the_mpi_build_of_hdf5(order, tmp_path):
    script = f"""
import {order}
import xarray as xr
from xrsst.models import Poisson, simulate
written = simulate(Poisson(), "runs.nc", runs=2)
with firedrake.CheckpointFile("mesh.h5", "w") as file:
    file.save_mesh(firedrake.UnitSquareMesh(2, 2))
xr.testing.assert_equal(xr.load_dataset("runs.nc"), simulate(Poisson(), runs=2))
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
