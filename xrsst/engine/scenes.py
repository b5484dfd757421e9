"""Stacks of scenes: each scene's sums, reduced block by block."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from xrsst.engine import points
from xrsst.engine.lazy import BUDGET, Array, over_tests, split
from xrsst.engine.moments import GridMoments, grid_moments
from xrsst.engine.observations import Observations
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums


def sums(observations: Observations, spec: SumSpec) -> Sums:
    """The sums (…, step) of each scene on its own."""
    step, first = observations.tests, min((factor for _, factor in spec.timed), default=0)
    factors = observations.coordinates[first:]
    if not spec.timed or any(f.size > f.shape[step] or np.isnan(f).any() for f in factors):
        return Sums(_vectors(observations, spec), spec)
    # A factor f that is one number a scene turns its sums into f·S and f²·G.
    plain, sources, by = spec.untimed
    steady = replace(
        observations,
        coordinates=observations.coordinates[:first],
        domain=observations.domain[:first],
    )
    vectors = _vectors(steady, plain)
    table = np.ones((*vectors.shape[:-1][step:], len(observations.coordinates) + 1))
    table[:, first:-1] = np.stack([factor.ravel() for factor in factors], axis=-1)
    table = np.broadcast_to(table, vectors.shape[:step] + table.shape)
    return Sums(
        over_tests(partial(_timed, sources, by), step + 1, (spec.size,), vectors, table), spec
    )


def _timed(
    sources: np.ndarray, by: np.ndarray, vectors: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    return vectors[..., sources] * factors[..., by[:, 0]] * factors[..., by[:, 1]]


def _vectors(observations: Observations, spec: SumSpec) -> Array:
    shortcut = grid_moments(observations, spec)
    if not observations.lazy:
        found: Array = _reduce(spec, shortcut, observations).squeeze(observations.pooled)
        return shortcut.sums(found) if shortcut else found

    size, step = shortcut.size if shortcut else spec.size, observations.tests
    residual = observations.chunk().residual
    tests, chunks = math.prod(residual.chunksize[:step]), list(residual.chunks)
    chunks[step] = split(chunks[step], max(1, 2 * BUDGET // (tests * size)))
    observations = observations.chunk(tuple(chunks))
    sizes = dict.fromkeys(observations.pooled, 1)
    found = observations.map(partial(_reduce, spec, shortcut), sizes=sizes, tail=size)
    found = _add_blocks(found, observations.pooled)
    found = found.rechunk({step: max(1, BUDGET // (tests * spec.size))})
    if shortcut is None:
        return found
    chunks = [*found.chunks[:-1], (spec.size,)]
    return found.map_blocks(shortcut.sums, chunks=chunks, meta=found._meta)


def _reduce(spec: SumSpec, shortcut: GridMoments | None, block: Observations) -> np.ndarray:
    kept = block.tests + 1
    found = shortcut.of_block(block) if shortcut else points.block_totals(spec, block, kept)
    return np.expand_dims(found, block.pooled)


def _add_blocks(blocks: Array, axes: tuple[int, ...]) -> Array:
    """Sum axes whose blocks have length 1, without the copies that ``sum`` would make."""
    import dask.array

    return dask.array.reduction(
        blocks,
        _unchanged,
        _add,
        axis=axes,
        dtype=np.float64,
        concatenate=False,
        split_every=4,
        name="add-blocks",
        meta=np.empty((0,) * (blocks.ndim - len(axes))),
    )


def _unchanged(block: np.ndarray, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    return block


def _add(blocks: list | np.ndarray, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    if isinstance(blocks, list):
        first, *others = (_add(part, axis, True) for part in blocks)
        blocks = first + others.pop(0) if others else first
        for other in others:
            blocks += other
    return blocks if keepdims else blocks.squeeze(axis)
