"""σᵀCσ for each scene and region: the variance of its residuals' sum, if they are correlated."""

import math
from functools import cache, partial

import numpy as np

from xrsst.engine import variance
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import Observations
from xrsst.engine.regions import Regioned
from xrsst.engine.spectrum import Covariance


def variances(given: Regioned, covariance: Covariance) -> Array:
    """(…, scene, region). σ may carry a sign. Each scene must fit in memory."""
    observations, step = given.with_columns(), given.observations.tests
    variance.check_places(observations)
    shared = all(math.prod(layer.shape[: step + 1]) == 1 for layer in given.layers)
    spacing = variance.lattice_spacing(observations) if shared and observations.pooled else None
    of_block = partial(_of_block, covariance, spacing, given.regions)
    if not observations.lazy:
        return of_block(observations).squeeze(observations.pooled)
    chunks = observations.chunk().residual.chunks
    each = max(1, 2 * BUDGET // math.prod(observations.residual.shape[step + 1 :]))
    whole = observations.chunk((*chunks[:step], each, *[-1] * len(observations.pooled)))
    found = whole.map(of_block, sizes=dict.fromkeys(observations.pooled, 1), tail=given.regions)
    return found.squeeze(observations.pooled)


def _of_block(
    covariance: Covariance, spacing: tuple[float, ...] | None, regions: int, block: Observations
) -> np.ndarray:
    shape, step = block.residual.shape, block.tests + 1
    sigma = np.where(block.seen(), block.sigma, 0).astype(np.float64)
    found = np.zeros((*shape[:step], regions))
    for layer in block.columns[1:]:
        if spacing is not None:
            _on_lattice(covariance, spacing, sigma, layer.reshape(layer.shape[step:]), found)
            continue
        for index in np.ndindex(shape[:step]):
            labels, *places = (
                np.broadcast_to(a, shape)[index].ravel() for a in (layer, *block.coordinates)
            )
            _at_points(
                covariance, np.ravel(sigma[index]), np.stack(places, axis=1), labels, found[index]
            )
    return np.expand_dims(found, block.pooled)


def _on_lattice(
    covariance: Covariance,
    spacing: tuple[float, ...],
    sigma: np.ndarray,
    labels: np.ndarray,
    found: np.ndarray,
) -> None:
    from scipy.ndimage import find_objects

    labels = np.broadcast_to(labels, sigma.shape[-len(spacing) :])
    if len(spacing) == 1:
        sigma, labels, spacing = sigma[..., None, :], labels[None], spacing * 2
    lattice = cache(partial(variance.lattice, covariance, spacing))
    for region, box in enumerate(find_objects(labels + 1)):
        if box is None or not (field := sigma[(..., *box)] * (labels[box] == region)).any():
            continue
        # Boxes are rounded up, so that regions of about one size share a spectrum.
        power, cell = lattice(tuple(-(-side // 8) * 8 for side in field.shape[-2:]))
        numbers = [np.arange(side) // k for side, k in zip(field.shape[-2:], cell, strict=True)]
        cells = variance.merge(field, numbers, -2) if max(cell) > 1 else field
        found[..., region] = power.form(cells) + power.white * (field**2).sum(axis=(-2, -1))


def _at_points(
    covariance: Covariance,
    sigma: np.ndarray,
    points: np.ndarray,
    labels: np.ndarray,
    found: np.ndarray,
) -> None:
    kept = np.flatnonzero((labels >= 0) & (sigma != 0))
    order = kept[np.argsort(labels[kept], kind="stable")]
    for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        if len(members):
            own = points[members].astype(np.float64)
            found[labels[members[0]]] = variance.point_form(covariance, own, sigma[members])
