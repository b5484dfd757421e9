"""The one pass over the observations, in which each block becomes its scenes' raw sums.

What is summed is a list of parts: patterns, regions, runs, a sample for the checks of the noise.
All of them are worked out in the task that reads a block, so only their small tables travel.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from xrsst.engine import lazy, patches
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations, packed
from xrsst.engine.patches import ADD, Patch

Patches = dict[str, list[Patch]]

#: A slab of scenes holds about this many numbers, to stay in the processor's cache.
_SLAB = 2**20
_MERGED_AT_ONCE = 8
#: The table comes back in at most so many parts, and in one if it has only so few blocks.
_MOST_PARTS, _FEW_BLOCKS = 5, 64
#: Why an observation that was read has no residual. The first reason that applies counts.
REASONS = ("no_place", "no_sigma", "no_model")


class Layout(NamedTuple):
    """The form of one table, whose axes are (tests…, scene or group, tail…)."""

    tail: tuple[int, ...]
    #: For a table that adds scenes together, the number of groups. The extra that has the table's
    #: name then holds each scene's group, or −1 to leave it out.
    groups: int | None = None
    combine: int = ADD


class Part(Protocol):
    """Something that is summed in the pass."""

    @property
    def tables(self) -> dict[str, Layout]:
        """Return the form of each table that it fills, by name."""

    def of_slab(self, slab: Observations) -> Patches:
        """Return the sums of some scenes, in rows that count the slab's (tests…, scene)."""


#: With the extra ``observed``: how many observations were read, and were lost for each reason.
COUNTS = "counts"


@dataclass(frozen=True)
class Reduction:
    """The patches of all the blocks, from which each table is laid out when it is asked for."""

    layouts: dict[str, Layout]
    #: The sizes of the tests' axes, and the number of scenes.
    shape: tuple[int, ...]
    #: The patches, or a Dask array whose blocks hold them.
    blocks: Any

    def table(self, name: str, index: tuple[Any, ...] = ()) -> Array:
        """Return a table, or the part at this index of its tests and scenes."""
        layout = self.layouts[name]
        count = self.shape[-1] if layout.groups is None else layout.groups
        rows = np.arange(math.prod(self.shape[:-1]) * count).reshape(*self.shape[:-1], count)
        if not lazy.is_lazy(self.blocks):
            return _table(name, layout, self.blocks, lazy.indexed(rows, index))
        import dask.array

        kept = len(self.shape) - (layout.groups is not None)
        merged = _merged_along(self.blocks, kept, self.layouts)
        rows = lazy.chunked(rows, (*merged.chunks, -1)[: rows.ndim])
        axes = range(rows.ndim + len(layout.tail))
        table = dask.array.blockwise(
            partial(_table, name, layout),
            tuple(axes),
            *(merged, tuple(axes[:kept]), rows, tuple(axes[: rows.ndim])),
            new_axes=dict(enumerate(layout.tail, rows.ndim)),
            meta=np.empty((0,) * len(axes)),
            token=name,
        )
        return lazy.indexed(table, index)

    def holds(self, name: str) -> bool:
        """Tell whether any block may have added to this table."""
        return lazy.is_lazy(self.blocks) or bool(self.blocks.get(name))

    def computed(self, *others: Any) -> tuple["Reduction", tuple[Any, ...]]:
        """Compute it, together with any other arrays that come from the same blocks."""
        import dask

        if not lazy.is_lazy(self.blocks):  # What is left to do is too little to send to a cluster.
            return self, dask.compute(*others, scheduler="threads")
        # As arrays of one object, so that Dask plans them together with the other arrays.
        merged = [_merged_along(part, 0, self.layouts) for part in _in_parts(self.blocks)]
        boxed = [part.map_blocks(_boxed, meta=np.empty((), object)) for part in merged]
        boxes, values = dask.compute(boxed, others)
        return replace(self, blocks=_gathered([box[()] for box in boxes])), values


def reduce(observations: Observations, parts: Sequence[Part]) -> Reduction:
    """Reduce observations, lazily if they are lazy.

    With the extra ``observed`` the residuals are formed here, a few scenes at a time: they are
    that less any extra ``subtracted``, within any extra ``inside``.
    """
    step = observations.tests
    shape = observations.residual.shape
    layouts = {name: layout for part in parts for name, layout in part.tables.items()}
    extras = dict(observations.extras)
    extras["test"] = observations.along(range(step), np.arange(math.prod(shape[:step])))
    extras["scene"] = observations.along([step], np.arange(shape[step]))
    if "observed" in extras:
        layouts[COUNTS] = Layout((1 + len(REASONS),))
    values = extras.pop("observed", observations.residual)
    given = replace(observations, residual=values, extras=extras)
    of_block = partial(reduce_block, parts, layouts, shape[step])
    blocks = given.chunk().map(of_block) if given.lazy else of_block(given)
    return Reduction(layouts, shape[: step + 1], blocks)


def reduce_block(
    parts: Sequence[Part], layouts: Mapping[str, Layout], scenes: int, block: Observations
) -> Patches:
    """Reduce one block. Its empty scenes cost only the glance that shows them to be so."""
    sums: Patches = {}
    if not block.residual.size:
        return sums
    kind = np.float32 if block.residual.dtype == np.float32 else np.float64
    block = replace(block, residual=packed(block.residual, kind), memo={})
    for positions in _slabs(block):
        tables: Patches = {}
        if COUNTS in layouts:
            slab, counts = with_residuals(block, positions)
            tables[COUNTS] = [Patch.whole(counts)]
        else:
            slab = block.scenes(positions)
        for part in parts:
            tables |= part.of_slab(slab)
        for name, pieces in tables.items():
            rows = _rows(slab, name, layouts[name].groups, scenes)
            sums.setdefault(name, []).extend(p._replace(rows=rows[p.rows]) for p in pieces)
    return _merged(layouts, sums)


