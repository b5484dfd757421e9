"""Each scene's sums over each region, in one pass over the blocks."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xrsst.engine import lazy, patches
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import BAD_SIGMA, BAD_TOLERANCE, Observations, packed, raise_faults
from xrsst.engine.patches import Patch, Patched

#: Residuals are turned so many at a time, to stay in the processor's cache.
_SLAB = 2**15


class RegionSums(NamedTuple):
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

    @classmethod
    def of(cls, terms: np.ndarray, sigma: np.ndarray, tolerance: np.ndarray) -> "RegionSums":
        """From ``sums``. Where that left terms out, ``sigma`` and ``tolerance`` give them."""
        if terms.shape[-1] == len(cls._fields):
            return cls(*np.moveaxis(terms, -1, 0))
        if np.isnan(sigma).any():
            terms = np.where(np.isnan(sigma)[..., None], 0, terms)
        n, total, squares = np.moveaxis(terms, -1, 0)
        filled = n.any(axis=-1, keepdims=True)
        raise_faults(BAD_SIGMA * (filled & ~((sigma > 0) & (sigma < np.inf))).any())
        raise_faults(BAD_TOLERANCE * (filled & ~(tolerance >= 0)).any())
        sigma, tolerance = np.where(filled, sigma, 1.0), np.where(filled, tolerance, 0.0)
        variance = np.square(sigma, dtype=np.float64)
        weighted = (values / variance for values in (n, total, squares))
        return cls(n, total, squares, n * sigma, n * variance, n * tolerance, *weighted)


class Unturned(NamedTuple):
    """The vx and vy from which residuals along and across a model's flow were made.

    Summing turns them a few scenes at a time, which spares whole blocks of residuals and of σ.
    """

    observations: Observations
    model: Array
    #: The axis of components. A third and a fourth are vx and vy where the model is at rest.
    axis: int


class Regioned(NamedTuple):
    """Observations, with arrays that broadcast against them."""

    observations: Observations
    tolerance: Array
    #: For each layer, a region's number or −1. Regions that overlap lie in different layers.
    layers: tuple[Array, ...]
    regions: int
    #: Whether to sum every term, even those that follow from a scene's σ and tolerance.
    every_term: bool = False
    unturned: Unturned | None = None

    @property
    def by_scene(self) -> bool:
        """Whether σ and the tolerance are the same throughout each scene."""
        step = self.observations.tests + 1
        return not (self.every_term or self.unturned) and all(
            math.prod(a.shape[step:]) == 1 for a in (self.observations.sigma, self.tolerance)
        )

    def with_columns(self) -> Observations:
        return replace(self.observations, columns=(self.tolerance, *self.layers))


def sums(given: Regioned) -> Array:
    """(…, scene, region, term), for ``RegionSums.of``."""
    observations, terms = given.with_columns(), 3 if given.by_scene else len(RegionSums._fields)
    of_block, sizes = partial(_of_block, terms), {}
    fixed = all(math.prod(layer.shape[: observations.tests + 1]) == 1 for layer in given.layers)
    if (source := given.unturned) is not None and fixed:
        sizes = {source.axis: observations.residual.shape[source.axis]}
        of_block = partial(_of_turned_block, source.axis, sizes[source.axis])
        observations = replace(source.observations, columns=(*observations.columns, source.model))
    if not observations.lazy:
        return of_block(observations).table(given.regions, terms)

    step, residual = observations.tests, observations.chunk().residual
    chunks: list[Any] = [-1 if axis in sizes else own for axis, own in enumerate(residual.chunks)]
    # Scenes are split only where their sums would outgrow the block that they come from.
    block = math.prod(residual.chunksize[step + 1 :])
    tests = math.prod(residual.chunksize[:step])
    share = block / math.prod(residual.shape[step + 1 :])
    touched = min(given.regions, block, 4 + math.ceil(4 * share * given.regions))
    longest = max(1, 4 * BUDGET // (tests * terms * touched))
    parts = observations.in_short_blocks(tuple(chunks), longest).map(of_block, sizes=sizes)
    dense = patches.total(parts, observations.pooled, (given.regions, terms), "region-sums")
    return lazy.in_parts(dense, step, max(1, 4 * BUDGET // (tests * terms * given.regions)))


def _of_turned_block(axis: int, components: int, block: Observations) -> Any:
    """Its columns are the tolerance, the layers and the model."""
    from xrsst.engine import kernel_regions, kernel_rows

    step, terms = block.tests, len(RegionSums._fields)
    cells, (runs,) = _runs(replace(block, columns=block.columns[:-1]))
    pixels, runs = _cell_by_cell(runs)
    arrays = [block.placed().residual, block.sigma, block.columns[0], block.columns[-1]]
    arrays = [np.moveaxis(_flattened(block, array), axis, step - 1) for array in arrays]
    others, lead = arrays[0].shape[:-3], list(block.residual.shape[: step + 1])
    lead[axis] = components
    rows = np.moveaxis(np.arange(math.prod(lead)).reshape(lead), axis, step - 1)
    # The same arrays serve every slab. On a Dask worker, each new one is fresh memory from the
    # system, which costs several times the arithmetic.
    longest = max(1, _SLAB // (components * max(len(pixels), 1)))
    residual, sigma, tolerance = np.empty((3, components, longest, len(pixels)))
    rooms = residual[:2], sigma[:2], tolerance, np.empty((2, longest, len(pixels)))
    found, targets = [], _targets(cells, terms)
    for test in np.ndindex(*others):
        own = [np.broadcast_to(a, (*others, *a.shape[-3:]))[test] for a in arrays]
        own = [packed(a, "f4" if a.dtype == "f4" else "f8") for a in own]
        filled = np.flatnonzero(~np.isnan(own[0]).all(axis=(0, 2)))
        out = np.zeros((components, len(filled), len(cells), terms))
        for start in range(0, len(filled), longest):
            scenes = filled[start : start + longest]
            for number, (array, room) in enumerate(zip(own, rooms, strict=True)):
                # Turning leaves the tolerance and the model as they are.
                if number < 2 or array.shape[1] > 1 or not start:
                    kernel_rows.gather(array, scenes, pixels, room)
            kernel_regions.turn(residual, sigma, rooms[-1], len(scenes))
            for component in range(components):
                slab = (packed(a[component, : len(scenes)]) for a in (residual, sigma, tolerance))
                into = out[component, start : start + longest]
                raise_faults(kernel_regions.add_all(*slab, runs, into))
        at = rows[test][:, filled].ravel()
        found.append(Patch(at, out.reshape(len(at), len(cells), terms), targets))
    return Patched(tuple(lead), found)


def _flattened(block: Observations, array: np.ndarray) -> np.ndarray:
    """(…, scene, pixel), with one pixel if all of them share it."""
    step = block.tests + 1
    if math.prod(array.shape[step:]) > 1:
        array = np.broadcast_to(array, array.shape[:step] + block.residual.shape[step:])
    return array.reshape(*array.shape[:step], math.prod(array.shape[step:]))


def _cell_by_cell(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels in an order that makes each cell one run, and those runs."""
    start, stop, cell = runs[np.argsort(runs[:, 2], kind="stable")].T
    ends = np.cumsum(stop - start)
    pixels = np.arange(ends[-1] if len(ends) else 0) + np.repeat(stop - ends, stop - start)
    first = np.flatnonzero(np.diff(cell, prepend=-1))
    edges = np.append((ends - stop + start)[first], len(pixels))
    return pixels, np.column_stack([edges[:-1], edges[1:], cell[first]]).astype(np.int32)


