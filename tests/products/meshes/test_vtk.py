"""VTU, PVTU and PVD. Files come from meshio, or are written here from VTK's specification."""

import base64
import itertools
import zlib
from pathlib import Path

import meshio
import numpy as np
import pytest
from products.meshes.built import (
    SIDE,
    X0,
    Y0,
    assert_reproduces,
    expected,
    lattice,
    linear,
    modelled,
    observed,
    quadratic,
    triangles,
)
from scipy.spatial import Delaunay

import xrsst
from xrsst.products import load

pytestmark = pytest.mark.usefixtures("scratch")
UNITS = {"units": "m/yr"}


def write(name, *pieces, raw=True, compress=False, header="<u4"):
    """Each piece is points, a list of (VTK's type, cells), and arrays by name, all appended."""
    blobs = []

    def array(values, label=""):
        values = np.asarray(values)
        data = values.astype(header[0] + values.dtype.str[1:]).tobytes()
        packed = zlib.compress(data) if compress else data
        sizes = np.array(
            [1, len(data), len(data), len(packed)] if compress else [len(data)], header
        )
        parts = [sizes.tobytes(), packed]
        offset = sum(map(len, blobs))
        blobs.append(b"".join(parts if raw else map(base64.b64encode, parts)))
        kind = {"f": "Float64", "i": "Int64"}[values.dtype.kind]
        return (
            f'<DataArray type="{kind}" Name="{label}" NumberOfComponents="{values[0].size}" '
            f'format="appended" offset="{offset}"/>'
        )

    body = ""
    for points, blocks, arrays in pieces:
        cells = [(kind, cell) for kind, block in blocks for cell in block]
        body += f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        for section, count in (("PointData", len(points)), ("CellData", len(cells))):
            held = "".join(array(v, k) for k, v in arrays.items() if len(v) == count)
            body += f"<{section}>{held}</{section}>"
        body += f"<Points>{array(points)}</Points><Cells>"
        body += array(np.concatenate([cell for _, cell in cells]).astype(int), "connectivity")
        body += array(np.cumsum([len(cell) for _, cell in cells]), "offsets")
        body += array([kind for kind, _ in cells], "types") + "</Cells></Piece>"
    options = f'byte_order="{"Big" if header[0] == ">" else "Little"}Endian" '
    options += f'header_type="UInt{8 * int(header[-1])}"'
    options += ' compressor="vtkZLibDataCompressor"' * compress
    start = f'<VTKFile type="UnstructuredGrid" version="2.2" {options}><UnstructuredGrid>{body}'
    start += f'</UnstructuredGrid><AppendedData encoding="{"raw" if raw else "base64"}">\n_'
    Path(name).write_bytes(start.encode() + b"".join(blobs) + b"\n</AppendedData></VTKFile>")
    return name


def flow(points, field=linear, depth=0):
    return {"velocity": np.column_stack([*field(*points.T[:2]) * (1 - depth), points[:, 2]])}


def plane():
    x, y, faces = triangles()
    return np.column_stack([x, y, 0 * x]), faces


def ice(x, y, level):
    """From the bed at level 0 to the surface at 1, on a slope far steeper than the ice is thick."""
    return np.column_stack([x, y, 0.2 * (x - X0) + 80 * np.sin((y - Y0) / 700) + 10 * level])


def extruded(x, y, faces, layers=2):
    level = np.repeat(np.linspace(0, 1, layers + 1), len(x))
    cells = np.vstack([np.hstack([faces, faces + len(x)]) + i * len(x) for i in range(layers)])
    return ice(np.tile(x, layers + 1), np.tile(y, layers + 1), level), cells, level


@pytest.mark.parametrize(
    "options", [{"binary": False}, {"compression": None}, {"compression": "lzma"}]
)
def test_what_meshio_writes(options):
    points, faces = plane()
    cells = [("line", faces[:3, :2]), ("triangle", faces)]
    meshio.write("a.vtu", meshio.Mesh(points, cells, flow(points)), **options)
    assert_reproduces("a.vtu", **UNITS)
    with pytest.raises(ValueError, match=r"velocity_x in a\.vtu has no units"):
        modelled("a.vtu")


