"""A gridded field at the places of the observations, tile by tile."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import BLOCK_CELLS, is_lazy, small, tiles
from xrsst.products._crs import (
    Crs,
    Projection,
    around,
    find_crs,
    is_geographic,
    projection,
    to_map_units,
)

_FLOAT32_STEP = float(np.finfo("f4").eps)


class Apart(InputError):
    """Something lies elsewhere than the observations."""


@dataclass(frozen=True)
class Places:
    """Where the observations are: the axes of a grid, or the coordinates of points."""

    x: np.ndarray
    y: np.ndarray
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    crs: Crs | None
    chunks: tuple[tuple[int, ...], ...] | None
    is_grid: bool
    #: What turns x and y into the units of the CRS, such as 1000 for kilometres.
    unit: float = 1.0

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> "Places":
        data = data.to_dataset(name="data") if isinstance(data, xr.DataArray) else data
        if "x" not in data.variables or "y" not in data.variables:
            raise InputError("The data have no x and y coordinates to place this by. Add them.")
        x, y = small(data["x"].variable), small(data["y"].variable)
        is_grid = x.ndim == y.ndim == 1 and x.dims != y.dims
        sizes = {**y.sizes, **x.sizes}
        if not is_grid:
            x, y = x.set_dims(sizes), y.set_dims(sizes)
        lazy = [v for v in data.data_vars.values() if v.chunks and set(sizes) <= set(v.dims)]
        largest = max(lazy, key=lambda array: array.size, default=None)
        chunks = None if largest is None else tuple(largest.variable.chunksizes[d] for d in sizes)
        xs, ys = x.values.astype(float), y.values.astype(float)
        crs = find_crs(data)
        unit = to_map_units(data["x"].attrs.get("units"), crs)
        return cls(xs, ys, tuple(sizes), tuple(sizes.values()), crs, chunks, is_grid, unit)

    def in_map_units(self) -> "Places":
        """Return the same places in the units of their CRS, which are metres as a rule."""
        return replace(self, x=self.x * self.unit, y=self.y * self.unit, unit=1.0)

    def mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y, in shapes that broadcast against each other."""
        return (self.x[None, :], self.y[:, None]) if self.is_grid else (self.x, self.y)

    def sketch(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y of a few places, from all over the area."""
        if self.is_grid:
            return _thinned(*self.mesh(), True, 5)
        extremes = [f(axis) for f in (np.nanargmin, np.nanargmax) for axis in (self.x, self.y)]
        return self.x.ravel()[extremes], self.y.ravel()[extremes]

    def thinned(self) -> tuple[np.ndarray, np.ndarray]:
        """x and y of all points, or of enough rows and columns to show where a grid lies."""
        return _thinned(*self.mesh(), self.is_grid)

    def apart(self, what: str, *axes: Any) -> InputError:
        """The error for something that lies elsewhere, given its x and y if they are at hand."""
        theirs = f", and the {what} {_extent(*axes)}" if axes else ""
        return Apart(
            f"The {what} and the observations do not overlap. The observations span "
            f"{_extent(self.x, self.y)}{theirs}. Check the CRS of both, and give one that is "
            "missing or wrong with crs= (--crs, --model-crs)."
        )


def _extent(x: Any, y: Any) -> str:
    return " and ".join(
        f"{name} from {np.nanmin(axis):.7g} to {np.nanmax(axis):.7g}"
        for name, axis in (("x", x), ("y", y))
    )


def by_tiles(places: Places, tile: Callable[[np.ndarray, np.ndarray], Any], cells: int) -> Any:
    """Assemble a Dask array, in the observations' chunks, from one array per tile.

    Tiles are far fewer than ITS_LIVE's 10 × 10 chunks, and far smaller than a whole mosaic.
    """
    import dask.array as da

    x, y = places.mesh()
    if places.is_grid:
        chunks = places.chunks or [(size,) for size in places.shape]
        width = min(places.shape[1], max(math.isqrt(cells), min(max(chunks[1]), cells)))
        rows, columns = tiles(chunks[0], max(1, cells // width)), tiles(chunks[1], width)
        array = da.block([[tile(x[:, column], y[row]) for column in columns] for row in rows])
    else:
        array = tile(x, y)
    if places.chunks is None:
        return array
    return array.rechunk((*array.chunks[: -len(places.chunks)], *places.chunks))


def at_places(
    matrix: Callable[[np.ndarray, np.ndarray], np.ndarray],
    places: Places,
    *,
    is_smooth: bool = False,
) -> xr.Variable:
    """The four entries of a 2 × 2 function of x and y, as lazily as the observations are held."""
    entries = partial(_entries, matrix, is_smooth and places.is_grid)
    dims = ("entry", *places.dims)
    if places.chunks is None:
        return xr.Variable(dims, entries(*places.mesh()))

    import dask
    import dask.array as da

    def tile(x: np.ndarray, y: np.ndarray) -> Any:
        piece = dask.delayed(entries, pure=True, name="matrix")(x, y)
        return da.from_delayed(piece, (4, *np.broadcast_shapes(x.shape, y.shape)), float)

    return xr.Variable(dims, by_tiles(places, tile, BLOCK_CELLS // 4))


def _entries(
    matrix: Callable[..., np.ndarray], thin: bool, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    xs, ys = (np.sort(axis.ravel()) for axis in _thinned(x, y, True)) if thin else (x, y)
    values = matrix(xs[None, :], ys[:, None]) if thin else matrix(x, y)
    values = np.moveaxis(values.reshape(*values.shape[:-2], 4), -1, 0)
    if not thin:
        return values
    return _evaluate(values, xs, ys, x, y, locate=moved, turn=None, nearest=False)


def spread(axis: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` of its values, evenly spaced from the first to the last."""
    return axis[np.unique(np.linspace(0, axis.size - 1, count).astype(int))]


def sample(
    field: xr.Variable, grid: Places, places: Places, what: str, *, nearest: bool = False
) -> xr.Variable:
    """Interpolate (..., y, x) bilinearly. A leading ``component`` is turned to the places' axes."""
    leading = field.dims[:-2]
    dims = (*leading, *places.dims)
    if places.is_grid:
        on_x, on_y = _snap(places.x, grid.x), _snap(places.y, grid.y)
    same_grid = places.is_grid and _same_nodes(on_x, grid.x) and _same_nodes(on_y, grid.y)
    way = projection(places.crs, grid.crs, places.x, places.y, same_grid=same_grid)
    if places.is_grid and way is None:
        places = replace(places, x=on_x, y=on_y)
    if same_grid and way is None:
        down, across = (1 if a[0] == b[0] else -1 for a, b in ((on_y, grid.y), (on_x, grid.x)))
        return xr.Variable(dims, field[..., ::down, ::across].data)
    down, across = (-1 if axis[0] > axis[-1] else 1 for axis in (grid.y, grid.x))
    field, ys, xs = field[..., ::down, ::across], grid.y[::down], grid.x[::across]

    middle = None
    if is_geographic(grid.crs):
        # Around the globe, the first column comes again after the last.
        if 0 < xs[0] + 360 - xs[-1] <= 1.01 * np.diff(xs).max(initial=0):
            field = xr.Variable.concat([field, field[..., :1]], field.dims[-1])
            xs = np.append(xs, xs[0] + 360)
        middle = (xs[0] + xs[-1]) / 2
    locate = partial(moved, way=way, middle=middle)
    there = locate(*places.thinned())
    if not _overlaps(*there, xs, ys, places.is_grid, nearest):
        raise places.apart(what, grid.x, grid.y)
    rows, columns = _window(*there, xs, ys, places.is_grid)
    turn = way if leading[:1] == ("component",) else None
    evaluate = partial(_evaluate, locate=locate, turn=turn, nearest=nearest)
    if places.chunks is None and not is_lazy(field):
        window = field.values[..., rows, columns]
        return xr.Variable(dims, evaluate(window, xs[columns], ys[rows], *places.mesh()))

    import dask
    import dask.array as da

    def tile(x: np.ndarray, y: np.ndarray) -> Any:
        shape = (*field.shape[:-2], *np.broadcast_shapes(x.shape, y.shape))
        rows, columns = _window(*locate(*_thinned(x, y, places.is_grid)), xs, ys, places.is_grid)
        task = dask.delayed(evaluate, pure=True, name="interpolate")
        piece = task(field.data[..., rows, columns], xs[columns], ys[rows], x, y)
        return da.from_delayed(piece, shape, float)

    # A field that is finer than the observations, or has many layers, needs smaller tiles.
    fineness = max(1, len(ys[rows]) * len(xs[columns]) / math.prod(places.shape))
    cells = BLOCK_CELLS / 2 / fineness / math.prod(field.shape[:-2])
    return xr.Variable(dims, by_tiles(places, tile, max(int(cells), 64)))


def _snap(wanted: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Move an axis onto the nodes if it differs from them only as float32 does from float64."""
    nodes = np.sort(nodes)
    spacing = np.diff(nodes).min(initial=np.inf)
    tolerance = min(_FLOAT32_STEP * abs(nodes).max(), 0.05 * spacing)
    nearest = nodes[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, wanted)]
    close = abs(nearest - wanted) <= tolerance
    within = (wanted >= nodes[0]) & (wanted <= nodes[-1])
    return np.where(close, nearest, wanted) if close[within].all() else wanted


def _same_nodes(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second) or np.array_equal(first, second[::-1])


def _thinned(
    x: np.ndarray, y: np.ndarray, is_grid: bool, count: int = 65
) -> tuple[np.ndarray, np.ndarray]:
    return (spread(x[0], count)[None, :], spread(y[:, 0], count)[:, None]) if is_grid else (x, y)


def moved(
    x: np.ndarray, y: np.ndarray, way: Projection | None = None, middle: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The places in a field's own coordinates. ``middle`` is its central longitude, if any."""
    x, y = (x, y) if way is None else way(x, y)
    return x if middle is None else around(x, middle), y


def _reach(values: np.ndarray, is_grid: bool) -> tuple[float, float]:
    """The range of some coordinates, with room for the places that thinning left out."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return np.inf, np.inf
    margin = np.ptp(finite) / 32 if is_grid and min(values.shape) > 1 else 0
    return finite.min() - margin, finite.max() + margin


def _window(
    x: np.ndarray, y: np.ndarray, xs: np.ndarray, ys: np.ndarray, is_grid: bool
) -> tuple[slice, slice]:
    def part(values: np.ndarray, nodes: np.ndarray) -> slice:
        low, high = np.searchsorted(nodes, _reach(values, is_grid))
        return slice(max(int(low) - 2, 0), int(high) + 2)

    return part(y, ys), part(x, xs)


def _overlaps(
    x: np.ndarray, y: np.ndarray, xs: np.ndarray, ys: np.ndarray, is_grid: bool, nearest: bool
) -> bool:
    if (_cell(x, xs, nearest)[3] & _cell(y, ys, nearest)[3]).any():
        return True
    # A small field may lie between the places that thinning kept.
    reaches = ((_reach(x, False), xs), (_reach(y, False), ys))
    return is_grid and all(low <= nodes[-1] and high >= nodes[0] for (low, high), nodes in reaches)


def _cell(values: np.ndarray, nodes: np.ndarray, nearest: bool) -> tuple[np.ndarray, ...]:
    """The nodes below and above each value, the upper one's weight, and whether it is inside."""
    steps = np.diff(nodes) if len(nodes) > 1 else np.zeros(1)
    reach = 0.5 if nearest else 1e-9
    inside = (values >= nodes[0] - reach * steps[0]) & (values <= nodes[-1] + reach * steps[-1])
    place = np.interp(np.where(inside, values, nodes[0]), nodes, np.arange(len(nodes)))
    place = np.where(abs(place - place.round()) <= reach, place.round(), place)
    # On a node both neighbours are that node, so a gap next to it does not spread.
    below = np.floor(place).astype(int)
    return below, np.ceil(place).astype(int), place - below, inside


def _evaluate(
    values: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    *,
    locate: Callable[..., tuple[np.ndarray, np.ndarray]],
    turn: Projection | None,
    nearest: bool,
) -> np.ndarray:
    there_x, there_y = locate(x, y)
    left, right, across, inside_x = _cell(there_x, xs, nearest)
    low, high, up, inside_y = _cell(there_y, ys, nearest)
    if nearest:
        result = values[..., low, left].astype(float)
    elif there_x.ndim == 2 and there_x.shape[0] == there_y.shape[1] == 1:
        # Grids with parallel axes: along x, then along y.
        rows = (1 - across) * values[..., left[0]] + across * values[..., right[0]]
        result = (1 - up) * rows[..., low[:, 0], :]
        result += up * rows[..., high[:, 0], :]
    else:
        result = (1 - up) * (
            (1 - across) * values[..., low, left] + across * values[..., low, right]
        )
        result += up * ((1 - across) * values[..., high, left] + across * values[..., high, right])
    np.copyto(result, np.nan, where=~(inside_x & inside_y))
    return np.asarray(result) if turn is None else along_turned_axes(result, turn.angle(x, y))


def along_turned_axes(vector: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Components along axes that are turned anticlockwise by ``angle``."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.stack([cosine * vector[0] + sine * vector[1], cosine * vector[1] - sine * vector[0]])
