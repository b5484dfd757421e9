"""Compiled loops over chosen rows, for which NumPy would make a temporary copy."""

import numpy as np

from xrsst.engine.kernel_math import jit, spliced
from xrsst.engine.patches import ADD, LARGEST


@jit
def add_patch(
    rows: np.ndarray, values: np.ndarray, targets: np.ndarray, combine: int, table: np.ndarray
) -> None:
    """Combine the fields of a ``Patch`` with its table. A row below 0 is left out."""
    for number in range(len(rows)):
        if rows[number] < 0:
            continue
        source, row = min(number, len(values) - 1), rows[number]
        for pair in range(len(targets)):
            # Unsigned, so that the compiler need not allow for counting from the end.
            piece, start = np.uint64(targets[pair, 0]), np.uint64(targets[pair, 1])
            if combine == ADD:
                for k in range(np.uint64(values.shape[2])):
                    table[row, start + k] += values[source, piece, k]
                continue
            for k in range(np.uint64(values.shape[2])):
                value, held = values[source, piece, k], table[row, start + k]
                if value > held and (combine == LARGEST or held == 0):
                    table[row, start + k] = value


@jit
def mark_filled(values: np.ndarray, filled: np.ndarray) -> None:
    """Mark the scenes of ``values`` (test, scene, pixel) that hold anything."""
    for test in range(len(values)):
        for scene in range(values.shape[1]):
            if filled[scene]:
                continue
            # In stretches, which the compiler can vectorise as it cannot a loop that may end.
            for start in range(0, values.shape[2], 256):
                stretch = values[test, scene, start : start + 256]
                seen = False
                for k in range(stretch.size):
                    seen |= stretch[k] == stretch[k]
                if seen:
                    filled[scene] = True
                    break


@jit
def look_up(table: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    for k in range(codes.size):
        out[k] = table[codes[k]]


@jit
def subtract(
    values: np.ndarray,
    tests: np.ndarray,
    scenes: np.ndarray,
    model: np.ndarray,
    inside: np.ndarray,
    out: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Fill ``out`` (test, scene, pixel) with the residuals of these rows of ``values``, and count.

    The first two axes of ``model`` and ``inside`` may have length 1.
    """
    for test in range(len(tests)):
        for scene in range(len(scenes)):
            observed, residual = values[tests[test], scenes[scene]], out[test, scene]
            modelled, is_inside = _scene(model, test, scene), _scene(inside, test, scene)
            count = 0
            for k in range(observed.size):
                value = 1.0 * observed[k]
                value = value if is_inside[k] else np.nan
                residual[k] = value - modelled[k]
                count += value == value
            counts[test, scene] = count


@jit
def add_to_map(
    residual: np.ndarray,
    sigma: np.ndarray,
    model: np.ndarray,
    cells: np.ndarray,
    groups: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add residuals (test, scene, pixel) to ``sums`` (test, group, cell, term), as ``Map`` says.

    The other arrays are as the residuals are, but their first two axes may have length 1, and so
    may the last of ``sigma``.
    """
    for test in range(len(residual)):
        for scene in range(residual.shape[1]):
            values, target = residual[test, scene], sums[test, groups[scene]]
            errors, modelled = _scene(sigma, test, scene), _scene(model, test, scene)
            places = _scene(cells, test, scene)
            weight = 1.0 / errors[0] ** 2
            for k in range(values.size):
                if values[k] == values[k]:
                    weight = 1.0 / errors[k] ** 2 if len(errors) > 1 else weight
                    cell = np.uint64(places[k])
                    target[cell, 0] += weight * values[k]
                    target[cell, 1] += weight
                    target[cell, 2] += weight * modelled[k]


@spliced
def _scene(array: np.ndarray, test: int, scene: int) -> np.ndarray:
    return array[min(test, len(array) - 1), min(scene, array.shape[1] - 1)]
