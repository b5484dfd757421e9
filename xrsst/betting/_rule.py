"""What a betting rule declares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xrsst.banks._bound import BoundBank
from xrsst.banks._experts import Expert
from xrsst.betting._pairs import Contest
from xrsst.betting._series import RegionEvidence, Series
from xrsst.engine.spec import SumSpec
from xrsst.engine.steps import Advance


class Projections(NamedTuple):
    """Sums for estimating amplitudes in the residual's units, less any fit."""

    score: np.ndarray
    information: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray
    #: g·V, for the amplitude variance g that the intervals are tuned to.
    spread: np.ndarray
    #: log(M/α), for M patterns.
    level: float


@dataclass(frozen=True)
class Rule:
    """A way to bet on weighed sums. Its state is one vector a test, which starts as zeros."""

    name: str
    experts: Callable[[BoundBank], tuple[Expert, ...]]
    state_size: Callable[[SumSpec], int]
    #: Makes the function that bets on some steps of these experts. None for the robust rule, which
    #: needs the labels of the scenes, and so plays the whole record again with each batch.
    advance: Callable[[tuple[Expert, ...]], Advance] | None
    #: Each expert's log-wealth, from states.
    log_wealth: Callable[[SumSpec, np.ndarray], np.ndarray]
    #: Half the width of intervals that hold at all steps at once, if the rule gives any.
    margin: Callable[[Projections], np.ndarray] | None = None
    #: What the rule needs summed, as fields of the spec.
    spec_options: Mapping[str, Any] = field(default_factory=dict)
    #: Whether its state is just the sums so far, on which the bank's own experts bet.
    accumulates: bool = False
    #: Whether an expert and its opposite make different bets.
    signed: bool = True
    #: Whether one wild scene counts no more than any other.
    resists_outliers: bool = False
    #: Whether it takes each scene's standard error as stated.
    trusts_errors: bool = False
    #: How it tests regions, given α, if it does.
    regions: Callable[[Series, float], RegionEvidence] | None = None
    #: How it bets that one model is worse than another, if it does: see ``_pairs``.
    pairs: Callable[[Contest, np.ndarray, np.ndarray], np.ndarray] | None = None
    #: The fewest steps with which it can reject, given α.
    fewest_steps: Callable[[float], int] = lambda _: 0
    #: If its bets begin at every step: from the spec, the experts and states, the step from 0 at
    #: which the error began.
    onset: Callable[[SumSpec, tuple[Expert, ...], np.ndarray], np.ndarray] | None = None

    @property
    def replays(self) -> bool:
        return self.advance is None

    @property
    def needs_dates(self) -> bool:
        """Whether dated points must come as one step a date."""
        return self.onset is not None or self.resists_outliers


def priors_of(experts: tuple[Expert, ...]) -> np.ndarray:
    return np.array([expert.prior for expert in experts])


def staked_experts(kind: str, stakes: np.ndarray, bank: BoundBank) -> tuple[Expert, ...]:
    """One for each pattern and stake. A joint expert's prior is spread by its spectrum."""
    priors = np.zeros(len(bank.patterns))
    for expert in bank.experts:
        power = np.square(expert.spectrum)
        priors[[bank.column[p] for p in expert.patterns]] += expert.prior * power / power.sum()
    return tuple(
        Expert(kind, (pattern,), stake, prior / len(stakes))
        for pattern, prior in zip(bank.patterns, priors, strict=True)
        for stake in stakes.tolist()
    )
