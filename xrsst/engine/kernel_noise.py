"""Compiled loops that take a smooth model error out of residuals, to leave their noise."""

import numpy as np

from xrsst.engine.kernel_math import dot, jit, jit_inner, jit_inner_sums

#: A term of a trend is left out once less than this share of its square is its own.
_RANK_TOLERANCE = 1e-11


@jit_inner
def _legendre(values: np.ndarray, count: int, table: np.ndarray) -> None:
    """The polynomials of the values, after mapping these to [−1, 1]."""
    low, high = np.inf, -np.inf
    for k in range(count):
        low, high = min(low, values[k]), max(high, values[k])
    factor = 2.0 / (high - low) if high > low else 0.0
    for k in range(count):
        table[0, k], table[1, k] = 1.0, (values[k] - low) * factor - 1.0
    unit = table[1]
    for n in range(2, len(table)):
        row, last, before = table[n], table[n - 1], table[n - 2]
        grow, shrink = (2 * n - 1) / n, (n - 1) / n
        for k in range(count):
            row[k] = grow * unit[k] * last[k] - shrink * before[k]


@jit_inner
def _project_out(rows: np.ndarray, terms: int, count: int, factor: np.ndarray) -> int:
    """Subtract from row ``terms`` its fit by the earlier rows, and return their rank."""
    rank = 0
    for i in range(terms + 1):
        for j in range(min(i + 1, terms)):
            whole = dot(rows, i, rows, j, count)
            own = whole - dot(factor, i, factor, j, j)
            if j < i:
                factor[i, j] = own * factor[j, j]
            else:  # The diagonal is kept as its reciprocal, or 0.
                factor[i, i] = 1.0 / np.sqrt(own) if own > _RANK_TOLERANCE * whole else 0.0
                rank += factor[i, i] > 0.0
    left = rows[terms]
    for i in range(terms - 1, -1, -1):
        coefficient, row = factor[terms, i] * factor[i, i], rows[i]
        for j in range(i):
            factor[terms, j] -= coefficient * factor[i, j]
        for k in range(count):
            left[k] -= coefficient * row[k]
    return rank


def trend_room(orders: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    across, down, terms = max(orders[:, 0].max(), 1) + 1, orders[:, 1].max() + 1, len(orders) + 1
    tables = np.empty((across, width)), np.ones((down, width)), np.empty((terms + 1, width))
    return *tables, np.zeros((terms, terms))


@jit
def detrend(
    points: np.ndarray,
    counts: np.ndarray,
    orders: np.ndarray,
    terms: np.ndarray,
    room: tuple[np.ndarray, ...],
    out: np.ndarray,
) -> None:
    """residual/σ about a polynomial trend, for ``points`` (residual σ x y, record, point).

    A record has its first ``counts`` points, and a trend of the first ``terms`` of ``orders``.
    ``terms`` is left with the trends' ranks.
    """
    across, down, rows, factor = room
    inverse = rows[-1]
    for record in range(len(counts)):
        count, used = counts[record], terms[record]
        for axis in range(1 + (len(down) > 1)):
            _legendre(points[2 + axis, record], count, down if axis else across)
        for k in range(count):
            inverse[k] = 1.0 / points[1, record, k]
            rows[used, k] = points[0, record, k] * inverse[k]
        for term in range(used):
            row, first, second = rows[term], across[orders[term, 0]], down[orders[term, 1]]
            for k in range(count):
                row[k] = first[k] * second[k] * inverse[k]
        terms[record] = _project_out(rows, used, count, factor)
        for k in range(count):
            out[record, k] = rows[used, k]


@jit_inner_sums
def _third_difference(
    residual: np.ndarray, sigma: np.ndarray, top: int, lag: int, out: np.ndarray
) -> tuple[float, float, float, float, float]:
    """Fill a row, with 0 in gaps; return its count, and the sums of d, |d|, d² and d⁴."""
    count = total = size = squares = fourth = 0.0
    a, b, c, d = top, top + lag, top + 2 * lag, top + 3 * lag
    for k in range(out.size):
        variance = sigma[a, k] ** 2 + sigma[d, k] ** 2 + 9.0 * (sigma[b, k] ** 2 + sigma[c, k] ** 2)
        value = residual[a, k] - residual[d, k] + 3.0 * (residual[c, k] - residual[b, k])
        value /= np.sqrt(variance)
        count += 0.0 if np.isnan(value) else 1.0
        value = 0.0 if np.isnan(value) else value
        out[k] = value
        total, size = total + value, size + abs(value)
        squares, fourth = squares + value * value, fourth + (value * value) ** 2
    return count, total, size, squares, fourth


@jit
def down_columns(
    residual: np.ndarray,
    sigma: np.ndarray,
    run: int,
    far: int,
    scatter: np.ndarray,
    row: np.ndarray,
    sums: np.ndarray,
    sketch: np.ndarray,
) -> None:
    """Third differences between the rows of a scene, which are adjacent in runs of ``run``.

    ``sums`` (near or far, 6) gains the count, Σ|d|, Σd² and Σd⁴, then the count and the sum of
    squares of whole rows' sums. ``sketch`` gains the near differences, each at a place and with
    a sign that ``scatter`` fixes for its pixel.
    """
    for top in range(len(residual)):
        for kind in range(2):
            lag = far if kind else 1
            if top % run + 3 * lag >= run or top + 3 * lag >= len(residual):
                continue
            count, total, size, squares, fourth = _third_difference(residual, sigma, top, lag, row)
            if count == 0.0:
                continue
            for term, value in enumerate((count, size, squares, fourth, 1.0, total**2 / count)):
                sums[kind, term] += value
            if kind == 0:
                start = int(abs(scatter[top]) * (len(sketch) - row.size))
                target, signs = sketch[start:], scatter[top + 1 :]
                for k in range(row.size):
                    target[k] += row[k] if signs[k] > 0.0 else -row[k]
