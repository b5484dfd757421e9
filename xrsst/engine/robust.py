"""The robust test of columns, each of which is a pattern, a region or a pair of runs.

The scenes that end in one image make one step. Its scale is learnt from the sensor's earlier steps,
and the bets are on its clipped mean, so they hold whatever the tails and the correlation in space.
Nothing depends on a later scene, so playing a longer record again revises no bet.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xrsst.engine import robust_terms as terms
from xrsst.engine.lazy import BUDGET
from xrsst.engine.observations import packed
from xrsst.engine.robust_terms import LANE_PRIORS, LANES, OPENING_SHARE, OPENING_STEPS, Schedule

#: The variances, in allowed errors squared, of the errors that the opening bet expects.
_OPENING_SIZES = 10.0 ** np.arange(5)
_LOG_HUGE = 100 * math.log(10)
_SIDES = (1.0, -1.0)
#: An error began late if the steps before differ from it by so many of their standard errors.
_CHANGED = 4.0


class Columns(NamedTuple):
    """Arrays that broadcast to (…, scene). σ is NaN where a scene did not see a column."""

    mean: np.ndarray
    #: The error of that mean under any correlation, and the number of its observations.
    sigma: np.ndarray
    size: np.ndarray
    speed: np.ndarray
    tolerance: np.ndarray
    #: The mean's standard error by the scatter within the scene, which shows a few wild values.
    scatter: np.ndarray


class Wealth(NamedTuple):
    """What the bets on each column have won."""

    #: log E over (…, scene), which rises or falls with the last scene of each step.
    trajectory: np.ndarray
    #: Over (…, side), above the tolerance and below its negative: the log of twice that side's part
    #: of E. In a record of a few steps, that includes what they show together.
    sides: np.ndarray
    #: The last scene of the step at which the error most likely began; and its mean since then,
    #: which is NaN if it was there from the start.
    onset: np.ndarray
    since: np.ndarray

    @property
    def log_e(self) -> np.ndarray:
        return np.logaddexp.reduce(self.sides, axis=-1) - math.log(2)


class Estimates(NamedTuple):
    """Huber's mean of each column and its interval."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class _Steps(NamedTuple):
    #: Over (column, term, step), with each column's steps first.
    values: np.ndarray
    lengths: np.ndarray
    #: Over (column, step): the scene at which the step ends.
    closing: np.ndarray


def wealth(columns: Columns, schedule: Schedule, *, onsets: bool = True) -> Wealth:
    """Bet on the columns. Without ``onsets``, all the bets begin at the first step."""
    parts = [_bet(steps, schedule, onsets) for steps in _steps(columns, schedule)]
    return Wealth(*_joined(parts, columns))


def estimates(columns: Columns, schedule: Schedule) -> np.ndarray:
    """Return Huber's mean of each column."""
    parts = [_huber(steps, 0 * steps.lengths, steps.lengths) for steps in _steps(columns, schedule)]
    return next(_joined(parts, columns))


def test(columns: Columns, schedule: Schedule, alpha: float) -> tuple[Wealth, Estimates]:
    """Bet on the columns, and estimate them with intervals that hold at every look."""
    won, estimated = [], []
    for steps in _steps(columns, schedule):
        won.append(_bet(steps, schedule, onsets=True))
        mean = _huber(steps, 0 * steps.lengths, steps.lengths)[0]
        # An error that changes with time can make the bounds cross, and both then show its range.
        ends = [mean, *(_bound(steps, side, mean, alpha) for side in _SIDES)]
        estimated.append((mean, np.min(ends, 0), np.max(ends, 0)))
    return Wealth(*_joined(won, columns)), Estimates(*_joined(estimated, columns))


def _joined(parts: Sequence[tuple[np.ndarray, ...]], columns: Columns) -> Iterator[np.ndarray]:
    for field in zip(*parts, strict=True):
        yield np.concatenate(field).reshape(columns.mean.shape[:-1] + field[0].shape[1:])


