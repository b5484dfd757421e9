"""The compiled loop of bets that begin at every step."""

import numpy as np

from xrsst.engine.kernel_math import exp, jit_sums, log, log1p


@jit_sums
def advance(
    gains: np.ndarray,
    filled: np.ndarray,
    log_priors: np.ndarray,
    counts: np.ndarray,
    state: np.ndarray,
    log_e: np.ndarray,
) -> None:
    """Bet the log-factors ``gains`` (test, step, expert) of the ``filled`` steps.

    ``counts`` (test, 2) holds the steps so far and the filled ones. ``state`` (test, 3, expert)
    holds log A, the log-wealth of the best start, and that start's step.
    """
    for test in range(len(gains)):
        total, best, start = state[test, 0], state[test, 1], state[test, 2]
        for step in range(gains.shape[1]):
            number, k = counts[test, 0], counts[test, 1]
            counts[test, 0] += 1.0
            if filled[test, step]:
                if k == 0.0:
                    total[:], best[:] = -1e300, -1e300
                weight = np.log(1.0 / np.log2(k + 2.0) - 1.0 / np.log2(k + 3.0))
                gain = gains[test, step]
                for e in range(gain.size):
                    larger = total[e] if total[e] > weight else weight
                    total[e] = larger + log1p(exp(-abs(total[e] - weight))) + gain[e]
                for e in range(gain.size):
                    start[e] = start[e] if best[e] > weight else number
                    best[e] = (best[e] if best[e] > weight else weight) + gain[e]
                k = counts[test, 1] = k + 1.0
            if k == 0.0:
                log_e[test, step] = 0.0
                continue
            # The weight that has not yet begun to bet keeps its wealth of 1.
            top = waiting = -np.log(np.log2(k + 2.0))
            for e in range(total.size):
                top = max(top, total[e] + log_priors[e])
            mixed = exp(waiting - top)
            for e in range(total.size):
                mixed += exp(total[e] + log_priors[e] - top)
            log_e[test, step] = top + log(mixed)
