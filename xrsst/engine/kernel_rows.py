"""Compiled loops over chosen rows, for which NumPy would make a temporary copy."""

import numpy as np

from xrsst.engine.kernel_math import jit
from xrsst.engine.patches import ADD, LARGEST


@jit
def add_patch(
    rows: np.ndarray, values: np.ndarray, targets: np.ndarray, combine: int, table: np.ndarray
) -> None:
    """Combine the fields of a ``Patch`` with its table. A row below 0 is left out."""
    for number in range(len(rows)):
        if rows[number] < 0:
            continue
        pieces = values[min(number, len(values) - 1)]
        row = table[rows[number]]
        for pair in range(len(targets)):
            piece = pieces[targets[pair, 0]]
            target = row[targets[pair, 1] :]
            if combine == ADD:
                for k in range(piece.size):
                    target[k] += piece[k]
            else:
                for k in range(piece.size):
                    if piece[k] > target[k] and (combine == LARGEST or target[k] == 0):
                        target[k] = piece[k]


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
def add_to_map(
    residual: np.ndarray,
    sigma: np.ndarray,
    model: np.ndarray,
    cells: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each scene (scene, pixel) to its row of ``sums`` (row, cell, term), as ``Map`` says."""
    for scene in range(len(residual)):
        errors = sigma[min(scene, len(sigma) - 1)]
        modelled = model[min(scene, len(model) - 1)]
        places = cells[min(scene, len(cells) - 1)]
        target = sums[rows[scene]]
        weight = 1.0 / errors[0] ** 2
        for k in range(residual.shape[1]):
            if not np.isnan(residual[scene, k]):
                weight = 1.0 / errors[k] ** 2 if len(errors) > 1 else weight
                cell = places[min(k, len(places) - 1)]
                target[cell, 0] += weight * residual[scene, k]
                target[cell, 1] += weight
                target[cell, 2] += weight * modelled[min(k, len(modelled) - 1)]
