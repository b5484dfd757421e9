"""From running sums to each expert's log-wealth, for many steps at once.

Sums lie as (tile, sum, lane), one lane a step, so every inner loop runs over lanes and vectorises.
Those loops read their length from an array: a constant one is unrolled instead, and stays scalar.
"""

import numpy as np

from xrsst.engine.kernel_math import exp, jit, log, log1p
from xrsst.engine.spec import (
    COUNT,
    FIXED,
    JOINT,
    NORMAL,
    SCORE,
    SQUARES,
    ExpertTables,
    PatternTables,
)

#: A Jacobian column adds to the rank once this share of its square is its own.
_RANK_TOLERANCE = 1e-10
#: A sum of squares that cancels to this share of itself is rounding error.
_CANCELLED = 1e-12


@jit
def remove_fit(
    sums: np.ndarray, work: np.ndarray, patterns: PatternTables, experts: ExpertTables
) -> None:
    """Replace n, Q, S and G by their Schur complements with respect to the Jacobian's columns.

    A column that adds nothing to the rank is skipped, lane by lane, which is the pseudo-inverse.
    ``sums`` is one tile, and the last three rows of ``work`` are temporaries.
    """
    columns, fitted = patterns.columns, patterns.columns - patterns.patterns
    lanes = sums.shape[1]
    row, inverse, before = work[-1], work[-2], work[-3]
    for lane in range(lanes):
        before[lane] = sums[SQUARES, lane]
    for r in range(fitted):
        pivot = patterns.patterns + r
        # The pivot's own entry comes first, as the others are divided by its root.
        for turn in range(-1, columns + 1):
            column = pivot if turn < 0 else turn
            source = SCORE + pivot if column == columns else experts.fitted_rows[column, r]
            for lane in range(lanes):
                row[lane] = sums[source, lane]
            for k in range(r):
                for lane in range(lanes):
                    row[lane] -= work[column * fitted + k, lane] * work[pivot * fitted + k, lane]
            if turn < 0:
                for lane in range(lanes):
                    adds = row[lane] > _RANK_TOLERANCE * sums[source, lane]
                    inverse[lane] = 1.0 / np.sqrt(row[lane]) if adds else 0.0
                    sums[COUNT, lane] -= 1.0 if adds else 0.0
            else:
                for lane in range(lanes):
                    work[column * fitted + r, lane] = row[lane] * inverse[lane]
    for r in range(fitted):
        z = columns * fitted + r
        for lane in range(lanes):
            sums[SQUARES, lane] -= work[z, lane] ** 2
        for column in range(patterns.patterns):
            for lane in range(lanes):
                sums[SCORE + column, lane] -= work[column * fitted + r, lane] * work[z, lane]
        for pair in range(len(patterns.pairs)):
            i, j = patterns.pairs[pair, 0] * fitted + r, patterns.pairs[pair, 1] * fitted + r
            for lane in range(lanes):
                sums[SCORE + columns + pair, lane] -= work[i, lane] * work[j, lane]
    for lane in range(lanes):
        if sums[SQUARES, lane] <= _CANCELLED * before[lane]:
            sums[SQUARES, lane] = 0.0


@jit
def bet(
    tiles: np.ndarray,
    points: np.ndarray,
    operands: np.ndarray,
    terms: np.ndarray,
    experts: ExpertTables,
    followed: np.ndarray,
    work: np.ndarray,
    wealth: np.ndarray,
    log_e: np.ndarray,
) -> None:
    """Fill ``log_e`` (tile, step, lane) after each of the ``points``; or, if there are none, once.

    ``operands`` are those of n, Q, S and V, and ``terms`` are the joint experts'. Only the
    experts who are ``followed`` count. Without points, ``wealth`` (tile, expert, lane) is left with
    their log-wealths.
    """
    gain, cost, best, total = work[0], work[1], work[2], work[3]
    steps, lanes, columns = points.shape[2], tiles.shape[2], (len(operands) - SCORE) // 2
    # Where only log E is wanted, a root serves for the logarithm in a normal expert's cost.
    in_ratios = steps > 0 and experts.known_scale
    for tile in range(len(tiles)):
        sums = tiles[tile]
        count, squares = sums[COUNT], sums[SQUARES]
        for step in range(log_e.shape[1]):
            for term in range(len(operands) if steps else 0):
                own, first = sums[term], points[operands[term, 0], tile, step]
                second = points[operands[term, 1], tile, step]
                for lane in range(lanes):
                    own[lane] += first[lane] * second[lane]
            for lane in range(lanes):
                best[lane], total[lane] = -np.inf, 0.0
            number = -1
            for expert in range(experts.kinds.size):
                number += experts.kinds[expert] == JOINT
                if not followed[expert]:
                    continue
                amplitude = experts.amplitudes[experts.starts[expert]]
                column = SCORE + experts.columns[experts.starts[expert]]
                score, information = sums[column], sums[column + columns]
                variance, log_prior = amplitude * amplitude, experts.log_priors[expert]
                gained, paid, own = gain, cost, wealth[tile, expert]
                if in_ratios and experts.kinds[expert] == NORMAL:
                    for lane in range(lanes):
                        spread = 1.0 + variance * abs(information[lane])
                        own[lane] = value = log_prior + 0.5 * variance * score[lane] ** 2 / spread
                        best[lane] = value if value > best[lane] else best[lane]
                    continue
                if experts.kinds[expert] == JOINT:
                    found = terms[tile, number, step + 1 if steps else 0]
                    gained, paid = found[0], found[1]
                elif experts.kinds[expert] == FIXED and experts.known_scale:
                    for lane in range(lanes):
                        gain[lane] = 2.0 * amplitude * score[lane]
                        cost[lane] = variance * information[lane]
                else:
                    for lane in range(lanes):
                        spread = 1.0 + variance * abs(information[lane])
                        gain[lane] = variance * score[lane] * score[lane] / spread
                        cost[lane] = log(spread)
                if not experts.known_scale:
                    for lane in range(lanes):
                        explained = gained[lane] / squares[lane] if squares[lane] > 0.0 else 0.0
                        explained = explained if explained < 1.0 - 1e-15 else 1.0 - 1e-15
                        gained[lane] = -count[lane] * log1p(-explained)
                for lane in range(lanes):
                    own[lane] = value = 0.5 * (gained[lane] - paid[lane])
                    best[lane] = value + log_prior if value + log_prior > best[lane] else best[lane]
            for expert in range(experts.kinds.size):
                own, log_prior = wealth[tile, expert], experts.log_priors[expert]
                if not followed[expert]:
                    continue
                if in_ratios and experts.kinds[expert] == NORMAL:
                    variance = experts.amplitudes[experts.starts[expert]] ** 2
                    information = sums[SCORE + columns + experts.columns[experts.starts[expert]]]
                    for lane in range(lanes):
                        spread = 1.0 + variance * abs(information[lane])
                        total[lane] += exp(own[lane] - best[lane]) / np.sqrt(spread)
                else:
                    for lane in range(lanes):
                        total[lane] += exp(own[lane] + log_prior - best[lane])
            own = log_e[tile, step]
            for lane in range(lanes):
                value = best[lane] + log(total[lane])
                own[lane] = value if count[lane] != 0.0 else 0.0