def with_residuals(block: Observations, scenes: np.ndarray) -> tuple[Observations, np.ndarray]:
    """Form the residuals of some scenes of observed values, and count those lost on the way."""
    from xrsst.engine.kernel_rows import subtract

    step, values = block.tests, block.residual
    one = np.ones((1,) * values.ndim, bool)
    slab = replace(block, residual=one).scenes(scenes)
    model, inside = slab.extras.get("subtracted", 0.0 * one), slab.extras.get("inside", one)
    tests = np.broadcast_shapes(values.shape[:step], model.shape[:step])
    residual = np.empty((*tests, len(scenes), *values.shape[step + 1 :]))
    slab = replace(slab, residual=residual)
    sources = np.arange(math.prod(values.shape[:step])).reshape(values.shape[:step])
    rows = _by_scene(block), packed(np.broadcast_to(sources, tests).ravel(), np.int64), scenes
    read = np.empty((math.prod(tests), len(scenes)))
    given = slab.by_scene(model), slab.by_scene(inside, bool)
    subtract(*rows, *given, residual.reshape(*read.shape, -1), read)

    counts = np.zeros((*tests, len(scenes), 1 + len(REASONS)))
    counts[..., 0] = read.reshape(counts.shape[:-1])
    places = [slab.extras[axis] for axis in "xy" if axis in slab.extras]
    present = None
    for reason, arrays in enumerate(([*slab.coordinates, *places], [slab.sigma], [model]), 1):
        for gaps in (gaps for gaps in map(np.isnan, arrays) if gaps.any()):
            present = ~np.isnan(values.take(scenes, step)) & inside if present is None else present
            counts[..., reason] += np.count_nonzero(present & gaps, axis=slab.pooled)
            present = present & ~gaps
            np.copyto(residual, np.nan, where=gaps)
    return slab, counts


def _by_scene(block: Observations) -> np.ndarray:
    lead = block.residual.shape[: block.tests + 1]
    return block.residual.reshape(math.prod(lead[:-1]), lead[-1], -1)


def _slabs(block: Observations) -> list[np.ndarray]:
    """Return the positions of the scenes that hold anything, a few at a time."""
    from xrsst.engine.kernel_rows import mark_filled

    filled = np.zeros(block.residual.shape[block.tests], bool)
    mark_filled(_by_scene(block), filled)
    scenes = np.flatnonzero(filled)
    shape = np.broadcast_shapes(*(array.shape for array in block.arrays))
    length = max(1, _SLAB * len(filled) // math.prod(shape))
    return [scenes[start : start + length] for start in range(0, len(scenes), length)]


def _rows(slab: Observations, name: str, groups: int | None, scenes: int) -> np.ndarray:
    """Return the row of the whole table for each (tests…, scene) of a slab, or −1."""
    within = slab.extras["scene" if groups is None else name].ravel()
    within = np.broadcast_to(within, slab.residual.shape[slab.tests])
    rows = slab.extras["test"].reshape(-1, 1) * (scenes if groups is None else groups) + within
    return np.where(within >= 0, rows, -1).ravel()


def _table(name: str, layout: Layout, sums: Patches, rows: np.ndarray) -> np.ndarray:
    flat = patches.table(sums.get(name, []), rows, math.prod(layout.tail), layout.combine)
    return flat.reshape(*rows.shape, *layout.tail)


def _in_parts(blocks: Any) -> list[Array]:
    """Split many blocks into a few parts, so that no worker ever holds the whole table."""
    axis = int(np.argmax(blocks.numblocks))
    count = min(_MOST_PARTS, blocks.numblocks[axis], 1 + blocks.npartitions // _FEW_BLOCKS)
    edges = np.linspace(0, blocks.numblocks[axis], count + 1).astype(int).tolist()
    parts = (slice(*ends) for ends in itertools.pairwise(edges))
    return [blocks.blocks[(*[slice(None)] * axis, part)] for part in parts]


def _merged_along(blocks: Array, kept: int, layouts: Mapping[str, Layout]) -> Array:
    """Merge the blocks along all but the first ``kept`` axes, in a tree."""
    import dask.array

    if kept == blocks.ndim:
        return blocks
    return dask.array.reduction(
        blocks,
        _gathered,
        _gathered,
        combine=partial(_merged, layouts),
        axis=tuple(range(kept, blocks.ndim)),
        dtype=float,
        concatenate=False,
        split_every=_MERGED_AT_ONCE,
        name="merge-sums",
        meta=np.empty((0,) * kept),
    )


def _gathered(blocks: Any, **_axes: Any) -> Patches:
    """Gather the patches of one block, or of nested lists of them."""
    if not isinstance(blocks, list):
        return blocks
    sums: Patches = {}
    for block in map(_gathered, blocks):
        for name, pieces in block.items():
            sums.setdefault(name, []).extend(pieces)
    return sums


def _merged(layouts: Mapping[str, Layout], blocks: Any, **_axes: Any) -> Patches:
    gathered = _gathered(blocks).items()
    return {name: patches.merged(pieces, layouts[name].combine) for name, pieces in gathered}


def _boxed(sums: Patches) -> np.ndarray:
    box = np.empty((), object)
    box[()] = sums
    return box
