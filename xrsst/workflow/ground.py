"""Stable ground, on which the noise is measured before the pass that weighs by it."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._roles import resolve
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.weighing import Arbitrary
from xrsst.noise._null import NULLS
from xrsst.regions import judgement
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import Regions
from xrsst.workflow import area, dates
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.settings import Settings

#: The scenes of more ground than so many cells are thinned evenly, but to no fewer than so many.
_MOST_CELLS, _FEWEST_SCENES = 2**25, 8


def residuals(data: xr.Dataset, settings: Settings, reading: dict[str, Any]) -> xr.Dataset | None:
    """Read the residuals there. Its velocity is zero whatever the model says, unlike its height."""
    if settings.stable is None:
        return None
    at_rest = settings.model is not None and products.is_velocity(settings.var)
    with products.gathered():  # All was said when the same files were opened for the test.
        if at_rest and (data.attrs.get("quantity") == "speed" or "observed" not in data):
            data = products.load(settings.observed, **reading | {"model": 0})
        inside = products.inside(data, settings.stable).variable
    data = data.assign(residual=data["observed" if at_rest and "observed" in data else "residual"])
    data = data[[name for name in ("residual", "sigma", "x", "y") if name in data]]
    data = dates.within(area.masked(data, inside, crop=True), settings, Caveats())
    if "time" in data.dims and data["residual"].size > _MOST_CELLS:
        stride = math.ceil(data["residual"].size / _MOST_CELLS)
        data = data.thin(time=max(1, min(stride, data.sizes["time"] // _FEWEST_SCENES)))
    residual = data["residual"].variable
    residual = residual.copy(data=residual.where(data["inside"].variable).data)
    data = data.assign(residual=residual).drop_vars("inside")
    if (runs := products.members_of(data)) is not None:
        data = data.median([runs])
    area.expect_reading(data)
    return data.compute() if data["residual"].size <= 2 * _MOST_CELLS else data


def scatter(ground: xr.Dataset | None, settings: Settings) -> float | None:
    """Return the robust scatter of the ground, if a new result's noise is to be fitted there."""
    fitted = [None, *(flag for flag, null in NULLS.items() if null.fit)]
    if ground is None or settings.resume is not None or settings.noise not in fitted:
        return None
    residual = ground["residual"]
    stride = math.ceil((residual.size / area.SMALL) ** (1 / max(residual.ndim - 1, 1)))
    sample = abs(residual.thin({d: stride for d in residual.dims if d != "component"}).values)
    sample = sample[np.isfinite(sample)]
    if not sample.any():
        raise InputError(
            "The stable ground shows no noise to take σ from. Check that it overlaps valid "
            "observations, or give the noise level with --sigma."
        )
    return float(np.median(sample) / 0.6745 or np.sqrt(np.mean(sample**2)))


def product_bias(ground: xr.Dataset | None, side: float | None) -> tuple[float, float, int] | None:
    """Return the median and the 90th percentile of |bias| on its tiles, and their number."""
    if ground is None or not ground["residual"].size:
        return None
    roles = resolve(ground, None, None, needs_sigma=False).as_scenes()
    regions = Regions.of(roles, side, 0, Arbitrary())
    stats = SceneStats.of(roles, roles.observations(), [regions.question]).computed()
    series = judgement.series_of(RegionScenes.of(stats, regions, regions.terms(stats)))
    count = series.totals.count[..., :-1]
    if not count.any():
        return None
    # A sliver at the ground's edge would show its noise, and not the product's bias.
    full = (count > 0) & (count >= np.quantile(count[count > 0], 0.75) / 4)
    with np.errstate(invalid="ignore"):
        middle, high = np.quantile(np.abs(series.bias[..., :-1][full]), [0.5, 0.9]).tolist()
    return middle, high, int(full.reshape(-1, full.shape[-1]).any(axis=0).sum())