@pytest.mark.parametrize(
    ("raw", "compress", "header"),
    [*itertools.product([True, False], [True, False], ["<u4", ">u8"])],
)
def test_every_encoding_and_every_piece(raw, compress, header):
    points, faces = plane()
    pieces = [(points, [(5, part)], flow(points)) for part in (faces[:11], faces[11:])]
    assert_reproduces(write("a.vtu", *pieces, raw=raw, compress=compress, header=header), **UNITS)


def test_arrays_of_one_length_are_not_swapped():
    """With 25 nodes, the fourth array's offset in base64 is the fifth's in bytes."""
    points, faces = plane()
    arrays = {name: np.full(25, 7.0) for name in ("a", "b", "c")}
    arrays |= dict(zip(("ssavelocity 1", "ssavelocity 2"), linear(*points.T[:2]), strict=True))
    assert_reproduces(write("a.vtu", (points, [(5, faces)], arrays)), **UNITS)


@pytest.mark.parametrize("kind", [13, 12], ids=["wedges", "hexahedra"])
@pytest.mark.parametrize("upside_down", [False, True])
def test_the_upper_surface_of_an_extruded_mesh(kind, upside_down):
    points, cells, level = extruded(*(triangles() if kind == 13 else lattice()))
    cells = np.roll(cells, cells.shape[1] // 2, axis=1) if upside_down else cells
    path = write("a.vtu", (points, [(kind, cells)], flow(points, depth=1 - level)))
    assert_reproduces(path, **UNITS)


def test_values_in_cells_are_those_of_the_top_layer():
    points, cells, _ = extruded(*triangles())
    speeds = np.repeat([[10.0, 1], [30, 3]], len(cells) // 2, axis=0)
    path = write("a.vtu", (points, [(13, cells)], {"velocity": speeds}))
    assert_reproduces(path, lambda x, y: np.array([30 + 0 * x, 3 + 0 * x]), **UNITS)


def tetrahedra():
    x, y, _ = lattice()
    inner = np.random.default_rng(0).uniform(0.1, 0.9, (3, 20))
    x, y = (np.r_[a, a, o + SIDE * i] for a, o, i in ((x, X0, inner[0]), (y, Y0, inner[1])))
    level = np.r_[np.zeros(25), np.ones(25), inner[2]]
    cells = Delaunay(np.column_stack([x - X0, y - Y0, 3000 * level])).simplices
    return np.column_stack([x, y, 300 * level]), cells, level


def test_partitions_of_tetrahedra_with_ghost_cells():
    points, cells, level = tetrahedra()
    height = level[cells].mean(axis=1)
    names = [f"run_2np{i}_t0001.vtu" for i in (1, 2)]
    for name, part in zip(names, (height < 0.6, height > 0.4), strict=True):
        write(name, (points, [(10, cells[part])], flow(points, depth=1 - level)))
    assert_reproduces("run_*.vtu", **UNITS)
    pieces = "".join(f'<Piece Source="{name}"/>' for name in names)
    Path("run_t0001.pvtu").write_text(
        f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>"
    )
    for source in ("run_t0001.pvtu", "."):
        assert_reproduces(source, **UNITS)
    with pytest.raises(ValueError, match="one of 2 partitions"):
        modelled(names[0], **UNITS)
    Path(names[1]).unlink()
    with pytest.raises(ValueError, match=r"2np2_t0001\.vtu does not exist"):
        modelled("run_t0001.pvtu", **UNITS)


@pytest.mark.parametrize("count", [5, 7], ids=["same footprint", "another mesh"])
def test_a_bed_saved_with_the_surface_is_left_out(count):
    (bx, by, bed), (x, y, top) = triangles(count), triangles()
    points = np.vstack([ice(bx, by, 0), ice(x, y, 30)])
    wall = [[0, count - 1, len(bx) + 4, len(bx)]]
    arrays = flow(points, depth=np.arange(len(points)) < len(bx))
    path = write("a.vtu", (points, [(5, bed), (9, wall), (5, top + len(bx))], arrays))
    assert_reproduces(path, **UNITS)


# VTK's numbers, and the corners that each further node lies between, from its documentation.
EDGES = {
    3: "01 12 20",
    4: "01 12 23 30",
    "tetrahedron": "01 12 20 03 13 23",
    6: "01 12 20 34 45 53 03 14 25",
    8: "01 12 23 30 45 56 67 74 04 15 26 37",
}
HIGHER = {
    22: (3, ""),
    69: (3, ""),
    23: (4, ""),
    28: (4, "0123"),
    24: ("tetrahedron", ""),
    26: (6, ""),
    32: (6, "0143 1254 2035"),
    25: (8, ""),
    29: (8, "0374 1265 0154 3267 0123 4567 01234567"),
}


@pytest.mark.parametrize("kind", HIGHER)
def test_quadratic_cells_reproduce_a_quadratic_field(kind):
    shape, others = HIGHER[kind]
    x, y, cells = triangles() if shape in (3, 6) else lattice(jitter=0.2 * (kind in (28, 29)))
    points, level = ice(x, y, 1), np.ones(len(x))
    if shape in (6, 8):
        points, cells, level = extruded(x, y, cells)
    elif shape == "tetrahedron":
        points, cells, level = tetrahedra()
    between = [*map(str, range(cells.shape[1])), *EDGES[shape].split(), *others.split()]
    table = np.column_stack([points, level])
    nodes = np.stack([table[cells[:, list(map(int, word))]].mean(axis=1) for word in between], 1)
    cells, nodes = np.arange(nodes[..., 0].size).reshape(len(cells), -1), nodes.reshape(-1, 4)
    arrays = flow(nodes[:, :3], quadratic, 1 - nodes[:, 3])
    assert_reproduces(write("a.vtu", (nodes[:, :3], [(kind, cells)], arrays)), quadratic, **UNITS)


@pytest.mark.parametrize("version", ["0.1", "2.2"])
def test_a_lagrange_hexahedron_on_its_side_in_the_old_and_the_new_numbering(version):
    corners = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
    edges = EDGES[8] if version == "2.2" else EDGES[8].replace("26 37", "37 26")
    between = [*"01234567", *edges.split(), *HIGHER[29][1].split()]
    level, s, t = np.array([corners[list(map(int, word))].mean(axis=0) for word in between]).T
    points = np.column_stack([X0 + SIDE * s, Y0 + SIDE * t, 100 * level])
    path = Path(write("a.vtu", (points, [(72, [range(27)])], flow(points, quadratic, 1 - level))))
    path.write_bytes(path.read_bytes().replace(b'"2.2"', f'"{version}"'.encode(), 1))
    assert_reproduces(path, quadratic, **UNITS)


def test_a_series_is_dated_by_its_pvd_file_and_otherwise_numbered():
    points, faces = plane()
    for step in (9, 10, 11):
        write(f"run_t{step}.vtu", (points, [(5, faces)], flow(points, depth=9 - step)))
    assert_reproduces("run_t*.vtu", lambda x, y: 2 * linear(x, y), time=10, **UNITS)
    numbered = xrsst.open_velocity("run_t*.vtu", **UNITS)
    assert numbered.time.values.tolist() == [9, 10, 11]
    assert_reproduces(numbered.isel(time=-1), lambda x, y: 3 * linear(x, y))
    scene = observed().assign_coords(time=np.datetime64("2019-07-02T12"))
    with pytest.raises(ValueError, match="not dates"):
        modelled(numbered, scene)
    entries = "".join(f'<DataSet timestep="{2009 + i}" file="run_t{i}.vtu"/>' for i in (9, 10, 11))
    Path("run.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    for source in ("run.pvd", "."):
        np.testing.assert_allclose(modelled(source, scene, **UNITS), 2.5 * expected(linear))
    write("run_t10.vtu", (points + 50, [(5, faces)], flow(points)))
    with pytest.raises(ValueError, match=r"run_t10\.vtu has another mesh"):
        modelled("run.pvd", scene, **UNITS)


@pytest.mark.parametrize(
    ("name", "part"), [("run_t{:04}.vtu", ""), ("run{:04}.vtu", 'group="" part="0"')]
)
def test_steps_whose_printed_times_agree_stay_apart(name, part):
    points, faces = plane()
    entries = ""
    for step, year in enumerate(2015.625 + np.arange(8) / 4):
        file = write(name.format(step + 1), (points, [(5, faces)], flow(points, depth=-step)))
        entries += f'<DataSet timestep="{year:12.3E}" {part} file="{file}"/>'
    Path("run.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    assert_reproduces("run.pvd", lambda x, y: 8 * linear(x, y), time="last", **UNITS)
    assert_reproduces("run.pvd", lambda x, y: 3 * linear(x, y), time=3, **UNITS)
    scene = observed().assign_coords(time=np.datetime64("2016-07-01"))
    with pytest.raises(ValueError, match="too coarse to tell its steps apart"):
        modelled("run.pvd", scene, **UNITS)


def test_parts_of_one_time_are_one_step():
    points, faces = plane()
    entries = ""
    for part, half in enumerate(np.array_split(faces, 2)):
        file = write(f"piece{part}.vtu", (points, [(5, half)], flow(points)))
        entries += f'<DataSet timestep="1" part="{part}" file="{file}"/>'
    Path("run.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    assert_reproduces("run.pvd", **UNITS)


def test_a_velocity_that_was_solved_on_the_bed_alone():
    points, cells, level = extruded(*triangles())
    velocity = flow(points)["velocity"] * (level == 0)[:, None]
    assert_reproduces(write("a.vtu", (points, [(13, cells)], {"ssavelocity": velocity})), **UNITS)
    write("rest.vtu", (points, [(13, cells)], {"ssavelocity": 0 * velocity}))
    assert np.nanmax(abs(modelled("rest.vtu", **UNITS))) == 0
    velocity = flow(points)["velocity"] * (level < 1)[:, None]
    with pytest.raises(ValueError, match="zero on the upper surface"):
        modelled(write("b.vtu", (points, [(13, cells)], {"ssavelocity": velocity})), **UNITS)


def test_a_series_is_dated_by_its_names():
    points, faces = plane()
    for i, date in enumerate(("20190101", "20190111")):
        write(f"run_{date}.vtu", (points, [(5, faces)], flow(points, depth=-i)))
    scene = observed().assign_coords(time=np.datetime64("2019-01-03"))
    np.testing.assert_allclose(modelled(".", scene, **UNITS), 1.2 * expected(linear))


def test_files_without_times_are_runs_unless_elmer_numbered_them():
    points, faces = plane()
    for i in (1, 2):
        for name in (f"run_{i}.vtu", f"case{i}_t0001.vtu", f"case{i}_t0002.vtu"):
            write(name, (points, [(5, faces)], flow(points, depth=1 - i)))
    both = np.array([expected(linear), 2 * expected(linear)])
    observed().to_netcdf("observed.nc")
    for pattern, time in (("run_*", None), ("case*", "last")):
        data = load("observed.nc", model=pattern, model_units="m/yr", model_time=time)
        np.testing.assert_allclose(data.modelled.transpose("model", ...), both)


def test_a_folder_of_grids_is_not_disturbed_by_a_mesh():
    points, faces = plane()
    write("a.vtu", (points, [(5, faces)], flow(points)))
    observed().to_netcdf("a.nc")
    for source in (".", "a.*"):
        assert xrsst.open_velocity(source).vx.dims == ("y", "x")


def test_what_cannot_be_read_is_refused():
    points, faces = plane()
    both = flow(points) | {"ssavelocity": points}
    whole = Path(write("a.vtu", (points, [(5, faces)], flow(points)))).read_bytes()
    Path("cut.vtu").write_bytes(whole[:-300])
    cases = {
        "several velocities": write("b.vtu", (points, [(5, faces)], both)),
        "type 42": write("c.vtu", (points, [(5, faces[1:]), (42, faces[:1])], flow(points))),
        "no cells that cover": write("d.vtu", (points[:, [0, 2, 1]], [(5, faces)], flow(points))),
        "Check that it is whole": "cut.vtu",
    }
    for message, path in cases.items():
        with pytest.raises(ValueError, match=message):
            xrsst.open_velocity(path, **UNITS)
    assert_reproduces("b.vtu", variables="velocity_x,velocity_y", **UNITS)
