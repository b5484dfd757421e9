"""How much worse each model fits than each other one, and how far noise could have made that so.

For the residuals r and r′ of two models, and weights w, the difference of the losses is
D = Σw(r² − r′²). Its noise is 2Σw(r − r′)ε, and r − r′ is free of noise.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.engine import lazy, variance
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import BAD_RESIDUAL, Observations, check_values, packed, raise_faults
from xrsst.engine.spec import SumSpec
from xrsst.engine.spectrum import Covariance

_TILE = 1024
#: Losses that differ by less than this share of themselves differ by rounding.
ROUNDING = 1e-12


class Spread(NamedTuple):
    """How the errors of one scene add up: in squares, plainly (power 1), or by a covariance."""

    power: int = 2
    covariance: Covariance | None = None


class ModelSums(NamedTuple):
    """Over (…, component, model). The last four are over the observations that all share."""

    count: Array
    #: How many observations this model lacks that another has, and how many any model lacks so.
    missing: Array
    lost: Array
    residual: Array
    squares: Array
    chi2: Array
    loss: Array


class Contest(NamedTuple):
    """Sums over scenes of each scene's D and its standard error s."""

    difference: Array
    variance: Array
    error: Array
    squares: Array
    #: In how many scenes D was above zero, and below.
    above: Array
    below: Array
    #: The first s² and the first D² that are not zero.
    first_variance: Array
    first_square: Array

    @classmethod
    def of(cls, terms: Array) -> "Contest":
        return cls(*(terms[..., term] for term in range(len(cls._fields))))


