"""Ridge regression on a few patterns that each test chose for itself."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from xrsst.engine import lazy
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import Observations, slabs
from xrsst.engine.spec import SumSpec


def fit(observations: Observations, spec: SumSpec, chosen: Array, ridge: float) -> Array:
    """Coefficients (…, pattern) of the ``chosen`` (…, top) patterns, weighted by 1/σ²."""
    top = chosen.shape[-1]
    tail = top * (top + 1) + 2
    spread = tuple(range(observations.tests, observations.residual.ndim))
    if observations.lazy or lazy.is_lazy(chosen):
        observations = observations.chunk()
        sizes = dict.fromkeys(spread, 1)
        sums = observations.map(
            partial(_normal_equations, spec), _beside(observations, chosen), sizes=sizes, tail=tail
        )
    else:
        sums = _normal_equations(spec, observations, chosen)
    solve = partial(_solve, spec.patterns, ridge)
    return lazy.over_tests(
        solve, observations.tests, (spec.patterns,), sums.sum(axis=spread), chosen
    )


def predict(locations: Observations, spec: SumSpec, coefficients: Array) -> Array:
    """The fitted patterns, in the shape of ``locations.residual``, whose values are not read."""
    if not (locations.lazy or lazy.is_lazy(coefficients)):
        return _predict(spec, locations, coefficients)
    locations = locations.chunk()
    return locations.map(partial(_predict, spec), _beside(locations, coefficients))


def _beside(observations: Observations, values: Array) -> Array:
    """Per-test vectors, laid out to go with the blocks of chunked observations."""
    values = lazy.chunked(values, (*observations.residual.chunks[: observations.tests], -1))
    return values[(..., *[None] * (observations.residual.ndim - observations.tests), slice(None))]


def _each_test(block: Observations) -> Iterator[tuple[tuple[int, ...], Observations]]:
    rest = [slice(None)] * (block.residual.ndim - block.tests)
    for index in np.ndindex(block.residual.shape[: block.tests]):
        yield index, block.cut((*(slice(i, i + 1) for i in index), *rest))


def _normal_equations(spec: SumSpec, block: Observations, chosen: np.ndarray) -> np.ndarray:
    """ΦᵀWΦ, ΦᵀWr, the sum of the weights and the count, in one vector a test."""
    top, lead = chosen.shape[-1], block.residual.shape[: block.tests]
    sums = np.zeros((*lead, top * (top + 1) + 2))
    for index, test in _each_test(block):
        for window in slabs(test.residual.shape, BUDGET // top):
            slab = test.cut(window)
            seen, pattern = slab.seen(), slab.patterns(spec)
            values = np.broadcast_arrays(*(pattern(int(c)) for c in chosen[index].ravel()))
            weight = np.where(seen, slab.sigma, np.inf).astype(np.float64) ** -2
            # Scenes that share their locations are added up before they meet the patterns.
            shared = tuple(axis for axis, size in enumerate(values[0].shape) if size == 1)
            target = (weight * np.where(seen, slab.residual, 0)).sum(axis=shared).ravel()
            weight = weight.sum(axis=shared).ravel()
            design = np.where(weight > 0, np.reshape(values, (top, -1)), 0)
            parts = [
                ((design * weight) @ design.T).ravel(),
                design @ target,
                [weight.sum(), seen.sum()],
            ]
            sums[index] += np.concatenate(parts)
    return np.expand_dims(sums, tuple(range(block.tests, block.residual.ndim)))


def _solve(patterns: int, ridge: float, sums: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    top = chosen.shape[-1]
    # Weights are scaled to a mean of 1, so that the ridge does not depend on the units.
    scaled = sums * sums[..., -1:] / np.where(sums[..., -2:-1] > 0, sums[..., -2:-1], 1)
    gram = scaled[..., : top * top].reshape(*chosen.shape, top) + ridge * np.eye(top)
    found = np.linalg.pinv(gram, rcond=1e-13, hermitian=True) @ scaled[..., top * top : -2, None]
    coefficients = np.zeros((*chosen.shape[:-1], patterns))
    np.put_along_axis(coefficients, chosen.astype(np.int64), found[..., 0], axis=-1)
    return coefficients


def _predict(spec: SumSpec, block: Observations, coefficients: np.ndarray) -> np.ndarray:
    fitted = np.zeros(block.residual.shape)
    for index, test in _each_test(block):
        pattern, own = test.patterns(spec), coefficients[index].ravel()
        for column in np.flatnonzero(own).tolist():
            fitted[index] += (own[column] * pattern(column))[(0,) * block.tests]
    return fitted
