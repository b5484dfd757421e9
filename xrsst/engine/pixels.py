"""The parts of the reduction that keep track of places: a sample, a map, and bounds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xrsst.engine.observations import Observations
from xrsst.engine.patches import LARGEST, Patch
from xrsst.engine.reduce import Layout, Patches

SAMPLE, MAP, BOUNDS = "sample", "map", "bounds"
SAMPLED_MODEL = "model"


@dataclass(frozen=True)
class Sample:
    """The residual, σ and the extra ``SAMPLED_MODEL`` at some pixels. A σ of 0 stands for a gap.

    The extras ``slot 0``, ``slot 1`` and so on number the sampled positions along each pooled axis,
    and hold −1 elsewhere.
    """

    scenes: int
    shape: tuple[int, ...]
    #: How many of those three are kept.
    fields: int

    @property
    def tables(self) -> dict[str, Layout]:
        return {SAMPLE: Layout((*self.shape, self.fields), groups=self.scenes)}

    def of_slab(self, slab: Observations) -> Patches:
        step = slab.tests
        slots = [slab.extras[f"slot {number}"].ravel() for number in range(len(self.shape))]
        positions = [np.flatnonzero(own >= 0) for own in (slab.extras[SAMPLE].ravel(), *slots)]
        if not all(map(len, positions)):
            return {}
        part = slab.pick(dict(enumerate(positions, step))).placed()
        seen = part.seen()
        arrays = (part.residual, part.sigma, part.extras.get(SAMPLED_MODEL, 0.0))[: self.fields]
        fields = np.zeros((*seen.shape, self.fields))
        for field, array in enumerate(arrays):
            np.copyto(fields[..., field], array, where=seen)
        rows = np.arange(math.prod(slab.residual.shape[: step + 1]))
        rows = rows.reshape(-1, slab.residual.shape[step])[:, positions[0]].ravel()
        # Sampled positions that follow each other along the last axis make one piece.
        *others, last = (own[own >= 0] for own in slots or [np.zeros(1, int)])
        starts = np.ravel_multi_index(np.ix_(*others, last[:1]), self.shape or (1,)).ravel()
        targets = np.column_stack([np.arange(len(starts)), self.fields * starts])
        return {SAMPLE: [Patch(rows, fields.reshape(len(rows), len(starts), -1), targets)]}


@dataclass(frozen=True)
class Map:
    """For each group of scenes and each cell of a map: Σw·residual, Σw and Σw·model, with w = 1/σ².

    The cells lie between ``edges`` of the extras that have these edges' names.
    """

    groups: int
    edges: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) + 1 for edges in self.edges.values())

    @property
    def tables(self) -> dict[str, Layout]:
        return {MAP: Layout((*self.shape, 3), groups=self.groups)}

    def of_slab(self, slab: Observations) -> Patches:
        from xrsst.engine.kernel_rows import add_to_map

        positions = [np.searchsorted(edges, slab.extras[n]) for n, edges in self.edges.items()]
        # Only the box of cells that the slab touches is kept.
        corner = [int(own.min()) for own in positions]
        box = [int(own.max()) + 1 - low for own, low in zip(positions, corner, strict=True)]
        cell: Any = sum(
            (own - low) * math.prod(box[axis + 1 :])
            for axis, (own, low) in enumerate(zip(positions, corner, strict=True))
        )
        ranges = (np.arange(low, low + size) for low, size in zip(corner, box, strict=True))
        cells = np.ravel_multi_index(np.ix_(*ranges), self.shape).ravel()
        lead = slab.residual.shape[: slab.tests + 1]
        tests = np.arange(math.prod(lead[:-1]))[:, None]
        members = np.broadcast_to(slab.extras[MAP].ravel(), lead[-1])
        _, first, groups = np.unique(members, return_index=True, return_inverse=True)
        sums = np.zeros((len(tests), len(first), len(cells), 3))
        model = slab.extras.get("flow", np.zeros((1,) * slab.residual.ndim))
        arrays = slab.by_scene(slab.residual), slab.by_scene(slab.sigma, full=False)
        add_to_map(*arrays, slab.by_scene(model), slab.by_scene(cell, np.int64), groups, sums)
        targets = np.column_stack([np.arange(len(cells)), 3 * cells])
        return {
            MAP: [
                Patch((tests * lead[-1] + first).ravel(), sums.reshape(-1, len(cells), 3), targets)
            ]
        }


@dataclass(frozen=True)
class Bounds:
    """For each scene and each of these extras: minus its least value at an observation, and its
    greatest."""

    axes: tuple[str, ...]

    @property
    def tables(self) -> dict[str, Layout]:
        return {BOUNDS: Layout((len(self.axes), 2), combine=LARGEST)}

    def of_slab(self, slab: Observations) -> Patches:
        seen = slab.seen()
        bounds = []
        for axis in self.axes:
            place = slab.extras[axis]
            constant = tuple(n for n in slab.pooled if place.shape[n] == 1)
            there = seen.any(axis=constant, keepdims=True)
            for values in (-place, place):
                bounds.append(np.fmax.reduce(np.where(there, values, -np.inf), slab.pooled))
        return {BOUNDS: [Patch.whole(np.stack(bounds, axis=-1))]}
