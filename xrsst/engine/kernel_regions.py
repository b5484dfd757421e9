"""Compiled loops that add up residuals region by region, over runs of pixels with one label."""

import numpy as np

from xrsst.engine.kernel_math import LARGEST, jit, jit_inner_sums, jit_sums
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


@jit_inner_sums
def _add_values(
    values: np.ndarray, sigma: np.ndarray, limits: np.ndarray, speeds: np.ndarray, out: np.ndarray
) -> int:
    """Add the values that are not NaN to the ``RegionTerms`` of one scene and region."""
    fault = 0
    n = r = rr = s = ss = t = w = wr = wrr = v = 0.0
    for k in range(values.size):
        error, limit, speed = sigma[k], limits[k], speeds[k]
        seen = not (np.isnan(values[k]) | np.isnan(error))
        value = np.float64(values[k]) if seen else 0.0
        weight = 1.0 / (error * error) if seen else 0.0
        fault |= BAD_SIGMA if seen & (not 0.0 < error < LARGEST) else 0
        fault |= BAD_TOLERANCE if seen & (not limit >= 0.0) else 0
        error = error if seen else 0.0
        n += 1.0 if seen else 0.0
        r += value
        rr += value * value
        s += error
        ss += error * error
        t += limit if seen else 0.0
        w += weight
        wr += weight * value
        wrr += weight * value * value
        v += speed if seen & (speed > 0.0) else 0.0
    sums = n, r, rr, s, ss, t, w, wr, wrr, v
    for term in range(len(sums)):
        out[term] += sums[term]
    return fault | (0 if rr < LARGEST**2 else BAD_RESIDUAL)


@jit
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
        errors = sigma[min(scene, len(sigma) - 1)]
        limits = tolerance[min(scene, len(tolerance) - 1)]
        speeds = speed[min(scene, len(speed) - 1)]
        for run in range(len(runs)):
            part = slice(runs[run, 0], runs[run, 1])
            sums = out[scene, runs[run, 2]]
            fault |= _add_values(
                residual[scene, part], errors[part], limits[part], speeds[part], sums
            )
    return fault


@jit
def add_turned(
    residual: np.ndarray,
    sigma: np.ndarray,
    flow: np.ndarray,
    tolerance: np.ndarray,
    order: np.ndarray,
    runs: np.ndarray,
    room: np.ndarray,
    turned: np.ndarray,
    unturned: np.ndarray,
) -> int:
    """Add residuals (component, scene, pixel) to two tables (component, scene, cell, term).

    The runs count the pixels in ``order``, in which ``flow`` and ``tolerance`` already lie. The
    flow is the cosine and sine of the model's direction, which are NaN at rest, and its speed. The
    errors of vx and vy are taken as independent.
    """
    fault = 0
    for scene in range(residual.shape[1]):
        x, y = residual[0, scene], residual[1, scene]
        sigma_x = sigma[0, min(scene, sigma.shape[1] - 1)]
        sigma_y = sigma[1, min(scene, sigma.shape[1] - 1)]
        varies = np.uint64(len(sigma_x) > 1)
        is_round = not varies and sigma_x[0] == sigma_y[0]
        at = min(scene, flow.shape[1] - 1)
        for run in range(len(runs)):
            part, cell = slice(runs[run, 0], runs[run, 1]), runs[run, 2]
            pixels, limits = order[part], tolerance[min(scene, len(tolerance) - 1), part]
            cosine, sine, speeds = flow[0, at, part], flow[1, at, part], flow[2, at, part]
            first, second = room[0, : len(pixels)], room[1, : len(pixels)]
            first_error, second_error = room[2, : len(pixels)], room[3, : len(pixels)]
            count = present = 0
            for i in range(len(pixels)):
                k = pixels[i]
                first[i] = cosine[i] * x[k] + sine[i] * y[k]
                second[i] = cosine[i] * y[k] - sine[i] * x[k]
                count += first[i] == first[i]
                present += (x[k] == x[k]) | (y[k] == y[k])
            if count:
                for i in range(len(pixels)):
                    if is_round:
                        first_error[i] = second_error[i] = sigma_x[0]
                    else:
                        east, north = sigma_x[pixels[i] * varies], sigma_y[pixels[i] * varies]
                        first_error[i] = np.sqrt((cosine[i] * east) ** 2 + (sine[i] * north) ** 2)
                        second_error[i] = np.sqrt((sine[i] * east) ** 2 + (cosine[i] * north) ** 2)
                fault |= _add_values(first, first_error, limits, speeds, turned[0, scene, cell])
                fault |= _add_values(second, second_error, limits, speeds, turned[1, scene, cell])
            if present > count:
                for i in range(len(pixels)):
                    k = pixels[i]
                    is_turned = first[i] == first[i]
                    first[i] = np.nan if is_turned else x[k]
                    second[i] = np.nan if is_turned else y[k]
                    first_error[i], second_error[i] = sigma_x[k * varies], sigma_y[k * varies]
                fault |= _add_values(first, first_error, limits, speeds, unturned[0, scene, cell])
                fault |= _add_values(second, second_error, limits, speeds, unturned[1, scene, cell])
    return fault
