"""The noise of points, from a bounded sample of them that neither chunks nor batches change."""

import math
from typing import NamedTuple

import numpy as np

from xrsst.engine import lazy, roughness
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations, check_values
from xrsst.engine.roughness import FEWEST, Roughness

#: The most points in a sample and in one scene of it, and how many lie in a row.
_MOST, _MOST_IN_SCENE, _RUN = 2**13, 1024, 64
#: Scenes with fewer points than this, on average, are too small to find neighbours in.
SMALLEST_SCENE = 8
#: Dependence that outlasts a step is sought in sums over this many steps.
_BLOCK = 16


class Sample(NamedTuple):
    #: (…, field, point): the residual, σ, x and y.
    values: Array
    #: (3, point): the number of its step among all so far, and the time and span of its scene.
    steps: np.ndarray


class Dependence(NamedTuple):
    """Of a sequence of values with mean 0."""

    count: Array
    #: The correlation of successive values.
    successive: Array
    #: The variance of sums over blocks, over what independence would give; and their number.
    blocked: Array
    blocks: Array


class PointNoise(NamedTuple):
    roughness: Roughness
    #: Of the points in their order, and of the means of their scenes.
    of_points: Dependence
    of_scenes: Dependence
    #: The variance of scenes' means over that of independent noise, and a scene's mean size.
    scene_variance: Array
    scene_size: Array
    #: The share of the scenes' means that lie above their own mean.
    above: Array
    #: For revisited places: the variance of their means about a trend, over that of the noise;
    #: its degrees of freedom; and the chance that offsets alone give so strong a trend.
    offsets: Array
    offset_freedom: Array
    offset_chance: Array


