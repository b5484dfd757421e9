"""The part of the reduction that sums each run's misfit over each region, for a calibration.

The last axis of tests is that of the runs, and any axis before it holds the components. It reads
layers of regions as ``regions.py`` does, and the extra ``runs`` with the modelled values, if any.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations, check_values
from xrsst.engine.patches import Patch
from xrsst.engine.reduce import Layout, Patches
from xrsst.engine.regions import targets

MISFITS, MODELLED = "misfits", "runs"
#: The scale stays linear over so many σ. Noise then biases a mean on it by at most σ/40.
LINEAR_SIGMAS = 10


class MisfitTerms(NamedTuple):
    """Sums over the observations of a region that enough runs cover."""

    count: Array
    #: Observed minus modelled on the scale of comparison, and its square.
    misfit: Array
    squares: Array
    #: The slope of that scale; and on that scale σ, σ² and the speed.
    slope: Array
    sigma: Array
    variance: Array
    speed: Array
    #: How many observations this run covers, whether or not the others do.
    covered: Array

    @classmethod
    def of(cls, table: Array) -> "MisfitTerms":
        return cls(*(table[..., term] for term in range(len(cls._fields))))


@dataclass(frozen=True)
class MisfitSums:
    regions: int
    layers: tuple[str, ...]
    #: The positions of the runs that count, and how many of those must cover an observation. A run
    #: that lacks it takes the median of the others there.
    runs: tuple[int, ...]
    quorum: int
    #: Whether vx and vy become components along and across the runs' mean flow.
    is_turned: bool
    #: If it is given, speeds are compared on the scale of asinh, which is linear below about this
    #: speed and logarithmic above it.
    slow: float | None

    @property
    def tables(self) -> dict[str, Layout]:
        return {MISFITS: Layout((self.regions, len(MisfitTerms._fields)))}

    def of_slab(self, slab: Observations) -> Patches:
        slab = slab.placed()
        shape = slab.residual.shape
        runs, scenes = shape[slab.tests - 1 : slab.tests + 1]
        rows = np.arange(np.prod(shape[: slab.tests + 1])).reshape(-1, runs, scenes)

        def of_scene(array: np.ndarray, scene: int) -> np.ndarray:
            """Return the values over (component, run, pixel). One run may stand for them all."""
            own = array.shape[slab.tests - 1]
            whole = np.broadcast_to(array, (*shape[: slab.tests - 1], own, *shape[slab.tests :]))
            return whole[(slice(None),) * slab.tests + (scene,)].reshape(len(rows), own, -1)

        arrays = slab.residual, slab.sigma, slab.extras.get(MODELLED, np.zeros((1,) * len(shape)))
        patches = []
        for scene in range(scenes):
            labels = np.column_stack([of_scene(slab.extras[n], scene)[0, 0] for n in self.layers])
            cells, sums = self._of_scene(labels, *(of_scene(array, scene) for array in arrays))
            at = rows[..., scene].ravel()
            values = sums.reshape(len(at), len(cells), sums.shape[-1])
            patches += [Patch(at, values, targets(cells, sums.shape[-1]))] * bool(len(cells))
        return {MISFITS: patches}

    def _of_scene(
        self, labels: np.ndarray, residual: np.ndarray, sigma: np.ndarray, modelled: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells (cell, layer), and their sums over (component, run, cell, term)."""
        is_valid = np.isfinite(residual) & ~np.isnan(sigma)
        if self.is_turned:
            is_valid = np.broadcast_to(is_valid.all(axis=0), is_valid.shape)
        check_values(np.zeros(1), sigma, is_valid.any(axis=1, keepdims=True))
        pixels = np.flatnonzero(is_valid.any(axis=(0, 1)))
        pixels = pixels[np.lexsort(labels[pixels].T)]
        starts = np.flatnonzero(np.diff(labels[pixels], axis=0, prepend=-2).any(axis=1))
        is_valid, residual, sigma, modelled = (
            array.take(pixels, axis=-1) for array in (is_valid, residual, sigma, modelled)
        )
        is_used = is_valid & np.isin(np.arange(residual.shape[1]), self.runs)[:, None]
        is_shared = is_used.sum(axis=1, keepdims=True) >= self.quorum
        is_used &= is_shared
        residual = _filled(residual, is_used)
        modelled = _filled(modelled, is_used if modelled.shape[1] > 1 else np.isfinite(modelled))
        sigma = np.where(is_shared, sigma, 0.0)

        if self.is_turned:
            residual, sigma, modelled = _turned(residual, sigma, modelled)
        if self.slow is None:
            slope = np.ones(1)
            speed = np.sqrt((modelled.mean(axis=1, keepdims=True) ** 2).sum(axis=0))
        else:
            residual, slope, speed = _relative(residual, sigma, modelled, self.slow)
        slope = slope * is_shared
        error = sigma * slope
        terms = is_shared, residual, residual**2, slope, error, error**2, speed * slope, is_valid
        sums = [np.add.reduceat(term, starts, axis=-1, dtype=float) for term in terms]
        return labels[pixels[starts]], np.stack(np.broadcast_arrays(*sums), axis=-1)


def _filled(values: np.ndarray, is_valid: np.ndarray) -> np.ndarray:
    """Fill the gaps of (component, run, pixel) with the median of the runs, or else with zero."""
    filled = np.where(is_valid, values, np.float64(0))
    count = is_valid.sum(axis=1)
    component, pixel = np.nonzero((count > 0) & (count < values.shape[1]))
    known = np.where(is_valid[component, :, pixel], values[component, :, pixel], np.nan)
    median = np.nanmedian(known, axis=-1, keepdims=True) if len(known) else known
    filled[component, :, pixel] = np.where(np.isnan(known), median, known)
    return filled


def _turned(
    residual: np.ndarray, sigma: np.ndarray, modelled: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn vx and vy along and across the flow. Where the ice is at rest they stay as they are."""
    headings = modelled / np.maximum(np.hypot(*modelled), 1e-300)
    east, north = headings.sum(axis=1)
    angle = np.arctan2(north, east)
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    product = "abp,brp->arp"
    return (
        np.einsum(product, rotation, residual),
        np.sqrt(np.einsum(product, rotation**2, sigma**2)),
        np.einsum(product, rotation, modelled),
    )


def _relative(
    residual: np.ndarray, sigma: np.ndarray, modelled: np.ndarray, slow: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the misfit on the scale of asinh, the slope of that scale, and a typical speed.

    On that scale the speed is the median run's. Errors in proportion to the observed speed would
    give more weight to wherever that is too low.
    """
    typical = np.abs(np.median(modelled[:1], axis=1, keepdims=True))
    observed = np.mean(modelled + residual, axis=1, keepdims=True)
    knee = slow + LINEAR_SIGMAS * sigma
    # A second component is measured against the first, which holds the flow.
    knee[1:] = np.hypot(knee[1:], typical)
    misfit = np.arcsinh(observed / knee) - np.arcsinh((observed - residual) / knee)
    slope = 1 / np.hypot(knee, observed)
    return misfit, slope, typical / np.hypot(knee[:1], typical) / slope[:1]
