"""``rank``: which model fits best."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst.diagnostics import doubts
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.ledger import Ledger
from xrsst.engine.lazy import Array
from xrsst.ensembles import standings
from xrsst.ensembles.entrants import Entrants, shared
from xrsst.noise import AnyCorrelation, Noise
from xrsst.regions.by_region import Survey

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
        If they are Dask arrays, the ranking is lazy too. Scenes must share no image, which
        :func:`xrsst.independent_pairs` ensures.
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
        A noise model from :mod:`xrsst.noise`. The default is ``AnyCorrelation()``.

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
    alpha, noise = _input.checked_alpha(alpha), AnyCorrelation() if noise is None else noise
    entrants = Entrants.of(data, dim, var, sigma, weights, noise)
    models, contests = entrants.sums(noise)
    audited = _audit(entrants, models.chi2.sum(axis=-2), noise, alpha)
    sound = audited.reliable.all(axis=-1)
    result = standings.table(entrants, models, contests, noise, alpha, sound)
    doubts.warn(audited.concerns())
    return result


def _audit(entrants: Entrants, misfit: Array, noise: Noise, alpha: float) -> Audit:
    """Of the closest model's residuals: those of a poor one would pass its errors off as noise."""
    dim, stride = entrants.dim, -(-entrants.size // _MOST_IN_MEDIAN)
    residual = entrants.roles.residual
    # Dask holds many blocks in memory if some of the models are joined apart from the rest.
    residual = residual.chunk({dim: -1}) if residual.chunks else residual
    residual = shared(residual.thin({dim: stride}), dim)
    if entrants.size > _MOST_AUDITED:
        residual, misfit = residual.median([dim], skipna=False, keepdims=True), misfit[..., :1]
    roles = replace(entrants.roles, residual=residual, extras={})
    survey, rows = Survey.of(roles, None, 0, noise, alpha, False, None)
    each = survey.audited(survey.judged(), rows, roles, noise, Ledger())[0]
    closest = (misfit.argmin(axis=-1)[..., None] == np.arange(misfit.shape[-1]))[..., None, :]
    measures = np.where(closest[..., None], each.measures, 0).sum(axis=-2)
    return replace(each, count=each.count[..., 0], measures=measures)
