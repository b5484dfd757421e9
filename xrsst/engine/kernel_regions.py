"""Compiled loops that add up residuals region by region, over runs of pixels with one label."""

import numpy as np

from xrsst.engine.kernel_math import LARGEST, inline, jit, jit_sums
from xrsst.engine.observations import BAD_RESIDUAL, BAD_SIGMA, BAD_TOLERANCE


@jit_sums
def add_plain(residual: np.ndarray, runs: np.ndarray, out: np.ndarray) -> int:
    """Add n, Σr and Σr² of each scene (scene, pixel) to ``out`` (scene, region, 3)."""
    fault = 0
    for scene in range(len(residual)):
        for run in range(len(runs)):
            values = residual[scene, runs[run, 0] : runs[run, 1]]
            count = total = squares = 0.0
            for k in range(values.size):
                value = 1.0 * values[k]
                count += 0.0 if np.isnan(value) else 1.0
                value = 0.0 if np.isnan(value) else value
                total, squares = total + value, squares + value * value
            fault |= 0 if squares < LARGEST**2 else BAD_RESIDUAL
            region = runs[run, 2]
            out[scene, region, 0] += count
            out[scene, region, 1] += total
            out[scene, region, 2] += squares
    return fault


@jit_sums
def add_all(
    residual: np.ndarray,
    sigma: np.ndarray,
    tolerance: np.ndarray,
    speed: np.ndarray,
    runs: np.ndarray,
    out: np.ndarray,
) -> int:
    """Add every term of ``RegionTerms``, as ``add_plain`` does. One row may serve all scenes."""
    fault = 0
    for scene in range(len(residual)):
        for run in range(len(runs)):
            part = slice(runs[run, 0], runs[run, 1])
            values = residual[scene, part]
            errors = sigma[min(scene, len(sigma) - 1), part]
            limits = tolerance[min(scene, len(tolerance) - 1), part]
            speeds = speed[min(scene, len(speed) - 1), part]
            n = r = rr = s = ss = t = w = wr = wrr = v = 0.0
            for k in range(values.size):
                seen = not (np.isnan(values[k]) | np.isnan(errors[k]))
                value = np.float64(values[k]) if seen else 0.0
                error = errors[k] if seen else 0.0
                limit = limits[k] if seen else 0.0
                weight = 1.0 / (error * error) if seen else 0.0
                fault |= BAD_SIGMA if seen & (not 0.0 < error < LARGEST) else 0
                fault |= 0 if limit >= 0.0 else BAD_TOLERANCE
                n += 1.0 if seen else 0.0
                r += value
                rr += value * value
                s += error
                ss += error * error
                t += limit
                w += weight
                wr += weight * value
                wrr += weight * value * value
                v += speeds[k] if seen & (speeds[k] > 0.0) else 0.0
            fault |= 0 if rr < LARGEST**2 else BAD_RESIDUAL
            sums = n, r, rr, s, ss, t, w, wr, wrr, v
            for term in range(len(sums)):
                out[scene, runs[run, 2], term] += sums[term]
    return fault


@inline
def _at(array: np.ndarray, scene: int, pixel: int) -> float:
    return array[min(scene, array.shape[0] - 1), min(pixel, array.shape[1] - 1)]


@inline
def _add(sums: np.ndarray, value: float, variance: float, tolerance: float, speed: float) -> None:
    weight = 1.0 / variance
    sums[0] += 1.0
    sums[1] += value
    sums[2] += value * value
    sums[3] += np.sqrt(variance)
    sums[4] += variance
    sums[5] += tolerance
    sums[6] += weight
    sums[7] += weight * value
    sums[8] += weight * value * value
    sums[9] += speed


@jit
def add_turned(
    residual_x: np.ndarray,
    sigma_x: np.ndarray,
    flow_x: np.ndarray,
    residual_y: np.ndarray,
    sigma_y: np.ndarray,
    flow_y: np.ndarray,
    tolerance: np.ndarray,
    runs: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
) -> int:
    """Add residuals (scene, pixel) to ``out`` (turned or not, component, scene, cell, term).

    A residual must be NaN wherever its σ is. The errors of vx and vy are taken as independent.
    """
    fault = 0
    for scene in range(first, last):
        for run in range(len(runs)):
            cell = runs[run, 2]
            for k in range(runs[run, 0], runs[run, 1]):
                x = residual_x[scene, k]
                y = residual_y[scene, k]
                if np.isnan(x) and np.isnan(y):
                    continue
                variance_x = _at(sigma_x, scene, k) ** 2
                variance_y = _at(sigma_y, scene, k) ** 2
                east = _at(flow_x, scene, k)
                north = _at(flow_y, scene, k)
                limit = _at(tolerance, scene, k)
                fault |= 0 if limit >= 0.0 else BAD_TOLERANCE
                speed = np.sqrt(east * east + north * north)
                if speed > 0.0 and not np.isnan(x + y):
                    cosine = east / speed
                    sine = north / speed
                    along = cosine**2 * variance_x + sine**2 * variance_y
                    across = sine**2 * variance_x + cosine**2 * variance_y
                    _add(out[0, 0, scene, cell], cosine * x + sine * y, along, limit, speed)
                    _add(out[0, 1, scene, cell], cosine * y - sine * x, across, limit, speed)
                    continue
                speed = speed if speed > 0.0 else 0.0
                if not np.isnan(x):
                    _add(out[1, 0, scene, cell], x, variance_x, limit, speed)
                if not np.isnan(y):
                    _add(out[1, 1, scene, cell], y, variance_y, limit, speed)
    return fault
