"""For each null, noise that meets it as narrowly as it can."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from xrsst.noise import AnyCorrelation, Correlated, Gaussian, Noise, Symmetric, UnknownScale


def covariance(distance: np.ndarray) -> np.ndarray:
    return 0.3 * (distance == 0) + 0.7 * np.exp(-distance / 2.5)


NULLS = (Gaussian(), UnknownScale(), Correlated(covariance), AnyCorrelation(), Symmetric())


def noise_for(
    null: Noise, runs: int, scenes: int, width: int, random: np.random.Generator
) -> xr.DataArray:
    """On 2 × ``width`` pixels of side 1, for a stated σ of 1."""
    shape, places = (runs, scenes, 2, width), np.argwhere(np.ones((2, width)))
    values = random.standard_normal(shape)
    if isinstance(null, UnknownScale):
        values *= 3
    elif isinstance(null, Correlated):
        root = np.linalg.cholesky(covariance(cdist(places, places)))
        values = (values.reshape(runs, scenes, -1) @ root.T).reshape(shape)
    elif isinstance(null, AnyCorrelation):
        values[:] = values[:, :, :1, :1]
    elif isinstance(null, Symmetric):
        values = random.standard_cauchy(shape)
    return xr.DataArray(values, {"y": range(2), "x": range(width)}, ("mc_run", "time", "y", "x"))
