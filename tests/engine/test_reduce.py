"""The parts of the one pass, against plain loops."""

import dask.array
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xrsst.engine import extent
from xrsst.engine import reduce as reducing
from xrsst.engine.observations import Observations
from xrsst.engine.pixels import BOUNDS, MAP, Bounds, Map
from xrsst.engine.reduce import COUNTS, reduce
from xrsst.engine.regions import REGIONS, UNTURNED, RegionSums


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(reducing, "_SLAB", 150)


def with_gaps(rng, shape, share=0.2):
    return np.where(rng.random(shape) < share, np.nan, rng.standard_normal(shape))


@pytest.mark.parametrize("by_scene", [False, True])
@pytest.mark.parametrize("chunks", [None, (2, 3, 4)])
def test_regions_that_overlap_each_get_their_pixels(chunks, by_scene):
    rng = np.random.default_rng(0)
    residual = with_gaps(rng, (3, 8, 9))
    layers = [rng.integers(-1, 2, (3 if by_scene else 1, 8, 9)) for _ in range(3)]
    layers = {str(i): np.where(layer < 0, -1, layer + 2 * i) for i, layer in enumerate(layers)}
    expected = np.zeros((3, 6, 3))
    for layer in layers.values():
        for (scene, *at), region in np.ndenumerate(np.broadcast_to(layer, residual.shape)):
            if region >= 0 and not np.isnan(value := residual[scene, *at]):
                expected[scene, region] += 1, value, value**2
    observations = Observations(residual, np.ones((1, 1, 1)), (), None, (), 0, extras=layers)
    observations = observations.chunk(chunks) if chunks else observations
    sums = reduce(observations, [RegionSums(6, tuple(layers), plain=True)])
    assert_allclose(sums.table(REGIONS), expected)


def turned_in_a_loop(residual, sigma, model, tolerance, labels):
    """All are over (run, component, scene, pixel). The sums have four components."""
    sums = np.zeros((len(residual), 4, residual.shape[2], 3, 10))
    for run, scene, pixel in np.ndindex(*residual[:, 0].shape):
        r, s, flow = (a[run, :, scene, pixel].astype(float) for a in (residual, sigma, model))
        first = 2
        if flow.any() and not np.isnan(r).any():
            angles = np.arctan2(flow[1], flow[0]) + np.array([0, np.pi / 2])
            axes = np.column_stack([np.cos(angles), np.sin(angles)])
            r, s, first = axes @ r, np.linalg.norm(axes * s, axis=1), 0
        at = run, 0, scene, pixel
        for component in np.flatnonzero(~np.isnan(r) & (labels[at] >= 0)):
            v, e = r[component], s[component]
            terms = 1, v, v**2, e, e**2, tolerance[at], e**-2, v / e**2, (v / e) ** 2
            sums[run, first + component, scene, labels[at]] += (*terms, np.hypot(*flow))
    return sums


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("layouts", [1, 7])
@pytest.mark.parametrize("errors", [(1, 1, 1, 1), (1, 2, 7, 1), (3, 2, 7, 10)])
def test_turned_sums_are_those_of_a_loop(axis, errors, layouts):
    rng = np.random.default_rng(0)
    residual = with_gaps(rng, (3, 2, 7, 10), 0.1).astype("f4")
    residual[:, :, 2] = np.nan
    sigma, tolerance = rng.uniform(1, 2, errors), rng.random((1, 1, 1, 10))
    model = rng.normal(size=(3, 2, 1, 10)) * (np.arange(10) > 2)
    labels = rng.integers(-1, 3, (1, 1, layouts, 10))
    given = residual, sigma, model, tolerance, labels
    expected = turned_in_a_loop(*(np.broadcast_to(array, residual.shape) for array in given))

    residual, sigma, *others = (np.moveaxis(array, 1, axis) for array in given)
    extras = dict(zip(("flow", "tolerance", "labels"), others, strict=True))
    observations = Observations(residual, sigma, (), None, (), 2, extras=extras).chunk((2, 2, 4, 6))
    sums = reduce(observations, [RegionSums(3, ("labels",), turned_axis=axis)])
    both = [np.moveaxis(sums.table(name).compute(), axis, 1) for name in (REGIONS, UNTURNED)]
    assert_allclose(np.concatenate(both, axis=1), expected, atol=1e-12)


@pytest.mark.parametrize("chunks", [None, (1, 2, 3, 4)])
def test_each_observation_is_counted_once_and_mapped(chunks):
    rng = np.random.default_rng(0)
    observed, model = with_gaps(rng, (2, 5, 6, 8)).astype("f4"), with_gaps(rng, (2, 1, 6, 8))
    sigma, inside = abs(with_gaps(rng, (1, 5, 1, 8))), rng.random((1, 1, 6, 8)) < 0.7
    x, groups = np.arange(8.0).reshape(1, 1, 1, 8), np.array([0, 1, 1, 0, 1])
    extras = {"observed": observed, "subtracted": model, "inside": inside, "x": x, "flow": model}
    extras[MAP] = groups.reshape(1, 5, 1, 1)
    observations = Observations(observed, sigma, (), None, (), 1, extras=extras)
    observations = observations.chunk(chunks) if chunks else observations
    sums = reduce(observations, [Map(2, {"x": np.array([2.5, 3.5])}), Bounds(("x",))])

    counts, mapped = np.zeros((2, 5, 4)), np.zeros((2, 2, 3, 3))
    bounds = np.full((2, 5, 1, 2), -np.inf)
    for (test, scene, row, column), value in np.ndenumerate(observed):
        error, modelled = sigma[0, scene, 0, column], model[test, 0, row, column]
        if np.isnan(value) or not inside[0, 0, row, column]:
            continue
        counts[test, scene] += 1, 0, np.isnan(error), np.isnan(modelled) and not np.isnan(error)
        if not np.isnan(error + modelled):
            terms = np.array([value - modelled, 1, modelled]) / error**2
            mapped[test, groups[scene], (column > 2) + (column > 3)] += terms
            bounds[test, scene, 0] = np.maximum(bounds[test, scene, 0], [-column, column])
    assert_array_equal(sums.table(COUNTS), counts)
    assert_allclose(sums.table(MAP), mapped)
    assert_array_equal(sums.table(BOUNDS), bounds)


@pytest.mark.parametrize("room", [0, np.inf])
@pytest.mark.parametrize("seed", range(8))
def test_the_box_of_the_values_costs_no_second_read_where_there_is_room(seed, room):
    rng = np.random.default_rng(seed)
    values = with_gaps(rng, (6, 20, 17), 0.995)
    reads = []

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    lazy = dask.array.from_array(values, (4, 3, 5)).map_blocks(read, meta=values[:0])
    kept, box = extent.filled_box(lazy, (1, 2), room)
    rows, columns = np.nonzero(~np.isnan(values))[1:]
    assert box == (slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))
    assert_array_equal(kept, values)
    assert (len(reads) == lazy.npartitions) == bool(room)
