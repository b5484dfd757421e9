"""W = PᵀCP for each scene: the covariance of its scores when its errors are correlated.

No matrix of observations × observations is formed. Lattices go through the FFT, and scattered
points pair by pair. If those are many, their far pairs go through the FFT too.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xrsst._errors import InputError
from xrsst.engine.lazy import BUDGET, Array, is_lazy
from xrsst.engine.near_pairs import half_spread
from xrsst.engine.observations import Observations
from xrsst.engine.spec import SumSpec
from xrsst.engine.spectrum import Covariance, Spectrum, spectrum

#: A longer side is binned into this many cells.
_LONGEST_EXACT, _CELLS = 256, 128
#: Up to this many scattered points, every pair is visited.
_MOST_DIRECT = 4000
#: Beyond this many cells apart, scattered points are taken to lie at their cells' centres.
_NEAR_CELLS = 6
_ONE_COLUMN = SumSpec("one column", (), tabulated=1)


def variances(
    observations: Observations, spec: SumSpec, covariance: Covariance, sums: Array
) -> Array:
    """Return W (…, step, sum), in the places where ``sums`` holds G."""
    forms, white = variance_parts(observations, spec, covariance)
    return forms + white * sums


def variance_parts(
    observations: Observations, spec: SumSpec, covariance: Covariance
) -> tuple[Array, float]:
    """Return the part of W that needs whole scenes, and the multiple of G that is the rest."""
    check_places(observations)
    if not observations.pooled:
        return np.zeros(()), covariance(np.zeros(1))[0]
    spacing = lattice_spacing(observations)
    if spacing is None:
        return _scattered(observations, spec, covariance), 0.0
    if len(spacing) == 1:
        observations, spacing = observations.each(lambda a: a[..., None, :]), spacing * 2
    power, cell = lattice(covariance, spacing, observations.residual.shape[-2:])
    return _on_lattice(observations, spec, power, cell), power.white


def check_places(observations: Observations) -> None:
    if not observations.places:
        raise InputError("Correlated noise needs distances. Give the data x (and y) coordinates.")


def lattice(
    covariance: Covariance, spacing: tuple[float, ...], shape: tuple[int, ...]
) -> tuple[Spectrum, tuple[int, ...]]:
    """A lattice's spectrum, and the size in pixels of the cells that it is binned into."""
    cell = tuple(1 if side <= _LONGEST_EXACT else -(-side // _CELLS) for side in shape)
    return spectrum(covariance, shape, spacing, cell), cell


def point_form(covariance: Covariance, points: np.ndarray, values: np.ndarray) -> float:
    """vᵀCv, for scattered points."""
    return float(_point_forms(_ONE_COLUMN, covariance, points, values[:, None])[-1])


def lattice_spacing(observations: Observations) -> tuple[float, ...] | None:
    """The step along each pooled axis, if the places form a regular lattice."""
    steps = {}
    for place in observations.places:
        varying = [axis for axis, size in enumerate(place.shape) if size > 1]
        if is_lazy(place) or len(varying) != 1 or varying[0] in steps:
            return None
        values = place.ravel().astype(np.float64)
        regular, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        if not np.abs(values - regular).max() < 0.05 * abs(step):
            return None
        steps[varying[0]] = abs(float(step))
    if observations.groups is not None or sorted(steps) != list(observations.pooled):
        return None
    return tuple(steps[axis] for axis in observations.pooled)


def _weights(spec: SumSpec, block: Observations) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
    """The patterns' weights, and a way to get the Jacobian's, with zeros in gaps."""
    seen = block.seen()

    def inverse() -> np.ndarray:
        usable = seen & (block.sigma > 0)
        return np.divide(1.0, block.sigma, out=np.zeros(seen.shape), where=usable, dtype=np.float64)

    return (seen if spec.scale is None else spec.scale * inverse()), inverse


def _weighted(weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    return weight * np.nan_to_num(values, posinf=0, neginf=0)


def _on_lattice(
    observations: Observations, spec: SumSpec, power: Spectrum, cell: tuple[int, ...]
) -> Array:
    *lead, height, width = observations.residual.shape
    cells = [np.arange(side) // k for side, k in zip((height, width), cell, strict=True)]
    ones = (1,) * len(lead)
    numbers = (cells[0].reshape(*ones, -1, 1), cells[1].reshape(*ones, 1, -1))
    observations = replace(observations, columns=observations.columns + numbers)
    channels = 1 + len(observations.coordinates) + spec.columns - len(spec.separable)
    if not observations.lazy:
        return _lattice_forms(spec, power, [np.unique(c) for c in cells], _bin(spec, observations))

    observations = observations.chunk()
    pieces = [
        [np.unique(part) for part in np.split(number, np.cumsum(chunks)[:-1])]
        for number, chunks in zip(cells, observations.residual.chunks[-2:], strict=True)
    ]
    sizes = {len(lead) + axis: tuple(map(len, pieces[axis])) for axis in range(2)}
    binned = observations.map(partial(_bin, spec), sizes=sizes, tail=channels)
    each = math.prod(binned.shape[-3:]) * math.prod(binned.chunksize[: len(lead) - 1])
    whole = dict.fromkeys(range(len(lead), binned.ndim), -1)
    binned = binned.rechunk({len(lead) - 1: max(1, BUDGET // each), **whole})
    return binned.map_blocks(
        partial(_lattice_forms, spec, power, [np.concatenate(piece) for piece in pieces]),
        drop_axis=(len(lead), len(lead) + 1),
        chunks=(*binned.chunks[:-3], (spec.size,)),
        meta=np.empty((0,) * (len(lead) + 1)),
    )


def merge(values: np.ndarray, numbers: list[np.ndarray], axis: int) -> np.ndarray:
    """Add up the rows, and the columns, that share a cell's number."""
    for offset in (1, 0):
        starts = np.flatnonzero(np.diff(numbers[offset], prepend=-1))
        values = np.add.reduceat(values, starts, axis=axis + offset, dtype=np.float64)
    return values


def _bin(spec: SumSpec, block: Observations) -> np.ndarray:
    """Per cell: the weight, its first moments, and the weighted columns that are not separable."""
    numbers = [number.ravel() for number in block.columns[-2:]]
    block = replace(block, columns=block.columns[:-2])
    weight, inverse = _weights(spec, block)
    channels = [merge(weight, numbers, -2)]
    for place, values in enumerate([*block.unit(), *block.given(spec)]):
        fitted = place >= len(block.coordinates) + spec.patterns - len(spec.separable)
        channels.append(merge(_weighted(inverse() if fitted else weight, values), numbers, -2))
    return np.stack(channels, axis=-1)


def _lattice_forms(
    spec: SumSpec, power: Spectrum, numbers: list[np.ndarray], binned: np.ndarray
) -> np.ndarray:
    binned = merge(binned, numbers, -3)
    forms = np.zeros((*binned.shape[:-3], spec.size))
    known: dict[bytes, tuple[int, ...]] = {}  # Components, and scenes, often share their gaps.
    for index in np.ndindex(binned.shape[:-3]):
        first = known.setdefault(hashlib.sha1(binned[index].tobytes()).digest(), index)
        if first != index:
            forms[index] = forms[first]
        elif binned[index].any():
            forms[index] = power.forms(spec, _cell_sums(spec, binned[index]))
    return forms


def _cell_sums(spec: SumSpec, channels: np.ndarray) -> Callable[[int], np.ndarray]:
    """Separable patterns hardly vary within a cell, so they are taken at its centroid."""
    weight, given = channels[..., 0], channels.shape[-1] - spec.columns
    moments = np.moveaxis(channels[..., 1 : given + len(spec.separable)], -1, 0)
    centroids = moments / np.where(weight > 0, weight, 1)
    factors = {part for pattern in spec.separable for part in enumerate(pattern)}
    values = {(axis, factor): factor.at(centroids[axis]) for axis, factor in factors}

    def field(column: int) -> np.ndarray:
        if column >= len(spec.separable):
            return channels[..., given + column]
        return math.prod((values[part] for part in enumerate(spec.separable[column])), start=weight)

    return field


def _scattered(observations: Observations, spec: SumSpec, covariance: Covariance) -> Array:
    groups = observations.groups
    groups = np.zeros((1,) * observations.residual.ndim) if groups is None else groups
    extra = (*observations.places, groups)
    observations = replace(observations, columns=observations.columns + extra)
    function = partial(_scattered_block, spec, covariance, len(extra))
    if observations.lazy:
        observations = observations.chunk()
        whole = (
            *observations.residual.chunks[: observations.tests + 1],
            *[-1] * len(observations.pooled),
        )
        sizes = dict.fromkeys(observations.pooled, 1)
        forms = observations.chunk(whole).map(function, sizes=sizes, tail=spec.size)
    else:
        forms = function(observations)
    return forms.squeeze(axis=observations.pooled)


def _scattered_block(
    spec: SumSpec, covariance: Covariance, extra: int, block: Observations
) -> np.ndarray:
    lead = block.residual.shape[: block.tests + 1]
    forms = np.zeros((*lead, spec.size))
    last: list[np.ndarray] = []
    for index in np.ndindex(lead):
        scene = block.cut((*(slice(i, i + 1) for i in index), *[slice(None)] * len(block.pooled)))
        seen = scene.seen()
        scene = scene.with_arrays(*(np.broadcast_to(a, seen.shape)[seen] for a in scene.arrays))
        if last and all(map(np.array_equal, scene.arrays[1:], last[1:])):
            forms[index] = last[0]
            continue
        *places, groups = scene.columns[-extra:]
        points = np.stack(places, axis=1).astype(np.float64)
        if not np.isfinite(points).all():
            raise InputError("An observation has no finite x or y. Mask it with NaN.")
        weight, inverse = _weights(spec, scene)
        pattern = scene.patterns(spec)
        values = np.empty((len(points), spec.columns))
        for column in range(spec.columns):
            by = weight if column < spec.patterns else inverse()
            values[:, column] = _weighted(by, pattern(column))
        order = np.argsort(groups, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            forms[index] += _point_forms(spec, covariance, points[members], values[members])
        last = [forms[index], *scene.arrays[1:]]
    return np.expand_dims(forms, block.pooled)


def _point_forms(
    spec: SumSpec, covariance: Covariance, points: np.ndarray, values: np.ndarray
) -> np.ndarray:
    from scipy.spatial.distance import cdist

    # The spread is HP, where H + Hᵀ is the part of C that is summed pair by pair.
    forms, spread = np.zeros(spec.size), np.zeros(values.shape)
    if len(points) <= _MOST_DIRECT:
        rows = BUDGET // _MOST_DIRECT
        for start in range(0, len(points), rows):
            spread[start : start + rows] = (
                covariance(cdist(points[start : start + rows], points)) @ values / 2
            )
    else:
        side = np.ptp(points, axis=0).max() / np.clip(2 * len(points) ** 0.5, 256, 1024) or 1.0
        radius = _NEAR_CELLS * side
        cells = np.zeros((2, len(points)), dtype=np.int64)
        cells[: points.shape[1]] = np.rint((points - points.min(axis=0)) / side).T
        shape = tuple(int(size) for size in cells.max(axis=1) + 1)
        flat = np.ravel_multi_index(tuple(cells), shape)
        far = spectrum(lambda d: covariance(np.maximum(d, radius)), shape, (side, side), (1, 1))
        forms = far.forms(
            spec, lambda c: np.bincount(flat, values[:, c], math.prod(shape)).reshape(shape)
        )
        # Stakes are measured again and again at one place, which then needs its pairs only once.
        places, at = np.unique(points, axis=0, return_inverse=True)
        merged = np.zeros((len(places), values.shape[1]))
        np.add.at(merged, at.ravel(), values)
        values, spread = merged, half_spread(covariance, radius, places, merged)
    coupled = list(spec.coupled)
    near, both = np.zeros(spec.size), values[:, coupled].T @ spread[:, coupled]
    near[spec.information] = 2 * np.einsum("ij,ij->j", values, spread)[: spec.patterns]
    near[spec.gram_rows(coupled, coupled)] = both + both.T
    return forms + near