def _rows(block: Observations, array: np.ndarray, kind: Any = np.float64) -> np.ndarray:
    """(scene, pixel), with one row if all the scenes share it."""
    step, shape = block.tests + 1, block.residual.shape
    shared = math.prod(array.shape[:step]) == 1
    whole = np.broadcast_to(array, array.shape[:step] + shape[step:] if shared else shape)
    return packed(whole, kind).reshape(
        1 if shared else math.prod(shape[:step]), math.prod(shape[step:])
    )


def _runs(block: Observations) -> tuple[np.ndarray, list[np.ndarray]]:
    """A block's cells (cell, layer), and for each row of labels its runs (start, stop, cell).

    A cell's pixels have the same label in every layer, so each pixel is added up only once.
    """
    layers = np.broadcast_arrays(*(_rows(block, layer, np.int32) for layer in block.columns[1:]))
    begins: Array = np.zeros(layers[0].shape, bool)
    begins[:, :1] = True
    for layer in layers:
        begins[:, 1:] |= layer[:, 1:] != layer[:, :-1]
    at = np.flatnonzero(begins)
    row, start = np.divmod(at, max(begins.shape[1], 1))
    labels = np.column_stack([layer[row, start] for layer in layers])
    cell = np.zeros(len(at), np.int64)
    for column in labels.T:
        if len(at) and column.min() < column.max():
            cell = pd.factorize(cell << 32 | column.astype(np.uint32))[0]
    cells = np.empty((cell.max(initial=-1) + 1, len(layers)), np.int64)
    cells[cell] = labels
    runs = np.column_stack([start, start + np.diff(at, append=begins.size), cell]).astype(np.int32)
    inside = cells.max(axis=1)[cell] >= 0
    return cells, np.split(runs[inside], np.searchsorted(row[inside], np.arange(1, len(begins))))


def _targets(cells: np.ndarray, terms: int) -> np.ndarray:
    """Each cell goes to all its regions. A label below 0 is no region."""
    cell, layer = np.nonzero(cells >= 0)
    return np.column_stack([cell, terms * cells[cell, layer]])


def _of_block(terms: int, block: Observations) -> Any:
    from xrsst.engine import kernel_regions

    cells, runs = _runs(block)
    residual, lead = block.placed().residual, block.residual.shape[: block.tests + 1]
    out = np.zeros((math.prod(lead), len(cells), terms))
    values = _rows(block, residual, np.float32 if residual.dtype == "f4" else np.float64)
    others = [] if terms == 3 else [_rows(block, block.sigma), _rows(block, block.columns[0])]
    kernel = kernel_regions.add_plain if terms == 3 else kernel_regions.add_all
    for row, each in enumerate(runs):
        own = slice(None) if len(runs) == 1 else slice(row, row + 1)
        given = (array if len(array) == 1 else array[own] for array in others)
        raise_faults(kernel(values[own], *given, each, out[own]))
    return Patched(lead, [Patch(np.arange(len(out)), out, _targets(cells, terms))])
