"""Estimating the covariance of residual/σ from stable ground."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst.engine.observations import Observations, check_values
from xrsst.engine.variance import lattice_spacing

#: Bounds on the work: maps used, the side of a map's window, windows a map, and points a record.
_MOST_MAPS, _SIDE, _WINDOWS, _MOST_POINTS = 256, 512, 4, 2000
_BINS_AN_OCTAVE, _FEWEST_PAIRS, _FEWEST_MAPS = 3, 100, 4

#: Distances, with the sum of products and the number of pairs at each.
_Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, repr=False)
class FittedCovariance:
    """nugget·[d = 0] + offset + Σ sill·exp(−d / range), with the estimates it was fitted to."""

    nugget: float
    offset: float
    ranges: tuple[float, ...]
    sills: tuple[float, ...]
    distances: tuple[float, ...]
    empirical: tuple[float, ...]
    #: The distance within which 99% of the pairs lay.
    reach: float
    #: Whether the long ranges matter, but were seen in too few maps to be known.
    thin: bool
    units: str

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        distance = np.asarray(distance, dtype=np.float64)
        total = self.offset + self.nugget * (distance == 0)
        for length, sill in zip(self.ranges, self.sills, strict=True):
            total += sill * np.exp(-distance / length)
        return total

    def __repr__(self) -> str:
        terms = [f"{s:.3g}·exp(-d/{r:.3g})" for r, s in zip(self.ranges, self.sills, strict=True)]
        return " + ".join([f"{self.nugget:.3g}·[d=0]", *terms, f"{self.offset:.3g}"])


def fit_covariance(roles: Roles, clip: float | None) -> FittedCovariance:
    if not roles.places:
        raise InputError(
            "Fitting a covariance needs distances. Give the data x (and y) coordinates."
        )
    ground = roles.as_scenes().observations()
    # Points from different scenes say nothing of the covariance within one.
    scene = None if roles.point_scenes is None else roles.point_scenes.values

    bins: dict[int, np.ndarray] = {}
    filled = _filled_maps(ground)
    for distance, products, count in _pairs(ground, filled, clip or np.inf, scene):
        number = np.rint(_BINS_AN_OCTAVE * np.log2(np.maximum(distance, 1e-300))).astype(int)
        least = number.min(initial=0)
        sums = np.stack(
            [np.bincount(number - least, v) for v in (count, count * distance, products)]
        )
        for key in np.flatnonzero(sums[0]):
            bins[key + least] = bins.get(key + least, 0) + sums[:, key]
    table = np.array([bins[key] for key in sorted(bins) if bins[key][0] >= _FEWEST_PAIRS])
    if len(table) < 4 or table[0, 1] > 0 or not table[0, 2] > 0:
        raise InputError(
            f"The stable ground is too small to fit a covariance: it needs {_FEWEST_PAIRS} or more "
            "observations at several distances, not all zero. Check that its outline overlaps "
            "the data, or add scenes."
        )
    maps = len(filled) * (1 if scene is None else len(np.unique(scene)))
    units = next(iter(roles.places.values())).attrs.get("units", "")
    return _fit(table, maps=maps, units=str(units))


def _fit(table: np.ndarray, maps: int, units: str) -> FittedCovariance:
    from scipy.optimize import nnls

    count, lengths, products = table.T
    variance = products[0] / count[0]
    count, distances, empirical = count[1:], (lengths / count)[1:], (products / count)[1:]
    ranges = distances[0] * 2.0 ** np.arange(-1, np.log2(distances[-1] / distances[0]) + 1)
    design = np.column_stack([np.exp(-distances[:, None] / ranges), np.ones(len(distances))])
    # A smooth pattern's variance sums the covariance over all pairs, most of them far apart.
    weights = count**0.25
    sills = nnls(design * weights[:, None], empirical * weights, maxiter=10_000)[0]
    nugget = max(variance - sills.sum(), 0)
    reach = distances[np.searchsorted(count.cumsum(), 0.99 * count.sum())]
    # A range is seen about this many times over. Too small a sill causes false alarms, so each
    # is raised by an allowance for its own error.
    repeats = maps * np.maximum(1, np.append(reach / (3 * ranges), 1) ** 2)
    sills = sills * (1 + 2 / repeats)
    shared = np.average(design @ sills, weights=count) / variance
    used = sills[:-1] > 0
    return FittedCovariance(
        float(nugget),
        float(sills[-1]),
        tuple(ranges[used].tolist()),
        tuple(sills[:-1][used].tolist()),
        tuple(distances.tolist()),
        tuple(empirical.tolist()),
        float(reach),
        bool(maps < _FEWEST_MAPS and shared > 0.01),
        units,
    )


def _filled_maps(ground: Observations) -> np.ndarray:
    """The indices of the maps that hold anything, evenly thinned if they are many."""
    filled = np.argwhere(np.asarray(ground.seen().any(axis=ground.pooled)))
    return filled[:: 1 + len(filled) // _MOST_MAPS]


def _pairs(
    ground: Observations, filled: np.ndarray, clip: float, scene: np.ndarray | None
) -> Iterator[_Pairs]:
    spacing = lattice_spacing(ground) if scene is None else None
    if spacing is not None and len(spacing) == 1:
        ground, spacing = ground.each(lambda array: array[..., None, :]), spacing * 2
    if spacing is None:
        for points in _each_map(ground, filled):
            yield from _point_pairs(points, clip, scene)
        return

    # Long lags from a thinned map, and short ones from its fullest windows.
    shape = ground.residual.shape[-2:]
    stride = -(-max(shape) // _SIDE)
    lead = (slice(None),) * (ground.residual.ndim - 2)
    views = [(ground.cut((*lead, *[slice(None, None, stride)] * 2)), stride, np.inf)]
    if stride > 1:
        filling = np.asarray(views[0][0].seen().sum(axis=tuple(range(len(lead)))))
        corners = sorted(
            itertools.product(*(range(0, side, _SIDE) for side in shape)),
            key=lambda at: (
                -filling[tuple(slice(i // stride, (i + _SIDE) // stride) for i in at)].sum()
            ),
        )
        for corner in corners[:_WINDOWS]:
            window = ground.cut((*lead, *(slice(i, i + _SIDE) for i in corner)))
            views.append((window, 1, 3 * stride * max(spacing)))
    for view, step, longest in views:
        yield _lattice_pairs(_each_map(view, filled), np.multiply(spacing, step), clip, longest)


def _each_map(ground: Observations, indices: np.ndarray) -> Iterator[Observations]:
    """The chosen maps in memory, loaded a bounded batch at a time."""
    import dask

    size = np.prod(ground.residual.shape[ground.tests + 1 :])
    batch = max(1, int(2**25 // max(size, 1)))
    for start in range(0, len(indices), batch):
        cuts = ([slice(i, i + 1) for i in at] for at in indices[start : start + batch].tolist())
        maps = [ground.cut((*cut, *[slice(None)] * len(ground.pooled))).arrays for cut in cuts]
        for arrays in dask.compute(*maps):
            yield ground.with_arrays(*arrays)


def _standardised(one: Observations, clip: float) -> tuple[np.ndarray, np.ndarray]:
    seen = one.seen()
    check_values(one.residual, one.sigma, seen)
    z = np.divide(one.residual, one.sigma, out=np.zeros(seen.shape), where=seen, dtype=np.float64)
    return z.clip(-clip, clip), seen


def _lattice_pairs(
    maps: Iterator[Observations], spacing: np.ndarray, clip: float, longest: float
) -> _Pairs:
    """Every pair of every map, through the autocorrelations of z and of the mask."""
    from scipy.fft import fftfreq, irfft2, next_fast_len, rfft2

    power, padded = np.zeros((2, 1, 2)), [1, 2]
    for number, one in enumerate(maps):
        both = np.stack(_standardised(one, clip)).reshape(2, *one.residual.shape[-2:])
        padded = [next_fast_len(2 * side - 1, True) for side in both.shape[1:]]
        power = np.abs(rfft2(both, padded)) ** 2 + (power if number else 0)
    products, count = irfft2(power, padded)
    lags = [np.rint(fftfreq(n) * n) * step for n, step in zip(padded, spacing, strict=True)]
    distance = np.hypot(lags[0][:, None], lags[1])
    kept = (count > 0.5) & (distance <= longest)
    return distance[kept], products[kept], np.rint(count[kept])


def _point_pairs(one: Observations, clip: float, scene: np.ndarray | None) -> Iterator[_Pairs]:
    """Each point with its nearest neighbours, and all pairs of an evenly thinned set."""
    from scipy.spatial import KDTree

    z, seen = _standardised(one, clip)
    points = np.stack([np.broadcast_to(c, seen.shape)[seen] for c in one.coordinates], axis=1)
    scene = np.broadcast_to(0 if scene is None else scene, seen.shape)[seen]
    z, points = z[seen], points.astype(np.float64)
    yield np.zeros(len(z)), z * z, np.ones(len(z))
    stride = -(-len(z) // _MOST_POINTS)
    first, second = (stride * side for side in np.triu_indices(len(z[::stride]), 1))
    if stride > 1:
        centres = np.arange(0, len(z), -(-stride // 25))
        near = KDTree(points).query(points[centres], k=17)[1]
        first, second = np.append(first, centres.repeat(17)), np.append(second, near)
    distance = np.linalg.norm(points[first] - points[second], axis=1)
    kept = (distance > 0) & (scene[first] == scene[second])
    yield distance[kept], (z[first] * z[second])[kept], np.ones(kept.sum())
