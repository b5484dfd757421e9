"""σᵀCσ for each scene and region: the variance of its residuals' sum, if they are correlated."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from xrsst.engine import lazy, variance
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import Observations
from xrsst.engine.spectrum import Covariance


def variances(
    observations: Observations, layers: list[Array], regions: int, covariance: Covariance
) -> Array:
    """Return them over (…, scene, region). Each scene must fit in memory."""
    observations = replace(
        observations, coordinates=observations.places, columns=tuple(layers), extras={}
    )
    step = observations.tests
    variance.check_places(observations)
    shared = all(math.prod(layer.shape[: step + 1]) == 1 for layer in layers)
    spacing = variance.lattice_spacing(observations) if shared and observations.pooled else None
    of_block = partial(_of_block, covariance, spacing, regions)
    if not observations.lazy:
        return of_block(observations).squeeze(observations.pooled)
    chunks = observations.chunk().residual.chunks
    each = max(1, 2 * BUDGET // math.prod(observations.residual.shape[step + 1 :]))
    whole = observations.chunk((*chunks[:step], each, *[-1] * len(observations.pooled)))
    found = whole.map(of_block, sizes=dict.fromkeys(observations.pooled, 1), tail=regions)
    return found.squeeze(observations.pooled)


def with_turned_errors(observations: Observations, axis: int) -> Observations:
    """Return the gaps and σ of four components, as ``RegionSums`` turns vx and vy along an axis."""

    def parts(array: Array) -> list[Array]:
        return [
            lazy.indexed(array, (*[slice(None)] * axis, slice(i, i + 1)))
            if array.shape[axis] > 1
            else array
            for i in range(2)
        ]

    sigma_x, sigma_y = parts(observations.sigma.astype(np.float64))
    east, north = parts(observations.extras["flow"].astype(np.float64))
    seen_x, seen_y = parts(observations.seen())
    squared = east**2 + north**2
    turned = seen_x & seen_y & (squared > 0)
    cosine = east**2 / np.where(squared > 0, squared, 1)
    errors = (
        np.where(turned, (cosine * sigma_x**2 + (1 - cosine) * sigma_y**2) ** 0.5, np.nan),
        np.where(turned, (cosine * sigma_y**2 + (1 - cosine) * sigma_x**2) ** 0.5, np.nan),
        np.where(seen_x & ~turned, sigma_x, np.nan),
        np.where(seen_y & ~turned, sigma_y, np.nan),
    )
    sigma = np.concatenate(errors, axis)
    return replace(observations, residual=sigma, sigma=sigma)


def _of_block(
    covariance: Covariance, spacing: tuple[float, ...] | None, regions: int, block: Observations
) -> np.ndarray:
    shape, step = block.residual.shape, block.tests + 1
    sigma = np.where(block.seen(), block.sigma, 0).astype(np.float64)
    found = np.zeros((*shape[:step], regions))
    for layer in block.columns:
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
