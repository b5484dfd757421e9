"""All the work on a block becomes one task, and gives what Dask would."""

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xrsst.engine import one_pass

VALUES = np.random.default_rng(0).standard_normal((40, 30))


def several_uses(values):
    weights = np.arange(30.0)
    if hasattr(values, "dask"):
        weights = dask.array.from_array(weights, 10) + 0
    return [
        values.sum(axis=0),
        (values[:5] * weights).max(),
        {"centred": ((values - values.mean()) ** 2).sum(), "own": values[:2, :2]},
        xr.Dataset({"rows": ("row", abs(values).sum(axis=1))}),
    ]


def assert_as_in_memory(found):
    expected = several_uses(2 * VALUES)
    assert_allclose(found[0], expected[0])
    assert_allclose(found[1], expected[1])
    assert_allclose(found[2]["centred"], expected[2]["centred"])
    assert_allclose(found[2]["own"], expected[2]["own"])
    xr.testing.assert_allclose(found[3], expected[3])


@pytest.mark.parametrize("fusing", [True, False])
@pytest.mark.parametrize("scheduler", [None, "synchronous", "threads"])
def test_the_values_are_dasks_and_each_block_is_read_once(scheduler, fusing):
    reads = []

    def read(block):
        reads.append(block.shape)
        return 2 * block

    blocks = dask.array.from_array(VALUES, (20, 10)).map_blocks(read, meta=np.empty((0, 0)))
    with dask.config.set({"scheduler": scheduler, "optimization.fuse.active": fusing}):
        assert_as_in_memory(one_pass.compute(several_uses(blocks), blocks))
    assert len(reads) == 6


def test_no_block_is_kept_between_tasks():
    def shapes_kept(compute):
        shapes = set()
        blocks = 2 * dask.array.from_array(VALUES, (20, 10)).map_blocks(np.asarray)
        wanted = [blocks.sum(axis=0), abs(blocks).max(), blocks[:5].sum()]

        def note(key, value, *_):
            shapes.update(map(np.shape, value if isinstance(value, list) else [value]))

        with dask.config.set(scheduler="synchronous"), dask.callbacks.Callback(posttask=note):
            compute(wanted, blocks)
        return shapes

    assert (20, 10) in shapes_kept(lambda wanted, _: dask.compute(*wanted))
    assert (20, 10) not in shapes_kept(one_pass.compute)
