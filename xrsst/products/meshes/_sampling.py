"""Fields on a mesh at the places of the observations, tile by tile."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import BLOCK_CELLS, is_lazy, small, tiles
from xrsst.products._crs import Projection, around, find_crs, is_geographic, projection
from xrsst.products._sampling import Places, along_turned_axes, moved
from xrsst.products.meshes._search import Search, xugrid
from xrsst.products.meshes._topology import plan_areas

_Stage = Callable[[xr.Variable], xr.Variable]

_TILE_POINTS = 2**17
# A node with less weight than this is not felt, so a gap there does not spread to its neighbours.
_NO_WEIGHT = 1e-9


class Sampler:
    """Interpolates fields of one mesh to one set of places, which are located only once.

    A field is (..., node) or (..., face). A leading ``component`` is turned to the places' axes.
    """

    def __init__(self, mesh: xr.Dataset, places: Places) -> None:
        import dask

        xugrid()
        x, y, corners = (small(mesh[name].variable).values for name in ("x", "y", "face_nodes"))
        if not np.array_equal(mesh["node"], np.arange(len(x))) or corners.max() >= len(x):
            raise InputError(
                "Nodes of the model were dropped or reordered, so its faces no longer fit them. "
                "Pass the whole mesh, and choose an area with mask=."
            )
        extra = corners[:, :0]
        if "face_extra_nodes" in mesh.coords:
            extra = small(mesh["face_extra_nodes"].variable).values
        self.places = places
        self.polar_turn: np.ndarray | None = None
        on_nodes = any("node" in array.dims for array in mesh.data_vars.values())
        self.size = len(x) if on_nodes else len(corners)

        crs, middle = find_crs(mesh), None
        if is_geographic(crs):
            middle = np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(x)))))
            x = around(x, middle)
            if np.nanmax(x) - np.nanmin(x) > 180:
                # Around a pole, neither longitudes nor east and north can be interpolated.
                polar = {"epsg_code": "EPSG:3413" if np.nanmean(y) > 0 else "EPSG:3031"}
                x, y, turn = _projected(x, y, corners, polar["epsg_code"], on_nodes)
                crs, middle, self.polar_turn = polar, None, turn
        self.way = projection(places.crs, crs, places.x, places.y)
        if not (abs(plan_areas(x, y, corners)) > 0).any() or not self._overlaps(x, y, middle):
            raise places.apart("model's mesh", mesh["x"].values, mesh["y"].values)

        search = dask.delayed(Search, pure=True)(x, y, corners, extra)
        nodes = np.hstack([corners, extra]) if on_nodes else corners[:, :0]
        self.nodes = dask.delayed(np.ascontiguousarray(nodes.T), pure=True)
        locate = partial(_locate, way=self.way, middle=middle, weigh=on_nodes)
        self.located = self._by_tiles(locate, search, 1 + nodes.shape[1] + (self.way is not None))

    def __call__(self, field: xr.Variable) -> xr.Variable:
        places = self.places
        if places.chunks is not None and "time" not in field.dims:
            return self._on(self.located_in_chunks, field)
        # All of the field's times will be in one block, so each tile is cut into strips.
        _, first, *others = self.located.chunks
        points = BLOCK_CELLS // 2 // math.prod(field.shape[:-1]) // math.prod(map(max, others))
        strips = [n for size in first for n in _lengths(tiles([size], max(points, 1)))]
        result = self._on(self.located.rechunk({1: tuple(strips)}), field)
        if places.chunks is None:
            return result if is_lazy(field) else small(result)
        pairs = zip(places.dims, places.chunks, strict=True)
        return result.chunk({dim: _cut_by_both(own, result.chunksizes[dim]) for dim, own in pairs})

    def stages(self, scenes: tuple[int, ...]) -> tuple[_Stage, _Stage]:
        """What to do to a field before and after its means over the scenes, in these chunks.

        Means and interpolation commute, so the means are taken on whichever has fewer values.
        """
        places, largest = self.places, self.size * max(scenes)
        if len(places.shape) == 1 or self.size > math.prod(places.shape) or largest > BLOCK_CELLS:
            return self, lambda means: means

        def before(field: xr.Variable) -> xr.Variable:
            if places.chunks is None and not is_lazy(field):
                return field
            nodes = max(BLOCK_CELLS // 2 // math.prod(field.shape[:-1]), 1)
            return field.chunk({field.dims[-1]: nodes})

        def after(means: xr.Variable) -> xr.Variable:
            if places.chunks is None:
                return self(means)
            return self._on(self.located_in_chunks, means.chunk({"time": scenes}))

        return before, after

    @cached_property
    def located_in_chunks(self) -> Any:
        """In the observations' chunks, a field is evaluated by the task that subtracts it.

        Otherwise Dask evaluates all scenes as soon as it can, and they wait in memory.
        """
        return self.located.rechunk((-1, *(self.places.chunks or ())))

    def _on(self, located: Any, field: xr.Variable) -> xr.Variable:
        import dask.array as da

        leading = field.dims[:-1]
        vector, dims = leading[:1] == ("component",), (*leading, *self.places.dims)
        whole = dict.fromkeys((*leading[:vector], field.dims[-1]), -1)
        values = field.to_base_variable().chunk(whole).data
        if vector and self.polar_turn is not None:
            turn = da.from_array(self.polar_turn, -1)
            values = da.map_blocks(
                along_turned_axes, values, -turn, meta=np.empty((0,) * field.ndim)
            )
        array = da.blockwise(
            partial(_evaluate, turn=vector and self.way is not None),
            dims,
            *(values, (*leading, "along the mesh")),
            *(located, ("found", *self.places.dims)),
            *(self.nodes, None),
            meta=np.empty((0,) * len(dims)),
            token="interpolate",
        )
        return xr.Variable(dims, array)

    def _by_tiles(self, locate: Any, search: Any, rows: int) -> Any:
        """One task a tile. Dask would fuse a blockwise layer into each time that reads it."""
        import dask.array as da
        from dask.base import tokenize
        from dask.highlevelgraph import HighLevelGraph

        places = self.places
        side = round(_TILE_POINTS ** (1 / len(places.shape)))
        cuts = [tiles(c, side) for c in places.chunks or [(size,) for size in places.shape]]
        name = f"locate-{tokenize(locate, search, places.x, places.y, cuts)}"
        tasks: dict[Any, Any] = {}
        for numbered in itertools.product(*map(enumerate, cuts)):
            index, tile = zip(*numbered, strict=True)
            if places.is_grid:
                x, y = places.x[None, tile[1]], places.y[tile[0], None]
            else:
                x, y = places.x[tile], places.y[tile]
            tasks[name, 0, *index] = (locate, search.key, x, y)
        graph = HighLevelGraph.from_collections(name, tasks, [search])
        return da.Array(graph, name, ((rows,), *map(_lengths, cuts)), float)

    def _overlaps(self, x: np.ndarray, y: np.ndarray, middle: float | None) -> bool:
        there = moved(*self.places.thinned(), self.way, middle)
        return all(
            np.fmin.reduce(theirs, None) <= np.nanmax(ours)
            and np.fmax.reduce(theirs, None) >= np.nanmin(ours)
            for theirs, ours in zip(there, (x, y), strict=True)
        )


def _lengths(cuts: list[slice]) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in cuts)


def _cut_by_both(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(np.diff(np.union1d(np.cumsum(first), np.cumsum(second)), prepend=0).tolist())


def _projected(
    longitude: np.ndarray, latitude: np.ndarray, corners: np.ndarray, crs: str, on_nodes: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes in a polar projection, and the turn from east and north where the values are."""
    far = latitude * np.sign(np.nanmean(latitude)) < -45
    way = Projection("EPSG:4326", crs, from_degrees=True)
    x, y = way(longitude, np.where(far, np.nan, latitude))
    # The turn is that of the meridian, which holds at the pole itself too.
    meridians = np.exp(1j * way.angle(longitude, 0 * longitude))
    if not on_nodes:
        meridians = np.where(corners < 0, 0, (meridians * np.hypot(x, y))[corners]).sum(axis=1)
    return x, y, np.angle(meridians)


