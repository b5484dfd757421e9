"""The roughness of scenes on a grid, from a sample that neither chunks nor batches change."""

import itertools
import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from xrsst.engine import lazy, roughness
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import Observations, check_values, packed
from xrsst.engine.roughness import Roughness

#: A third difference is blind to a parabola. It is taken between neighbours, and _LAG apart.
_STENCIL, _LAG = np.array([1.0, -3.0, 3.0, -1.0]), 3
#: A narrower grid is treated as scattered points.
_NARROWEST = 16
#: A side longer than the first is sampled in runs of the last, up to the second in all.
_WHOLE, _LONGEST, _RUN = 512, 1024, 32
#: About this many cells are sampled each time that the number of scenes doubles.
_CELLS = 2**19
#: A median takes about this many differences, and a scene with few runs this many points.
_PAIRS, _POINTS = 2**14, 2048
#: The near differences of a scene are folded into this many numbers, to compare scenes.
BUCKETS = 256
_TERMS = len(Roughness._fields)
SIZE = 2 * _TERMS + 2 + BUCKETS


class GridNoise(NamedTuple):
    """Sums that add from scene to scene."""

    #: (…, direction, term), down and across.
    roughness: np.ndarray
    #: The scenes behind the sketch, the sum of the squares of their sketches, and the sketches'
    #: sum. Its squares add up to the same if the scenes are independent.
    scenes: np.ndarray
    sketch_squares: np.ndarray
    sketch: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray) -> "GridNoise":
        both, rest = sums[..., : 2 * _TERMS], sums[..., 2 * _TERMS :]
        both = both.reshape(*sums.shape[:-1], 2, _TERMS)
        return cls(both, rest[..., 0], rest[..., 1], rest[..., 2:])


def is_grid(sides: tuple[int, ...]) -> bool:
    return len(sides) == 2 and min(sides) >= _NARROWEST


