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

#: Of more models than the first, the noise is measured on the median of up to the second.
_MOST_AUDITED, _MOST_IN_MEDIAN = 5, 25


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

    They are compared on the observations that they all share, over all components together. The
    best is the one that would fit those best if there were no noise. It need not be right: test it
    with :func:`check`. No model may have been fitted to these observations.

    Parameters
    ----------
    data, var, sigma
        As for :func:`eprocess`; :func:`residuals` makes them from several models. Dask in, Dask
        out. Scenes must share no image: see :func:`independent_pairs`.
    dim
        The dimension of the models.
    weights
        Each observation's weight in the loss: a DataArray, a variable's name, or ``"relative"``
        for 1/(speed² + σ²), with the median of the modelled speeds. Weights must not depend
        on the noise, so never make them from the observed speed.
    alpha
        The chance that the best model is ever left out of the plausible ones, however often you
        look.
    noise
        From :mod:`xrsst.noise`. The default is ``noise.AnyCorrelation()``.

    Returns
    -------
    xarray.Dataset
        Along ``dim``: ``bias``, ``rmse``, ``chi2``, and the mean weighted square ``loss``;
        ``rank``, from 1; ``log_e``, the current evidence that another model is better;
        ``plausible``; and ``lost_by``, the observations that this model lacks and another has.
        ``n_obs`` were shared, and ``lost`` were not. ``component_bias`` is each component's bias,
        and ``reliable`` is as for :func:`eprocess`. ``.sst.plot()`` draws the ranking.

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
    result = standings.table(
        entrants, models, contests, noise, alpha, audited.reliable.all(axis=-1)
    )
    doubts.warn(audited.concerns())
    return result


def _audit(entrants: Entrants, misfit: Array, noise: Noise, alpha: float) -> Audit:
    """Of the closest model's residuals: those of a poor one would pass its errors off as noise."""
    dim, stride = entrants.dim, -(-entrants.size // _MOST_IN_MEDIAN)
    residual = shared(entrants.roles.residual.thin({dim: stride}), dim)
    if entrants.size > _MOST_AUDITED:
        residual, misfit = residual.median([dim], skipna=False, keepdims=True), misfit[..., :1]
    roles = replace(entrants.roles, residual=residual, extras={})
    survey, rows = Survey.of(roles, None, 0, noise, alpha, False, None)
    each = survey.audited(survey.judged(), rows, roles, noise, Ledger())[0]
    closest = (misfit.argmin(axis=-1)[..., None] == np.arange(misfit.shape[-1]))[..., None, :]
    measures = np.where(closest[..., None], each.measures, 0).sum(axis=-2)
    return replace(each, count=each.count[..., 0], measures=measures)