def _locate(
    search: Search,
    x: np.ndarray,
    y: np.ndarray,
    *,
    way: Projection | None,
    middle: float | None,
    weigh: bool,
) -> np.ndarray:
    """For each point: its face or -1, the weights of that face's nodes, and any turn of axes."""
    x, y = np.broadcast_arrays(x, y)
    there = [axis.ravel() for axis in moved(x, y, way, middle)]
    faces = search.locate(*there)
    inside = slice(None) if (faces >= 0).all() else faces >= 0
    count = weigh * (search.corners.shape[1] + search.extra.shape[1])
    found = np.zeros((1 + count + (way is not None), x.size))
    found[0] = faces
    if weigh:
        found[1 : 1 + count, inside] = search.weights(faces[inside], *(a[inside] for a in there))
    if way is not None:
        found[-1, inside] = way.angle(x.ravel()[inside], y.ravel()[inside])
    return found.reshape(-1, *x.shape)


def _evaluate(field: list[Any], located: list[Any], nodes: np.ndarray, *, turn: bool) -> Any:
    """Blocks come in lists of one, since Dask does not fuse layers that have it join them."""
    (values,), (found,) = field, located
    faces = found[0].astype(np.intp)
    if len(nodes):
        result = np.zeros((*values.shape[:-1], *faces.shape))
        for column, weights in zip(nodes, found[1:], strict=False):
            term = values.take(column[faces], axis=-1)
            if not np.isfinite(term).all():
                term = np.where(abs(weights) > _NO_WEIGHT, term, 0)
            result += term * weights
    else:
        result = values.take(faces, axis=-1).astype(float)
    np.copyto(result, np.nan, where=faces < 0)
    return along_turned_axes(result, found[-1]) if turn else result