def sums(
    given: Observations, spread: Spread, names: list[str], *, by_point: bool
) -> tuple[ModelSums, Array]:
    """The last axes of tests are the component and the model, and the one column holds weights.

    With the terms (…, model, other model, term) of ``Contest``. If it is ``by_point``, the
    observations of a scene may have been looked at one by one.
    """
    step, size = given.tests, given.residual.shape[given.tests - 1]
    split, of_block = len(ModelSums._fields) * size, partial(_of_block, spread, names)
    if spread.covariance is not None:
        variance.check_places(given)
    width = split + 2 * size**2
    if given.lazy:
        given = given.chunk()
        chunks: list[Any] = list(given.residual.chunks)
        chunks[step - 2 : step] = -1, -1
        if spread.covariance is not None:
            chunks[step + 1 :] = [-1] * len(given.pooled)
        given = given.chunk(tuple(chunks))
        block = given.residual.chunksize
        each = math.prod(block[: step - 1]) * max(3 * width, math.prod(block[step + 1 :]) * size)
        chunks = list(given.residual.chunks)
        chunks[step] = lazy.split(chunks[step], max(1, 8 * BUDGET // each))
        sizes = dict.fromkeys((step - 1, *given.pooled), 1)
        blocks = given.chunk(tuple(chunks)).map(of_block, sizes=sizes, tail=width)
    else:
        blocks = of_block(given)
    scenes = _added(blocks, (step - 1, *given.pooled), size**2)
    each = scenes[..., :split].sum(axis=-2)
    models = ModelSums(*(each[..., start : start + size] for start in range(0, split, size)))
    contests = _over_scenes(partial(_of_scenes, spread, by_point, size), size**2, scenes)
    return models, contests.reshape(*contests.shape[:-2], size, size, -1)


def contests(differences: Array, errors: Array) -> Array:
    """The terms (…, any, term) of ``Contest``, from each scene's (…, component, scene, any)."""
    both = lazy.whole_last(np.concatenate([differences, errors], axis=-1))
    return _over_scenes(_of_halves, differences.shape[-1], both)


def _over_scenes(function: Any, count: int, scenes: Array) -> Array:
    """From (…, component, scene, any), by a function that gives (…, 1, term × count)."""
    terms = len(Contest._fields)
    if lazy.is_lazy(scenes):
        scenes = scenes.rechunk({scenes.ndim - 3: -1})
        chunks = (*scenes.chunks[:-3], (1,) * scenes.numblocks[-2], (terms * count,))
        meta = np.empty((0,) * len(chunks))
        found = scenes.map_blocks(function, drop_axis=scenes.ndim - 3, chunks=chunks, meta=meta)
    else:
        found = function(scenes)
    found = _added(found, (found.ndim - 2,), 2 * count)
    return np.swapaxes(found.reshape(*found.shape[:-1], terms, count), -1, -2)


def _of_halves(both: np.ndarray) -> np.ndarray:
    difference, error = np.split(both.sum(axis=-3), 2, axis=-1)
    return _totals(difference, error, error**2)


def _of_scenes(spread: Spread, by_point: bool, size: int, scenes: np.ndarray) -> np.ndarray:
    """The components' errors may depend on each other, so their standard errors add."""
    *_, loss = np.split(scenes[..., : -2 * size**2].sum(axis=-3), len(ModelSums._fields), axis=-1)
    difference = loss[..., :, None] - loss[..., None, :]
    difference *= np.abs(difference) > ROUNDING * loss[..., None]
    errors = 2 * (scenes[..., -2 * size**2 :] ** (1 / spread.power)).sum(axis=-3)
    error, first = np.split(errors, 2, axis=-1)
    return _totals(difference.reshape(error.shape), error, (first if by_point else error) ** 2)


def _totals(difference: np.ndarray, error: np.ndarray, first: np.ndarray) -> np.ndarray:
    terms = difference, error**2, error, difference**2, difference > 0, difference < 0
    summed = (values.sum(axis=-2) for values in terms)
    firsts = (
        np.take_along_axis(v, np.argmax(v > 0, axis=-2, keepdims=True), axis=-2)[..., 0, :]
        for v in (first, difference**2)
    )
    return np.concatenate([*summed, *firsts], axis=-1)[..., None, :]


def _added(blocks: Array, axes: tuple[int, ...], firsts: int) -> Array:
    """Sum axes whose blocks have length 1. The last terms keep their first value above zero."""
    add = partial(_add, firsts)
    if not lazy.is_lazy(blocks):
        return add(blocks, axes, False)
    import dask.array

    meta = np.empty((0,) * (blocks.ndim - len(axes)))
    options = {"concatenate": False, "split_every": 4, "name": "add-pairs", "meta": meta}
    return dask.array.reduction(blocks, add, add, axis=axes, dtype=float, **options)


def _add(firsts: int, blocks: Any, axis: tuple[int, ...], keepdims: bool) -> np.ndarray:
    if isinstance(blocks, list):
        blocks, *later = (_add(firsts, part, axis, True) for part in blocks)
        for part in later:
            known = blocks[..., -firsts:]
            blocks = blocks + part
            np.copyto(blocks[..., -firsts:], known, where=known > 0)
    return blocks if keepdims else blocks.squeeze(axis)


def _of_block(spread: Spread, names: list[str], block: Observations) -> np.ndarray:
    from xrsst.engine import kernel_pairs

    step, shape = block.tests, block.residual.shape
    size, one = shape[step - 1], (*shape[: step - 1], 1, *shape[step:])
    sigma, weight = np.broadcast_to(block.sigma, one), np.broadcast_to(block.columns[0], one)
    for place in block.coordinates:
        sigma = np.where(np.isnan(place), np.nan, sigma)
    covered = ~np.isnan(np.fmax.reduce(block.residual, step - 1, keepdims=True) + sigma * 0)
    check_values(np.zeros(1), sigma, covered | np.isinf(sigma))
    if (covered & ~((weight >= 0) & (weight < np.inf))).any():
        raise InputError(
            "weights must be finite, and zero or more, wherever there is a residual. Give zero to "
            "observations that should not count."
        )

    split = len(ModelSums._fields) * size
    found = np.zeros((*one[: step + 1], split + 2 * size**2))
    room = np.empty(_TILE, np.int64), np.empty((size, _TILE))
    for index in np.ndindex(one[: step + 1]):
        residual = block.residual[(*index[:-2], slice(None), index[-1])]
        models, pairs = found[index][:split], found[index][split:].reshape(2, size, size)
        kernel_pairs.add_scene(
            packed(residual).reshape(size, -1),
            packed(sigma[index]).reshape(-1),
            packed(weight[index]).reshape(-1),
            spread.power * (spread.covariance is None),
            *room,
            models.reshape(-1, size),
            pairs,
        )
        if not (finite := np.isfinite(models.reshape(-1, size)).all(axis=0)).all():
            raise InputError(
                f"The residual of {names[finite.argmin()]!r} is infinite, or too large to be "
                "squared. Leave that model out if it blew up, or mask those values with NaN."
            )
        pairs += pairs.mT
    if spread.covariance is not None:
        scaled = np.moveaxis(block.residual * (weight * sigma), step - 1, 0)
        places = tuple(place.squeeze(step - 1) for place in block.coordinates)
        forms = _correlated(spread.covariance, scaled, places, step - 1)
        found[..., split : split + size**2] = forms.reshape(*one[: step + 1], -1)
    raise_faults(BAD_RESIDUAL * (not np.isfinite(found).all()))
    return np.expand_dims(found, block.pooled)


def _correlated(
    covariance: Covariance, scaled: np.ndarray, places: tuple[np.ndarray, ...], tests: int
) -> np.ndarray:
    """(x − x′)ᵀC(x − x′) over (…, scene, model, model), for fields x (model, …, scene, pooled…)."""
    # Without what the models have in common, little is lost when their forms are subtracted.
    centre = np.median(scaled, axis=0)
    fields, lead = np.nan_to_num(scaled - centre), centre.shape[: tests + 1]
    spec, rows = _gram_spec(len(fields))
    flat, plain = (
        np.moveaxis(fields.reshape(len(fields), *lead, -1), 0, -2),
        np.zeros((*lead, spec.size)),
    )
    plain[..., rows] = flat @ flat.mT
    sigma = np.ones((1,) * centre.ndim)
    scenes = Observations(centre, sigma, (), np.empty((0, 2)), tuple(fields), tests, places)
    gram = variance.variances(scenes, spec, covariance, plain)[..., rows]
    own = np.diagonal(gram, axis1=-2, axis2=-1)
    both = own[..., :, None] + own[..., None, :]
    return np.maximum(both - 2 * gram, ROUNDING * np.abs(both)) * (1 - np.eye(len(fields)))


@cache
def _gram_spec(size: int) -> tuple[SumSpec, np.ndarray]:
    spec = SumSpec("models", (), tabulated=size, coupled=tuple(range(size)))
    return spec, spec.gram_rows(spec.coupled, spec.coupled)
