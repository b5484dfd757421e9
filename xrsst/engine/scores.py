"""Sums that come from scores and their covariance, and not from a pass over observations."""

import numpy as np

from xrsst.engine.lazy import Array
from xrsst.engine.spec import COUNT, SQUARES, WEIGHT, SumSpec
from xrsst.engine.sums import Sums


def sums_of(
    spec: SumSpec,
    score: np.ndarray,
    gram: np.ndarray,
    count: Array,
    squares: Array = 0.0,
    weight: Array = 0.0,
) -> Sums:
    """Lay out S (…, pattern) and the whole of G, for a spec that has no Jacobian."""
    vectors = np.empty((*score.shape[:-1], spec.size))
    first, second = spec.pattern_tables.pairs.T
    vectors[..., COUNT] = count
    vectors[..., SQUARES] = squares
    vectors[..., WEIGHT] = weight
    vectors[..., spec.score] = score
    vectors[..., -len(first) :] = gram[..., first, second]
    return Sums(vectors, spec)