def sampled_steps(earlier: int, count: int, sides: tuple[int, ...], effort: float) -> np.ndarray:
    """Choose among ``count`` scenes, more thinly as the record grows. ``earlier`` came before."""
    cells = math.prod(len(sampled_positions(side)) for side in sides)
    dense = max(2, int(effort * _CELLS) // cells)
    ordinal = earlier + np.arange(count)
    stride = 2 ** np.log2(np.maximum(ordinal // dense, 1)).astype(int)
    return np.flatnonzero(ordinal % stride == 0)


def measure(sample: Observations, sides: tuple[int, ...]) -> Array:
    """Return the sums (…, term) of ``GridNoise``, from a sample of a grid with these sides."""
    runs = tuple(side if side <= _WHOLE else _RUN for side in sides)
    step = sample.tests
    if not sample.residual.size:
        return np.zeros((*sample.residual.shape[:step], SIZE))
    axes, of_block = (step, step + 1, step + 2), partial(_measure, runs)
    if not sample.lazy:
        return of_block(sample).sum(axis=axes)
    tests = sample.chunk().residual.chunks[:step]
    each = BUDGET // (math.prod(sample.residual.shape[-2:]) * math.prod(map(max, tests)))
    sample = sample.chunk((*tests, max(1, each), -1, -1))
    return sample.map(of_block, sizes=dict.fromkeys(axes, 1), tail=SIZE).sum(axis=axes)


def scene_shifts(sample: Observations) -> Array:
    """The count and the root mean square (…, 2) of the mean changes between successive scenes.

    Each is in its own standard errors. A steady model error cancels in it, and an offset of each
    scene does not.
    """
    return lazy.over_tests(_shifts, sample.tests, (2,), sample.residual, sample.sigma)


def _shifts(residual: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    found = np.zeros((*residual.shape[:-3], 2))
    for index in np.ndindex(found.shape[:-1]):
        scenes = [
            (values.astype(np.float64), np.where(errors > 0, errors, np.nan).astype(np.float64))
            for values, errors in zip(
                *np.broadcast_arrays(residual[index], sigma[index]), strict=True
            )
            if not np.isnan(values + errors).all()
        ]
        shifts = []
        for before, after in itertools.pairwise(scenes):
            change = (after[0] - before[0]) / np.hypot(after[1], before[1])
            if count := np.count_nonzero(~np.isnan(change)):
                shifts.append(np.nansum(change) ** 2 / count)
        found[index] = len(shifts), math.sqrt(np.mean(shifts or 0))
    return found


def sampled_positions(side: int) -> np.ndarray:
    if side <= _WHOLE:
        return np.arange(side)
    count = min(max(side // 4, _WHOLE), _LONGEST) // _RUN
    return (np.linspace(0, side - _RUN, count).astype(int)[:, None] + np.arange(_RUN)).ravel()


@cache
def _scatter(direction: int) -> np.ndarray:
    """Fixed, irregular numbers in (−1, 1). Stored sketches depend on them."""
    keys = np.arange(1, 2 * _LONGEST + 2, dtype=np.uint64) + np.uint64(direction << 20)
    for _ in range(2):
        keys = keys * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return (keys >> np.uint64(40)) / 2.0**23 - 1 + 2.0**-24


def _measure(runs: tuple[int, ...], block: Observations) -> np.ndarray:
    shape = block.residual.shape
    sums = np.zeros((*shape[: block.tests], SIZE))
    arrays = [np.broadcast_to(array, shape) for array in block.arrays]
    with np.errstate(all="ignore"):
        for index in np.ndindex(shape[:-2]):
            residual, sigma, *places = (array[index] for array in arrays)
            z = np.divide(residual, sigma, dtype=np.float64)
            if not all(np.isfinite(place).all() for place in block.coordinates):
                z[~np.isfinite(places).all(axis=0)] = np.nan
                residual = z * sigma
            if np.isinf(z).any() or (block.sigma <= 0).any():
                check_values(residual, sigma, ~np.isnan(residual + sigma))
            if not np.isnan(z).all():
                sums[index[:-1]] += _of_scene(runs, packed(residual), packed(sigma), z, places)
    return sums[..., None, None, None, :]


def _of_scene(
    runs: tuple[int, ...],
    residual: np.ndarray,
    sigma: np.ndarray,
    z: np.ndarray,
    places: list[np.ndarray],
) -> np.ndarray:
    from xrsst.engine.kernel_noise import down_columns

    level, found, sketch = roughness.level_sums(z.ravel()), [], np.zeros(BUCKETS)
    for direction, run in enumerate(runs):
        if direction:
            residual, sigma, z = packed(residual.T), packed(sigma.T), z.T
            places = [place.T for place in places]
        sums, width = np.zeros((2, 6)), residual.shape[1]
        folded = np.zeros((2 + width // BUCKETS, BUCKETS))
        scatter = _scatter(direction)
        down_columns(residual, sigma, run, _LAG, scatter, np.empty(width), sums, folded.ravel())
        near, far = sums
        if min(near[0], far[0]) < 0.05 * level["count"]:
            found.append(_as_points(residual, sigma, z, places)._replace(**level))
            continue
        sketch += folded.sum(axis=0)
        tops = np.arange(0, len(z) - 1, 1 + int(level["count"]) // _PAIRS)
        tops = tops[tops % run < run - 1]
        distance = math.hypot(*(float(place[1, 0]) - float(place[0, 0]) for place in places))
        pairs = roughness.pair_sums((z[tops + 1] - z[tops]).ravel() / math.sqrt(2), distance)
        dilution = far[0] * (_STENCIL**4).sum() / (_STENCIL**2).sum() ** 2
        leading = [*near[:3], *far[:4], dilution, *near[4:]]
        found.append(Roughness(*leading)._replace(**pairs, **level))
    return np.concatenate([np.ravel(found), np.array([sketch.any(), sketch @ sketch]), sketch])


def _as_points(
    residual: np.ndarray, sigma: np.ndarray, z: np.ndarray, places: list[np.ndarray]
) -> Roughness:
    """For a scene whose gaps leave few runs of pixels."""
    at = np.flatnonzero(~np.isnan(z))
    if len(at) < roughness.FEWEST:
        return Roughness()
    if len(at) > _POINTS:
        starts = np.linspace(0, len(at) - _POINTS // 4, 4).astype(int)
        at = at[(starts[:, None] + np.arange(_POINTS // 4)).ravel()]
    cells = np.unravel_index(at, z.shape)
    located = [place[cells] for place in places] if len(places) == 2 else cells
    points = np.array([residual[cells], sigma[cells], *located], np.float64)[:, None]
    counts = np.array([points.shape[-1]])
    left, _ = roughness.about_trend(points, counts, 2, counts // 6)
    return Roughness(*roughness.of_points(left, points, 2).packed()[0])
