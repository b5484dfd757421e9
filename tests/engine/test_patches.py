"""Patches, against the dense tables that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xrsst.engine import patches
from xrsst.engine.patches import ADD, LARGEST, Patch

ROWS, COLUMNS = 14, 12


def random_patches(count, filled, combine=ADD):
    """They overlap, and some have one row for all. With the table that they stand for."""
    rng, found = np.random.default_rng(count), []
    table = np.full((ROWS, COLUMNS), 0.0 if combine == ADD else -np.inf)
    for width in rng.integers(2, 4, count).tolist():
        rows = np.flatnonzero(rng.random(ROWS) < filled)
        values = rng.standard_normal((len(rows) if rng.random() < 0.7 else 1, 2, width))
        targets = np.column_stack([[0, 1, 1], rng.integers(COLUMNS - width + 1, size=3)])
        found.append(Patch(rows, values, targets))
        for number, row in enumerate(rows):
            for piece, start in targets:
                part = table[row, start : start + width]
                (np.add if combine == ADD else np.maximum)(
                    part, values[number % len(values), piece], out=part
                )
    return found, table


@pytest.mark.parametrize("combine", [ADD, LARGEST])
@pytest.mark.parametrize("filled", [0, 0.1, 1])
@pytest.mark.parametrize("count", [1, 3, 200])
def test_any_rows_are_laid_out_before_and_after_merging(count, filled, combine):
    found, table = random_patches(count, filled, combine)
    rows = np.array([[9, 3], [4, 12]])
    for each in (found, patches.merged(found, combine)):
        assert_allclose(patches.table(each, rows, COLUMNS, combine), table[rows], atol=1e-12)


@pytest.mark.parametrize("filled", [0.1, 1])
def test_merging_never_takes_more_memory(filled):
    def size(found):
        return sum(patch.rows.size + patch.values.size for patch in found)

    found = random_patches(1200, filled)[0]
    assert size(patches.merged(found[:6], ADD)) <= size(found[:6])
    assert size(patches.merged(found, ADD)) < size(found) / 5
