"""The best model in each region. This computes, and reads the residuals twice."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst import products
from xrsst.diagnostics import stored
from xrsst.engine import lazy, pairs, regions
from xrsst.engine.lazy import Array
from xrsst.engine.pairs import Contest
from xrsst.engine.regions import Regioned, RegionSums
from xrsst.engine.weighing import Weighing
from xrsst.ensembles.entrants import Entrants, shared
from xrsst.noise import Noise
from xrsst.noise._null import null_of, rule_of
from xrsst.regions.by_region import MOST_CELLS


def best_by_region(
    entrants: Entrants,
    given: Any,
    noise: Noise,
    alpha: float,
    allow: Callable[[np.ndarray], np.ndarray],
) -> xr.Dataset:
    """``allow`` changes the terms of the contests, as the doubts about the noise demand.

    A model meets only the region's leader. That one bet is its share of the mean over all rivals,
    so the set is a little wider than ``rank`` would give there, and needs no sums for each pair.
    """
    import dask

    roles, null = entrants.roles, null_of(noise)
    roles = replace(roles, residual=shared(roles.residual, entrants.dim))
    found = products.locate(roles.dataset(), given, roles.steps * entrants.size, MOST_CELLS)
    count, seen = len(found.table), roles.observations()
    layers = [roles.laid_out(layer, "The labels of the regions") for layer in found.layers]
    weights = roles.laid_out(entrants.weights, "weights")

    def regioned(residual: Array, sigma: Array, labels: list[Array]) -> Regioned:
        nothing = np.zeros((1,) * residual.ndim)
        observations = replace(seen, residual=residual, sigma=sigma)
        return Regioned(observations, nothing, tuple(labels), count, every_term=True)

    plain = regions.sums(regioned(seen.residual, seen.sigma, layers)).sum(axis=(0, 2))
    weighted = plain
    if entrants.weights.ndim:
        weighted = regions.sums(regioned(seen.residual * weights**0.5, seen.sigma, layers))
        weighted = weighted.sum(axis=(0, 2))
    plain, weighted = (RegionSums(*np.moveaxis(a, -1, 0)) for a in dask.compute(plain, weighted))
    best, weighing, terms = weighted.squares.argmin(axis=0), null.weighing(noise), []
    for layer in layers:
        models = np.arange(entrants.size).reshape(-1, *[1] * (layer.ndim - 2))
        leads = _leaders(best, layer) == models
        leader = np.where(leads, seen.residual, 0).sum(axis=1, keepdims=True)
        gap = weights * (seen.residual - leader)
        loss = np.where(gap == 0, np.nan, gap * (seen.residual + leader))
        error = 2 * gap * seen.sigma
        sums = regions.sums(regioned(loss, abs(error), [layer]))
        variances = weighing.region_variances(regioned(loss, error, [layer]))
        arrays = [sums] if variances is None else [sums, variances]
        both = lazy.over_tests(partial(_of_scenes, weighing), 3, (2, count), *arrays)
        both = np.moveaxis(both, 1, 0)  # (model, component, scene, 2, region)
        terms.append(pairs.contests(both[..., 0, :], both[..., 1, :]))
    contest = Contest.of(allow(np.sum(dask.compute(*terms), axis=0)))
    rule = rule_of(null, onset=False)
    assert rule.pairs is not None
    squares = (plain.weighted_squares + plain.weighted_squares[best, np.arange(count)]) / 2
    log_e = rule.pairs(contest, plain.count, squares) - math.log(max(entrants.size - 1, 1))

    tested, dims = plain.count[0] > 0, (entrants.dim, "region")
    names = np.array(entrants.names)
    variables = {
        "region_best": ("region", np.where(tested, names[best], "")),
        "region_rmse": (dims, np.sqrt(plain.squares / np.where(tested, plain.count, np.nan))),
        "region_plausible": (dims, log_e < -math.log(alpha)),
        "region_n_obs": ("region", plain.count[0].astype(np.int64)),
    }
    return stored.dataset(variables, {"region": ("region", found.table.index.to_numpy())}, {})


def _leaders(best: np.ndarray, layer: Array) -> Array:
    return layer.map_blocks(best.take, dtype=best.dtype) if lazy.is_lazy(layer) else best[layer]


def _of_scenes(weighing: Weighing, terms: np.ndarray, variances: Any = None) -> np.ndarray:
    sums = RegionSums(*np.moveaxis(terms, -1, 0))
    return np.stack([sums.residual, weighing.region_error(sums, variances)], axis=-2)
