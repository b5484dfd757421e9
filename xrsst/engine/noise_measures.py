"""From what a result keeps about its noise to a few measures of it, for each test."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from xrsst.engine import content, lazy, point_noise
from xrsst.engine.grid_noise import BUCKETS, GridNoise
from xrsst.engine.lazy import Array
from xrsst.engine.roughness import FEWEST, Roughness
from xrsst.engine.scene_table import SceneTable
from xrsst.engine.time_factors import factors

#: Differences leave some of a smooth error. These shares of its power are put down to that, for
#: differences of near and of farther neighbours.
_NEAR_LEAK, _FAR_LEAK = 0.01, 0.05
#: The same for the roughness that stays from scene to scene, which the edge of an error has too.
_STEADY_LEAK = 0.1
#: A change in a scene's coverage lets a steady error move its amplitudes. Their variance is taken
#: as this many times the error's power times the square of that change.
_COVERAGE_LEAK = 2.0
#: Tests are measured together up to this many numbers, to stay in the processor's cache.
_SLAB = 2**17


class NoiseRecord(NamedTuple):
    """What is kept. Any of it may be None. The first five have the tests' axes first."""

    grid: Array
    sample: Array
    scenes: Array
    point_value: Array
    point_place: Array
    sample_steps: Array
    point_time: Array


class Totals(NamedTuple):
    """Over all the observations so far, for each test."""

    count: Array
    #: Σ(residual/σ)², and a typical σ.
    squares: Array
    sigma: Array
    #: About the mean square of any steady error, in the residual's units.
    steady: Array


class Change(NamedTuple):
    """How the error that is tested for may change with time. That is no fault of the noise."""

    timings: tuple[str, ...] = ()
    #: With onsets: for each test the step at which its error began, or NaN if it shows none.
    onset: Array = None
    #: Whether the data are a series at one place, whose error is otherwise only a constant.
    is_level: bool = False


class Measures(NamedTuple):
    """Arrays over the tests; NaN where the data do not tell. z is residual/σ."""

    #: How many differences the next four rest on, and their relative standard error.
    count: Array
    error: Array
    scale: Array
    excess_kurtosis: Array
    dilution: Array
    correlation: Array
    #: The variance, in ``scale``, that a smooth error may have left.
    leak: Array
    #: The correlation in the direction where it is stronger, less any leak.
    axis_correlation: Array
    #: The variance of sums along lines over that of independent noise, and its freedom.
    stripes: Array
    stripe_freedom: Array
    #: z's robust standard deviation and mean size from plain differences, and their distance.
    neighbour_scatter: Array
    neighbour_size: Array
    neighbour_distance: Array
    #: The mean of z² that is not noise, and the sum of z² that the sample does not account for.
    power: Array
    unsampled: Array
    #: The share of observations or scenes that repeat others.
    repeats: Array
    #: Along the order of points: how many there are, their correlation, and that of blocks.
    points: Array
    successive: Array
    blocked: Array
    blocks: Array
    #: How many scenes held anything, even if it is not known what.
    filled: Array
    #: How many were measured, their mean size, and the mean inflation that the null allows them.
    scenes: Array
    scene_size: Array
    inflation: Array
    #: The variance between scenes over that of independent noise, of the null's weighing, and of
    #: any correlation; each for the pattern where it is largest.
    scatter: Array
    weighed_scatter: Array
    any_scatter: Array
    #: The correlation of successive scenes, and the share of them above their mean.
    serial: Array
    above: Array
    #: The variance that offsets at fixed places add to sums over all scenes, over the noise's;
    #: 0 unless they are established.
    persistence: Array

    @classmethod
    def of(cls, packed: Array) -> "Measures":
        return cls(*(packed[..., i] for i in range(len(cls._fields))))


def measure(record: NoiseRecord, totals: Totals, change: Change) -> Array:
    """Packed ``Measures``."""
    kept = {name: a for name, a in zip(record._fields[:5], record, strict=False) if a is not None}
    shell = record._replace(**dict.fromkeys(kept))
    onset = np.full(np.shape(totals.count), np.nan) if change.onset is None else change.onset
    arrays = (*totals, onset, *kept.values())
    function = partial(_in_slabs, shell, tuple(kept), change._replace(onset=None))
    return lazy.over_tests(function, np.ndim(totals.count), (len(Measures._fields),), *arrays)


def chance_of_variance(ratio: Array, freedom: Array) -> Array:
    """That noise alone gives so large a ratio of variances; NaN without any freedom."""
    from scipy.special import chdtrc

    return chdtrc(np.where(freedom > 0, freedom, np.nan), np.maximum(ratio, 0) * freedom)


