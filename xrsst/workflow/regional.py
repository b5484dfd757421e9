"""The regions of a check: which tiles, in which components, and under which null."""

from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._roles import Roles, resolve
from xrsst.engine.lazy import is_lazy
from xrsst.noise import AnyCorrelation, Noise
from xrsst.noise._null import null_of, recorded, rule_of
from xrsst.regions.by_region import Survey
from xrsst.regions.export import tile_side
from xrsst.regions.judgement import Judged
from xrsst.reporting.checked import Footprint, Regional
from xrsst.workflow.fallback import Allowance
from xrsst.workflow.settings import Settings

#: Without ``--regions``, the tiles that hold data are about this many, in a plane and on a line.
_TILES, _TILES_ON_A_LINE, _FEWEST_IN_TILE = 48, 20, 10
_ROUND = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8])
#: A footprint is thinned to about this many places along each dimension of a grid, and in all.
_SIDE, _PLACES = 600, 10**6


def footprint(roles: Roles, mask: Any) -> Footprint | None:
    """Where there are observations; for data too large to read for this, where there may be."""
    if not roles.places:
        return None
    dims = list(dict.fromkeys(dim for place in roles.places.values() for dim in place.dims))
    longest = _SIDE if len(dims) > 1 else _PLACES
    every = {dim: slice(None, None, -(-roles.residual.sizes[dim] // longest) or 1) for dim in dims}
    residual, seen = roles.residual.variable, xr.Variable((), True)
    if not is_lazy(residual.data):
        seen = residual.isel(every).notnull().any([dim for dim in residual.dims if dim not in dims])
    elif mask is not None:
        inside = products.inside(roles.dataset(), mask).variable.isel(every, missing_dims="ignore")
        seen = inside.any([dim for dim in inside.dims if dim not in dims]).compute()
    places = {
        name: place.variable.isel(every, missing_dims="ignore").compute()
        for name, place in roles.places.items()
    }
    flow, model = None, roles.extras.get("modelled")
    if model is not None and "component" in model.dims:
        model = model.isel({dim: every.get(dim, 0) for dim in model.dims if dim != "component"})
        flow = model.compute().where(seen)
    return Footprint(places, reduce(and_, (p.notnull() for p in places.values()), seen), flow)


def survey(
    roles: Roles,
    where: Footprint | None,
    settings: Settings,
    noise: Noise,
    saved: xr.Dataset | None,
) -> Survey | None:
    """Lazily. Of many runs, regions are tested only if they are asked for."""
    runs = any(roles.residual.sizes[dim] > 1 for dim in roles.tests if dim != "component")
    unasked = settings.regions is None and settings.tolerance is None
    if rule_of(null_of(noise), onset=settings.onset).regions is None or (runs and unasked):
        return None
    regions = settings.regions
    if regions is None:
        regions = default_side(where) if saved is None else tile_side(saved)
    roles = roles.as_scenes()
    flow = _in_flow_components(roles, where, saved)
    # In memory, the residuals have been turned by now.
    unturned = roles if flow is not roles and is_lazy(roles.residual.data) else None
    tolerance = 0 if settings.tolerance is None else settings.tolerance
    return Survey.of(
        flow, regions, tolerance, noise, settings.alpha or 0.05, settings.onset, saved, unturned
    )[0]


def default_side(where: Footprint | None) -> float | None:
    """The least round side that gives few enough tiles; None for a single place."""
    points = np.empty((0, 0)) if where is None else where.points()
    if not points.size or not (extent := np.ptp(points, axis=0).max()):
        return None
    most = _TILES if np.ptp(points, axis=0).all() and points.shape[1] > 1 else _TILES_ON_A_LINE
    most = min(most, max(len(points) // _FEWEST_IN_TILE, 4))
    points = points[:: 1 + len(points) // 20_000]
    decades = 10.0 ** (np.floor(np.log10(extent)) + np.arange(-2, 2))
    for side in np.outer(decades, _ROUND).ravel().tolist():
        cells = np.floor(points / side) @ np.array([1, 1j])[: points.shape[1]]
        if len(np.unique(cells)) <= most:
            return float(f"{side:.3g}")
    return None


def judge(
    found: Survey,
    where: Footprint | None,
    doubted: xr.DataArray,
    allowed: Allowance,
    tests: list[Any],
) -> tuple[Regional, xr.Dataset]:
    """What to show, and the table to store, which keeps the chosen null's own errors."""
    found = found.advanced()
    own = found.judged()
    erratic = xr.DataArray(found.erratic(own), dims=found.tests)
    erratic = erratic.any([dim for dim in found.tests if dim == "component"]) & ~doubted
    if not (doubted | erratic).any():
        table = found.table(own, {})
        return Regional(table, found.overall(own), where, table["flagged"]), table

    means = found.scenes.means._replace(error=_cautious_errors(found, own, allowed, tests))
    null = null_of(AnyCorrelation())
    cautious = replace(
        found,
        scenes=replace(found.scenes, means=means, onset_state=None, onset_scenes=0),
        rule=rule_of(null, onset=found.has_onset),
    )
    everywhere, somewhere = (
        np.asarray(flags.variable.set_dims(found.tests).values)[..., None]
        for flags in (doubted, erratic)
    )
    chosen = everywhere | (somewhere & (own.scatter > 1))
    judged = (cautious := cautious.advanced()).judged()
    # The bias needs no knowledge of the noise, even where no interval can be given.
    judged = (
        judged._replace(bias=own.bias, tolerance=own.tolerance)
        if np.isnan(allowed.factor).any()
        else judged
    )
    judged = Judged(*(np.where(chosen, a, b) for a, b in zip(judged, own, strict=True)))
    kept, fell_back = found.table(judged, {}), bool(doubted.any())
    shown = cautious.table(judged, {}).assign_attrs(noise=recorded(AnyCorrelation()))
    own_flags = found.table(own, {})["flagged"]
    regional = Regional(shown if fell_back else kept, found.overall(judged), where, own_flags)
    return replace(regional, fell_back=fell_back, erratic=bool(erratic.any())), kept


def _cautious_errors(
    found: Survey, own: Judged, allowed: Allowance, tests: list[Any]
) -> np.ndarray:
    """The standard error of each scene's mean in each region, under the fallback."""

    def over_regions(values: np.ndarray) -> np.ndarray:
        """From the test's own components to those of the flow: the more cautious of the two."""
        shared = xr.Variable(tests, values).max(
            [d for d in tests if d == "component"], skipna=False
        )
        return np.asarray(shared.set_dims(found.tests).values)[..., None, None]

    means = found.scenes.means
    with np.errstate(all="ignore"):
        error = means.sigma * over_regions(allowed.factor)
        # Scenes that depend on each other do not average their errors away.
        together = (
            np.nansum(1 / error, -2, keepdims=True) / np.nansum(error**-2, -2, keepdims=True) ** 0.5
        )
        error = error * np.where(over_regions(allowed.as_one), together, 1)
        # Nor do a few pixels their outliers; and a region's own scenes may scatter more still.
        scenes = np.count_nonzero(means.sigma > 0, axis=-2, keepdims=True)
        outliers = over_regions(allowed.outliers) * np.sqrt(scenes / own.n_obs[..., None, :])
        scores = (means.mean - own.bias[..., None, :]) / means.sigma
        scatter = np.nansum(scores**2, axis=-2, keepdims=True) / np.maximum(scenes - 1, 1)
        least = np.fmax(outliers, np.sqrt(scatter) * (not found.has_onset))
        error = np.maximum(error, means.sigma * least)
        widened = means.error * own.scatter[..., None, :]
        return np.maximum(error, widened * (own.scatter[..., None, :] > 1))


def product_bias(ground: xr.Dataset, side: float | None) -> tuple[float, float, int] | None:
    """On tiles of stable ground: the median and the 90th percentile of |bias|, and their number."""
    if "time_start" in ground.coords and products.from_images(ground):
        ground = products.choose_independent(ground).apply(ground)
    roles = resolve(ground, None, None if "sigma" in ground else 1.0).as_scenes()
    found = Survey.of(roles, side, 0, AnyCorrelation(), 0.05, False, None)[0].computed().judged()
    bias, count = found.bias[..., :-1], found.n_obs[..., :-1]
    # A sliver at the ground's edge would show its noise, not the product's bias.
    full = (
        (count > 0) & (count >= np.quantile(count[count > 0], 0.75) / 4)
        if count.any()
        else count > 0
    )
    if not full.any():
        return None
    middle, high = np.quantile(np.abs(bias[full]), [0.5, 0.9]).tolist()
    return middle, high, int(full.reshape(-1, full.shape[-1]).any(axis=0).sum())


def _in_flow_components(roles: Roles, where: Footprint | None, saved: xr.Dataset | None) -> Roles:
    """Along and across the model's flow. Where it is at rest there is none, and vx and vy stay."""
    labels = roles.residual.indexes.get("component")
    if "modelled" not in roles.extras or labels is None or list(labels) != ["vx", "vy"]:
        return roles
    if saved is not None:
        moves, rests = ("along" in saved["component"], "vx" in saved["component"])
    elif where is not None and where.flow is not None:
        speed = (where.flow**2).sum("component", skipna=False)
        moves, rests = bool((speed > 0).any()), bool((speed == 0).any())
    else:
        return roles
    if not moves:
        return roles

    def select(data: xr.Dataset) -> xr.Dataset:
        data = data.drop_vars("jacobian", errors="ignore")
        if "component" not in data["sigma"].dims:
            data["sigma"] = data["sigma"].expand_dims(component=data["component"])
        turned = products.turned(data)
        if not rests:
            return turned
        still = data.assign(
            residual=data["residual"].where((data["modelled"] == 0).all("component"))
        )
        return xr.concat(
            [turned, still], "component", "all", "minimal", compat="override", join="exact"
        )

    return roles.selected(select)
