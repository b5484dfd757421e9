"""The compiled loops of ``robust.py``, which explains the method and holds its constants.

Each works on columns: a column is a pattern, a region or a pair of runs.
"""

import numpy as np

from xrsst.engine.kernel_math import inline, jit, jit_sums
from xrsst.engine.robust_terms import (
    ALLOWANCE,
    AMPLITUDES,
    FEW_CELLS,
    FLOOR,
    GROSS_ALLOWANCE,
    GROSS_STAKE,
    INVERSE_SCALE,
    LANES,
    MEAN,
    MOST_STAKE,
    OPENING_ERROR,
    OPENING_STEPS,
    PRIOR_STEPS,
    RETIRED,
    TOLERANCE,
    TYPICAL,
    UNDERSTATED,
    WIDE_INVERSE,
    Schedule,
)

#: Wealth is divided by this, and a count kept, before it could overflow.
_HUGE = 1e100
_STRETCH = 128


@jit
def weigh(
    columns: np.ndarray,
    schedule: Schedule,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    steps: np.ndarray,
    closing: np.ndarray,
) -> None:
    """Turn ``columns`` (field of ``Columns``, column, scene) into ``steps``.

    Those are over (column, term, step), with each column's steps first. ``closing`` gets the scene
    at which each step ends, and is left at −1 beyond them.
    """
    used, sensors, weights = room
    for column in range(columns.shape[1]):
        mean, sigma, count = columns[0, column], columns[1, column], columns[2, column]
        speed, tolerance, scatter = columns[3, column], columns[4, column], columns[5, column]
        used[:] = 0.0
        sensors[:] = 0.0
        out = steps[column]
        step = first = 0
        largest = precision = scaled = 0.0
        for last in schedule.ends:
            for scene in range(first, last + 1):
                largest = max(largest, count[scene]) if sigma[scene] > 0.0 else largest
            total = value = roots = limit = opening = shadow_x = shadow_y = 0.0
            for scene in range(first, last + 1):
                weights[scene] = 0.0
                if not sigma[scene] > 0.0 or used[schedule.image[scene]] >= RETIRED:
                    continue
                cover = (1.0 + FEW_CELLS / count[scene]) / (1.0 + FEW_CELLS / largest)
                stated = (sigma[scene] * schedule.factor[scene]) ** 2
                of_speed = (schedule.speed_share[scene] * speed[scene]) ** 2
                weight = 1.0 / (cover * (stated + of_speed + schedule.shadow[2, scene]))
                weights[scene] = weight
                total += weight
                value += weight * mean[scene]
                roots += np.sqrt(weight)
                limit += weight * tolerance[scene]
                allowed = cover * (UNDERSTATED**2 * stated + of_speed) + scatter[scene] ** 2
                opening += weight * np.sqrt(allowed)
                shadow_x += weight * schedule.shadow[0, scene]
                shadow_y += weight * schedule.shadow[1, scene]
            if total > 0.0:
                for scene in range(first, last + 1):
                    used[schedule.image[scene]] += weights[scene] / total
                error = roots / total
                ratio = _learn(
                    sensors[schedule.sensor[last]], value / total, error, schedule.stated
                )
                inverse = 1.0 / (ratio * error)
                precision += inverse * inverse
                scaled += inverse > 0.0
                out[MEAN, step] = value / total
                out[INVERSE_SCALE, step] = inverse
                out[WIDE_INVERSE, step] = min(inverse, 1.0 / error) if schedule.stated else inverse
                out[TYPICAL, step] = np.sqrt(scaled / precision) if scaled else 0.0
                out[FLOOR, step] = np.sqrt(shadow_x**2 + shadow_y**2) / total
                out[TOLERANCE, step] = limit / total
                out[OPENING_ERROR, step] = opening / total if schedule.stated else np.inf
                closing[column, step] = last
                step += 1
            first = last + 1