def sampled_positions(size: int) -> np.ndarray:
    """Choose among the points of a scene."""
    if size <= _MOST_IN_SCENE:
        return np.arange(size)
    starts = np.linspace(0, size - _RUN, _MOST_IN_SCENE // _RUN).astype(int)
    return (starts[:, None] + np.arange(_RUN)).ravel()


def _spacing(steps: int, size: int) -> tuple[int, int]:
    """Return how many steps of this size are sampled in a row, and one in how many such rows."""
    stride = 1
    while steps * min(size, _MOST_IN_SCENE) > stride * _MOST:
        stride *= 2
    return max(4, _RUN // max(size, 1)), stride


def sampled_steps(earlier: int, count: int, size: int) -> np.ndarray:
    """Choose among ``count`` steps, each a point or a scene this large, after ``earlier`` ones."""
    run, stride = _spacing(earlier + count, size)
    starts = np.arange(earlier // (run * stride) * run * stride, earlier + count, run * stride)
    kept = (starts[:, None] + np.arange(run)).ravel() - earlier
    return kept[(kept >= 0) & (kept < count)]


def extended(earlier: Sample | None, part: Observations, labels: np.ndarray, steps: int) -> Sample:
    """Add sampled steps, whose ``labels`` are as in ``Sample``, to a record of so many steps."""
    step, shape = part.tests, part.residual.shape
    size = math.prod(shape[step + 1 :])
    within = sampled_positions(size)
    run, stride = _spacing(steps, size)
    fields = [*part.arrays, *[np.zeros(())] * (4 - len(part.arrays))]
    values = lazy.stacked(fields, part.residual.shape, step, np.float64)
    values = values.reshape(*shape[:step], 4, shape[step], size)
    values = lazy.pick(values, {step + 2: within})
    values = values.reshape(*shape[:step], 4, shape[step] * len(within))
    labels = np.repeat(labels, len(within), axis=-1).astype(np.float64)
    if earlier is not None:
        still = np.flatnonzero(earlier.steps[0] // run % stride == 0)
        values = np.concatenate([lazy.pick(earlier.values, {step + 1: still}), values], axis=-1)
        labels = np.concatenate([earlier.steps[:, still], labels], axis=-1)
    return Sample(
        values.rechunk({step: -1, step + 1: -1}) if lazy.is_lazy(values) else values, labels
    )


def measure(values: np.ndarray, times: np.ndarray, *, is_level: bool = False) -> PointNoise:
    """For a sample's ``values`` (record, field, point), and its scenes' times."""
    order = np.argsort(times, kind="stable")
    scenes = np.unique(times[order], return_inverse=True)[1]
    points = np.moveaxis(values if (np.diff(order) > 0).all() else values[..., order], 1, 0)
    seen = ~np.isnan(points[0] + points[1]) & np.isfinite(points[2] + points[3])
    check_values(points[0], points[1], seen)
    points, scenes = np.array(points, order="C"), np.broadcast_to(scenes, seen.shape)
    counts = seen.sum(axis=-1)
    if not seen.all():
        first = np.argsort(~seen, kind="stable")
        points = np.take_along_axis(np.where(seen, points, np.nan), first[None], axis=-1)
        scenes = np.take_along_axis(np.where(seen, scenes, 0), first, axis=-1)

    varies = np.fmax.reduce(points[2:], axis=-1) > np.fmin.reduce(points[2:], axis=-1)
    points[2] = np.where(varies[0, :, None], points[2], points[3])
    points[2, ~varies.any(axis=0)] = np.arange(points.shape[-1])  # A series at one place.
    dims = 1 + varies.all(axis=0)
    several = 1 + np.count_nonzero(np.diff(scenes) > 0, axis=-1)
    apart = (several > 1) & (counts >= SMALLEST_SCENE * several) & varies.any(axis=0)

    left, sums = np.full(seen.shape, np.nan), np.zeros((len(seen), len(Roughness._fields)))
    offsets = np.full((3, len(seen)), np.nan)
    kinds = np.where(counts < FEWEST, 0, 2 * dims + apart)
    for kind in np.unique(kinds[kinds > 0]).tolist():
        chosen = slice(None) if (kinds == kind).all() else np.flatnonzero(kinds == kind)
        own = points[:, chosen]
        left[chosen], offsets[:, chosen] = _noise(own, counts[chosen], kind // 2, is_level)
        within = scenes[chosen] if kind % 2 else None
        sums[chosen] = roughness.of_points(left[chosen], own, kind // 2, within).packed()

    means, sizes = _scene_means(left, scenes)
    filled = np.count_nonzero(sizes, axis=-1)
    centred = means - np.nansum(means, axis=-1, keepdims=True) / filled[:, None]
    crowded = sizes > 1
    return PointNoise(
        Roughness.of(sums),
        dependence(left),
        dependence(centred),
        np.where(crowded, means**2, 0).sum(axis=-1) / np.where(filled > 1, crowded.sum(axis=-1), 0),
        sizes.sum(axis=-1) / filled,
        (centred > 0).sum(axis=-1) / filled,
        *offsets,
    )


def without_timed_error(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """A sample's values, less a fit of these factors (point, factor) times a smooth pattern."""
    values = values.copy()
    for residual, sigma, *places in values:
        seen = np.isfinite(residual + sigma + sum(places)) & (sigma > 0)
        x, y = (
            (p[seen] - p[seen].mean()) / (p[seen].std() or 1) if seen.any() else p[seen]
            for p in places
        )
        smooth = np.stack([x**0, x, y, x * x, x * y, y * y][: 6 if seen.sum() > 200 else 1], axis=1)
        timed = (smooth[:, :, None] * factors[seen, None, :]).reshape(
            len(x), smooth.shape[1] * factors.shape[1]
        )
        design = np.hstack([timed, smooth]) / sigma[seen, None]
        fit = np.linalg.lstsq(design, residual[seen] / sigma[seen], rcond=1e-9)[0]
        residual[seen] -= timed @ fit[: timed.shape[1]]
    return values


def dependence(values: np.ndarray) -> Dependence:
    """Along the last axis, whose NaNs are passed over."""
    gaps = np.isnan(values)
    count = values.shape[-1] - gaps.sum(axis=-1)
    if gaps.any():
        order = np.argsort(gaps, kind="stable")
        values = np.take_along_axis(np.where(gaps, 0, values), order, axis=-1)
    squares = np.einsum("...i,...i", values, values)
    whole = values.shape[-1] // _BLOCK
    blocks = values[..., : whole * _BLOCK].reshape(*values.shape[:-1], whole, _BLOCK).sum(axis=-1)
    successive = np.einsum("...i,...i", values[..., 1:], values[..., :-1])
    return Dependence(count, successive / squares, (blocks**2).sum(-1) / squares, count // _BLOCK)


def _noise(
    points: np.ndarray, counts: np.ndarray, dims: int, is_level: bool
) -> tuple[np.ndarray, np.ndarray]:
    """residual/σ less any steady, smooth error; and what revisited places say of offsets."""
    left, _ = roughness.about_trend(
        points, counts, dims, np.minimum(counts, 1) if is_level else counts // 6
    )
    offsets = np.full((3, len(counts)), np.nan)
    keys = points[2] if dims == 1 else points[2] + math.pi * points[3]
    places = 1 + np.count_nonzero(np.diff(np.sort(keys)) > 0, axis=-1)
    for record in np.flatnonzero(2 * places <= counts).tolist():
        count = counts[record]
        left[record, :count], offsets[:, record] = _revisited(
            points[:, record, :count], keys[record, :count], dims
        )
    return left, offsets


def _revisited(points: np.ndarray, keys: np.ndarray, dims: int) -> tuple[np.ndarray, list[float]]:
    """A place's own mean takes out a steady error of any form."""
    from scipy.special import fdtrc

    residual, sigma = points[:2]
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    weight = np.bincount(place, sigma**-2)
    mean = np.bincount(place, residual * sigma**-2) / weight
    free = 1 - sigma**-2 / weight[place]
    left = (residual - mean[place]) / sigma / np.sqrt(np.where(free > 1e-6, free, np.nan))
    if len(first) < SMALLEST_SCENE:
        return left, [np.nan] * 3

    means, count = np.stack([mean, weight**-0.5, *points[2:, first]])[:, None], len(first)
    rough, (terms,) = roughness.about_trend(means, np.array([count]), dims, np.array([count // 2]))
    unexplained, total = (rough**2).sum(), (mean**2 * weight).sum()
    variance = unexplained / (count - terms)
    chance = fdtrc(terms, count - terms, (total - unexplained) / terms / variance)
    return left, [variance / np.nanmean(left**2), count - terms, chance]


def _scene_means(left: np.ndarray, scenes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each scene's mean in its own standard errors, and its number of points."""
    seen, width = ~np.isnan(left), scenes.max(initial=0) + 1
    cells = (scenes + width * np.arange(len(left))[:, None])[seen]
    sums, sizes = (
        np.bincount(cells, weights, width * len(left)).reshape(-1, width)
        for weights in (left[seen], None)
    )
    return sums / np.sqrt(sizes), sizes
