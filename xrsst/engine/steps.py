"""A batch of observations as steps to bet on: whole scenes, or a record point by point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from xrsst.engine import lazy, points
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums
from xrsst.engine.weighing import Weighed, Weighing

#: From the sums (…, step) of some steps and a state (…, size): log E (…, step), and a new state.
Advance = Callable[[Sums, np.ndarray], tuple[np.ndarray, np.ndarray]]
#: A batch is recognised by this many first steps, where nothing else tells it from another.
OPENING = 16
#: NumPy accumulates column by column. From this many columns on, adding rows is faster.
_WIDE = 512


@dataclass(frozen=True)
class Played:
    """What a batch adds to a test."""

    log_e: Array
    #: The betting rule's state after the batch.
    state: Array
    #: The batch's own sums, with patterns weighted by 1/σ.
    estimates: Sums
    #: σ at its first observation, and a number for each of its first steps.
    first_sigma: Array
    opening: Array
    #: The same estimates for each step, where steps have sums of their own.
    each: Weighed | None = None


@dataclass(frozen=True)
class Steps:
    observations: Observations
    weighing: Weighing
    #: What is summed for the bets, and for amplitudes in the residual's units.
    spec: SumSpec
    estimate_spec: SumSpec

    @cached_property
    def weighed(self) -> Weighed:
        return self.weighing.scene_sums(self.observations, self.spec)

    def play(self, advance: Advance, start: Array) -> Played:
        """Bet on each step's sums in turn."""
        vectors, each = self.weighed.sums.vectors, self._estimates()
        log_e, state = lazy.scan(partial(_on_sums, advance, self.spec), vectors, start)
        typical = np.sqrt(each.raw.count / np.where(each.raw.weight > 0, each.raw.weight, 1))
        head = Sums(vectors[..., :OPENING, :], self.spec)
        opening = head.squares + np.pi * head.score[..., 0]
        return Played(log_e, state, each.sums.total(), lazy.first_positive(typical), opening, each)

    def play_points(self, start: Array) -> Played:
        """``play(accumulate, start)`` in one compiled loop, which keeps no step's sums."""
        observations, sigma = self.observations, self.observations.sigma
        log_e, state = points.scan(observations, self.spec, start)
        if self.spec.scale is not None or _is_constant(sigma, observations.tests):
            factor = sigma[..., :1] if sigma.shape[-1] else np.ones(1)
            added = Sums(state - start, self.spec).in_residual_units(factor, self.estimate_spec)
        else:
            added = points.totals(observations, self.estimate_spec)
        if sigma.shape[-1] > 1:
            sigma = np.where(observations.seen(), sigma, 0.0)
        first = np.broadcast_to(lazy.first_positive(sigma.astype(np.float64)), start.shape[:-1])
        head = observations.cut((*[slice(None)] * observations.tests, slice(OPENING)))
        opening = sum((np.where(np.isfinite(c), c, 0.0) for c in head.coordinates), 0.0)
        opening = np.where(head.seen(), head.residual + np.pi * opening, 0.0)
        return Played(log_e, state, added, first, opening)

    def _estimates(self) -> Weighed:
        observations, bets, spec = self.observations, self.weighed, self.estimate_spec
        sigma, scale = observations.sigma, self.spec.scale
        if self.spec.clip is not None:
            plain = self.weighing.for_amplitudes.scene_sums(observations, spec)
            # The covariance is that of the clipped values, and these are wider.
            wider = plain.raw.squares / np.where(bets.raw.squares > 0, bets.raw.squares, 1)
            return plain._replace(inflation=bets.inflation * wider[..., None])
        one_factor = bets.sigma_factor is not None and _is_constant(sigma, observations.tests + 1)
        if scale is None and not one_factor:
            return self.weighing.scene_sums(observations, spec)
        by_scene = scale is None and sigma.size
        factor = sigma.max(axis=observations.pooled)[..., None] if by_scene else np.ones(1)
        raw = bets.raw.in_residual_units(factor, spec)
        if bets.sums is bets.raw:
            return bets._replace(sums=raw, raw=raw)
        factor = factor * bets.sigma_factor if scale is None else factor
        return bets._replace(sums=bets.sums.in_residual_units(factor, spec), raw=raw)


def accumulate(steps: Sums, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``Advance`` of the spec's own experts, whose state is the sums so far."""
    running = np.array(steps.vectors, np.float64)
    if start.size < _WIDE:
        np.cumsum(running, axis=-2, out=running)
    else:
        for before, after in pairwise(np.moveaxis(running, -2, 0)):
            after += before
    running += start[..., None, :]
    return Sums(running, steps.spec).log_e(), running[..., -1, :]


def _on_sums(
    advance: Advance, spec: SumSpec, vectors: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return advance(Sums(vectors, spec), state)


def _is_constant(sigma: Array, axis: int) -> bool:
    return all(size <= 1 for size in sigma.shape[axis:])
