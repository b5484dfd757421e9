"""Bets that begin at every step, for experts whose wealth is a product of factors.

The k-th step that holds data gets the prior wₖ = 1/log₂(k + 1) − 1/log₂(k + 2). With the factor
Lₖ, Aₖ = (Aₖ₋₁ + wₖ)·Lₖ, and the wealth is Aₖ plus the weight of the later steps.
"""

import math
from typing import NamedTuple

import numpy as np

from xrsst.engine.observations import packed

#: The log of a prior of zero, for a loop in which infinities would meet.
_NEVER = -1e300


class Onsets(NamedTuple):
    """A state, which starts as zeros."""

    #: (…, 2): the steps so far, and those of them that held data.
    counts: np.ndarray
    #: (…, 3, expert): log A, the log-wealth of the best start, and that start's step.
    experts: np.ndarray

    @classmethod
    def of(cls, state: np.ndarray) -> "Onsets":
        return cls(
            state[..., :2], state[..., 2:].reshape(*state.shape[:-1], 3, state.shape[-1] // 3)
        )

    @property
    def log_wealth(self) -> np.ndarray:
        filled = self.counts[..., 1:]
        waiting = -np.log(np.log2(filled + 2))
        return np.where(filled > 0, np.logaddexp(self.experts[..., 0, :], waiting), 0.0)

    def likeliest(self, priors: np.ndarray) -> np.ndarray:
        """The step, counted from 0, of the start with the largest wealth; NaN before any data."""
        leader = np.argmax(self.experts[..., 1, :] + _logs(priors), axis=-1, keepdims=True)
        start = np.take_along_axis(self.experts[..., 2, :], leader, axis=-1)[..., 0]
        return np.where(self.counts[..., 1] > 0, start, np.nan)


def size(experts: int) -> int:
    return 2 + 3 * experts


def advance(
    gains: np.ndarray, filled: np.ndarray, priors: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From log-factors (…, step, expert): log E (…, step), and the new state."""
    from xrsst.engine import kernel_onset

    *lead, steps, experts = gains.shape
    tests, before = math.prod(lead), Onsets.of(state)
    counts, own = (np.array(part, np.float64, order="C") for part in before)
    log_e = np.empty(gains.shape[:-1])
    kernel_onset.advance(
        packed(gains).reshape(tests, steps, experts),
        packed(filled, bool).reshape(tests, steps),
        _logs(priors),
        counts.reshape(tests, 2),
        own.reshape(tests, 3, experts),
        log_e.reshape(tests, steps),
    )
    return log_e, np.concatenate([counts, own.reshape(*lead, 3 * experts)], axis=-1)


def _logs(priors: np.ndarray) -> np.ndarray:
    return np.log(priors, out=np.full(len(priors), _NEVER), where=priors > 0)
