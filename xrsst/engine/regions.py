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


class Regioned(NamedTuple):
    """Observations, with arrays that broadcast against them."""

    observations: Observations
    tolerance: Array
    #: For each layer, a region's number or −1. Regions that overlap lie in different layers.
    layers: tuple[Array, ...]
    regions: int
    #: Whether to sum every term, even those that follow from a scene's σ and tolerance.
    every_term: bool = False

    @property
    def by_scene(self) -> bool:
        """Whether σ and the tolerance are the same throughout each scene."""
        step = self.observations.tests + 1
        return not self.every_term and all(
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
    of_block = partial(_of_block, terms)
    if not observations.lazy:
        return _dense(given.regions, of_block(observations))

    import dask.array

    step, observations = observations.tests, observations.chunk()
    chunks = list(observations.residual.chunks)
    # Scenes are split only where their sums would outgrow the block that they come from.
    block = math.prod(observations.residual.chunksize[step + 1 :])
    tests = math.prod(observations.residual.chunksize[:step])
    longest = max(1, 4 * BUDGET // (tests * terms * min(given.regions, block)))
    chunks[step] = lazy.split(chunks[step], longest)
    parts = observations.chunk(tuple(chunks)).map(of_block)
    longest = max(1, 4 * BUDGET // (tests * terms * given.regions))
    lead, pooled = tuple(range(step + 1)), observations.pooled
    # A task holds a few blocks' sums at most, however many blocks a scene has.
    parts = dask.array.reduction(
        parts,
        _merged,
        _merged,
        axis=pooled,
        keepdims=True,
        dtype=float,
        concatenate=False,
        split_every=_MERGED_AT_ONCE,
        name="merge-regions",
        meta=parts._meta,
    )
    region, term = parts.ndim, parts.ndim + 1
    dense = dask.array.blockwise(
        partial(_dense, given.regions),
        (*lead, region, term),
        parts,
        (*lead, *pooled),
        new_axes={region: given.regions, term: terms},
        meta=np.empty((0,) * (step + 3)),
        token="region-sums",
    )
    return dense.rechunk({step: lazy.split(chunks[step], longest)})


def _of_block(terms: int, block: Observations) -> Any:
    from xrsst.engine import kernel_regions

    step, shape = block.tests + 1, block.residual.shape
    lead, pixels = shape[:step], math.prod(shape[step:])
    residual = block.residual
    if not all(np.isfinite(place).all() for place in block.coordinates):
        residual = np.where(block.seen(), residual, np.nan)

    def rows(array: np.ndarray, kind: Any = np.float64) -> np.ndarray:
        shared = math.prod(array.shape[:step]) == 1
        whole = np.broadcast_to(array, array.shape[:step] + shape[step:] if shared else shape)
        return packed(whole, kind).reshape(1 if shared else math.prod(lead), pixels)

    tolerance, *layers = block.columns
    labels = np.stack(np.broadcast_arrays(*(rows(layer, np.int32) for layer in layers)), axis=1)
    runs = [kernel_regions.runs_of(packed(each, np.int32)) for each in labels]
    regions = np.unique(np.concatenate([np.unique(each[:, 2]) for each in runs]))
    out = np.zeros((math.prod(lead), len(regions), terms))
    values = rows(
        np.broadcast_to(residual, shape), np.float32 if residual.dtype == "f4" else np.float64
    )
    others = [] if terms == 3 else [rows(block.sigma), rows(tolerance)]
    kernel = kernel_regions.add_plain if terms == 3 else kernel_regions.add_all
    for row, each in enumerate(runs):
        own = slice(None) if len(runs) == 1 else slice(row, row + 1)
        each[:, 2] = np.searchsorted(regions, each[:, 2])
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
        total[..., np.searchsorted(regions, part.regions), :] += part.sums
    return _Part(regions, total)


def _dense(regions: int, parts: Any) -> np.ndarray:
    part = _merged(parts)
    *lead, _, terms = part.sums.shape
    total = np.zeros((*lead, regions, terms))
    total[..., part.regions, :] = part.sums
    return total
