"""The robust rule: it takes scenes as image pairs, and patterns, regions and runs as columns."""

from bisect import bisect_left, insort
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from xrsst._pairs import DAY, Pairs
from xrsst.banks._experts import Expert
from xrsst.betting._rule import Rule, priors_of, staked_experts
from xrsst.betting._series import RegionEvidence, SceneMeans, Series
from xrsst.engine import robust
from xrsst.engine.robust import Columns, Wealth
from xrsst.engine.robust_terms import OPENING_STEPS, SHADOW, SPEED_SHARE, Schedule
from xrsst.engine.spec import SumSpec
from xrsst.engine.time_factors import YEAR

#: Over a longer pair, in years, the season's shadows nearly cancel.
_LONGEST_SHADOWED = 0.75


def betting_order(pairs: Pairs) -> np.ndarray:
    """Order the scenes by batch, and within it by their second image."""
    return np.lexsort((pairs.start, pairs.mission, _days(pairs.end), pairs.batch))


def _days(times: np.ndarray) -> np.ndarray:
    """Return the day of each time. A scene that has no date gets a number of its own."""
    return np.where(np.isnan(times), np.arange(len(times)) - 1e9, np.floor(times / DAY))


@dataclass(frozen=True)
class Record:
    """Scenes in the order of betting. Results that name a scene count it in the given order."""

    order: np.ndarray
    schedule: Schedule
    #: Whether each is bet on: a mosaic that overlaps an earlier one is not.
    is_used: np.ndarray

    @classmethod
    def of(cls, given: Pairs, *, has_sigma: bool) -> "Record":
        order = betting_order(given)
        pairs = Pairs.of(given.table()[order])
        keys = np.stack([pairs.batch, _days(pairs.end), pairs.mission])
        ends = np.flatnonzero((np.diff(keys, append=np.nan) != 0).any(axis=0))
        years = np.where(pairs.is_pair > 0, (pairs.end - pairs.start) / YEAR, 1)
        turn = np.exp(2j * np.pi * np.nan_to_num([pairs.start, pairs.end]) / YEAR)
        shift = pairs.is_optical * SHADOW * (turn[1] - turn[0]) / years
        short = shift * (years < _LONGEST_SHADOWED)
        schedule = Schedule(
            ends,
            pd.factorize(pairs.mission)[0],
            pd.factorize(_days(pairs.start) + 1j * pairs.mission)[0],
            np.stack([short.real, short.imag, np.abs(shift) ** 2]),
            pairs.is_pair * SPEED_SHARE,
            # An unknown error is taken to be one of position, which a longer pair divides.
            np.ones(len(years)) if has_sigma else 1 / years,
            has_sigma,
        )
        return cls(order, schedule, _without_overlaps(pairs))

    @property
    def is_short(self) -> bool:
        """Whether the bet on the first steps is still open, and so is not in the trajectory."""
        return len(self.schedule.ends) < OPENING_STEPS

    def wealth(self, columns: Columns, *, onsets: bool = True) -> Wealth:
        """Bet on the columns. The trajectory is in the order of betting."""
        wealth = robust.wealth(self._ordered(columns), self.schedule, onsets=onsets)
        return wealth._replace(onset=self._as_given(wealth.onset))

    def estimates(self, columns: Columns) -> np.ndarray:
        return robust.estimates(self._ordered(columns), self.schedule)

    def test(self, columns: Columns, alpha: float) -> tuple[Wealth, RegionEvidence]:
        wealth, (mean, lower, upper) = robust.test(self._ordered(columns), self.schedule, alpha)
        onset, since = (
            self._as_given(wealth.onset),
            np.where(np.isnan(wealth.since), mean, wealth.since),
        )
        return wealth, RegionEvidence(mean, wealth.log_e, lower, upper, onset, since)

    def _as_given(self, scenes: np.ndarray) -> np.ndarray:
        return np.append(self.order, np.nan)[np.nan_to_num(scenes, nan=-1).astype(int)]

    def _ordered(self, columns: Columns) -> Columns:
        if (np.diff(self.order) < 0).any():
            shape = columns.mean.shape[-1:]
            columns = Columns(
                *(a[..., self.order] if np.shape(a)[-1:] == shape else a for a in columns)
            )
        if self.is_used.all():
            return columns
        return columns._replace(sigma=np.where(self.is_used, columns.sigma, np.nan))


def _without_overlaps(pairs: Pairs) -> np.ndarray:
    """Mosaics of one and the same span may lie side by side, and so all count, as one step."""
    is_used = np.ones(len(pairs.start), bool)
    spans: list[tuple[float, float]] = []
    for scene in np.flatnonzero((pairs.is_mosaic > 0) & (pairs.end > pairs.start)).tolist():
        span = round(pairs.start[scene]), round(pairs.end[scene])
        at = bisect_left(spans, span)
        others = [other for other in spans[max(at - 1, 0) : at + 1] if other != span]
        is_used[scene] = all(end <= span[0] or start >= span[1] for start, end in others)
        if is_used[scene]:
            insort(spans, span)
    return is_used


def mixed(wealth: Wealth, priors: np.ndarray) -> np.ndarray:
    """Return log E (…, scene) of a mixture over the last axis of columns."""
    highest = wealth.trajectory.max(axis=-2, keepdims=True, initial=-np.inf)
    total = np.einsum("...cs,...c->...s", np.exp(wealth.trajectory - highest), priors)
    return highest[..., 0, :] + np.log(np.maximum(total, 1e-300))


def at_a_look(log_e: np.ndarray, current: np.ndarray, record: Record, alpha: float) -> np.ndarray:
    """Let the open bet on the first steps end a short record's trajectory, if it rejects.

    It is left out at the steps before, so that a long record never hangs on its first scene.
    """
    if not (record.is_short and log_e.shape[-1]):
        return log_e
    last = np.where(current >= -np.log(alpha), current, log_e[..., -1])
    return np.concatenate([log_e[..., :-1], last[..., None]], axis=-1)


def region_columns(scenes: SceneMeans) -> Columns:
    return Columns(
        scenes.mean, scenes.sigma, scenes.count, scenes.speed, scenes.tolerance, scenes.scatter
    )


def _regions(series: Series, alpha: float) -> RegionEvidence:
    record = Record.of(series.pairs, has_sigma=series.has_sigma)
    return record.test(region_columns(series.scenes), alpha)[1]


def pattern_state(wealth: Wealth) -> np.ndarray:
    """Return a test's state: each expert's log-wealth, and then each pattern's onset."""
    experts = wealth.sides.reshape(*wealth.onset.shape[:-1], 2 * wealth.onset.shape[-1])
    return np.concatenate([experts, np.nan_to_num(wealth.onset)], axis=-1)


def _onset(spec: SumSpec, experts: tuple[Expert, ...], state: np.ndarray) -> np.ndarray:
    log_wealth, onsets = np.split(state, [len(experts)], axis=-1)
    leader = np.argmax(log_wealth + np.log(priors_of(experts).clip(1e-300)), axis=-1, keepdims=True)
    return np.take_along_axis(onsets, leader // 2, axis=-1)[..., 0]


ROBUST = Rule(
    "robust",
    experts=partial(staked_experts, "clipped", np.array([1.0, -1.0])),
    state_size=lambda spec: 3 * spec.patterns,
    advance=None,
    log_wealth=lambda spec, state: state[..., : 2 * spec.patterns],
    spec_options={"bets": False},
    resists_outliers=True,
    regions=_regions,
    onset=_onset,
)
