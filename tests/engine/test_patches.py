"""Patches and the sums that are made of them, against dense tables and plain loops."""

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose

from xrsst.engine import patches, regions
from xrsst.engine.observations import Observations
from xrsst.engine.patches import Patch, Patched

SHAPE, COLUMNS = (2, 7), 12


def random_block(seed, filled):
    """Its patches overlap, and some have one row for all. With the table that they stand for."""
    rng, table, found = np.random.default_rng(seed), np.zeros((14, COLUMNS)), []
    for width in (2, 3, 3):
        rows = np.flatnonzero(rng.random(14) < filled)
        values = rng.standard_normal((len(rows) if rng.random() < 0.7 else 1, 2, width))
        targets = np.column_stack([[0, 1, 1], rng.integers(COLUMNS - width + 1, size=3)])
        found.append(Patch(rows, values, targets))
        for number, row in enumerate(rows):
            for piece, start in targets:
                table[row, start : start + width] += values[number % len(values), piece]
    return Patched(SHAPE, found), table.reshape(*SHAPE, COLUMNS)


@pytest.mark.parametrize("filled", [0, 0.1, 1])
@pytest.mark.parametrize("count", [1, 3, 70])
def test_any_number_of_blocks_add_up(count, filled):
    blocks, tables = zip(*(random_block(seed, filled) for seed in range(count)), strict=True)
    numbers = dask.array.arange(count, chunks=1)[None, None] + np.zeros((*SHAPE, 1), int)
    lazy = numbers.map_blocks(lambda number: blocks[number.flat[0]], meta=numbers._meta)
    assert_allclose(patches.total(lazy, (2,), (COLUMNS,), "sums"), sum(tables), atol=1e-12)


@pytest.mark.parametrize("filled", [0.1, 1])
def test_merging_never_takes_more_memory(filled):
    def size(*blocks):
        return sum(p.rows.size + p.values.size for block in blocks for p in block.patches)

    blocks = [random_block(seed, filled)[0] for seed in range(400)]
    assert size(patches._merged(blocks[:2])) <= size(*blocks[:2])
    assert size(patches._merged(blocks)) < size(*blocks) / 5


@pytest.mark.parametrize("by_scene", [False, True])
@pytest.mark.parametrize("chunks", [None, (2, 3, 4)])
def test_regions_that_overlap_each_get_their_pixels(chunks, by_scene):
    rng = np.random.default_rng(0)
    residual = np.where(rng.random((3, 8, 9)) < 0.2, np.nan, rng.standard_normal((3, 8, 9)))
    layers = [rng.integers(-1, 2, (3 if by_scene else 1, 8, 9)) for _ in range(3)]
    layers = [np.where(layer < 0, -1, layer + 2 * i) for i, layer in enumerate(layers)]
    expected = np.zeros((3, 6, 3))
    for layer in layers:
        for (scene, *at), region in np.ndenumerate(np.broadcast_to(layer, residual.shape)):
            if region >= 0 and not np.isnan(value := residual[scene, *at]):
                expected[scene, region] += 1, value, value**2
    # What lies in no region is not read.
    residual[np.broadcast_to(np.max(layers, axis=0) < 0, residual.shape)] = np.inf
    assert np.isinf(residual).any()
    one = np.ones((1, 1, 1))
    observations = Observations(residual, one, (), None, (), 0)
    observations = observations.chunk(chunks) if chunks else observations
    assert_allclose(regions.sums(regions.Regioned(observations, one, layers, 6)), expected)
