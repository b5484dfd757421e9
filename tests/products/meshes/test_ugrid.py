"""UGRID and MPAS, and what all meshes share: interpolation, time, CRS and laziness."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
import xugrid
from products.meshes.built import (
    PER_YEAR,
    SIDE,
    X0,
    Y0,
    assert_reproduces,
    at_points,
    expected,
    lattice,
    linear,
    modelled,
    observed,
    triangles,
    ugrid,
)
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, Voronoi
from situations import printed, refusal, rng, save

import xrsst
from xrsst.products.meshes._search import Search

pytestmark = pytest.mark.usefixtures("scratch")


def simple():
    x, y, faces = triangles()
    return ugrid(x, y, faces, linear(x, y))


def test_any_field_on_triangles_matches_scipy():
    x, y, faces = triangles(9)
    values = rng().normal(100, 20, (2, len(x)))
    faces[::2] = faces[::2, ::-1]  # Half of them run clockwise.
    between = LinearNDInterpolator(np.column_stack([x - X0, y - Y0]), values.T)
    path = save(ugrid(x, y, faces, values))
    assert_reproduces(path, lambda x, y: np.moveaxis(between(x - X0, y - Y0), -1, 0))


def test_quadrilaterals_are_bilinear_as_finite_elements_are():
    x, y, quads = lattice(jitter=0.3)
    values, (s, t) = rng().normal(100, 20, (2, len(x))), rng(1).random((2, len(quads)))
    weights = np.array([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t]).T
    px, py, *truth = ((weights * array[quads]).sum(axis=1) for array in (x, y, *values))
    np.testing.assert_allclose(modelled(ugrid(x, y, quads, values), at_points(px, py)), truth)


def mixed():
    """Triangles, quadrilaterals, and an L of eight corners around one of them."""
    x, y, quads = lattice()
    faces = [[0, 1, 2, 7, 6, 11, 10, 5], list(quads[5]), quads[2, :3], quads[2, [0, 2, 3]]]
    faces += [list(quad) for i, quad in enumerate(quads) if i not in (0, 1, 2, 4, 5)]
    return x, y, np.array([[*face, *[-1] * (8 - len(face))] for face in faces])


@pytest.mark.parametrize(
    ("start", "fill", "declared"),
    [(0, -1, True), (1, -999, True), (1, 0, False), (0, 999999, True), (0, -2147483647, False)],
)
@pytest.mark.parametrize("transposed", [False, True])
def test_polygons_in_every_way_of_writing_their_table(start, fill, declared, transposed):
    x, y, faces = mixed()
    table = np.where(faces < 0, fill, faces + start).astype("i4")
    data = ugrid(x, y, table, linear(x, y), start_index=start)
    if transposed:
        data["mesh_faces"] = data.mesh_faces.T
        data.mesh.attrs["face_dimension"] = "faces"
    path = save(data, encoding={"mesh_faces": {"_FillValue": fill}} if declared else None)
    assert_reproduces(path)
    with xr.open_dataset(path, decode_cf=False) as undecoded:
        assert_reproduces(undecoded)


def test_a_face_has_one_value_and_a_hole_has_none():
    x, y, faces = mixed()
    faces = np.delete(faces, 7, axis=0)
    values = rng().normal(100, 20, (2, len(faces)))
    px, py = np.array([[X0], [Y0]]) + rng(1).uniform(-200, SIDE + 200, (2, 500))
    truth = np.full((2, 500), np.nan)
    for face, value in zip(faces, values.T, strict=True):
        outline = shapely.Polygon(np.column_stack([x, y])[face[face >= 0]])
        truth[:, shapely.contains_xy(outline, px, py)] = value[:, None]
    found = modelled(save(ugrid(x, y, faces, values, ("faces",))), at_points(px, py))
    np.testing.assert_array_equal(found, truth)


def test_a_gap_at_a_node_does_not_reach_the_other_nodes():
    x, y, faces = triangles()
    values = linear(x, y)
    values[:, 12] = np.nan
    np.testing.assert_allclose(modelled(ugrid(x, y, faces, values), at_points(x, y)), values)


def test_xugrid_objects_keep_their_crs():
    x, y, faces = triangles()
    grid = xugrid.Ugrid2d(x, y, -1, faces, crs="EPSG:3413")
    parts = zip(("vx", "vy"), linear(x, y), strict=True)
    fields = xr.Dataset({name: (grid.node_dimension, part, PER_YEAR) for name, part in parts})
    model = xugrid.UgridDataset(fields, grid)
    assert_reproduces(model)
    for source in (model, save(model.ugrid.to_dataset())):
        assert pyproj.CRS.from_cf(xrsst.open_velocity(source).spatial_ref.attrs).to_epsg() == 3413


def test_an_opened_mesh_can_be_saved_but_not_cut():
    model = xrsst.open_velocity(simple(), crs=3413)
    assert_reproduces(save(model))
    for cut in (slice(0, 20), slice(None, None, -1)):
        with pytest.raises(ValueError, match="dropped or reordered"):
            modelled(model.isel(node=cut))
        with pytest.raises(ValueError, match="dropped or reordered"):
            modelled(save(model.isel(node=cut), f"{cut.stop}.nc"))


def test_units_and_kilometres_are_converted():
    x, y, faces = triangles()
    data = ugrid(x / 1e3, y / 1e3, faces, linear(x, y) / 365.25)
    for name, units in {"mesh_x": "km", "mesh_y": "km", "vx": "m/day", "vy": "m/day"}.items():
        data[name].attrs["units"] = units
    assert_reproduces(data)


def test_another_crs_is_treated_as_it_is_for_a_grid():
    east, north = pyproj.Transformer.from_crs(3413, 32622, always_xy=True).transform(X0, Y0)
    x, y, faces = triangles()
    x, y = east + 3 * (x - X0) - 4000, north + 3 * (y - Y0) - 4000

    def field(x, y):
        return linear(x - east + X0, y - north + Y0)

    axes = {"x": [x.min(), x.max()], "y": [y.min(), y.max()]}
    parts = zip(("vx", "vy"), field(*np.meshgrid(*axes.values())), strict=True)
    grid = xr.Dataset({name: (("y", "x"), part, PER_YEAR) for name, part in parts}, axes)
    scene = xrsst.open_velocity(observed(), crs=3413)
    from_grid = modelled(grid, scene, crs=32622)
    assert np.isfinite(from_grid).all()
    np.testing.assert_allclose(
        modelled(ugrid(x, y, faces, field(x, y)), scene, crs=32622), from_grid
    )


@pytest.mark.parametrize("centre", [(0, 0), (0, -1e6), (1e6, 3e5)], ids=["pole", "180°", "plain"])
@pytest.mark.parametrize("location", ["nodes", "faces"])
def test_longitude_and_latitude_with_east_and_north(centre, location):
    """Ice that moves along the x axis of the polar map, at 100 m/yr."""
    x, y, faces = triangles(6)
    x, y = x - X0 - SIDE / 2 + centre[0], y - Y0 - SIDE / 2 + centre[1]
    polar = pyproj.Proj("EPSG:3031")
    held = (x, y) if location == "nodes" else (x[faces].mean(1), y[faces].mean(1))
    angle = np.radians(polar(*held, inverse=True)[0])
    values = 100 * np.array([np.cos(angle), np.sin(angle)])
    data = ugrid(*polar(x, y, inverse=True), faces, values, (location,)).rename(vx="ve", vy="vn")
    data.mesh_x.attrs["units"], data.mesh_y.attrs["units"] = "degrees_east", "degrees_north"
    points = at_points(*(np.array(centre)[:, None] + rng().uniform(-1900, 1900, (2, 50))))
    found = modelled(data, xrsst.open_velocity(points, crs=3031))
    np.testing.assert_allclose(found, np.array([[100], [0]]) + np.zeros(50), atol=0.1)


def test_longitude_and_latitude_with_components_along_a_map():
    x, y, faces = triangles()
    data = ugrid(*pyproj.Proj("EPSG:3413")(x, y, inverse=True), faces, linear(x, y))
    data.mesh_x.attrs["standard_name"], data.mesh_y.attrs["standard_name"] = "longitude", "latitude"
    scene = xrsst.open_velocity(observed(), crs=3413).isel(x=slice(2, -2), y=slice(2, -2))
    np.testing.assert_allclose(modelled(data, scene, crs=3413), expected(linear, scene))
    with pytest.warns(xrsst.ReliabilityWarning, match="taken as east and north"):
        xrsst.open_velocity(data)
    data.vx.attrs["standard_name"] = "land_ice_surface_x_velocity"
    with pytest.raises(ValueError, match="along which axes"):
        modelled(data, scene)


@pytest.mark.parametrize("is_named", [False, True])
def test_projected_coordinates_with_a_time_axis(is_named):
    x, y, faces = triangles()
    data = ugrid(*pyproj.Proj("EPSG:3413")(x, y, inverse=True), faces, linear(x, y))
    data.mesh_x.attrs["standard_name"], data.mesh_y.attrs["standard_name"] = "longitude", "latitude"
    for axis, values in (("x", x), ("y", y)):
        attrs = {} if is_named else {"standard_name": f"projection_{axis}_coordinate"}
        data[axis] = ("time", "nodes"), [values, values], attrs
    options = {"variables": "x=x,y=y"} if is_named else {}
    assert_reproduces(data, **options)
    data["x"].values[1] += 100
    with pytest.raises(ValueError, match="move with time"):
        modelled(data, **options)


def series(days):
    x, y, faces = triangles()
    values = linear(x, y)[:, None] * (1 + days[:, None] / 365)
    time = "time", days, {"units": "days since 2018-01-01"}
    return ugrid(x, y, faces, values, ("time", "nodes")).assign_coords(time=time)


def scenes(count):
    start = pd.date_range("2018-01-11", periods=count, freq="20D")
    spans = {"time_start": ("time", start), "time_end": ("time", start + pd.Timedelta(days=10))}
    stack = observed().expand_dims(time=start + pd.Timedelta(days=5)).assign_coords(spans)
    return stack, expected(linear)[:, None] * (1 + (15 + 20 * np.arange(count)) / 365)[
        :, None, None
    ]


def test_points_are_located_once_however_many_times_and_chunks(monkeypatch, no_compute):
    counts, locate = [], Search.locate
    monkeypatch.setattr(Search, "locate", lambda *a: counts.append(len(a[1])) or locate(*a))
    stack, truth = scenes(12)
    model = xrsst.open_velocity(save(series(np.arange(0.0, 365, 7))), chunks={"time": 3})
    with no_compute():
        result = xrsst.residuals(stack.chunk(time=2, x=8), model)
    assert not counts
    np.testing.assert_allclose(result.compute().modelled, truth)
    assert sum(counts) == 21 * 21


@pytest.mark.parametrize("cells", [40, 400], ids=["means last", "means first"])
def test_tiles_strips_and_the_order_of_work_change_nothing(monkeypatch, cells):
    monkeypatch.setattr("xrsst.products.meshes._sampling._TILE_POINTS", 64)
    monkeypatch.setattr("xrsst.products.meshes._sampling.BLOCK_CELLS", cells)
    stack, truth = scenes(3)
    for grid in (stack, stack.chunk(x=3, y=11)):
        np.testing.assert_allclose(modelled(series(np.arange(0.0, 99, 30)), grid), truth)


def test_points_with_their_own_dates():
    days = np.array([20.0, 50, 80])
    x, y = X0 + 40 * days, Y0 + 30 * days
    dates = pd.Timestamp("2018-01-01") + pd.to_timedelta(days, "D")
    found = modelled(
        save(series(np.arange(0.0, 99, 30))), at_points(x, y).assign(time=("obs", dates))
    )
    np.testing.assert_allclose(found, linear(x, y) * (1 + days / 365))


def test_east_and_north_on_the_faces_of_a_map_are_rotated():
    x, y, faces = triangles()
    x_face, y_face = x[faces].mean(axis=1), y[faces].mean(axis=1)
    data = ugrid(x, y, faces, np.array([[0.0], [100]]) + 0 * x_face, ("faces",))
    found = modelled(data.rename(vx="ve", vy="vn"), at_points(x_face, y_face), crs=3413)
    to_pole = -np.array([x_face, y_face]) / np.hypot(x_face, y_face)
    np.testing.assert_allclose(found, 100 * to_pole, atol=1e-3)


def test_files_of_one_mesh_are_joined_by_time_and_by_variable():
    data, (stack, truth) = series(np.arange(0.0, 120, 30)), scenes(3)
    by_time = [save(data.isel(time=part), f"{part[0]}.nc") for part in ([0, 1], [2, 3])]
    np.testing.assert_allclose(modelled(by_time, stack), truth)
    data = data.rename(vx="xvelsurf", vy="yvelsurf")
    halves = {"xvelsurf": "yvelsurf", "yvelsurf": "xvelsurf"}
    by_name = [save(data.drop_vars(v), f"{k}_GIS_LAB_ELMER_exp05.nc") for k, v in halves.items()]
    np.testing.assert_allclose(modelled(by_name, stack), truth)
    other = series(np.array([150.0]))
    other["mesh_x"] = other.mesh_x + 100
    with pytest.raises(ValueError, match="another mesh"):
        modelled([*by_time, save(other)], stack)


def test_bad_meshes_are_refused():
    data = simple()
    on_edges = data.assign(un=("edges", np.ones(7), PER_YEAR | {"location": "edge"}))
    cases = {
        "do not overlap": lambda: modelled(data.assign(mesh_x=data.mesh_x + 1e5)),
        "start_index": lambda: modelled(data.assign(mesh_faces=data.mesh_faces + 1)),
        "lacks mesh_y": lambda: modelled(data.drop_vars("mesh_y")),
        "on the mesh's edges": lambda: modelled(on_edges, variables="un"),
        "one value of sigma": lambda: modelled(
            data.assign(data[["vx", "vy"]].expand_dims(sigma=3))
        ),
        "on a mesh": lambda: xrsst.residuals(data, 0),
    }
    for message, case in cases.items():
        with pytest.raises(ValueError, match=message):
            case()


def mali(dual=True):
    """Cells around jittered centres, three interfaces from the surface down, and two times."""
    x, y, _ = lattice(7)
    centres = np.column_stack([x - X0, y - Y0])
    shear = np.array([1.0, 0.8, 0.1]) * np.array([1, 2])[:, None, None] / (365.25 * 86400)
    dims = ("Time", "nCells", "nVertInterfaces")
    u, v = linear(x, y)[:, None, :, None] * shear
    stamps = np.array([b"2018-01-01_00:00:00", b"2019-01-01_00:00:00"], "S64")
    data = xr.Dataset(
        {"uReconstructX": (dims, u), "uReconstructY": (dims, v), "xtime": ("Time", stamps)},
        attrs={"on_a_sphere": "NO              "},
    ).assign(xCell=("nCells", x), yCell=("nCells", y), xvelmean=(dims[:2], u.mean(axis=-1)))
    data["yvelmean"], data["surfaceSpeed"] = data.xvelmean, (dims[:2], np.hypot(u, v)[..., 0])
    if dual:
        table = np.vstack([Delaunay(centres).simplices + 1, [[1, 2, 0], [2, 3, len(x) + 1]]])
        return data.assign(cellsOnVertex=(("nVertices", "vertexDegree"), table.astype("i4")))
    rim = SIDE / 2 + 2 * SIDE * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    cells = Voronoi(np.vstack([centres, rim]))
    rings = [cells.regions[i] for i in cells.point_region[: len(x)]]
    table = np.array([[*ring, *[0] * (12 - len(ring))] for ring in rings]) + 1
    return data.assign(
        verticesOnCell=(("nCells", "maxEdges"), table),
        nEdgesOnCell=("nCells", list(map(len, rings))),
        xVertex=("nVertices", X0 + cells.vertices[:, 0]),
        yVertex=("nVertices", Y0 + cells.vertices[:, 1]),
    )


def test_mali_is_read_at_its_surface_and_its_dates():
    stack, truth = scenes(3)
    np.testing.assert_allclose(modelled(save(mali()), stack), truth)
    with xr.open_dataset("a.nc", decode_cf=False) as undecoded:
        np.testing.assert_allclose(modelled(undecoded, stack), truth)
    speed = xrsst.open_velocity(mali().drop_vars(["uReconstructX", "uReconstructY"]))
    assert speed.source_variables == "v=surfaceSpeed"
    early = mali().assign(xtime=("Time", ["0000-01-01_00:00:00", "0100-03-01_06:00:00"]))
    assert str(xrsst.open_velocity(early).time.values[1]).startswith("0100-03-01T06")
    with pytest.raises(ValueError, match=r"without its mesh.*ncks"):
        xrsst.open_velocity(mali().drop_vars("cellsOnVertex"))


def test_mali_without_its_triangles_has_the_value_of_the_nearest_centre():
    data = mali(dual=False).isel(Time=[0])
    px, py = np.array([[X0], [Y0]]) + rng().uniform(0, SIDE, (2, 200))
    x, y = data.xCell.values, data.yCell.values
    nearest = np.hypot(x - px[:, None], y - py[:, None]).argmin(axis=1)
    np.testing.assert_allclose(modelled(data, at_points(px, py)), linear(x, y)[:, nearest])


def test_the_command_line_tells_a_true_mesh_from_a_wrong_one_and_resumes():
    stack, truth = scenes(12)
    values = np.nan_to_num(truth, nan=100) + rng().normal(0, 5, truth.shape)
    for name, part in zip(("vx", "vy"), values, strict=True):
        stack[name] = stack[name].copy(data=part)
    model = series(np.array([0.0, 365]))
    save(model, "true.nc"), save(model.assign(vx=model.vx.copy(data=model.vx + 2)), "wrong.nc")
    common = ("--sigma", "5", "--noise", "gaussian", "--model")
    assert not printed(save(stack), *common, "true.nc")["rejected"]
    whole = printed("a.nc", *common, "wrong.nc", "--report", "report.html")
    assert whole["rejected"]
    printed(save(stack.isel(time=slice(6)), "b.nc"), *common, "wrong.nc", "--out", "half.zarr")
    resumed = printed("a.nc", *common, "wrong.nc", "--resume", "half.zarr")
    assert resumed["log_e"] == pytest.approx(whole["log_e"])
    assert "on a mesh" in refusal("true.nc", "--model", "0")
