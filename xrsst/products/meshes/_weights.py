"""What each node of a face contributes to the value at a point inside it.

Arrays are (nodes, points). ``dx`` and ``dy`` lead from each point to the nodes of its face.
"""

import math

import numpy as np

from xrsst._errors import InputError

_NEWTON_STEPS = 20


def from_corners(dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """Linear in triangles, bilinear in quadrilaterals, mean-value coordinates in other polygons.

    All three are linear along each edge, so neighbours of any shape agree there.
    """
    if len(dx) == 3:
        areas = np.array([dx[i - 2] * dy[i - 1] - dx[i - 1] * dy[i - 2] for i in range(3)])
        return np.asarray(areas / areas.sum(axis=0))
    if len(dx) > 4:
        return _mean_value(dx, dy)
    along_x, along_y = np.roll(dx, -1, 0) - dx, np.roll(dy, -1, 0) - dy
    turns = along_x * np.roll(along_y, -1, 0) - along_y * np.roll(along_x, -1, 0)
    least = 1e-6 * abs(turns).max(axis=0)
    convex = (turns > least).all(axis=0) | (turns < -least).all(axis=0)
    weights = np.empty_like(dx)
    for part, method in ((convex, _bilinear), (~convex, _mean_value)):
        weights[:, part] = method(dx[:, part], dy[:, part])
    return weights


def of_higher_order(x: np.ndarray, y: np.ndarray, linear: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The polynomial through all of a face's nodes, in whatever order they come after its corners.

    ``x`` and ``y`` are (nodes, faces). ``at`` is each point's face, and ``linear`` its weights
    from the corners alone.
    """
    corners = len(linear)
    powers = _powers(corners, len(x))
    own = [from_corners(x[:corners] - a, y[:corners] - b) for a, b in zip(x, y, strict=True)]
    matrices = np.array([_monomials(weights, powers) for weights in own]).transpose(2, 0, 1)
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The model's cells of higher order have nodes that coincide. Export linear cells."
        ) from error
    terms = _monomials(linear, powers)
    return np.asarray(sum(term * inverses[at, i].T for i, term in enumerate(terms)))


def _powers(corners: int, nodes: int) -> list[tuple[int, int]]:
    """The terms of Lagrange's triangles and quadrilaterals, and of the one with eight nodes."""
    square = [(i, j) for i in range(nodes) for j in range(nodes)]
    if corners == 3:
        powers = [p for p in square if sum(p) < math.isqrt(2 * nodes)]
    elif nodes == 8:
        powers = [p for p in square if max(p) <= 2 and sum(p) < 4]
    else:
        powers = [p for p in square if max(p) < math.isqrt(nodes)]
    if len(powers) != nodes or corners > 4:
        raise InputError(
            f"The model has faces of {corners} corners and {nodes} nodes, which cannot be "
            "interpolated. Export linear or Lagrange cells."
        )
    return powers


def _monomials(linear: np.ndarray, powers: list[tuple[int, int]]) -> np.ndarray:
    s, t = linear[1:] if len(linear) == 3 else (linear[1] + linear[2], linear[2] + linear[3])
    return np.array([(2 * s - 1) ** i * (2 * t - 1) ** j for i, j in powers])


def _bilinear(dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """The finite element's own weights, from inverting its map of the unit square."""
    d = np.array([dx, dy]).swapaxes(0, 1)
    along_s, along_t, twist = d[1] - d[0], d[3] - d[0], d[0] - d[1] + d[2] - d[3]
    s, t = np.full((2, dx.shape[1]), 0.5)
    for _ in range(_NEWTON_STEPS):
        by_s, by_t = along_s + t * twist, along_t + s * twist
        miss = d[0] + s * along_s + t * by_t
        determinant = by_s[0] * by_t[1] - by_s[1] * by_t[0]
        step_s = (miss[0] * by_t[1] - miss[1] * by_t[0]) / determinant
        step_t = (by_s[0] * miss[1] - by_s[1] * miss[0]) / determinant
        s, t = s - step_s, t - step_t
        if (abs(step_s) + abs(step_t)).max(initial=0) < 1e-9:
            break
    return np.array([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])


def _mean_value(dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """Floater's coordinates, which reproduce linear fields in concave polygons too."""
    distance = np.hypot(dx, dy)
    next_x, next_y = np.roll(dx, -1, 0), np.roll(dy, -1, 0)
    # On an edge the angle is π, whose tangent below is finite in floats, and swamps the others.
    tangent = np.tan(np.arctan2(dx * next_y - dy * next_x, dx * next_x + dy * next_y) / 2)
    on_node = distance == 0
    weights = (tangent + np.roll(tangent, 1, 0)) / np.where(on_node, 1, distance)
    weights = np.where(on_node.any(axis=0), on_node, weights)
    return np.asarray(weights / weights.sum(axis=0))
