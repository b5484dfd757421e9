"""Checkpoints, written and read by the real Firedrake."""

import os
import warnings

import numpy as np
import pytest
from products.meshes.built import (
    SIDE,
    X0,
    Y0,
    assert_reproduces,
    at_points,
    expected,
    modelled,
    observed,
    quadratic,
)

import xrsst
from xrsst.products.matching.firedrake import evaluate

# A lone Open MPI process would otherwise start a daemon, and both would listen on the network.
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
os.environ.setdefault("OMPI_MCA_btl", "self,vader")
with warnings.catch_warnings(action="ignore"):
    firedrake = pytest.importorskip("firedrake")

pytestmark = [
    pytest.mark.usefixtures("scratch"),
    pytest.mark.filterwarnings(
        "ignore::DeprecationWarning:(firedrake|pyop2|ufl|FIAT|finat|gem|tsfc|loopy|pymbolic|islpy)"
    ),
]


def square(**options):
    mesh = firedrake.SquareMesh(3, 3, SIDE, **options)
    mesh.coordinates.dat.data[:] += (X0, Y0)
    return mesh


def velocity(mesh, name="velocity", **options):
    x, y, *z = firedrake.SpatialCoordinate(mesh)
    space = firedrake.VectorFunctionSpace(mesh, "CG", 2, dim=2, **options)
    field = firedrake.as_vector(list(quadratic(x, y))) * (z[0] ** 2 if z else 1)
    return firedrake.Function(space, name=name).interpolate(field)


def save(*functions):
    with firedrake.CheckpointFile("a.h5", "w") as file:
        for function in functions:
            file.save_function(function)
    return "a.h5"


@pytest.mark.parametrize("quadrilateral", [False, True])
@pytest.mark.parametrize("layers", [0, 1, 3])
def test_quadratic_elements_are_reproduced_at_the_surface(quadrilateral, layers):
    mesh = square(quadrilateral=quadrilateral)
    options = {"vfamily": "GL", "vdegree": 2} if layers else {}
    u = velocity(firedrake.ExtrudedMesh(mesh, layers) if layers else mesh, **options)
    assert_reproduces(save(u), quadratic)


def test_the_function_is_chosen_by_name():
    mesh = square()
    other = velocity(mesh, "guess")
    other *= 2
    assert_reproduces(save(other, velocity(mesh)), quadratic)
    path = save(other, velocity(mesh, "fit"))
    assert_reproduces(path, quadratic, variables="fit_x,fit_y")
    with pytest.raises(ValueError, match="holds the functions"):
        modelled(path)


def test_steps_have_their_times():
    u = velocity(square())
    with firedrake.CheckpointFile("a.h5", "w") as file:
        for step in range(3):
            file.save_function(u, idx=step, timestepping_info={"time": 2018.0 + step})
            u *= 2
    scene = observed().assign_coords(time=np.datetime64("2019-07-02T12"))
    np.testing.assert_allclose(modelled("a.h5", scene), 3 * expected(quadratic))


def test_a_checkpoint_of_an_older_firedrake_matches_its_own_evaluation(real_data):
    path = real_data / "meshes" / "test_io_backward_compat_2024_01_27_triangle.h5"
    x, y = np.random.default_rng(0).uniform(-0.1, 1.1, (2, 300))
    with firedrake.CheckpointFile(str(path), "r") as file:
        truth = evaluate(file.load_function(file.load_mesh("m"), "f"), x, y).T
    assert np.isfinite(truth).mean() > 0.5
    np.testing.assert_allclose(
        modelled(xrsst.open_velocity(path), at_points(x, y)), truth, atol=1e-9
    )
