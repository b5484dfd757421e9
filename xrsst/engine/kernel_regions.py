"""Compiled loops that add up residuals region by region, over runs of pixels with one label."""

import numpy as np

from xrsst.engine.kernel_math import LARGEST, jit, jit_sums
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
    runs: np.ndarray,
    out: np.ndarray,
) -> int:
    """As ``add_plain``, with every term of ``RegionSums``. A single row serves all scenes."""
    fault = 0
    for scene in range(len(residual)):
        errors, limits = (
            sigma[min(scene, len(sigma) - 1)],
            tolerance[min(scene, len(tolerance) - 1)],
        )
        for run in range(len(runs)):
            part = slice(runs[run, 0], runs[run, 1])
            values, error, limit = residual[scene, part], errors[part], limits[part]
            n = r = rr = s = ss = t = w = wr = wrr = 0.0
            for k in range(values.size):
                seen = not (np.isnan(values[k]) | np.isnan(error[k]))
                value = np.float64(values[k]) if seen else 0.0
                own, allowed = (error[k] if seen else 0.0), (limit[k] if seen else 0.0)
                weight = 1.0 / (own * own) if seen else 0.0
                fault |= BAD_SIGMA if seen & (not 0.0 < own < LARGEST) else 0
                fault |= 0 if allowed >= 0.0 else BAD_TOLERANCE
                n, r, rr = n + (1.0 if seen else 0.0), r + value, rr + value * value
                s, ss, t = s + own, ss + own * own, t + allowed
                w, wr, wrr = w + weight, wr + weight * value, wrr + weight * value * value
            fault |= 0 if rr < LARGEST**2 else BAD_RESIDUAL
            found = n, r, rr, s, ss, t, w, wr, wrr
            for term in range(len(found)):
                out[scene, runs[run, 2], term] += found[term]
    return fault


@jit
def turn(residual: np.ndarray, sigma: np.ndarray, model: np.ndarray, scenes: int) -> None:
    """Turn (component, scene, pixel) in place, from vx and vy to along and across the flow.

    A third and a fourth component get vx and vy where the model is at rest.
    """
    for row in range(scenes):
        vx, vy, of_x, of_y = residual[0, row], residual[1, row], sigma[0, row], sigma[1, row]
        east, north = model[0, row], model[1, row]
        for component in range(2, len(residual)):
            for k in range(len(vx)):
                at_rest = (east[k] == 0) & (north[k] == 0)
                residual[component, row, k] = residual[component - 2, row, k] if at_rest else np.nan
                sigma[component, row, k] = sigma[component - 2, row, k]
        for k in range(len(vx)):
            scale = 1.0 / np.sqrt(east[k] ** 2 + north[k] ** 2)
            x, y, first, second = east[k] * scale, north[k] * scale, of_x[k], of_y[k]
            vx[k], vy[k] = x * vx[k] + y * vy[k], x * vy[k] - y * vx[k]
            of_x[k] = np.sqrt((x * first) ** 2 + (y * second) ** 2)
            of_y[k] = np.sqrt((y * first) ** 2 + (x * second) ** 2)
