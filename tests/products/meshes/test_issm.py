"""ISSM's model, in the layouts of saveasstruct, export_netCDF and write_netCDF."""

import contextlib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from products.meshes.built import assert_reproduces, expected, linear, modelled, observed, triangles
from scipy.io import savemat

import xrsst
from xrsst.products import load

pytestmark = pytest.mark.usefixtures("scratch")


def as_mat5(md):
    def plain(value):
        if isinstance(value, list):
            rows = [tuple(step.values()) for step in value]
            return np.array(rows, [(key, object) for key in value[0]])
        return {k: plain(v) for k, v in value.items()} if isinstance(value, dict) else value

    savemat("md.mat", {"md": plain(md)}, oned_as="column")
    return "md.mat"


def as_mat73(md):
    def put(group, key, value):
        if isinstance(value, dict | list):
            item = group.create_group(key)
            for name in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    put(item, name, value[name])
                else:
                    held = [put(references, str(len(references)), step[name]) for step in value]
                    item[name] = np.array([[each.ref] for each in held], h5py.ref_dtype)
        elif np.size(value):
            item = group.create_dataset(key, data=np.atleast_2d(np.array(value, float).T))
        else:
            item = group.create_dataset(key, data=np.zeros(2, "u8"))
            item.attrs["MATLAB_empty"] = np.uint8(1)
        item.attrs["MATLAB_class"] = np.bytes_("struct" if hasattr(item, "items") else "double")
        return item

    with h5py.File("md.mat", "w", userblock_size=512) as file:
        references = file.create_group("#refs#")
        put(file, "md", md)
    with open("md.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return "md.mat"


def as_netcdf(md, step=None):
    def put(group, key, value):
        if isinstance(value, list) and step:
            value = {step.format(i + 1): each for i, each in enumerate(value)}
        elif isinstance(value, list):
            value = {name: np.array([each[name] for each in value]) for name in value[0]}
            value = {k: v[:, :, None] if v.ndim == 2 else v for k, v in value.items()}
        if isinstance(value, dict):
            for name, each in value.items():
                put(group.createGroup(key) if key else group, name, each)
            return
        value = np.atleast_1d(value if np.size(value) else np.nan)
        for size in set(value.shape) - {len(dim) for dim in file.dimensions.values()}:
            file.createDimension(f"dim{size}", size)
        group.createVariable(key, value.dtype, [f"dim{n}" for n in value.shape])[:] = value

    with netCDF4.Dataset("md.nc", "w") as file:
        put(file, "", md)
    return "md.nc"


def as_groups(md):
    return as_netcdf(md, "step_{}")


def as_items(md):
    return as_netcdf(md, "steps/item_1_{}")


every_layout = pytest.mark.parametrize("write", [as_mat5, as_mat73, as_netcdf, as_groups, as_items])


def model(**results):
    x, y, faces = triangles()
    vx, vy = linear(x, y)
    mesh = {"x": x, "y": y, "elements": faces + 1, "epsg": 3413}
    return {"mesh": mesh, "initialization": {"vx": 2 * vx, "vy": 2 * vy}, "results": results}


def solution(scale=1, **more):
    vx, vy = scale * linear(*triangles()[:2])
    return {"Vx": vx, "Vy": vy, "time": 0.0} | more


@every_layout
def test_the_solution_is_read_unless_a_field_is_named(write):
    path = write(model(StressbalanceSolution=solution()))
    assert_reproduces(path)
    assert "3413" in str(xrsst.open_velocity(path).spatial_ref.attrs)
    names = {"vx": "initialization.vx", "vy": "md.initialization.vy"}
    assert_reproduces(path, lambda x, y: 2 * linear(x, y), variables=names)
    observed().to_netcdf("observed.nc")
    alone = load("observed.nc", model=path, var="vy", model_variables="initialization.vy")
    np.testing.assert_allclose(alone.modelled, 2 * expected(linear)[1])
    with pytest.raises(ValueError, match=r"no field 'vx'.*initialization\.vx"):
        xrsst.open_velocity(path, variables="vx,vy")


@every_layout
def test_a_transient_solution_has_its_years(write):
    steps = [solution(i + 1, time=2010.0 + i) for i in range(12)]
    if write is not as_netcdf:
        steps[9] |= {"Vx": np.empty(0), "Vy": np.empty(0)}  # a step that was not saved
    scene = observed().assign_coords(time=np.datetime64("2019-07-02T12"))
    found = modelled(write(model(TransientSolution=steps)), scene)
    np.testing.assert_allclose(found, 10.5 * expected(linear), rtol=1e-3)


@pytest.mark.parametrize("write", [as_mat5, as_mat73])
def test_a_mesh_of_prisms_is_read_at_its_surface(write):
    x, y, faces = triangles()
    level = np.repeat([0, 0.5, 1], len(x))
    prisms = np.vstack([np.hstack([faces, faces + len(x)]) + i * len(x) + 1 for i in range(2)])
    x, y = np.tile(x, 3), np.tile(y, 3)
    vx, vy = level * linear(x, y)
    mesh = {
        "x": x,
        "y": y,
        "z": 200 * level + x / 50,
        "elements": prisms,
        "vertexonbase": 1 - level,
    }
    assert_reproduces(
        write({"mesh": mesh, "results": {"StressbalanceSolution": {"Vx": vx, "Vy": vy}}})
    )


def test_the_surface_is_preferred_to_a_depth_average():
    surface = {f"{name}Surface": solution()[name] for name in ("Vx", "Vy")}
    assert_reproduces(as_mat5(model(StressbalanceSolution=solution(0.8, **surface))))


@every_layout
def test_molho_gives_a_depth_average_unless_it_saved_the_surface(write):
    flags = {"flowequation": {"isMOLHO": 1, "isSSA": 0}}
    with pytest.warns(xrsst.ReliabilityWarning, match="depth average"):
        xrsst.open_velocity(write(model(StressbalanceSolution=solution()) | flags))
    surface = {f"{name}Surface": solution()[name] for name in ("Vx", "Vy")}
    Path("next").mkdir()
    with contextlib.chdir("next"):
        assert_reproduces(write(model(StressbalanceSolution=solution(0.8, **surface)) | flags))


def test_what_could_be_misread_is_refused():
    steps = [solution(time=2010.0), solution(time=2011.0)]
    flowline = model(StressbalanceSolution=solution())
    flowline["mesh"]["vertexonbase"] = np.ones(25)
    cases = {
        r"no velocity among its results.*initialization\.vx": model(),
        "several velocities": model(StressbalanceSolution=solution(), TransientSolution=steps),
        "adapts over time": model(TransientSolution=[s | {"MeshElements": 1} for s in steps]),
        "one value for each vertex": model(StressbalanceSolution=solution(Vx=np.ones(7))),
        "flowline": flowline,
        "Úa.*TriFE": {"MUA": 1},
    }
    for message, md in cases.items():
        with pytest.raises(ValueError, match=message):
            xrsst.open_velocity(as_mat73(md))


@pytest.mark.parametrize("write", [as_mat5, as_mat73])
def test_a_file_that_is_cut_short_is_said_to_be(write):
    path = Path(write(model(StressbalanceSolution=solution())))
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(ValueError, match="Check that it is whole"):
        xrsst.open_velocity(path)


def test_other_formats_are_named_with_a_way_to_export_them():
    with h5py.File(as_mat73({}), "r+") as file:
        del file["md"]
        file["md"] = np.zeros((1, 6), "u4")
        file["md"].attrs.update(MATLAB_class=np.bytes_("model"), MATLAB_object_decode=3)
    with h5py.File("plot.000010.2d.hdf5", "w") as file:
        file.create_group("Chombo_global")
    Path("run.result").write_text("ASCII 3")
    cases = {
        "md.mat": "ISSM model saved as a MATLAB object.*saveasstruct",
        "plot.000010.2d.hdf5": "BISICLES.*flatten",
        "run.result": "Elmer.*ResultOutputSolver",
    }
    for path, message in cases.items():
        with pytest.raises(ValueError, match=message):
            xrsst.open_velocity(path)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_netcdf_under_another_name_is_still_read():
    observed().to_netcdf("grid.h5", engine="netcdf4")
    assert xrsst.open_velocity("grid.h5").vx.shape == (21, 21)
