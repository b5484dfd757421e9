"""A batch of observations as steps to bet on: whole scenes, or a record point by point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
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
    #: And each step's sums before any weighing or clipping.
    raw: Sums | None = None


#: The names of the sums for the bets, and of those for amplitudes in the residual's units.
BETS, AMPLITUDES = "bets", "amplitudes"


@dataclass(frozen=True)
class Steps:
    """Of a stack, only the shapes and σ of the ``observations`` are read: its sums are given."""

    observations: Observations
    weighing: Weighing
    spec: SumSpec
    estimate_spec: SumSpec

    def needed(self) -> dict[str, tuple[SumSpec, Weighing]]:
        """Return what must be summed. Mostly the amplitudes follow from the sums for the bets."""
        observations = self.observations
        one_sigma = _is_constant(observations.sigma, observations.tests + 1)
        one_factor = one_sigma and self.weighing.is_one_factor(observations)
        needed = {BETS: (self.spec, self.weighing)}
        if self.spec.clip is not None or (self.spec.scale is None and not one_factor):
            needed[AMPLITUDES] = self.estimate_spec, self.weighing.for_amplitudes
        return needed

    def play(self, advance: Advance, start: Array, weighed: dict[str, Weighed]) -> Played:
        """Bet on each step's sums in turn."""
        vectors = weighed[BETS].sums.vectors
        log_e, state = lazy.scan(partial(_on_sums, advance, self.spec), vectors, start)
        return self.played(log_e, state, weighed)

    def played(self, log_e: Array, state: Array, weighed: dict[str, Weighed]) -> Played:
        each = self.estimates(weighed)
        typical = np.sqrt(each.raw.count / np.where(each.raw.weight > 0, each.raw.weight, 1))
        head = Sums(weighed[BETS].sums.vectors[..., :OPENING, :], self.spec)
        opening = head.squares + np.pi * head.score[..., 0]
        raw = weighed[BETS].raw if self.spec.clip is None else each.raw
        first = lazy.first_positive(typical)
        return Played(log_e, state, each.sums.total(), first, opening, each, raw)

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

    def estimates(self, weighed: dict[str, Weighed]) -> Weighed:
        """Return each step's sums with the patterns weighted by 1/σ."""
        observations, bets, spec = self.observations, weighed[BETS], self.estimate_spec
        sigma, scale = observations.sigma, self.spec.scale
        if self.spec.clip is not None:
            plain = weighed[AMPLITUDES]
            # The covariance is that of the clipped values, and these are wider.
            wider = plain.raw.squares / np.where(bets.raw.squares > 0, bets.raw.squares, 1)
            return plain._replace(inflation=bets.inflation * wider[..., None])
        if AMPLITUDES in weighed:
            return weighed[AMPLITUDES]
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
