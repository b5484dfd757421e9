"""The size, tails and correlation of noise, from differences in which a smooth error cancels."""

import math
from typing import NamedTuple

import numpy as np

from xrsst.engine.lazy import Array
from xrsst.engine.observations import packed

#: A trend's highest degree, and the neighbour that stands for "farther", by the points' dimension.
_DEGREE, _FARTHER = {1: 16, 2: 10}, {1: 8, 2: 24}
#: Fewer observations than this say nothing of the noise.
FEWEST = 12
#: From the median absolute value of a normal variable to its standard deviation.
_ROBUST = 1.4826


class Roughness(NamedTuple):
    """Sums over standardised differences in one direction, which add from scene to scene."""

    near_count: Array = 0
    near_size: Array = 0
    near_squares: Array = 0
    far_count: Array = 0
    far_size: Array = 0
    far_squares: Array = 0
    far_fourth: Array = 0
    #: Σ of the factor by which a difference dilutes the noise's excess kurtosis.
    dilution: Array = 0
    #: Of the near differences added up along whole lines of a grid.
    line_count: Array = 0
    line_squares: Array = 0
    #: Plain differences of neighbours: their count, and that times their robust standard
    #: deviation, their mean size and their distance.
    pair_count: Array = 0
    pair_scatter: Array = 0
    pair_size: Array = 0
    pair_distance: Array = 0
    #: Of residual/σ itself, where all this was measured.
    count: Array = 0
    squares: Array = 0
    fourth: Array = 0

    def packed(self) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*self), axis=-1).astype(np.float64)

    @classmethod
    def of(cls, packed: np.ndarray) -> "Roughness":
        return cls(*np.moveaxis(packed, -1, 0))


def pair_sums(differences: np.ndarray, distance: Array) -> dict[str, Array]:
    """The ``pair_`` sums, along the last axis of differences over √2, with NaN in gaps."""
    sizes = np.abs(differences)
    count = _count(sizes)
    return {
        "pair_count": count,
        "pair_scatter": count * _ROBUST * median(sizes, count),
        "pair_size": _sum(sizes),
        "pair_distance": count * distance,
    }


def median(values: np.ndarray, count: Array) -> np.ndarray:
    """Along the last axis, of which ``count`` are not NaN; 0 if none."""
    if not values.shape[-1]:
        return np.zeros(values.shape[:-1])
    if values.ndim == 1:  # A scene's, of which there are thousands.
        ordered = np.sort(values)
        return np.asarray((ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else 0.0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.nan_to_num(np.take_along_axis(np.sort(values), middle, axis=-1).mean(axis=-1))


def level_sums(z: np.ndarray) -> dict[str, Array]:
    """``count``, ``squares`` and ``fourth``, along the last axis."""
    squares = np.fmax(z * z, 0)
    return {
        "count": _count(z),
        "squares": squares.sum(axis=-1),
        "fourth": np.einsum("...i,...i", squares, squares),
    }


def about_trend(
    points: np.ndarray, counts: np.ndarray, dims: int, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """residual/σ about a polynomial of at most ``terms`` terms, and how many it has.

    ``points`` is (residual σ x y, record, point), with each record's ``counts`` points first.
    """
    from xrsst.engine.kernel_noise import detrend, trend_room

    degrees = range(_DEGREE[dims] + 1)
    orders = np.array([(d - j, j) for d in degrees for j in range(1 + d * (dims - 1))])
    sizes = np.array([0, *(math.comb(d + dims, dims) for d in degrees)])
    terms = sizes[np.searchsorted(sizes, terms, "right") - 1]
    left = np.full(points.shape[1:], np.nan)
    room = trend_room(orders, points.shape[2])
    detrend(packed(points), packed(counts, np.int64), orders, terms, room, left)
    return left, terms


def of_points(
    left: np.ndarray, points: np.ndarray, dims: int, scenes: np.ndarray | None = None
) -> Roughness:
    """From what a trend has ``left`` (record, point). Neighbours share one of ``scenes``."""
    seen = ~np.isnan(left)
    each = seen.sum(axis=-1)
    if scenes is not None:
        each = each // (1 + np.count_nonzero(np.diff(scenes) > 0, axis=-1))
    farther = np.clip(each // 4, 2, _FARTHER[dims])
    places = points[2 : 2 + dims] - np.fmin.reduce(points[2 : 2 + dims], axis=-1, keepdims=True)
    apart = 4 * np.fmax.reduce(places, axis=None, initial=0) or 1.0
    # Points at one place are lined up in their order, or a few would be everyone's neighbours.
    places[0] += 1e-13 * apart * np.arange(seen.shape[-1])
    places[0] = np.where(seen, places[0] + (0 if scenes is None else apart * scenes), np.nan)
    neighbours = _along_a_line if dims == 1 else _in_the_plane
    near, far, distance, reach = neighbours(left, places, farther)
    # Where a scene has too few points, the nearest lie in another.
    near[~(distance < apart / 2)] = far[~(reach < apart / 2)] = np.nan
    near, far = near * math.sqrt(0.5), far * math.sqrt(0.5)
    close, distant = level_sums(near), level_sums(far)
    pairs = pair_sums(near, median(distance + 0 * near, close["count"]))
    return Roughness(
        near_count=close["count"],
        near_size=pairs["pair_size"],
        near_squares=close["squares"],
        far_count=distant["count"],
        far_size=_sum(np.abs(far)),
        far_squares=distant["squares"],
        far_fourth=distant["fourth"],
        dilution=0.5 * distant["count"],
        **pairs,
        **level_sums(points[0] / points[1]),
    )


def _along_a_line(
    left: np.ndarray, places: np.ndarray, farther: np.ndarray
) -> tuple[np.ndarray, ...]:
    # Not NaN, which would slow the sort tenfold.
    order = np.argsort(np.fmin(places[0], np.finfo(np.float64).max))
    both = np.stack([np.take_along_axis(a, order, axis=-1) for a in (left, places[0])])
    near, far = np.diff(both), np.full(both.shape, np.nan)
    for lag in np.unique(farther).tolist():
        chosen = slice(None) if (farther == lag).all() else farther == lag
        far[:, chosen, lag:] = both[:, chosen, lag:] - both[:, chosen, :-lag]
    return near[0], far[0], near[1], far[1]


def _in_the_plane(
    left: np.ndarray, places: np.ndarray, farther: np.ndarray
) -> tuple[np.ndarray, ...]:
    from scipy.spatial import KDTree

    found = np.full((4, *left.shape), np.nan)
    for record, values in enumerate(left):
        seen = ~np.isnan(values)
        if seen.sum() <= farther[record]:
            continue
        if not (record and np.array_equal(places[:, record], places[:, record - 1], True)):
            own = places[:, record, seen].T
            distances, others = KDTree(own).query(own, k=[2, farther[record] + 1])
        values = values[seen]
        found[:, record, seen] = np.concatenate([values - values[others.T], distances.T])
    return tuple(found)


def _count(values: np.ndarray) -> Array:
    """Of those that are not NaN. NumPy counts a whole array several times faster than an axis."""
    gaps = np.count_nonzero(np.isnan(values), axis=-1 if values.ndim > 1 else None)
    return values.shape[-1] - gaps


def _sum(sizes: np.ndarray) -> np.ndarray:
    """Of values that are positive or NaN."""
    return np.fmax(sizes, 0).sum(axis=-1)