@inline
def _learn(sensor: np.ndarray, mean: float, error: float, stated: bool) -> float:
    """Return κ from a sensor's earlier steps, and then learn from this one.

    ``sensor`` holds its last mean and nominal error, the number of changes between its steps, and
    the sum of their squares. Without a stated σ, it then holds the first few of those squares.
    """
    changes = sensor[2]
    if stated:
        variance = (PRIOR_STEPS + sensor[3]) / (PRIOR_STEPS + changes)
    else:
        variance = sensor[3] / changes if changes >= OPENING_STEPS else np.inf
    if sensor[1] > 0.0:
        square = (mean - sensor[0]) ** 2 / (error**2 + sensor[1] ** 2)
        square = max(square, 1e-12 * (mean / error) ** 2, 1e-200)
        sensor[2] += 1.0
        if variance < np.inf:
            sensor[3] += min(square, 9.0 * variance)
        else:
            # The first squares are kept in order, and their median starts the sum.
            at = 4 + int(changes)
            while at > 4 and sensor[at - 1] > square:
                sensor[at] = sensor[at - 1]
                at -= 1
            sensor[at] = square
            sensor[3] = OPENING_STEPS * sensor[4 + OPENING_STEPS // 2] / 0.455
    sensor[0] = mean
    sensor[1] = error
    return np.sqrt(variance)


@inline
def _plain_factor(excess: float, reach: float, inverse: float) -> float:
    """Return the factor of a bet that expects a step to exceed its floor by ``reach``."""
    stake = min(max(reach * inverse - ALLOWANCE, 0.0), MOST_STAKE)
    return 1.0 + stake * (min(max(excess * inverse, -1.0), 1.0) - ALLOWANCE)


@inline
def _gross_factor(excess: float, reach: float, inverse: float) -> float:
    stake = GROSS_STAKE * min(max((reach * inverse - 1.0) / 2.0, 0.0), 1.0)
    ramp = min(max((excess * inverse - 1.0) / 2.0, 0.0), 1.0)
    return 1.0 + stake * (ramp / GROSS_ALLOWANCE - 1.0)


@jit
def bet(
    steps: np.ndarray,
    lengths: np.ndarray,
    sign: float,
    starts: np.ndarray,
    opening: np.ndarray,
    lanes: np.ndarray,
    wealth: np.ndarray,
    onsets: np.ndarray,
) -> None:
    """Bet that each column lies beyond its tolerance on the side of ``sign``.

    ``starts`` (lane, step) is the stake that begins to bet at each step, and ``opening`` (column,
    lane) what the first steps won, which joins it after them. ``wealth`` (2, column, step) gets the
    total, as a number and the count of its divisions by 10¹⁰⁰. ``onsets`` gets the likeliest start.
    """
    total, best, start = lanes[0], lanes[1], lanes[2]
    for column in range(len(steps)):
        terms = steps[column]
        lanes[:] = 0.0
        divisions = 0
        for step in range(lengths[column]):
            floor = terms[FLOOR, step]
            excess = sign * terms[MEAN, step] - terms[TOLERANCE, step] - floor
            held = 0.0
            for lane in range(LANES):
                reach = AMPLITUDES[lane] * terms[TYPICAL, step] - floor
                if lane < LANES - 1:
                    factor = _plain_factor(excess, reach, terms[INVERSE_SCALE, step])
                else:
                    factor = _gross_factor(excess, reach, terms[WIDE_INVERSE, step])
                fresh = 0.0 if divisions else starts[lane, step]
                start[lane] = start[lane] if best[lane] > fresh else step
                best[lane] = max(best[lane], fresh) * factor
                total[lane] = (total[lane] + fresh) * factor
                if total[lane] < 1.0 / _HUGE**2:
                    total[lane] = best[lane] = 0.0
                held += total[lane]
            if step == OPENING_STEPS - 1:
                for lane in range(LANES):
                    total[lane] += opening[column, lane]
                    held += opening[column, lane]
                    start[lane] = start[lane] if best[lane] > opening[column, lane] else 0
                    best[lane] = max(best[lane], opening[column, lane])
            wealth[0, column, step] = held
            wealth[1, column, step] = divisions
            change = 1 if held > _HUGE * 1e20 else -1 if divisions and held < 1e10 else 0
            if change:
                divisions += change
                for lane in range(LANES):
                    total[lane] *= 1.0 / _HUGE if change > 0 else _HUGE
                    best[lane] *= 1.0 / _HUGE if change > 0 else _HUGE
        leader = 0
        for lane in range(LANES):
            leader = lane if best[lane] > best[leader] else leader
        onsets[column] = start[leader]


@jit_sums
def shifted_wealth(
    steps: np.ndarray, lengths: np.ndarray, sign: float, shifts: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` (column, lane) with the log-wealth of bets from the first step on that a column
    lies beyond its shift. A column whose shift is NaN is passed over."""
    for column in range(len(steps)):
        shift = shifts[column]
        for first in range(0, 0 if np.isnan(shift) else lengths[column], _STRETCH):
            part = slice(first, min(first + _STRETCH, lengths[column]))
            mean = steps[column, MEAN, part]
            floor = steps[column, FLOOR, part]
            typical = steps[column, TYPICAL, part]
            for lane in range(LANES):
                amplitude = AMPLITUDES[lane]
                product = 1.0
                if lane < LANES - 1:
                    inverse = steps[column, INVERSE_SCALE, part]
                    for k in range(mean.size):
                        excess = sign * (mean[k] - shift) - floor[k]
                        product *= _plain_factor(
                            excess, amplitude * typical[k] - floor[k], inverse[k]
                        )
                else:
                    inverse = steps[column, WIDE_INVERSE, part]
                    for k in range(mean.size):
                        excess = sign * (mean[k] - shift) - floor[k]
                        product *= _gross_factor(
                            excess, amplitude * typical[k] - floor[k], inverse[k]
                        )
                out[column, lane] += np.log(product)


@jit_sums
def huber_score(
    steps: np.ndarray, firsts: np.ndarray, lengths: np.ndarray, shifts: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with the score whose root is Huber's mean of the steps from ``firsts``."""
    for column in range(len(steps)):
        part = slice(firsts[column], 0 if np.isnan(shifts[column]) else lengths[column])
        mean = steps[column, MEAN, part]
        inverse = steps[column, INVERSE_SCALE, part]
        score = 0.0
        for k in range(mean.size):
            score += inverse[k] * min(max((mean[k] - shifts[column]) * inverse[k], -1.0), 1.0)
        out[column] = score