def _in_slabs(
    shell: NoiseRecord, names: tuple[str, ...], form: Change, *arrays: np.ndarray
) -> np.ndarray:
    shape = np.shape(arrays[0])
    tests = math.prod(shape)
    flat = [np.reshape(array, (tests, *np.shape(array)[len(shape) :])) for array in arrays]
    found = np.full((tests, len(Measures._fields)), np.nan)
    step = max(1, _SLAB // max(math.prod(array.shape[1:]) for array in flat))
    for start in range(0, tests, step):
        slab = [array[start : start + step] for array in flat]
        totals, change, kept = Totals(*slab[:4]), form._replace(onset=slab[4]), slab[5:]
        record = shell._replace(**dict(zip(names, kept, strict=True)))
        with np.errstate(all="ignore"):
            for name, values in _measure(record, totals, change).items():
                found[start : start + step, Measures._fields.index(name)] = values
    return found.reshape(*shape, len(Measures._fields))


def _measure(record: NoiseRecord, totals: Totals, change: Change) -> dict[str, Array]:
    count, squares, sigma, steady = totals
    found: dict[str, Array] = {"count": 0, "repeats": 0, "persistence": 0, "filled": 0}
    grid = None if record.grid is None else GridNoise.of(record.grid)
    if grid is not None:
        # The scenes beyond the sample may hold more of an error that changes.
        alike = np.isnan(change.onset) * (not change.timings)
        found |= _of_roughness(grid.roughness, count, squares * alike)
    elif record.sample is not None:
        steps, time, span = record.sample_steps
        sample, kept = record.sample, _unchanging(steps, change.onset)
        if not kept.all():
            sample = np.where(kept[:, None], sample, np.nan)
            squares = np.where(kept.all(axis=-1), squares, 0)  # It has all of the change.
        if change.timings:
            sample = point_noise.without_timed_error(
                sample, factors(change.timings, time, span, time[0])
            )
            squares = squares - 1.25 * count * _power(record.sample, sample)
        points = point_noise.measure(sample, time, is_level=change.is_level)
        found |= _of_roughness(points.roughness.packed()[:, None], count, squares)
        found |= _of_points(points)
        # In small scenes, a point's neighbours are of other dates.
        lone = (points.scene_size < point_noise.SMALLEST_SCENE) & (points.of_scenes.count > 1)
        found["neighbour_distance"] = np.where(lone, np.inf, found["neighbour_distance"])
    if record.scenes is not None:
        found |= _of_scenes(record.scenes, steady, change)
    if grid is not None:
        found["persistence"] = _persistence(grid, found)
    if record.point_value is not None:
        remembered = content.Points(record.point_value, record.point_place)
        found["repeats"] = content.share_of_repeats(remembered, record.point_time, sigma)
    return found


def _of_roughness(packed: np.ndarray, count: np.ndarray, squares: np.ndarray) -> dict[str, Array]:
    each, both = Roughness.of(packed), Roughness.of(packed.sum(axis=-2))
    directions, variance = packed.shape[-2], both.far_squares / both.far_count
    dilution, mean_square = both.dilution / both.far_count, both.squares / both.count
    power = np.maximum(mean_square - variance, 0)
    leak = np.minimum(_FAR_LEAK * power, both.near_squares / both.near_count)
    fewest = np.minimum(both.near_count, both.far_count)

    def correlation(sums: Roughness) -> Array:
        return 1 - (sums.near_size * sums.far_count / (sums.near_count * sums.far_size)) ** 2

    near = each.near_squares / each.near_count
    on_axis = correlation(each) - directions * leak[:, None] * each.far_count / each.far_squares
    lines = each.line_squares - _NEAR_LEAK * power[:, None] * each.near_count
    # Successive third differences overlap, which costs them this share of their freedom.
    stripes, freedom = lines / each.line_count / near, each.line_count / 2.31
    worst = np.argmin(np.nan_to_num(chance_of_variance(stripes, freedom), nan=1), axis=-1)[:, None]
    spread = np.sqrt((both.fourth / both.count - mean_square**2) * directions / both.count)
    expected = mean_square + 0.02 * variance + 0.25 * power + 4 * spread
    return {
        "count": fewest / directions,
        # Overlapping differences, in two directions, repeat each other.
        "error": np.sqrt(2 * directions / fewest),
        "scale": np.sqrt(variance),
        "excess_kurtosis": (both.far_fourth / both.far_count / variance**2 - 3) / dilution,
        "dilution": dilution,
        "correlation": correlation(both),
        "leak": leak,
        "axis_correlation": np.fmax.reduce(on_axis, axis=-1),
        "stripes": np.take_along_axis(stripes, worst, axis=-1)[:, 0],
        "stripe_freedom": np.take_along_axis(freedom, worst, axis=-1)[:, 0],
        "neighbour_scatter": both.pair_scatter / both.pair_count,
        "neighbour_size": both.pair_size / both.pair_count,
        "neighbour_distance": both.pair_distance / both.pair_count,
        "power": power,
        "unsampled": np.maximum(squares - expected * count, 0),
    }


def _of_points(points: point_noise.PointNoise) -> dict[str, Array]:
    ordered, scenes = points.of_points, points.of_scenes
    offsets = chance_of_variance(points.offsets, points.offset_freedom) < 1e-3
    # Offsets that are far too weak to have made the trend are the rest of a smooth error.
    offsets &= points.offset_chance > 3e-3
    scatter = np.where(scenes.count > 1, points.scene_variance, np.nan)
    return {
        "points": ordered.count,
        "successive": ordered.successive,
        "blocked": ordered.blocked,
        "blocks": ordered.blocks,
        "scenes": scenes.count,
        "scene_size": points.scene_size,
        "inflation": np.fmax(scatter, 1),
        "scatter": scatter,
        "any_scatter": scatter / points.scene_size,
        "serial": scenes.successive,
        "above": points.above,
        "persistence": np.where(offsets, points.offsets - 1, 0),
    }


def _unchanging(steps: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """(test, step): those before the onset; or, if they are too few, those from it on."""
    before = steps < onset[:, None]
    enough = before.sum(axis=-1, keepdims=True) >= max(FEWEST, len(steps) / 3)
    return np.where(enough, before, ~before)


def _power(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The mean of z² that a sample has lost."""
    lost = (before[:, 0] ** 2 - after[:, 0] ** 2) / before[:, 1] ** 2
    return np.nansum(lost, axis=-1) / np.isfinite(lost).sum(axis=-1)


def _of_scenes(rows: np.ndarray, steady: np.ndarray, change: Change) -> dict[str, Array]:
    about_all = {
        "repeats": content.share_of_repeated_scenes(rows),
        "filled": np.count_nonzero(SceneTable.of(rows).count, axis=-1),
    }
    rows = rows * _unchanging(np.arange(rows.shape[-2]), change.onset)[..., None]
    order = np.argsort(SceneTable.of(rows).time, axis=-1, kind="stable")
    table = SceneTable.of(np.take_along_axis(rows, order[..., None], axis=-2))
    filled, seen = table.count > 0, table.precision > 0
    scenes, each = filled.sum(axis=-1), seen.sum(axis=-2)

    def mean(values: Array, weight: Array) -> Array:
        return (values * weight).sum(axis=-2, keepdims=True) / weight.sum(axis=-2, keepdims=True)

    # Where scenes see different ground, a steady error moves their amplitudes too.
    coverage = table.precision / np.where(filled, table.weight, 1)[..., None]
    moved = np.fmax.reduce((coverage / mean(coverage, filled[..., None]) - 1) ** 2, axis=-1)
    typical = np.nansum(moved * filled, axis=-1, keepdims=True) / scenes[:, None]
    # In a few scenes, their own offsets pass for a part of the steady error.
    spread = mean((table.amplitude - mean(table.amplitude, seen)) ** 2 * coverage, seen)[:, 0]
    steady = np.maximum(steady - 3 * np.fmax.reduce(spread, axis=-1) / np.maximum(scenes - 1, 1), 0)
    leak = _COVERAGE_LEAK * steady[:, None, None] * np.fmax(moved, typical)[..., None]

    timed = factors(change.timings, table.time, table.span, table.time.max(initial=-np.inf))
    design = np.concatenate([np.ones((*filled.shape, 1)), timed], axis=-1)

    def scatter(inflation: Array) -> tuple[Array, Array]:
        weight = np.where(seen, table.precision / inflation, 0)
        gaps = table.amplitude - mean(table.amplitude, weight)
        if change.timings:
            gram = np.einsum("tsp,tsi,tsj->tpij", weight, design, design)
            fit = (
                np.linalg.pinv(gram, 1e-10, hermitian=True)
                @ np.einsum("tsp,tsi->tpi", weight * np.nan_to_num(gaps), design)[..., None]
            )
            gaps = gaps - np.einsum("tsi,tpi->tsp", design, fit[..., 0])
        shrunk = weight / (1 + weight * leak / np.where(seen, coverage, 1))
        ratio = (shrunk * gaps**2).sum(axis=-2) / (each - design.shape[-1])
        return np.fmax.reduce(
            np.where(each > design.shape[-1], ratio, np.nan), axis=-1
        ), gaps * np.sqrt(weight)

    weighed, scores = scatter(table.inflation)
    scores = np.moveaxis(np.where(seen, scores, np.nan), -1, -2)
    lopsided = np.abs((scores > 0).sum(axis=-1) / each - 0.5)
    return {
        **about_all,
        "scenes": scenes,
        "scene_size": (table.count * filled).sum(axis=-1) / scenes,
        "inflation": (table.inflation * seen).sum(axis=(-1, -2)) / each.sum(axis=-1),
        "scatter": scatter(1)[0],
        "weighed_scatter": weighed,
        "any_scatter": scatter(table.count[..., None])[0],
        "serial": np.fmax.reduce(point_noise.dependence(scores).successive, axis=-1),
        "above": 0.5 + np.fmax.reduce(lopsided, axis=-1),
    }


def _persistence(grid: GridNoise, found: dict[str, Array]) -> Array:
    both = Roughness.of(grid.roughness.sum(axis=-2))
    leak = _STEADY_LEAK * found["power"] * both.near_count * (grid.scenes - 1)
    ratio = ((grid.sketch**2).sum(axis=-1) - leak) / grid.sketch_squares
    freedom = 1 / (1 / BUCKETS + 3 * grid.scenes / both.near_count)
    established = chance_of_variance(ratio, freedom) < 1e-3
    return np.where(established, (ratio - 1) * found.get("scenes", 0) / grid.scenes, 0)
