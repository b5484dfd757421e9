"""Records of points: log E after every observation, by a prefix scan over chunks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from xrsst.engine.lazy import BUDGET, Array, chunked, is_lazy
from xrsst.engine.observations import Observations, packed, raise_faults, slabs
from xrsst.engine.spec import FIXED, SumSpec
from xrsst.engine.sums import Sums

if TYPE_CHECKING:
    from xrsst.engine.kernel_points import Records

#: Points in a slab: few enough that its copies stay in the processor's cache.
_SLAB = 2**15


def scan(observations: Observations, spec: SumSpec, start: Array) -> tuple[Array, Array]:
    """log E (…, step) and the final sums (…, sum), continuing from the sums ``start``."""
    if not (observations.lazy or is_lazy(start)):
        return _advance(spec, observations, start)
    observations = observations.chunk()
    start = chunked(start, (*observations.residual.chunks[:-1], -1))[..., None, :]
    prefix = np.concatenate([start, _chunk_totals(observations, spec)], axis=-2).cumsum(axis=-2)
    return observations.map(partial(_trajectory, spec), prefix[..., :-1, :]), prefix[..., -1, :]


def totals(observations: Observations, spec: SumSpec) -> Sums:
    """The sums of whole records."""
    if not observations.lazy:
        return Sums(block_totals(spec, observations, observations.tests), spec)
    return Sums(_chunk_totals(observations.chunk(), spec).sum(axis=-2), spec)


def block_totals(spec: SumSpec, block: Observations, kept: int) -> np.ndarray:
    """The sums of an in-memory block over all but its first ``kept`` axes."""
    from xrsst.engine import kernel_points, lanes

    sums = np.zeros((*block.residual.shape[:kept], spec.size))
    tables = spec.pattern_tables, lanes.operands(spec)
    room = kernel_points.room(spec.pattern_tables, kernel_points.TILE)
    for index, records in _records(spec, block, kept):
        rows = sums[index[:kept]].reshape(-1, spec.size)
        raise_faults(kernel_points.totals(records, *tables, room, rows))
    return sums


def _chunk_totals(observations: Observations, spec: SumSpec) -> Array:
    sizes = {observations.tests: 1}
    return observations.map(partial(_totals, spec), sizes=sizes, tail=spec.size)


def _totals(spec: SumSpec, block: Observations) -> np.ndarray:
    return block_totals(spec, block, block.tests)[..., None, :]


def _trajectory(spec: SumSpec, block: Observations, start: np.ndarray) -> np.ndarray:
    return _advance(spec, block, start[..., 0, :])[0]


def _advance(
    spec: SumSpec, block: Observations, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from xrsst.engine import lanes

    plain = spec.known_scale and not spec.fitted and (spec.expert_tables.kinds == FIXED).all()
    advance = _of_fixed_experts(spec) if plain else partial(lanes.trajectory, spec)
    sums, log_e = np.array(start, dtype=np.float64, order="C"), np.empty(block.residual.shape)
    for index, records in _records(spec, block, block.tests):
        # Slabs are contiguous, so these reshapes are views that the kernel writes through.
        rows = sums[index[:-1]].reshape(-1, spec.size)
        out = log_e[index].reshape(records.residual.shape)
        advance(records, rows, out)
    return log_e, sums


def _of_fixed_experts(spec: SumSpec) -> Callable[["Records", np.ndarray, np.ndarray], None]:
    from xrsst.engine import lanes
    from xrsst.engine.kernel_points import TILE, fixed_scratch, fixed_trajectory, room

    patterns, experts = spec.pattern_tables, spec.expert_tables
    tables, scratch = (patterns, lanes.operands(spec)), fixed_scratch(patterns, experts)
    tile = room(patterns, TILE)
    return lambda records, sums, log_e: raise_faults(
        fixed_trajectory(records, *tables, tile, sums, experts, scratch, log_e)
    )


def _records(
    spec: SumSpec, block: Observations, kept: int
) -> Iterator[tuple[tuple[slice, ...], "Records"]]:
    """The block slab by slab, as records: one for each index of the first ``kept`` axes."""
    from xrsst.engine.kernel_points import Records

    width = 1 + spec.columns - len(spec.separable)
    # Scenes that share their locations share their patterns' values too.
    places = math.prod(np.broadcast_shapes(*(values.shape for values in block.coordinates)))
    if once := places * (len(spec.functions) + len(spec.timed)) <= 4 * BUDGET:
        block = replace(block, columns=tuple(block.given(spec)))
    for index in slabs(block.residual.shape, min(_SLAB, BUDGET // width)):
        slab = block.cut(index)
        shape = slab.residual.shape
        columns = [*slab.columns] if once else slab.given(spec)
        residual, sigma, unit, given = (
            _side_by_side(arrays, shape, kept)
            for arrays in ([slab.residual], [slab.sigma], slab.unit(), columns)
        )
        yield index, Records(residual[0], sigma[0], unit, given)


def _side_by_side(arrays: list[np.ndarray], shape: tuple[int, ...], kept: int) -> np.ndarray:
    """Arrays as (array, record, point), with one record if that serves them all."""
    if all(math.prod(array.shape[:kept]) == 1 for array in arrays):
        shape = (1,) * kept + shape[kept:]
    if len(arrays) == 1:
        stacked = np.broadcast_to(arrays[0], shape)
    else:
        stacked = np.empty((len(arrays), *shape))
        for place, array in enumerate(arrays):
            stacked[place] = array
    return packed(stacked).reshape(len(arrays), math.prod(shape[:kept]), math.prod(shape[kept:]))
