"""What a betting rule declares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xrsst.banks._bound import BoundBank
from xrsst.banks._experts import Expert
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
    #: Makes the function that bets on some steps of these experts.
    advance: Callable[[tuple[Expert, ...]], Advance]
    #: Each expert's log-wealth, from states.
    log_wealth: Callable[[SumSpec, np.ndarray], np.ndarray]
    #: Half the width of intervals that hold at all steps at once, if the rule gives any.
    margin: Callable[[Projections], np.ndarray] | None = None
    #: What the rule needs summed, as fields of the spec.
    spec_options: Mapping[str, Any] = field(default_factory=dict)
    #: Whether an expert and its opposite make different bets.
    signed: bool = True
    #: Whether one wild scene counts no more than any other.
    resists_outliers: bool = False
    #: How it tests regions, given α, if it does.
    regions: Callable[[Series, float], RegionEvidence] | None = None
    #: The fewest steps with which it can reject, given α.
    fewest_steps: Callable[[float], int] = lambda _: 0
