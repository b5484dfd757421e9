"""Each scene's sums over each region, in one pass over the blocks."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrsst.engine import lazy
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import BAD_SIGMA, BAD_TOLERANCE, Observations, packed, raise_faults

_MERGED_AT_ONCE = 9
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


class _Part(NamedTuple):
    """The sums (…, scene, region, term) of a block, for the regions that it touches."""

    regions: np.ndarray
    sums: np.ndarray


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
        return _dense(given.regions, of_block(observations))

    import dask.array

    step, residual = observations.tests, observations.chunk().residual
    chunks: list[Any] = [-1 if axis in sizes else own for axis, own in enumerate(residual.chunks)]
    # Scenes are split only where their sums would outgrow the block that they come from.
    block = math.prod(residual.chunksize[step + 1 :])
    tests = math.prod(residual.chunksize[:step])
    share = block / math.prod(residual.shape[step + 1 :])
    touched = min(given.regions, block, 4 + math.ceil(4 * share * given.regions))
    longest = max(1, 4 * BUDGET // (tests * terms * touched))
    chunks[step] = lazy.split(chunks[step], longest)
    parts = observations.chunk(tuple(chunks)).map(of_block, sizes=sizes)
    longest = max(1, 4 * BUDGET // (tests * terms * given.regions))
    lead, pooled = tuple(range(step + 1)), observations.pooled
    # A task holds a few blocks' sums at most, however many blocks a scene has.
    parts = dask.array.reduction(
        parts,
        _merged,
        _merged,
        axis=pooled,
        dtype=float,
        concatenate=False,
        split_every=_MERGED_AT_ONCE,
        name="merge-regions",
        meta=np.empty((0,) * (step + 1)),
    )
    region, term = parts.ndim, parts.ndim + 1
    dense = dask.array.blockwise(
        partial(_dense, given.regions),
        (*lead, region, term),
        parts,
        lead,
        new_axes={region: given.regions, term: terms},
        meta=np.empty((0,) * (step + 3)),
        token="region-sums",
    )
    return dense.rechunk({step: lazy.split(chunks[step], longest)})


def _of_turned_block(axis: int, components: int, block: Observations) -> Any:
    """Its columns are the tolerance, the layers and the model."""
    from xrsst.engine import kernel_regions

    step, terms = block.tests, len(RegionSums._fields)
    regions, (runs,) = _runs(replace(block, columns=block.columns[:-1]))
    pixels, runs = _region_by_region(runs)
    arrays = [block.placed().residual, block.sigma, block.columns[0], block.columns[-1]]
    arrays = [np.moveaxis(_flattened(block, array), axis, step - 1) for array in arrays]
    *others, _, length, _ = arrays[0].shape
    out = np.zeros((*others, components, length, len(regions), terms))
    # The same arrays serve every slab. On a Dask worker, each new one is fresh memory from the
    # system, which costs several times the arithmetic.
    longest = max(1, _SLAB // (components * max(len(pixels), 1)))
    residual, sigma, tolerance = np.empty((3, components, longest, len(pixels)))
    model = np.empty((2, longest, len(pixels)))
    for test in np.ndindex(*others):
        own = [np.broadcast_to(a, (*others, *a.shape[-3:]))[test] for a in arrays]
        own = [packed(a, "f4" if a.dtype == "f4" else "f8") for a in own]
        filled = np.flatnonzero(~np.isnan(own[0]).all(axis=(0, 2)))
        for start in range(0, len(filled), longest):
            scenes = filled[start : start + longest]
            for array, room in zip(own, (residual[:2], sigma[:2], tolerance, model), strict=True):
                kernel_regions.gather(array, scenes, pixels, room)
            kernel_regions.turn(residual, sigma, model, len(scenes))
            for component in range(components):
                found = np.zeros((len(scenes), len(regions), terms))
                slab = (packed(a[component, : len(scenes)]) for a in (residual, sigma, tolerance))
                raise_faults(kernel_regions.add_all(*slab, runs, found))
                out[test][component, scenes] = found
    return _Part(regions, np.moveaxis(out, step - 1, axis))


def _flattened(block: Observations, array: np.ndarray) -> np.ndarray:
    """(…, scene, pixel), with one pixel if all of them share it."""
    step = block.tests + 1
    if math.prod(array.shape[step:]) > 1:
        array = np.broadcast_to(array, array.shape[:step] + block.residual.shape[step:])
    return array.reshape(*array.shape[:step], math.prod(array.shape[step:]))


def _region_by_region(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels in an order that makes each region one run, and those runs."""
    start, stop, region = runs[np.argsort(runs[:, 2], kind="stable")].T
    ends = np.cumsum(stop - start)
    pixels = np.arange(ends[-1] if len(ends) else 0) + np.repeat(stop - ends, stop - start)
    return pixels, _runs_of(np.repeat(region, stop - start)[None])


