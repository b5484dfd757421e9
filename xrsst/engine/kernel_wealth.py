"""From running sums to each expert's log-wealth, for many steps at once.

Sums lie as (sum, lane), one lane a step, so every inner loop runs over lanes and vectorises.
Those loops read their length from an array: a constant one is unrolled instead, and stays scalar.
"""

import numpy as np

from xrsst.engine.kernel_joint import LANES, joint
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


@jit_inner
def widest(experts: ExpertTables) -> int:
    most = 1
    for expert in range(experts.kinds.size):
        most = max(most, experts.starts[expert + 1] - experts.starts[expert])
    return most


@jit
def workspace(
    patterns: PatternTables, experts: ExpertTables, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Room for a tile's sums, a factorisation, the log-wealth, and H and D after some steps."""
    rows, fitted, joints = widest(experts) + steps, patterns.columns - patterns.patterns, 0
    for kind in experts.kinds:
        joints += kind == JOINT
    room = max(rows * (rows + 1) // 2, (patterns.columns + 1) * fitted)
    return (
        np.zeros((SCORE + patterns.columns + len(patterns.pairs), LANES)),
        np.zeros((room + _SPARE, LANES)),
        np.zeros((experts.kinds.size, LANES)),
        np.zeros((joints, steps, 2, LANES)),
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
def joint_terms(
    sums: np.ndarray, later: np.ndarray, experts: ExpertTables, work: np.ndarray, terms: np.ndarray
) -> None:
    """Fill ``terms`` (joint expert, step, H or D, lane), as ``joint`` does for each."""
    number = 0
    for expert in range(experts.kinds.size):
        if experts.kinds[expert] == JOINT:
            joint(sums, later, experts, expert, work, terms[number])
            number += 1


@jit_inner
def log_wealth(
    sums: np.ndarray,
    terms: np.ndarray,
    step: int,
    work: np.ndarray,
    wealth: np.ndarray,
    patterns: PatternTables,
    experts: ExpertTables,
) -> None:
    """Fill ``wealth``, from n, Q, S and V, and from the joint experts' ``terms`` at this step."""
    gain, cost, lanes, number = work[-3], work[-4], sums.shape[1], 0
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
            for lane in range(lanes):
                gain[lane], cost[lane] = terms[number, step, 0, lane], terms[number, step, 1, lane]
            number += 1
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
    sums, work, wealth, terms = workspace(patterns, experts, 1)
    nothing = np.zeros((0, 0, LANES))
    for start in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - start)
        for lane in range(count):
            for term in range(rows.shape[1]):
                sums[term, lane] = rows[start + lane, term]
        sums[:, count:] = 0.0
        remove_fit(sums, work, patterns, experts)
        joint_terms(sums, nothing, experts, work, terms)
        log_wealth(sums, terms, 0, work, wealth, patterns, experts)
        mix(wealth, work, experts.log_priors, log_e[start : start + count])
        for lane in range(count):
            for term in range(rows.shape[1]):
                rows[start + lane, term] = sums[term, lane]
            for expert in range(each.shape[1]):
                each[start + lane, expert] = wealth[expert, lane]
            if sums[COUNT, lane] == 0.0:
                log_e[start + lane] = 0.0
