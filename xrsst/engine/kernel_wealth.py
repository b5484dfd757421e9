"""From running sums to each expert's log-wealth, for many steps at once.

Sums lie as (sum, lane), one lane a step, so every inner loop runs over lanes and vectorises.
Those loops read their length from an array: a constant one is unrolled instead, and stays scalar.
"""

import numpy as np

from xrsst.engine.kernel_lanes import LANES, filled, load, root, store
from xrsst.engine.kernel_math import exp, jit, jit_inner, log, log1p
from xrsst.engine.spec import (
    COUNT,
    FIXED,
    JOINT,
    SCORE,
    SQUARES,
    ExpertTables,
    PatternTables,
)

#: The last rows of the room for a factorisation serve as temporaries.
_SPARE = 4
#: A Jacobian column adds to the rank once this share of its square is its own.
_RANK_TOLERANCE = 1e-10
#: A sum of squares that cancels to this share of itself is rounding error.
_CANCELLED = 1e-12


@jit
def workspace(
    patterns: PatternTables, experts: ExpertTables
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Room for the sums of one tile, for a factorisation, and for the experts' log-wealth."""
    widest = 1
    for expert in range(experts.kinds.size):
        widest = max(widest, experts.starts[expert + 1] - experts.starts[expert])
    fitted = patterns.columns - patterns.patterns
    room = max((widest + 1) * (widest + 2) // 2, (patterns.columns + 1) * fitted)
    return (
        np.zeros((SCORE + patterns.columns + len(patterns.pairs), LANES)),
        np.zeros((room + _SPARE, LANES)),
        np.zeros((experts.kinds.size, LANES)),
    )


@jit_inner
def remove_fit(
    sums: np.ndarray, work: np.ndarray, patterns: PatternTables, experts: ExpertTables
) -> None:
    """Replace n, Q, S and G by their Schur complements with respect to the Jacobian's columns.

    A column that adds nothing to the rank is skipped, lane by lane, which is the pseudo-inverse.
    """
    columns, fitted = patterns.columns, patterns.columns - patterns.patterns
    if fitted == 0:
        return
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


@jit_inner
def _joint(
    sums: np.ndarray,
    work: np.ndarray,
    experts: ExpertTables,
    expert: int,
    gain: np.ndarray,
    cost: np.ndarray,
) -> None:
    """H and D, by a Cholesky factorisation of I + √Λ G √Λ bordered by √Λ S."""
    first = experts.starts[expert]
    size = experts.starts[expert + 1] - first
    one, spare = filled(1.0), len(work) - 1
    product, squares = one, filled(0.0)
    cost[:] = 0.0
    for i in range(size + 1):
        # Rows lie one after another; a diagonal entry is kept as its reciprocal.
        here = i * (i + 1) // 2
        for j in range(min(i + 1, size)):
            there = j * (j + 1) // 2
            weight = experts.amplitudes[first + j]
            if i == size:
                source = SCORE + experts.columns[first + j]
            else:
                source = experts.gram_rows[experts.gram_starts[expert] + here + j]
                weight *= experts.amplitudes[first + i]
            entry = filled(weight) * load(sums, source)
            for k in range(j):
                entry = entry - load(work, here + k) * load(work, there + k)
            if i == j:
                diagonal = root(one + entry)
                product = product * diagonal
                store(work, here + j, one / diagonal)
            else:
                entry = entry * load(work, there + j)
                store(work, here + j, entry)
                if i == size:
                    squares = squares + entry * entry
        if i % 10 == 9 or i == size:  # often enough that the product cannot overflow
            store(work, spare, product)
            product = one
            for lane in range(cost.size):
                cost[lane] += 2.0 * log(work[spare, lane])
    store(work, spare, squares)
    for lane in range(gain.size):
        gain[lane] = work[spare, lane]


@jit_inner
def log_wealth(
    sums: np.ndarray,
    work: np.ndarray,
    wealth: np.ndarray,
    patterns: PatternTables,
    experts: ExpertTables,
) -> None:
    """Fill ``wealth``. ``sums`` is left with the fit removed."""
    remove_fit(sums, work, patterns, experts)
    gain, cost, lanes = work[-3], work[-4], sums.shape[1]
    for expert in range(experts.kinds.size):
        amplitude = experts.amplitudes[experts.starts[expert]]
        score = SCORE + experts.columns[experts.starts[expert]]
        information, variance = score + patterns.columns, amplitude * amplitude
        if experts.kinds[expert] == FIXED and experts.known_scale:
            for lane in range(lanes):
                wealth[expert, lane] = (
                    amplitude * sums[score, lane] - 0.5 * variance * sums[information, lane]
                )
            continue
        if experts.kinds[expert] == JOINT:
            _joint(sums, work, experts, expert, gain, cost)
        else:
            for lane in range(lanes):
                spread = 1.0 + variance * abs(sums[information, lane])
                gain[lane] = variance * sums[score, lane] ** 2 / spread
                cost[lane] = log(spread)
        if not experts.known_scale:
            for lane in range(lanes):
                explained = gain[lane] / sums[SQUARES, lane] if sums[SQUARES, lane] > 0.0 else 0.0
                explained = explained if explained < 1.0 - 1e-15 else 1.0 - 1e-15
                gain[lane] = -sums[COUNT, lane] * log1p(-explained)
        for lane in range(lanes):
            wealth[expert, lane] = 0.5 * (gain[lane] - cost[lane])


@jit_inner
def mix(wealth: np.ndarray, work: np.ndarray, log_priors: np.ndarray, log_e: np.ndarray) -> None:
    """The log of the prior-weighted mean wealth, in as many lanes as ``log_e`` has."""
    best, total, lanes = work[-1], work[-2], work.shape[1]
    best[:] = -np.inf
    total[:] = 0.0
    for expert in range(log_priors.size):
        log_prior = log_priors[expert]
        for lane in range(lanes):
            value = wealth[expert, lane] + log_prior
            best[lane] = value if value > best[lane] else best[lane]
    for expert in range(log_priors.size):
        log_prior = log_priors[expert]
        for lane in range(lanes):
            total[lane] += exp(wealth[expert, lane] + log_prior - best[lane])
    for lane in range(log_e.size):
        log_e[lane] = best[lane] + log(total[lane])


@jit
def evaluate(
    rows: np.ndarray,
    patterns: PatternTables,
    experts: ExpertTables,
    log_e: np.ndarray,
    each: np.ndarray,
) -> None:
    """log E for each row of sums, and every expert's log-wealth if ``each`` has room for it.

    ``rows`` is left with the fit removed.
    """
    sums, work, wealth = workspace(patterns, experts)
    for start in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - start)
        for lane in range(count):
            for term in range(rows.shape[1]):
                sums[term, lane] = rows[start + lane, term]
        sums[:, count:] = 0.0
        log_wealth(sums, work, wealth, patterns, experts)
        mix(wealth, work, experts.log_priors, log_e[start : start + count])
        for lane in range(count):
            for term in range(rows.shape[1]):
                rows[start + lane, term] = sums[term, lane]
            for expert in range(each.shape[1]):
                each[start + lane, expert] = wealth[expert, lane]
            if sums[COUNT, lane] == 0.0:
                log_e[start + lane] = 0.0