def _rows(block: Observations, array: np.ndarray, kind: Any = np.float64) -> np.ndarray:
    """(scene, pixel), with one row if all the scenes share it."""
    step, shape = block.tests + 1, block.residual.shape
    shared = math.prod(array.shape[:step]) == 1
    whole = np.broadcast_to(array, array.shape[:step] + shape[step:] if shared else shape)
    return packed(whole, kind).reshape(
        1 if shared else math.prod(shape[:step]), math.prod(shape[step:])
    )


def _runs(block: Observations) -> tuple[np.ndarray, list[np.ndarray]]:
    """The regions that a block touches, and each row of labels as runs that count among those."""
    layers = (_rows(block, layer, np.int32) for layer in block.columns[1:])
    labels = np.stack(np.broadcast_arrays(*layers), axis=1)
    runs = [_runs_of(each) for each in labels]
    regions = np.unique(np.concatenate([np.unique(each[:, 2]) for each in runs]))
    for each in runs:
        each[:, 2] = np.searchsorted(regions, each[:, 2])
    return regions, runs


def _runs_of(labels: np.ndarray) -> np.ndarray:
    """The start, stop and label of each run in (layer, pixel). A label below 0 is no region."""
    begins = np.ones(labels.shape, bool)
    np.not_equal(labels[:, 1:], labels[:, :-1], out=begins[:, 1:])
    at = np.flatnonzero(begins)
    start = at % max(labels.shape[1], 1)
    runs = np.stack([start, start + np.diff(at, append=labels.size), labels.ravel()[at]], axis=1)
    return runs[runs[:, 2] >= 0].astype(np.int32)


def _of_block(terms: int, block: Observations) -> Any:
    from xrsst.engine import kernel_regions

    regions, runs = _runs(block)
    residual, lead = block.placed().residual, block.residual.shape[: block.tests + 1]
    out = np.zeros((math.prod(lead), len(regions), terms))
    values = _rows(block, residual, np.float32 if residual.dtype == "f4" else np.float64)
    others = [] if terms == 3 else [_rows(block, block.sigma), _rows(block, block.columns[0])]
    kernel = kernel_regions.add_plain if terms == 3 else kernel_regions.add_all
    for row, each in enumerate(runs):
        own = slice(None) if len(runs) == 1 else slice(row, row + 1)
        given = (array if len(array) == 1 else array[own] for array in others)
        raise_faults(kernel(values[own], *given, each, out[own]))
    return _Part(regions, out.reshape(*lead, len(regions), terms))


def _merged(parts: Any, **_axes: Any) -> _Part:
    """From one part, or from nested lists of them."""
    if not isinstance(parts, list):
        return parts
    flat = [_merged(part) for part in parts]
    if len(flat) == 1:
        return flat[0]
    regions = np.unique(np.concatenate([part.regions for part in flat]))
    *lead, _, terms = flat[0].sums.shape
    total = np.zeros((*lead, len(regions), terms))
    for part in flat:
        _add_at(total, np.searchsorted(regions, part.regions), part.sums)
    return _Part(regions, total)


def _add_at(total: np.ndarray, positions: np.ndarray, sums: np.ndarray) -> None:
    """Slices add in place, where a list of positions copies twice."""
    stretches = _runs_of((positions - np.arange(len(positions)))[None])
    if len(stretches) * _SLAB > sums.size:
        total[..., positions, :] += sums
        return
    for start, stop, shift in stretches.tolist():
        total[..., start + shift : stop + shift, :] += sums[..., start:stop, :]


def _dense(regions: int, parts: Any) -> np.ndarray:
    part = _merged(parts)
    *lead, _, terms = part.sums.shape
    total = np.zeros((*lead, regions, terms))
    total[..., part.regions, :] = part.sums
    return total
