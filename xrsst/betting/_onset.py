"""Rules whose bets begin at every step, so that a long quiet record hardly delays an alarm.

Each expert bets on one pattern, at a stake λ in standard errors of a step.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xrsst.banks._experts import Expert
from xrsst.betting import _signs
from xrsst.betting._mixture import MIXTURE, SCALE_FREE
from xrsst.betting._rule import Rule, priors_of, staked_experts
from xrsst.betting._series import RegionEvidence, Series
from xrsst.engine import onset
from xrsst.engine.lazy import BUDGET
from xrsst.engine.onset import Onsets
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums

_STAKES = np.array([sign * 2.0**power for power in range(-3, 3) for sign in (1, -1)])

#: From steps' sums and the memory (…, pattern × its size): log-factors (…, step, expert), and
#: the new memory.
_Gains = Callable[[Sums, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _gaussian_gains(steps: Sums, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gains = steps.projection[..., None] * _STAKES - steps.informed[..., None] * _STAKES**2 / 2
    return gains.reshape(*gains.shape[:-2], steps.spec.patterns * len(_STAKES)), memory


def _gaussian_region_gains(
    mean: np.ndarray, error: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    mean, error, tolerance = (values[..., None] for values in (mean, error, tolerance))
    return (_STAKES * mean - np.abs(_STAKES) * tolerance) / error - _STAKES**2 / 2


def _with_onsets(
    base: Rule,
    stakes: np.ndarray,
    gains: _Gains,
    memory: int,
    of_regions: Callable[..., np.ndarray],
) -> Rule:
    """The state holds ``memory`` numbers for each pattern, and then that of the onsets."""

    def onsets(spec: SumSpec, state: np.ndarray) -> Onsets:
        return Onsets.of(state[..., memory * spec.patterns :])

    def likeliest(spec: SumSpec, experts: tuple[Expert, ...], state: np.ndarray) -> np.ndarray:
        return onsets(spec, state).likeliest(priors_of(experts))

    return replace(
        base,
        name=f"{base.name} with onsets",
        experts=partial(staked_experts, "onset", stakes),
        state_size=lambda spec: memory * spec.patterns + onset.size(spec.patterns * len(stakes)),
        advance=lambda experts: partial(_advance, gains, memory, priors_of(experts)),
        log_wealth=lambda spec, state: onsets(spec, state).log_wealth,
        spec_options={"bets": False},
        signed=True,
        accumulates=False,
        onset=likeliest,
        regions=partial(_regions, base, of_regions, len(stakes)),
        fewest_steps=_signs.SIGNS.fewest_steps if memory else base.fewest_steps,
    )


def _regions(
    base: Rule, gains: Callable[..., np.ndarray], experts: int, series: Series, alpha: float
) -> RegionEvidence:
    """The bias and its interval are those of the whole record, as without onsets."""
    assert base.regions is not None
    scenes = series.scenes
    state = np.zeros((*scenes.mean.shape[:-1], onset.size(experts)))
    length = max(1, BUDGET // max(state.size, 1))
    for first in range(0, scenes.mean.shape[-1], length):
        mean, error, _, tolerance = (field[..., first : first + length] for field in scenes[:4])
        factors = gains(mean, error, tolerance)
        _, state = onset.advance(factors, np.isfinite(mean + error), np.ones(experts), state)
    bets = Onsets.of(state)
    log_e = np.logaddexp.reduce(bets.log_wealth, axis=-1) - np.log(experts)
    start = bets.likeliest(np.ones(experts))
    weight = series.precision * (np.arange(scenes.mean.shape[-1]) >= start[..., None])
    since = np.where(weight > 0, weight * scenes.mean, 0).sum(axis=-1) / weight.sum(axis=-1)
    log_e = np.where(series.information > 0, log_e, np.nan)
    return base.regions(series, alpha)._replace(log_e=log_e, onset=start, since=since)


def _advance(
    gains: _Gains, memory: int, priors: np.ndarray, steps: Sums, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    kept, rest = np.split(state, [memory * steps.spec.patterns], axis=-1)
    factors, kept = gains(steps, kept)
    log_e, rest = onset.advance(factors, steps.count > 0, priors, rest)
    return log_e, np.concatenate([kept, rest], axis=-1)


#: A scale-free mixture is no product of factors. Its noise is symmetric, so it bets on signs.
WITH_ONSETS = (
    _with_onsets(MIXTURE, _STAKES, _gaussian_gains, 0, _gaussian_region_gains),
    *(
        _with_onsets(base, _signs.STAKES, _signs.gains, 2, _signs.region_gains)
        for base in (SCALE_FREE, _signs.SIGNS)
    ),
)
