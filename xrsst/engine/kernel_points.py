"""Compiled loops over records of points: their sums, and log E after each point."""

from typing import NamedTuple

import numpy as np

from xrsst.engine.kernel_joint import COLUMNS, INVERSE, LANES, PANEL, SEEN, WEIGHTED, Z
from xrsst.engine.kernel_math import (
    LARGEST,
    aligned,
    dot,
    exp,
    jit,
    jit_inner,
    jit_inner_sums,
    log,
    sincospi,
    standardise,
)
from xrsst.engine.observations import BAD_COLUMN, BAD_COORDINATE
from xrsst.engine.spec import COUNT, SCORE, ExpertTables, PatternTables

TILE = 256
#: The experts who are skipped hold less than this share of E together.
_NEGLIGIBLE = 1e-12
#: Log-wealths may be measured from a bound that lies this far above the best of them.
_LOOSEST = 200.0


class Records(NamedTuple):
    """Records side by side. An array with one record serves them all."""

    residual: np.ndarray  # record, point
    sigma: np.ndarray  # record, point
    unit: np.ndarray  # coordinate, record, point
    given: np.ndarray  # column, record, point: every column that is not separable


def room(patterns: PatternTables, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For ``load``: a tile of so many points, and its factors and waves."""
    highest = max(1, patterns.orders[:, 1].max())
    rows = COLUMNS + patterns.columns, len(patterns.orders), 2 * highest + 2
    tile, factors, waves = (aligned((count, width)) for count in rows)
    factors[0] = waves[0] = 1.0
    return tile, factors, waves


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
            a, b, c, d = last_cosine[k], last_sine[k], cosine[k], sine[k]
            next_cosine[k], next_sine[k] = a * c - b * d, b * c + a * d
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


@jit
def load(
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
def totals(
    records: Records,
    patterns: PatternTables,
    operands: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> int:
    """Add each record's sums to its row of ``sums``."""
    length, fault = records.residual.shape[1], 0
    for record in range(len(sums)):
        for start in range(0, length, TILE):
            count = min(TILE, length - start)
            fault |= load(records, record, start, count, patterns, room)
            _add(room[0], count, operands, sums[record])
    return fault


@jit
def sums_in_lanes(
    points: np.ndarray, operands: np.ndarray, owners: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` (tile, sum, lane) with the sums before each lane; or after a lone point.

    ``points`` is (row, tile, step and lane). Each tile moves on its owner's row of ``sums``.
    """
    steps, lanes = points.shape[2] // LANES, out.shape[2]
    for tile in range(len(out)):
        for term in range(len(operands)):
            own = out[tile, term]
            first, second = points[operands[term, 0], tile], points[operands[term, 1], tile]
            for lane in range(lanes):
                own[lane] = first[lane] * second[lane] if steps == 1 else 0.0
            for step in range(0, steps - 1, PANEL):
                left, right = first[step * LANES :], second[step * LANES :]
                for lane in range(lanes):
                    added = own[lane]
                    for k in range(PANEL):
                        added += left[lane + k * LANES] * right[lane + k * LANES]
                    own[lane] = added
            start, total = sums[owners[tile], term], 0.0
            for lane in range(lanes):
                before, total = total, total + own[lane]
                own[lane] = start + (total if steps == 1 else before)
            sums[owners[tile], term] = start + total


@jit_inner_sums
def _column_sums(tile: np.ndarray, column: int, count: int) -> tuple[float, float, float]:
    """What a tile adds to a column's S and V, and a bound on how far S moves within it."""
    score = information = reach = 0.0
    values, z = tile[COLUMNS + column], tile[Z]
    for k in range(count):
        product = values[k] * z[k]
        score, reach = score + product, reach + abs(product)
        information += values[k] * values[k]
    return score, information, reach


def fixed_scratch(patterns: PatternTables, experts: ExpertTables) -> tuple[np.ndarray, ...]:
    terms, size = SCORE + patterns.columns + len(patterns.pairs), experts.kinds.size
    sums = aligned((terms, TILE)), np.empty(terms)
    columns = np.empty(patterns.columns), np.empty(patterns.columns, np.bool_)
    return *sums, *columns, np.empty(size), np.empty(size, np.int64), *aligned((2, TILE))


@jit
def fixed_trajectory(
    records: Records,
    patterns: PatternTables,
    operands: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    experts: ExpertTables,
    scratch: tuple[np.ndarray, ...],
    log_e: np.ndarray,
) -> int:
    """As ``totals``, and fill ``log_e`` after every point, for experts of fixed amplitudes.

    An expert is skipped for a tile when the most it can reach there is negligible beside
    the least that another can fall to.
    """
    running, before, reach, ready, ceiling, alive, best, total = scratch
    tile, size, length = room[0], experts.kinds.size, records.residual.shape[1]
    negligible = np.log(size / _NEGLIGIBLE)
    fault = 0
    for record in range(len(sums)):
        after, start = sums[record], 0
        while start < length:
            # The bounds are tight only for tiles that are short beside the record so far.
            count = min(TILE if after[COUNT] > 2048 else 32, length - start)
            out = log_e[record, start : start + count]
            fault |= load(records, record, start, count, patterns, room)
            start += count
            for term in range(after.size):
                before[term] = after[term]
            rest = SCORE + 2 * patterns.columns
            _add(tile, count, operands[:SCORE], after[:SCORE])
            _add(tile, count, operands[rest:], after[rest:])
            for column in range(patterns.columns):
                score, variance, reach[column] = _column_sums(tile, column, count)
                after[SCORE + column] += score
                after[SCORE + patterns.columns + column] += variance
                ready[column] = False
            floor = top = -np.inf
            for expert in range(size):
                a, column = experts.amplitudes[expert], experts.columns[expert]
                information = SCORE + patterns.columns + column
                centre = experts.log_priors[expert] + a * before[SCORE + column]
                slack = abs(a) * reach[column]
                ceiling[expert] = centre + slack - 0.5 * a * a * before[information]
                lowest = centre - slack - 0.5 * a * a * after[information]
                floor = lowest if lowest > floor else floor
                top = ceiling[expert] if ceiling[expert] > top else top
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
            top = top if top - floor < _LOOSEST else -np.inf
            _mix_fixed(running, patterns.columns, experts, alive[:living], top, best, total, out)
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
    top: float,
    best: np.ndarray,
    total: np.ndarray,
    log_e: np.ndarray,
) -> None:
    """``top`` is a bound on their log-wealths, or −∞ if the best at each point must be found."""
    count = log_e.size
    for k in range(count):
        best[k], total[k] = top, 0.0
    for adding in range(0 if top == -np.inf else 1, 2):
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
