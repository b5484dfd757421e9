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
_SLAB = 2**16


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
    if (source := given.unturned) is not None:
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


def _of_block(terms: int, block: Observations) -> Any:
    return _summed(terms, block, *_runs(block))


def _of_turned_block(axis: int, components: int, block: Observations) -> Any:
    step, terms = block.tests, len(RegionSums._fields)
    if any(math.prod(layer.shape[: step + 1]) > 1 for layer in block.columns[1:-1]):
        return _of_block(terms, _turned(axis, components, block))
    regions, (runs,) = _runs(replace(block, columns=block.columns[:-1]))
    lead = list(block.residual.shape[: step + 1])
    length, lead[axis] = max(1, _SLAB * lead[step] // max(block.residual.size, 1)), components
    out = np.zeros((*lead, len(regions), terms))
    pixels, runs = _region_by_region(runs)
    block = replace(block, columns=(block.columns[0], block.columns[-1]))
    pooled = block.residual.shape[step + 1 :]

    def gathered(array: np.ndarray) -> np.ndarray:
        if math.prod(array.shape[step + 1 :]) > 1:
            array = np.broadcast_to(array, array.shape[: step + 1] + pooled)
            return array.reshape(*array.shape[: step + 1], -1).take(pixels, axis=-1)
        return array.reshape(*array.shape[: step + 1], 1)

    steady = [gathered(array) if array.shape[step] == 1 else None for array in block.arrays]
    others = tuple(other for other in range(block.residual.ndim) if other != step)
    filled = np.flatnonzero(~np.isnan(block.residual).all(axis=others) & (len(pixels) > 0))
    for start in range(0, len(filled), length):
        scenes = filled[start : start + length]
        arrays = [
            gathered(array.take(scenes, axis=step)) if known is None else known
            for array, known in zip(block.arrays, steady, strict=True)
        ]
        slab = _turned(axis, components, block.with_arrays(*arrays))
        place: tuple[slice | np.ndarray, ...] = (*[slice(None)] * step, scenes)
        out[place] = _summed(terms, slab, regions, [runs]).sums
    return _Part(regions, out)


def _region_by_region(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels in an order that makes each region one run, and those runs."""
    start, stop, region = runs[np.argsort(runs[:, 2], kind="stable")].T
    ends = np.cumsum(stop - start)
    pixels = np.arange(ends[-1] if len(ends) else 0) + np.repeat(stop - ends, stop - start)
    return pixels, _runs_of(np.repeat(region, stop - start)[None])


def _turned(axis: int, components: int, block: Observations) -> Observations:
    """Its last column is the model."""
    *columns, model = block.columns
    x, y = np.split(model.astype(np.float64), 2, axis)
    speed = np.hypot(x, y)
    x, y = (part / np.where(speed > 0, speed, np.nan) for part in (x, y))
    first, second = np.concatenate([x, -y], axis), np.concatenate([y, x], axis)
    vx, vy = np.split(block.residual, 2, axis)
    variance = np.square(block.sigma, dtype=np.float64)
    of_x, of_y = np.split(variance, 2, axis) if variance.shape[axis] > 1 else (variance, variance)
    residual, sigma = first * vx + second * vy, np.sqrt(first**2 * of_x + second**2 * of_y)
    if components > 2:
        residual = np.concatenate([residual, np.where(speed == 0, block.residual, np.nan)], axis)
        sigma = np.concatenate(np.broadcast_arrays(sigma, block.sigma), axis)
    return replace(block, residual=residual, sigma=sigma, columns=tuple(columns))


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


def _summed(terms: int, block: Observations, regions: np.ndarray, runs: list[np.ndarray]) -> _Part:
    from xrsst.engine import kernel_regions

    residual, lead = block.residual, block.residual.shape[: block.tests + 1]
    if not all(np.isfinite(place).all() for place in block.coordinates):
        residual = np.where(block.seen(), residual, np.nan)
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
