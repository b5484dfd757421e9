"""The part of the reduction that sums each scene's residuals over each region.

Its layers are extras that hold a region's number or −1. Regions that overlap lie in different
layers. It may also read the extras ``tolerance``, ``speed`` and ``flow``.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xrsst.engine.lazy import Array
from xrsst.engine.observations import BAD_SIGMA, BAD_TOLERANCE, Observations, packed, raise_faults
from xrsst.engine.patches import Patch
from xrsst.engine.reduce import Layout, Patches

#: The table of sums; and, where those are turned, the table of what could not be turned.
REGIONS, UNTURNED = "regions", "unturned"
_PLAIN_TERMS = 3


class RegionTerms(NamedTuple):
    """Arrays over (…, scene, region), of sums over a region's observations. w is 1/σ²."""

    count: Array
    residual: Array
    squares: Array
    sigma: Array
    variance: Array
    tolerance: Array
    weight: Array
    weighted: Array
    weighted_squares: Array
    #: Of the modelled speed.
    speed: Array

    @classmethod
    def of(cls, table: Array) -> "RegionTerms":
        return cls(*(table[..., term] for term in range(len(cls._fields))))


def every_term(plain: np.ndarray, sigma: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Complete a plain table (…, scene, region, 3) by the scenes' σ and tolerance (…, scene, 1)."""
    plain = np.where(np.isnan(sigma)[..., None], 0, plain) if np.isnan(sigma).any() else plain
    count, total, squares = np.moveaxis(plain, -1, 0)
    filled = count.any(axis=-1, keepdims=True)
    raise_faults(BAD_SIGMA * (filled & ~((sigma > 0) & (sigma < np.inf))).any())
    raise_faults(BAD_TOLERANCE * (filled & ~(tolerance >= 0)).any())
    sigma = np.where(filled, sigma, 1.0).astype(np.float64)
    weight = sigma**-2
    sources = (count, total, squares, count, count, count, count, total, squares, count)
    factors: Any = (1, 1, 1, sigma, sigma**2, np.where(filled, tolerance, 0.0), *[weight] * 3, 0)
    table = np.empty((len(sources), *count.shape))
    for term, source, factor in zip(table, sources, factors, strict=True):
        np.multiply(source, factor, out=term)
    return np.moveaxis(table, 0, -1)


@dataclass(frozen=True)
class RegionSums:
    regions: int
    layers: tuple[str, ...]
    #: Whether only n, Σr and Σr² are summed, since a scene's σ and tolerance give the rest.
    plain: bool = False
    #: The axis of vx and vy, if they are turned along and across the extra ``flow``. Where that is
    #: at rest, or one component is missing, they are summed as they are, in a table of their own.
    turned_axis: int | None = None

    @property
    def tables(self) -> dict[str, Layout]:
        layout = Layout((self.regions, _PLAIN_TERMS if self.plain else len(RegionTerms._fields)))
        return dict.fromkeys([REGIONS] if self.turned_axis is None else [REGIONS, UNTURNED], layout)

    def of_slab(self, slab: Observations) -> Patches:
        from xrsst.engine import kernel_regions

        slab = slab.placed()
        if self.turned_axis is not None:
            return self._turned(slab, self.turned_axis)
        cells, runs = cells_of(slab, self.layers)
        terms = self.tables[REGIONS].tail[1]
        kind = np.float32 if slab.residual.dtype == np.float32 else np.float64
        residual = slab.by_pixel(slab.residual, kind)
        names = () if self.plain else ("tolerance", "speed")
        others = [slab.sigma] * (not self.plain) + [_extra(slab, name) for name in names]
        others = [_at_every_pixel(slab.by_pixel(array), residual) for array in others]
        kernel = kernel_regions.add_plain if self.plain else kernel_regions.add_all
        out = np.zeros((len(residual), len(cells), terms))
        for row, each in enumerate(runs):
            rows = slice(None) if len(runs) == 1 else slice(row, row + 1)
            given = (array if len(array) == 1 else array[rows] for array in others)
            raise_faults(kernel(residual[rows], *given, each, out[rows]))
        return {REGIONS: [Patch(np.arange(len(out)), out, targets(cells, terms))]}

    def _turned(self, slab: Observations, axis: int) -> Patches:
        from xrsst.engine.kernel_regions import add_turned

        if any(slab.extras[name].shape[slab.tests] > 1 for name in self.layers):
            return self._scene_by_scene(slab)
        lead = slab.residual.shape[: slab.tests + 1]
        rows = np.moveaxis(np.arange(math.prod(lead)).reshape(lead), axis, 0).reshape(2, -1)
        vx, vy = (slab.cut(_index(slab.residual.ndim, axis, component)) for component in range(2))
        cells, (runs,) = cells_of(vx, self.layers)
        order, runs = by_cell(runs)

        def in_order(array: np.ndarray) -> np.ndarray:
            laid_out = vx.by_pixel(array)
            return np.broadcast_to(laid_out, (len(laid_out), len(order))).take(order, axis=1)

        east, north = in_order(vx.extras["flow"]), in_order(vy.extras["flow"])
        speed = np.sqrt(east**2 + north**2)
        with np.errstate(invalid="ignore"):
            flow = np.array([east / speed, north / speed, speed])
        residual = np.moveaxis(slab.residual, axis, 0).reshape(*rows.shape, -1)
        sigma = np.array([vx.by_pixel(vx.sigma), vy.by_pixel(vy.sigma)])
        given = map(packed, (residual, sigma, flow, in_order(_extra(vx, "tolerance"))))
        terms = len(RegionTerms._fields)
        tables = [np.zeros((*rows.shape, len(cells), terms)) for _ in range(2)]
        room = np.empty((4, len(order)))
        raise_faults(add_turned(*given, order.astype(np.uint64), runs, room, *tables))
        return {
            name: [Patch(rows.ravel(), sums.reshape(rows.size, -1, terms), targets(cells, terms))]
            for name, sums in zip((REGIONS, UNTURNED), tables, strict=True)
            if sums[..., 0].any()
        }

    def _scene_by_scene(self, slab: Observations) -> Patches:
        """Sum scenes whose regions lie in different pixels."""
        scenes = slab.residual.shape[slab.tests]
        tables: Patches = {}
        for scene in range(scenes):
            for name, (patch,) in self.of_slab(slab.scenes(np.array([scene]))).items():
                tables.setdefault(name, []).append(patch._replace(rows=patch.rows * scenes + scene))
        return tables


def by_cell(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an order of the pixels in which each cell is one run, and those runs."""
    start, stop, cell = runs[np.argsort(runs[:, 2], kind="stable")].T
    ends = np.cumsum(stop - start)
    order = np.arange(ends[-1]) + np.repeat(stop - ends, stop - start)
    ends = ends[np.diff(cell, append=-1) != 0]
    return order, np.column_stack([np.append(0, ends[:-1]), ends, np.unique(cell)]).astype(np.int32)


def cells_of(slab: Observations, layers: tuple[str, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return a slab's cells (cell, layer), and for each row of labels its runs (start, stop, cell).

    A cell's pixels have the same label in every layer, so each pixel is added up only once.
    """
    # The slabs of a block mostly have the very same labels, which lie at the same address.
    labels = [slab.extras[name] for name in layers]
    key = [(layer.ctypes.data, layer.shape, layer.strides) for layer in labels]
    memo = {} if slab.memo is None else slab.memo
    if layers not in memo or memo[layers][0] != key:
        memo[layers] = key, labels, _cells_of(slab, layers)
    return memo[layers][-1]


def _cells_of(slab: Observations, layers: tuple[str, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
    pixels = math.prod(slab.residual.shape[slab.tests + 1 :])
    labelled = [slab.by_pixel(slab.extras[name], np.int32) for name in layers]
    *labelled, _ = np.broadcast_arrays(*labelled, np.empty((1, pixels), bool))
    begins: Array = np.zeros(labelled[0].shape, bool)
    begins[:, :1] = True
    for layer in (layer for layer in labelled if layer.strides[1]):
        begins[:, 1:] |= layer[:, 1:] != layer[:, :-1]
    at = np.flatnonzero(begins)
    row, start = np.divmod(at, pixels)
    labels = np.column_stack([layer[row, start] for layer in labelled])
    cell = np.zeros(len(at), np.int64)
    for column in labels.T:
        if column.min() < column.max():
            cell = pd.factorize(cell << 32 | column.astype(np.uint32))[0]
    cells = np.empty((cell.max() + 1, len(layers)), np.int64)
    cells[cell] = labels
    runs = np.column_stack([start, start + np.diff(at, append=begins.size), cell]).astype(np.int32)
    return cells, np.split(runs, np.searchsorted(row, np.arange(1, len(begins))))


def targets(cells: np.ndarray, width: int) -> np.ndarray:
    """Send each cell's sums to all of its regions. A label below 0 is no region."""
    cell, layer = np.nonzero(cells >= 0)
    return np.column_stack([cell, width * cells[cell, layer]])


def _extra(slab: Observations, name: str) -> np.ndarray:
    return slab.extras.get(name, np.zeros((1,) * slab.residual.ndim))


def _at_every_pixel(array: np.ndarray, residual: np.ndarray) -> np.ndarray:
    return packed(np.broadcast_to(array, (len(array), residual.shape[1])))


def _index(axes: int, axis: int, position: int) -> tuple[slice, ...]:
    return tuple(slice(position, position + 1) if n == axis else slice(None) for n in range(axes))
