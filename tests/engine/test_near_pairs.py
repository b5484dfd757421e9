"""The near pairs of scattered points, against the whole matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from xrsst.engine.near_pairs import half_spread

RNG = np.random.default_rng(0)
LAYOUTS = {
    "even": RNG.uniform(size=(900, 2)),
    "two tight clusters": RNG.normal(0, 0.02, (1500, 2)) + RNG.integers(2, size=(1500, 1)) * 0.13,
    "a line": RNG.uniform(size=(900, 1)),
    "a line along y": RNG.uniform(size=(900, 2)) * [0, 1],
    "a lattice as wide as the radius": np.indices((20, 20)).reshape(2, -1).T * 0.05 + 7e5,
    "one point": np.zeros((1, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_near_pair_counts_once(layout):
    def covariance(distance):
        return np.exp(-distance / 0.03) + 0.2 * (distance == 0)

    points = LAYOUTS[layout]
    values = np.random.default_rng(1).standard_normal((len(points), 3))
    distances = cdist(points, points)
    matrix = np.where(distances < 0.1, covariance(distances) - covariance(0.1), 0)
    half = values.T @ half_spread(covariance, 0.1, points, values)
    assert_allclose(half + half.T, values.T @ matrix @ values, atol=1e-9)
