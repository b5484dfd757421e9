"""Compiled loops over records of points: their sums, and log E after each point."""

from typing import NamedTuple

import numpy as np

from xrsst.engine.kernel_joint import COLUMNS, INVERSE, LANES, SEEN, WEIGHTED, Z
from xrsst.engine.kernel_math import (
    LARGEST,
    dot,
    exp,
    jit,
    jit_inner,
    jit_sums,
    log,
    sincospi,
    standardise,
)
from xrsst.engine.kernel_wealth import (
    joint_terms,
    log_wealth,
    mix,
    remove_fit,
    widest,
    workspace,
)
from xrsst.engine.observations import BAD_COLUMN, BAD_COORDINATE
from xrsst.engine.spec import COUNT, SCORE, SQUARES, WEIGHT, ExpertTables, PatternTables

_TILE, _STRETCH = 256, 20


class Records(NamedTuple):
    """Records side by side. An array with one record serves them all."""

    residual: np.ndarray  # record, point
    sigma: np.ndarray  # record, point
    unit: np.ndarray  # coordinate, record, point
    given: np.ndarray  # column, record, point: every column that is not separable


@jit
def _room(patterns: PatternTables, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    highest = max(1, patterns.orders[:, 1].max())
    return (
        np.zeros((COLUMNS + patterns.columns, width)),
        np.ones((len(patterns.orders), width)),
        np.ones((2 * highest + 2, width)),
    )


@jit_inner
def _factors(
    unit: np.ndarray,
    coordinate: int,
    patterns: PatternTables,
    factors: np.ndarray,
    waves: np.ndarray,
) -> None:
    """Evaluate one coordinate's factors. Row 2j of ``waves`` is cos(jπu), the next sin(jπu)."""
    count = unit.size
    cosine, sine = waves[2], waves[3]
    for k in range(count):
        sine[k], cosine[k] = sincospi(unit[k])
    for row in range(4, len(waves), 2):
        last_cosine, last_sine = waves[row - 2], waves[row - 1]
        next_cosine, next_sine = waves[row], waves[row + 1]
        for k in range(count):
            next_cosine[k] = last_cosine[k] * cosine[k] - last_sine[k] * sine[k]
        for k in range(count):
            next_sine[k] = last_sine[k] * cosine[k] + last_cosine[k] * sine[k]
    for factor in range(1, len(patterns.orders)):
        if patterns.orders[factor, 0] != coordinate:
            continue
        values = factors[factor]
        wave = waves[2 * patterns.orders[factor, 1] + patterns.orders[factor, 2]]
        for k in range(count):
            values[k] = wave[k]
        for _ in range(patterns.orders[factor, 3]):
            for k in range(count):
                values[k] *= unit[k] - 0.5
        centre, sharpness = patterns.bumps[factor, 0], patterns.bumps[factor, 1]
        if sharpness > 0.0:
            for k in range(count):
                values[k] *= exp(-0.5 * ((unit[k] - centre) * sharpness) ** 2)


@jit_inner
def _load(
    records: Records,
    record: int,
    start: int,
    count: int,
    patterns: PatternTables,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Fill a tile from ``count`` points, with zeros for gaps, and return any fault."""
    tile, factors, waves = room
    stop, fault = start + count, 0
    residual = records.residual[record, start:stop]
    sigma = records.sigma[min(record, len(records.sigma) - 1), start:stop]
    placed = min(record, records.unit.shape[1] - 1)
    seen, z, weight, inverse = tile[SEEN], tile[Z], tile[WEIGHTED], tile[INVERSE]
    for k in range(count):
        seen[k] = 0.0 if np.isnan(residual[k]) | np.isnan(sigma[k]) else 1.0
    for coordinate in range(len(records.unit)):
        unit = records.unit[coordinate, placed, start:stop]
        for k in range(count):
            seen[k] = 0.0 if np.isnan(unit[k]) else seen[k]
            fault |= BAD_COORDINATE if (seen[k] > 0.0) & (abs(unit[k]) > LARGEST) else 0
        _factors(unit, coordinate, patterns, factors, waves)
    clip, scale = patterns.clip, patterns.scale
    for k in range(count):
        z[k], inverse[k], found = standardise(residual[k], sigma[k], seen[k] > 0.0, clip)
        fault |= found
    for k in range(count):
        weight[k] = scale * inverse[k] if scale > 0.0 else seen[k]
    separable = len(patterns.products)
    for column in range(separable):
        first, second = factors[patterns.products[column, 0]], factors[patterns.products[column, 1]]
        values = tile[COLUMNS + column]
        for k in range(count):
            value = first[k] * second[k] * weight[k]
            values[k] = value if weight[k] > 0.0 else 0.0
    for column in range(separable, patterns.columns):
        given = records.given[column - separable, min(record, records.given.shape[1] - 1)]
        given, values = given[start:stop], tile[COLUMNS + column]
        by = weight if column < patterns.patterns else inverse
        for k in range(count):
            value = given[k] * by[k] if by[k] > 0.0 else 0.0
            values[k] = value
            fault |= 0 if abs(value) < LARGEST else BAD_COLUMN
    return fault


@jit
def _operands(patterns: PatternTables) -> np.ndarray:
    """For each sum, the two rows of a tile whose product it adds up."""
    operands = np.empty((SCORE + patterns.columns + len(patterns.pairs), 2), np.int64)
    for side in range(2):
        operands[COUNT, side] = SEEN
        operands[SQUARES, side] = Z
        operands[WEIGHT, side] = WEIGHTED
        for column in range(patterns.columns):
            operands[SCORE + column, side] = COLUMNS + column if side else Z
        for pair in range(len(patterns.pairs)):
            operands[SCORE + patterns.columns + pair, side] = COLUMNS + patterns.pairs[pair, side]
    return operands


@jit_inner
def _add(tile: np.ndarray, count: int, operands: np.ndarray, sums: np.ndarray) -> None:
    for term in range(sums.size):
        sums[term] += dot(tile, operands[term, 0], tile, operands[term, 1], count)


@jit_inner
def _run(
    tile: np.ndarray, count: int, operands: np.ndarray, term: int, start: float, out: np.ndarray
) -> None:
    """One sum after each point of the tile."""
    first, second, total = operands[term, 0], operands[term, 1], 0.0
    for k in range(count):
        out[term, k] = tile[first, k] * tile[second, k]
    for k in range(count):
        total += out[term, k]
        out[term, k] = start + total


@jit
def totals(records: Records, patterns: PatternTables, sums: np.ndarray) -> int:
    """Add each record's sums to its row of ``sums``."""
    room, operands, fault = _room(patterns, _TILE), _operands(patterns), 0
    length = records.residual.shape[1]
    for record in range(len(sums)):
        for start in range(0, length, _TILE):
            count = min(_TILE, length - start)
            fault |= _load(records, record, start, count, patterns, room)
            _add(room[0], count, operands, sums[record])
    return fault


@jit
def trajectory(
    records: Records,
    patterns: PatternTables,
    experts: ExpertTables,
    sums: np.ndarray,
    log_e: np.ndarray,
) -> int:
    """As ``totals``, and fill ``log_e`` after every point.

    Each lane takes a stretch of points, over which joint experts update one factorisation.
    """
    length, columns = records.residual.shape[1], patterns.columns
    # A fit must be taken out of each point's own sums.
    longest = 1 if columns > patterns.patterns else min(max(widest(experts) // 2, 1), _STRETCH)
    room, operands, fault = _room(patterns, LANES * longest), _operands(patterns), 0
    running, work, wealth, terms = workspace(patterns, experts, longest)
    points, found = np.zeros((longest, len(room[0]), LANES)), np.empty(LANES)
    for record in range(len(sums)):
        for start in range(0, length, LANES * longest):
            count = min(LANES * longest, length - start)
            stretch = -(-count // LANES)
            fault |= _load(records, record, start, count, patterns, room)
            _in_lanes(room[0], count, points[:stretch])
            _at_first_points(points[:stretch], operands, sums[record], running, found)
            remove_fit(running, work, patterns, experts)
            joint_terms(running, points[1:stretch], experts, work, terms)
            for step in range(stretch):
                for term in range(SCORE + 2 * columns if step else 0):
                    first, second = points[step, operands[term, 0]], points[step, operands[term, 1]]
                    for lane in range(found.size):
                        running[term, lane] += first[lane] * second[lane]
                log_wealth(running, terms, step, work, wealth, patterns, experts)
                mix(wealth, work, experts.log_priors, found)
                for lane in range(-((step - count) // stretch)):
                    at = start + lane * stretch + step
                    log_e[record, at] = found[lane] if running[COUNT, lane] != 0.0 else 0.0
    return fault


@jit_inner
def _in_lanes(tile: np.ndarray, count: int, points: np.ndarray) -> None:
    """Deal a tile's points out as (step, row, lane), with gaps after the last."""
    stretch = len(points)
    for row in range(len(tile)):
        for step in range(stretch):
            for lane in range(points.shape[2]):
                at = lane * stretch + step
                points[step, row, lane] = tile[row, at] if at < count else 0.0


@jit_inner
def _at_first_points(
    points: np.ndarray,
    operands: np.ndarray,
    sums: np.ndarray,
    running: np.ndarray,
    rest: np.ndarray,
) -> None:
    """The sums after each lane's first point. ``sums`` moves on to the end of the last lane."""
    for term in range(sums.size):
        i, j, own = operands[term, 0], operands[term, 1], running[term]
        for lane in range(rest.size):
            own[lane], rest[lane] = points[0, i, lane] * points[0, j, lane], 0.0
        for step in range(1, len(points)):
            first, second = points[step, i], points[step, j]
            for lane in range(rest.size):
                rest[lane] += first[lane] * second[lane]
        total, start = 0.0, sums[term]
        for lane in range(rest.size):
            opening = own[lane]
            own[lane] = start + (total + opening)
            total += opening + rest[lane]
        sums[term] = start + total


@jit_sums
def _reach(tile: np.ndarray, column: int, count: int) -> float:
    """A bound on how far a column's score moves within the tile."""
    total = 0.0
    for k in range(count):
        total += abs(tile[COLUMNS + column, k] * tile[Z, k])
    return total


@jit
def fixed_trajectory(
    records: Records,
    patterns: PatternTables,
    experts: ExpertTables,
    sums: np.ndarray,
    log_e: np.ndarray,
) -> int:
    """``trajectory`` for fixed amplitudes, skipping experts too poor to change a float64 sum.

    An expert is skipped for a tile when the most it can reach there is negligible beside the
    least that another can fall to.
    """
    room, operands, fault = _room(patterns, _TILE), _operands(patterns), 0
    tile, size, length = room[0], experts.kinds.size, records.residual.shape[1]
    negligible = 54 * np.log(2.0) + np.log(size)
    running, before = np.empty((len(operands), _TILE)), np.empty(len(operands))
    reach, ready = np.empty(patterns.columns), np.empty(patterns.columns, np.bool_)
    ceiling, alive = np.empty(size), np.empty(size, np.int64)
    best, total = np.empty(_TILE), np.empty(_TILE)
    for record in range(len(sums)):
        after, start = sums[record], 0
        while start < length:
            # The bounds are tight only for tiles that are short beside the record so far.
            count = min(_TILE if after[COUNT] > 2048 else 32, length - start)
            out = log_e[record, start : start + count]
            fault |= _load(records, record, start, count, patterns, room)
            start += count
            for term in range(after.size):
                before[term] = after[term]
            _add(tile, count, operands, after)
            for column in range(patterns.columns):
                reach[column], ready[column] = _reach(tile, column, count), False
            floor = -np.inf
            for expert in range(size):
                a, column = experts.amplitudes[expert], experts.columns[expert]
                information = SCORE + patterns.columns + column
                centre = experts.log_priors[expert] + a * before[SCORE + column]
                slack = abs(a) * reach[column]
                ceiling[expert] = centre + slack - 0.5 * a * a * before[information]
                lowest = centre - slack - 0.5 * a * a * after[information]
                floor = lowest if lowest > floor else floor
            living = 0
            for expert in range(size):
                if ceiling[expert] >= floor - negligible:
                    alive[living] = expert
                    living += 1
                    column = experts.columns[expert]
                    if not ready[column]:
                        ready[column] = True
                        for term in (SCORE + column, SCORE + patterns.columns + column):
                            _run(tile, count, operands, term, before[term], running)
            _mix_fixed(running, patterns.columns, experts, alive[:living], best, total, out)
            if before[COUNT] == 0.0:
                for k in range(count):
                    if tile[SEEN, k] > 0.0:
                        break
                    out[k] = 0.0
    return fault


@jit_inner
def _mix_fixed(
    running: np.ndarray,
    columns: int,
    experts: ExpertTables,
    alive: np.ndarray,
    best: np.ndarray,
    total: np.ndarray,
    log_e: np.ndarray,
) -> None:
    count = log_e.size
    for k in range(count):
        best[k], total[k] = -np.inf, 0.0
    for adding in (False, True):
        for expert in alive:
            a, log_prior = experts.amplitudes[expert], experts.log_priors[expert]
            score = SCORE + experts.columns[expert]
            for k in range(count):
                value = log_prior + a * (running[score, k] - 0.5 * a * running[score + columns, k])
                if adding:
                    total[k] += exp(value - best[k])
                else:
                    best[k] = value if value > best[k] else best[k]
    for k in range(count):
        log_e[k] = best[k] + log(total[k])
