"""VTU files, in partitions (PVTU) and in series (PVD), as Elmer/Ice and Firedrake write them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xrsst._errors import InputError
from xrsst.products._options import ReadOptions
from xrsst.products._remarks import UNDATED, Remark, as_attribute
from xrsst.products.meshes._series import Run
from xrsst.products.meshes._surface import Block, lowest_beneath, upper_surface
from xrsst.products.meshes._topology import new_mesh, only_velocity, velocities, with_default
from xrsst.products.meshes._vtu import Vtu, components, naming_damage

# By VTK's numbers: linear cells, quadratic ones, and Lagrange's of any order.
_SHAPES = {
    "triangle": (5, 22, 69),
    "quadrilateral": (9, 8, 23, 28, 70),
    "polygon": (7,),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (12, 11, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_WITHOUT_AREA = (0, 1, 2, 3, 4, 21, 35, 68, 75)
_IN_RASTER_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


def read(run: Run, name: str, reading: ReadOptions) -> xr.Dataset:
    """The upper surface, with each component of a vector as a field: velocity_x, velocity_y."""
    steps, times = run.steps, run.times
    pieces = _pieces(steps[0])
    if not pieces:
        raise InputError(f"{name} has no cells. Export the mesh's cells too.")
    points = _joined(pieces, "Points").astype(float)
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    with naming_damage(name):
        blocks = _blocks(pieces, name)
    if len(steps[0]) == 1 and any(block.shape == "tetrahedron" for block in blocks):
        match = re.search(r"_(\d+)np\d+", _name(steps[0][0]))
        if match and int(match[1]) > 1:
            raise InputError(
                f"{name} is one of {match[1]} partitions, whose cut could be taken for the upper "
                "surface. Give the PVTU file that lists them."
            )
    surface = upper_surface(points, blocks, name)
    plan = points[surface.nodes, :2]
    mesh = new_mesh(name, plan[:, 0], plan[:, 1], surface.corners, surface.extra)

    series = _Series(tuple(map(tuple, steps)), len(points), surface.nodes, plan)
    fields: dict[str, xr.Variable] = {}
    for section, dim, kept in (
        ("PointData", "node", surface.nodes),
        ("CellData", "face", surface.cells),
    ):
        arrays = pieces[0][1].findall(f"{section}/DataArray")
        for array in sorted(arrays, key=lambda array: components(array) == 1):
            count = components(array)
            ends = [""] if count == 1 else ["_x", "_y", "_z"] if count < 4 else []
            for column, end in enumerate(ends[:count] or [f"_{i + 1}" for i in range(count)]):
                values = _Field(series, section, array.get("Name"), column, kept)
                field = xr.Variable(("time", dim), indexing.LazilyIndexedArray(values))
                if (label := array.get("Name") + end) not in mesh.coords:
                    fields.setdefault(label, field[0] if times is None else field)
    mesh = mesh.assign(fields).assign_coords({} if times is None else {"time": times})
    if run.is_renumbered:
        text = (
            f"The times in {name} are too coarse to tell its steps apart, so these were numbered "
            f"from 1 to {len(steps)}. Write the times there in full, or pick a step, as in "
            f"{reading.option('time', 'last')}."
        )
        mesh.attrs |= as_attribute([Remark(UNDATED, text)])
    return with_default(mesh, "VTK", only_velocity(velocities(list(fields)), name, reading))


def _name(file: str) -> str:
    return Path(file).name


def _pieces(files: Any) -> list[tuple[Vtu, Any]]:
    return [(file, piece) for file in map(Vtu, files) for piece in file.pieces]


def _joined(pieces: list[tuple[Vtu, Any]], section: str, name: str | None = None) -> np.ndarray:
    return np.concatenate([file.find(piece, section, name) for file, piece in pieces])


def _blocks(pieces: list[tuple[Vtu, Any]], name: str) -> list[Block]:
    blocks, first_node, first_cell = [], 0, 0
    for file, piece in pieces:
        nodes, ends, types = (
            file.find(piece, "Cells", part).ravel().astype("i8")
            for part in ("connectivity", "offsets", "types")
        )
        sizes = np.diff(ends, prepend=0)
        if nodes.min() < 0 or nodes.max() >= int(piece.get("NumberOfPoints")):
            raise ValueError("its cells refer to nodes that it does not have")
        for kind in np.setdiff1d(types, _WITHOUT_AREA):
            shape = next((shape for shape, kinds in _SHAPES.items() if kind in kinds), None)
            if shape is None:
                raise InputError(
                    f"{name} has cells of VTK's type {kind}, which cannot be read. In ParaView, "
                    "apply Tetrahedralize and save the result as .vtu."
                )
            for size in np.unique(sizes[types == kind]):
                cells = np.flatnonzero((types == kind) & (sizes == size))
                order = np.array(_IN_RASTER_ORDER.get(int(kind), range(size)))
                if kind == 72 and float(file.root.get("version", 0)) < 2.1:
                    # Before VTK 9, the last two edges of Lagrange's hexahedron were swapped.
                    edges = order[8 : 8 + 12 * (round(size ** (1 / 3)) - 2)].reshape(12, -1)
                    edges[[10, 11]] = edges[[11, 10]]
                table = nodes[ends[cells, None] - size + order]
                blocks.append(Block(shape, table + first_node, cells + first_cell))
        first_node += int(piece.get("NumberOfPoints"))
        first_cell += len(ends)
    return blocks


@dataclass(frozen=True)
class _Series:
    steps: tuple[tuple[str, ...], ...]
    count: int
    nodes: np.ndarray
    plan: np.ndarray

    def pieces(self, step: int) -> list[tuple[Vtu, Any]]:
        """The surface may rise and fall from step to step, but its nodes must keep their places."""
        pieces = _pieces(self.steps[step])
        points = _joined(pieces, "Points")
        moved = len(points) != self.count or not np.allclose(
            points[self.nodes, :2], self.plan, rtol=0, atol=1e-6 * np.ptp(self.plan, axis=0).min()
        )
        if moved:
            raise InputError(
                f"{_name(self.steps[step][0])} has another mesh than {_name(self.steps[0][0])}. "
                "Give steps on one mesh, or one step."
            )
        return pieces


@dataclass
class _Field(BackendArray):
    """One component of one array, as (time, node or face), read a step at a time."""

    series: _Series
    section: str
    name: str
    column: int
    kept: np.ndarray

    def __post_init__(self) -> None:
        self.shape, self.dtype = (len(self.series.steps), len(self.kept)), np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, Any]) -> np.ndarray:
        steps = np.arange(self.shape[0])[key[0]]
        shape = self.kept[key[1]].shape
        values = np.empty((steps.size, *shape))
        for i, step in enumerate(np.ravel(steps)):
            values[i] = self._at_surface(step)[key[1], self.column]
        return values.reshape((*steps.shape, *shape))

    def _at_surface(self, step: int) -> np.ndarray:
        """Return all components. What was solved on the bed alone, as SSA is, holds up to there."""
        pieces = self.series.pieces(step)
        values = _joined(pieces, self.section, self.name)
        is_set = np.nan_to_num(values).any(axis=1)
        if self.section != "PointData" or is_set[self.kept].any() or not is_set.any():
            return np.asarray(values[self.kept])
        points = _joined(pieces, "Points").astype(float)
        bed = lowest_beneath(points)
        is_above_bed = points[:, -1] > points[bed, -1]
        if is_set[is_above_bed].any() or not is_set[bed[self.kept]].any():
            raise InputError(
                f"{self.name} in {_name(self.series.steps[step][0])} is zero on the upper surface "
                "but not beneath it. Export it to the surface's nodes, or name another field."
            )
        return np.asarray(values[bed[self.kept]])
