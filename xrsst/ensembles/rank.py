"""``rank``: which model fits best."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._roles import Roles, resolve
from xrsst.diagnostics import doubts
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.lazy import Array
from xrsst.ensembles import standings
from xrsst.ensembles.runs import Runs, as_runs, loss_name, shared
from xrsst.noise import AnyCorrelation, Noise
from xrsst.noise._null import needs_sigma
from xrsst.regions.by_region import audit_of_whole_area
from xrsst.regions.sums import COMPONENT

#: With more models than this, the noise is measured on their median and not on each of them.
_MOST_AUDITED = 5
_MOST_IN_MEDIAN = 25


def rank(
    data: xr.Dataset | xr.DataArray,
    dim: Hashable = "model",
    *,
    var: str | None = None,
    sigma: float | str | xr.DataArray | None = None,
    weights: str | xr.DataArray | None = None,
    alpha: float = 0.05,
    noise: Noise | None = None,
) -> xr.Dataset:
    """Rank models by their squared error, and say which of them may be the best.

    The models are compared on the observations that they all share, over all components together.
    The best is the one that would fit those observations best if they had no noise. It need not be
    right, so test it with :func:`xrsst.check`. No model may have been fitted to these observations.

    Parameters
    ----------
    data
        The residuals of the models, which :func:`xrsst.residuals` makes when it is given several.
        If they are Dask arrays, the ranking is lazy too. Unless the noise is ``Robust``, scenes
        must share no image, which :func:`xrsst.independent_pairs` ensures.
    dim
        The dimension along which the models lie.
    var, sigma
        The residual's name and its errors, as for :func:`xrsst.eprocess`.
    weights
        Each observation's weight in the loss, as a DataArray or a variable's name. With
        ``"relative"`` it is 1/(speed² + σ²), where the speed is the median of the models' speeds.
        Weights must not depend on the noise, so never make them from the observed speed.
    alpha
        The chance that the best model is ever left out of the plausible ones, however often you
        look.
    noise
        A noise model from :mod:`xrsst.noise`. The default is ``AnyCorrelation()``. Under
        ``Robust()`` the loss is that of a typical scene, which outliers do not move. Under any
        other, each pair of runs takes 20 bytes a scene and component, up to half of the memory.

    Returns
    -------
    xarray.Dataset
        Each model has a ``bias``, an ``rmse``, a ``chi2``, and a ``loss``, which is the mean
        weighted square of its residuals. Its ``rank`` is 1 for the least loss. ``log_e`` is the
        current evidence that another model is better, and ``plausible`` says whether this one may
        be the best. ``component_bias`` is its bias in each component.

        The models share ``n_obs`` observations, and ``lost`` counts those that only some of them
        have. ``lost_by`` says how many of those each model lacks. ``reliable`` is False if the
        residuals contradict the noise model. Draw the ranking with ``.sst.plot()``.

    Examples
    --------
    >>> noise = np.random.default_rng(0).standard_normal((30, 50))
    >>> errors = xr.DataArray([0.0, 0.01, 3.0], {"model": ["a", "b", "c"]})
    >>> residual = xr.DataArray(noise, {"x": np.arange(50)}, ("time", "x")) + errors
    >>> rank(residual, sigma=1).plausible.values.tolist()
    [True, True, False]
    """
    alpha = _input.checked_alpha(alpha)
    noise = AnyCorrelation() if noise is None else noise
    roles = resolve(data, var, sigma, needs_sigma=needs_sigma(noise)).one_sequence()
    roles = as_runs(roles, data, dim, weights, noise).as_scenes()
    runs = Runs.of(roles, loss_name(data, weights), noise)
    stats = SceneStats.of(roles, roles.observations(), [runs.question])
    ranked = standings.standings(runs, stats, noise)
    audited = _audit(roles, ranked.totals.chi2[..., -1, :].sum(axis=-2), noise, alpha)
    result = standings.table(runs, stats, ranked, noise, alpha, audited.reliable.all(axis=-1))
    doubts.warn(audited.concerns())
    return result


def _audit(roles: Roles, misfit: Array, noise: Noise, alpha: float) -> Audit:
    """Check the closest run's residuals: those of a poor one would pass its errors off as noise."""
    dim, residual = roles.ranked, roles.residual
    if COMPONENT not in residual.dims:
        residual = residual.expand_dims(COMPONENT, residual.get_axis_num(dim))
    residual = shared(residual.thin({dim: -(-roles.runs // _MOST_IN_MEDIAN)}), dim)
    if roles.runs > _MOST_AUDITED:
        residual, misfit = residual.median([dim], skipna=False, keepdims=True), misfit[..., :1]
    each = audit_of_whole_area(replace(roles, residual=residual, extras={}), noise, alpha)
    closest = (misfit.argmin(axis=-1)[..., None] == np.arange(misfit.shape[-1]))[..., None, :]
    measures = np.where(closest[..., None], each.measures, 0).sum(axis=-2)
    return replace(each, count=each.count[..., 0], measures=measures)