def _steps(columns: Columns, schedule: Schedule) -> Iterator[_Steps]:
    """Weigh the scenes into steps, a few columns at a time."""
    from xrsst.engine.kernel_robust import weigh

    shape = columns.mean.shape
    fields = [np.atleast_2d(np.broadcast_to(field, shape)) for field in columns]
    *lead, count, scenes = fields[0].shape
    each = max(1, BUDGET // 4 // max(scenes, 1))
    sensors = np.empty((schedule.sensor.max(initial=0) + 1, 4 + OPENING_STEPS))
    room = np.empty(schedule.image.max(initial=0) + 1), sensors, np.empty(scenes)
    # Few tests with many columns are read by slices, and many tests all at once.
    if math.prod(lead) > count or not math.prod(lead):
        fields = [field.reshape(math.prod(shape[:-1]), scenes) for field in fields]
        lead, count = [], len(fields[0])
    for test, start in itertools.product(np.ndindex(*lead), range(0, max(count, 1), each)):
        given = packed(np.array([field[test][start : start + each] for field in fields]))
        values = np.zeros((given.shape[1], terms.TERMS, max(len(schedule.ends), 1)))
        closing = np.full((len(values), values.shape[-1]), -1)
        weigh(given, schedule, room, values, closing)
        yield _Steps(packed(values), (closing >= 0).sum(axis=-1), closing)


def _bet(steps: _Steps, schedule: Schedule, onsets: bool) -> tuple[np.ndarray, ...]:
    from xrsst.engine.kernel_robust import bet

    count, length = steps.closing.shape
    # As for other onsets, but half of the prior is on an error that was there from the start.
    waiting = onsets * 0.5 / np.log2(np.arange(length) + 3)
    shares = -np.diff(waiting, prepend=1.0)
    starts = packed(np.outer(LANE_PRIORS, shares) * (1 - OPENING_SHARE) / 2)
    idle = waiting * (1 - OPENING_SHARE) / 2
    last = np.maximum(steps.lengths - 1, 0)[:, None]
    held, sides, began = np.zeros((2, 2, count, length)), np.empty((count, 2)), np.zeros((2, count))
    for side, sign in enumerate(_SIDES):
        opening = np.exp(_opening_log_e(steps, sign)) * OPENING_SHARE
        stakes = packed(np.outer(opening, LANE_PRIORS))
        bet(
            steps.values,
            steps.lengths,
            sign,
            starts,
            stakes,
            np.empty((3, LANES)),
            held[side],
            began[side],
        )
        held[side, 0] += idle
        total, divisions = (np.take_along_axis(part, last, -1)[:, 0] for part in held[side])
        total = total + opening * (len(schedule.ends) < OPENING_STEPS)
        sides[:, side] = np.log(2 * np.maximum(total, 1e-300)) + divisions * _LOG_HUGE
    # Once a side has been divided, the other is nothing beside it.
    totals, divisions = np.moveaxis(held, 1, 0)
    most = divisions.max(axis=0)
    log_e = np.log(np.maximum((totals * (divisions == most)).sum(axis=0), 1e-300))
    log_e += most * _LOG_HUGE

    closed = np.zeros((count, len(schedule.sensor) + 1), np.int32)
    np.put_along_axis(closed, steps.closing, 1, axis=-1)
    so_far = closed[:, :-1].cumsum(axis=-1)
    trajectory = np.take_along_axis(log_e, np.maximum(so_far - 1, 0), -1) * (so_far > 0)
    step, since = _onset(steps, began[sides.argmax(axis=-1), np.arange(count)].astype(np.int64))
    tested = steps.lengths > 0
    scene = np.where(tested, steps.closing[np.arange(count), step], np.nan)
    return trajectory, sides * tested[:, None], scene, since


def _onset(steps: _Steps, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the step at which each error began, and its mean since if that is not the first.

    The best bets also start late where earlier steps were too noisy to win on. That is no onset.
    """
    since = _huber(steps, starts, steps.lengths * (starts > 0))[0]
    before, error = _huber(steps, 0 * starts, starts)
    has_changed = np.abs(since - before) > _CHANGED * error
    return starts * has_changed, np.where(has_changed, since, np.nan)


def _opening(steps: _Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first steps' terms, which of them exist, and the root of their number."""
    values = steps.values[..., :OPENING_STEPS]
    exists = steps.closing[:, :OPENING_STEPS] >= 0
    return np.moveaxis(values, 1, 0), exists, np.sqrt(np.maximum(exists.sum(axis=-1), 1))


def _opening_log_e(steps: _Steps, sign: float) -> np.ndarray:
    """Return one side's part of the bet on the first steps, as the least extreme of them shows it.

    So one wild scene among them gains nothing, and the wealth is at most that of their sum.
    """
    values, exists, root = _opening(steps)
    excess = sign * values[terms.MEAN] - values[terms.TOLERANCE] - values[terms.FLOOR]
    scores = excess / np.where(exists, values[terms.OPENING_ERROR], 1)
    least = np.where(exists, scores, np.inf).min(axis=-1)
    score = root * np.where(exists.any(axis=-1), least, 0).clip(0)
    return np.where(score > 0, np.minimum(_mixture(score), _LOG_HUGE), -np.inf)


def _mixture(score: np.ndarray) -> np.ndarray:
    sizes = _OPENING_SIZES
    each = (sizes / (1 + sizes) * score[..., None] ** 2 - np.log1p(sizes)) / 2
    return np.logaddexp.reduce(each, axis=-1) - math.log(len(sizes))


def _huber(steps: _Steps, firsts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the steps from ``firsts`` to ``ends``, and its standard error."""
    from xrsst.engine.kernel_robust import huber_score

    def score(shifts: np.ndarray) -> np.ndarray:
        out = np.zeros(len(shifts))
        huber_score(steps.values, firsts, ends, shifts, out)
        return out

    numbers = np.arange(steps.closing.shape[1])
    chosen = (numbers >= firsts[:, None]) & (numbers < ends[:, None])
    weight = chosen * steps.values[:, terms.INVERSE_SCALE] ** 2
    is_scaled = weight.any(axis=-1)
    # Without a stated σ, the first steps have no scale yet.
    weight = np.where(is_scaled[:, None], weight, chosen)
    total = np.where(ends > firsts, weight.sum(axis=-1), np.nan)
    mean = np.einsum("cs,cs->c", weight, steps.values[:, terms.MEAN]) / total
    error = np.where(is_scaled, total**-0.5, np.nan)
    return np.where(is_scaled, _root(score, mean + 0 * error, error), mean), error


def _bound(steps: _Steps, sign: float, mean: np.ndarray, alpha: float) -> np.ndarray:
    """Return the shift at which the bets on this side just reach their share of 1/α."""
    from xrsst.engine.kernel_robust import shifted_wealth

    def excess(signed: np.ndarray) -> np.ndarray:
        lanes = np.zeros((len(signed), LANES))
        shifted_wealth(steps.values, steps.lengths, sign, sign * signed, lanes)
        log_e = np.logaddexp.reduce(lanes + np.log(LANE_PRIORS), axis=-1)
        return log_e - math.log(2 / alpha / (1 - OPENING_SHARE))

    last = np.maximum(steps.lengths - 1, 0)
    typical = steps.values[np.arange(len(last)), terms.TYPICAL, last]
    reachable = (excess(np.full(len(last), -1e200)) > 0) & (typical > 0)
    bound = _root(excess, np.where(reachable, sign * mean - typical / 2, np.nan), typical / 2)

    # A short record has only the bet on its first steps.
    values, exists, root = _opening(steps)
    needed = _root(lambda z: -math.log(alpha * OPENING_SHARE) - _mixture(z), *np.full((2, 1), 1.0))
    margins = values[terms.FLOOR] + values[terms.OPENING_ERROR] * (needed / root)[:, None]
    opening = np.where(exists, sign * values[terms.MEAN] - margins, np.inf).min(axis=-1)
    return sign * np.where(reachable, bound, opening)


def _root(
    falling: Callable[[np.ndarray], np.ndarray], start: np.ndarray, stride: np.ndarray
) -> np.ndarray:
    """Return the roots of falling functions, which pass over NaN, by the Illinois method."""
    near, at_near = start, falling(start)
    stride = stride * np.where(at_near > 0, 1, -1)
    far, at_far = near, at_near
    for _ in range(200):
        open_ended = (np.sign(at_far) == np.sign(at_near)) & (at_far != 0) & np.isfinite(far)
        if not open_ended.any():
            break
        near, at_near = np.where(open_ended, (far, at_far), (near, at_near))
        far = np.where(open_ended, far + stride, far)
        at_far = np.where(open_ended, falling(np.where(open_ended, far, np.nan)), at_far)
        stride = stride * np.where(open_ended, 3, 1)
    with np.errstate(all="ignore"):
        for _ in range(100):
            guess = far - at_far * (far - near) / (at_far - at_near)
            active = np.abs(guess - far) > 1e-11 * np.abs(stride)
            if not active.any():
                break
            at_guess = falling(np.where(active, guess, np.nan))
            crossed = np.sign(at_guess) != np.sign(at_far)
            near = np.where(active & crossed, far, near)
            at_near = np.where(active, np.where(crossed, at_far, at_near / 2), at_near)
            far, at_far = np.where(active, (guess, at_guess), (far, at_far))
    return far
