"""Checkpoints, written and read by the real Firedrake."""

import h5py
import numpy as np
import pytest
from firedrake_needed import QUIET, needed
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

firedrake = needed("firedrake")
pytestmark = [pytest.mark.usefixtures("scratch"), QUIET]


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


@pytest.mark.parametrize("error", [TypeError, AttributeError])
def test_a_change_in_firedrake_is_not_blamed_on_the_file(monkeypatch, error):
    def changed(*arguments, **options):
        raise error("it has changed")

    path = save(velocity(square()))
    monkeypatch.setattr(firedrake.CheckpointFile, "load_mesh", changed)
    with pytest.raises(xrsst.InputError, match=r"installed Firedrake.*it has changed.*2026\.10"):
        modelled(path)


def test_a_checkpoint_without_its_cells_gives_the_reason_and_the_mend():
    path = save(velocity(square()))
    with h5py.File(path, "a") as file:
        (mesh,) = file["topologies"].values()
        del mesh["topology"]
    with pytest.raises(xrsst.InputError, match=r"does not exist.*write it again"):
        modelled(path)


def test_a_checkpoint_of_an_older_firedrake_matches_its_own_evaluation(real_data):
    path = real_data / "meshes" / "test_io_backward_compat_2024_01_27_triangle.h5"
    x, y = np.random.default_rng(0).uniform(-0.1, 1.1, (2, 300))
    with firedrake.CheckpointFile(str(path), "r") as file:
        truth = evaluate(file.load_function(file.load_mesh("m"), "f"), x, y).T
    assert np.isfinite(truth).mean() > 0.5
    np.testing.assert_allclose(
        modelled(xrsst.open_velocity(path), at_points(x, y)), truth, atol=1e-9
    )
