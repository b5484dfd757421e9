"""Stacks of scenes: each scene's sums, reduced block by block."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xrsst.engine import patches, points
from xrsst.engine.lazy import BUDGET, Array, over_tests
from xrsst.engine.moments import GridMoments, grid_moments
from xrsst.engine.observations import Observations
from xrsst.engine.patches import Patched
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
    size, step = shortcut.size if shortcut else spec.size, observations.tests
    of_block = partial(_of_block, spec, shortcut)
    if not observations.lazy:
        found: Array = of_block(observations).table(size)
        return shortcut.sums(found) if shortcut else found

    residual = observations.chunk().residual
    tests = math.prod(residual.chunksize[:step])
    longest = max(1, 2 * BUDGET // (tests * size))
    blocks = observations.in_short_blocks(residual.chunks, longest).map(of_block)
    found = patches.total(blocks, observations.pooled, (size,), "scene-sums")
    found = found.rechunk({step: max(1, BUDGET // (tests * spec.size))})
    if shortcut is None:
        return found
    chunks = [*found.chunks[:-1], (spec.size,)]
    return found.map_blocks(shortcut.sums, chunks=chunks, meta=found._meta)


def _of_block(spec: SumSpec, shortcut: GridMoments | None, block: Observations) -> Any:
    if shortcut:
        return shortcut.of_block(block)
    return Patched.whole(points.block_totals(spec, block, block.tests + 1))
