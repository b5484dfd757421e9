"""Compiled loops that copy or add chosen rows, for which NumPy would make a temporary copy."""

import numpy as np

from xrsst.engine.kernel_math import jit


@jit
def add_patch(rows: np.ndarray, values: np.ndarray, targets: np.ndarray, table: np.ndarray) -> None:
    """Add the fields of a ``Patch`` to its table."""
    for number in range(len(rows)):
        pieces, row = values[min(number, len(values) - 1)], table[rows[number]]
        for pair in range(len(targets)):
            piece, target = pieces[targets[pair, 0]], row[targets[pair, 1] :]
            for k in range(piece.size):
                target[k] += piece[k]


@jit
def gather(array: np.ndarray, scenes: np.ndarray, pixels: np.ndarray, out: np.ndarray) -> None:
    """Copy the chosen of (component, scene, pixel) to ``out``. A length of one serves all."""
    for component in range(len(out)):
        own = array[min(component, len(array) - 1)]
        for row in range(len(scenes)):
            values, copy = own[min(scenes[row], len(own) - 1)], out[component, row]
            if len(values) == 1:
                for k in range(len(pixels)):
                    copy[k] = values[0]
            else:
                for k in range(len(pixels)):
                    copy[k] = values[pixels[k]]
