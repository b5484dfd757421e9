"""The pixels on which the noise is measured: how they are asked for, and what is kept of them.

The sample depends only on the grid's shape and on each step's number in the whole record, so
neither chunks nor batches change it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xrsst._roles import Roles
from xrsst.betting import Rule
from xrsst.diagnostics.stats import Question, SceneStats
from xrsst.engine import grid_noise, lazy, point_noise
from xrsst.engine.observations import Observations
from xrsst.engine.pixels import SAMPLE, SAMPLED_MODEL, Sample

#: Where scenes may yet be set aside, others are sampled too, up to so many cells in all.
_SPARE_CELLS = 2**22


@dataclass(frozen=True)
class PlannedSample(Sample):
    #: The position in the pass of each sampled scene, and the sampled positions along each side.
    positions: tuple[np.ndarray, ...]
    effort: float


def sides_of(roles: Roles) -> tuple[int, ...]:
    return tuple(roles.residual.sizes[dim] for dim in roles.pooled)


def effort(rule: Rule) -> float:
    """Return the share of the usual sample that is taken. No robust verdict depends on it."""
    return 1 / 64 if rule.replays else 1.0


def question(
    roles: Roles, earlier: int, effort: float = 1.0, candidates: np.ndarray | None = None
) -> Question:
    """Ask for the sample of a stack that follows ``earlier`` scenes.

    ``candidates`` are the scenes in their order, if some of them may be set aside afterwards.
    """
    sides = sides_of(roles)
    if grid_noise.is_grid(sides):
        pixels = [grid_noise.sampled_positions(side) for side in sides]
    else:
        pixels = [point_noise.sampled_positions(side) for side in sides]
    shape = tuple(map(len, pixels))
    order = np.arange(roles.steps) if candidates is None else candidates
    chosen = order[_sampled_steps(earlier, len(order), sides, effort)]
    if candidates is not None:
        spare = effort * _SPARE_CELLS / max(math.prod(shape) * math.prod(roles.shape), 1)
        stride = math.ceil(len(order) / max(spare, 1))
        chosen = np.union1d(chosen, order[:: max(stride, 1)])

    def slots(dim: object, size: int, positions: np.ndarray) -> xr.Variable:
        numbers = np.full(size, -1)
        numbers[positions] = np.arange(len(positions))
        return xr.Variable((), numbers[0]) if dim is None else xr.Variable([dim], numbers)

    extras = {SAMPLE: slots(roles.sequence, roles.steps, chosen)}
    for number, dim in enumerate(roles.pooled):
        extras[f"slot {number}"] = slots(dim, sides[number], pixels[number])
    if has_model := "modelled" in roles.extras:
        extras[SAMPLED_MODEL] = roles.extras["modelled"]
    fields = 3 if has_model else 2
    return Question(PlannedSample(len(chosen), shape, fields, (chosen, *pixels), effort), extras)


def sampled(stats: SceneStats, earlier: int) -> tuple[Observations, np.ndarray]:
    """Return the sample of the scenes that are left in a table, and their positions among those."""
    roles, plan = stats.roles, stats.part(SAMPLE)
    wanted = _sampled_steps(earlier, roles.steps, sides_of(roles), plan.effort)
    slot = np.full(stats.reduction.shape[-1], -1)
    slot[plan.positions[0]] = np.arange(plan.scenes)
    held = np.flatnonzero(slot[stats.scenes] >= 0)
    # A scene that was not sampled is stood in for by the next one that was.
    steps = np.unique(
        held[np.searchsorted(held, wanted).clip(max=len(held) - 1)] if len(held) else held
    )
    slots = slot[stats.scenes[steps]]
    labels = roles.observations()
    step = labels.tests
    labels = labels.pick(dict(enumerate((steps, *plan.positions[1:]), step)))
    fields = lazy.indexed(stats.table(SAMPLE), (*[slice(None)] * step, slots))
    sigma = np.where(fields[..., 1] != 0, fields[..., 1], np.nan)
    return replace(
        labels, residual=np.where(fields[..., 1] != 0, fields[..., 0], np.nan), sigma=sigma
    ), steps


def _sampled_steps(earlier: int, count: int, sides: tuple[int, ...], effort: float) -> np.ndarray:
    if grid_noise.is_grid(sides):
        return grid_noise.sampled_steps(earlier, count, sides, effort)
    return point_noise.sampled_steps(earlier, count, math.prod(sides))
