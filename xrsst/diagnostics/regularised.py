"""The one step in which a regularised fit is bet on, and doubts about that fit."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._roles import PARAMETER, Roles
from xrsst.diagnostics import doubts, last_look
from xrsst.diagnostics.bettors import Bettors
from xrsst.diagnostics.fitted import THINNED
from xrsst.engine.fit_sums import FitChecks, Specs
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations
from xrsst.engine.penalised import Adjusted, Regularised
from xrsst.engine.steps import Played
from xrsst.engine.sums import Sums
from xrsst.noise._null import Concern

#: How far from its minimum a fit may be, in standard errors: if θ is known, so that the rest of
#: the way is taken here; and if it is not.
_CORRECTED, _UNCORRECTED = 2.0, 0.5

SEPARATED = Concern(
    "separated",
    "Some observations were left out by a choice of scenes, a mask or a sample. If the fit used "
    "them, a right model can be rejected, so test all the data that were fitted. If it did not, "
    "give theta, by which that can be checked.",
)


def adjusted(roles: Roles, observations: Observations, bettors: Bettors) -> Adjusted:
    fit, jacobian, theta = roles.fit, None, None
    assert fit is not None
    dims, shared = (*roles.dims, PARAMETER), tuple(map(roles.tests.index, fit.shared))
    shape = [roles.residual.sizes[dim] for dim in fit.dims]
    is_array = isinstance(fit.jacobian, xr.Variable)
    if (
        list(fit.jacobian.shape[1:]) != shape
        if is_array
        else fit.jacobian.shape[0] != math.prod(shape)
    ):
        raise InputError("With penalty=, the data under test must be all those that were fitted.")
    if is_array:
        jacobian = _input.laid_out(fit.jacobian, dims, "The Jacobian")
        engine = Regularised(fit.penalty, shared)
    else:
        rows = xr.Variable(fit.dims, np.arange(math.prod(shape)).reshape(shape))
        engine = Regularised(fit.penalty, shared, fit.jacobian, roles.laid_out(rows, ""))
    if roles.theta is not None:
        theta = _input.laid_out(roles.theta, dims, "theta")
    rejects = partial(last_look.rejects, bettors.alpha, has_last_look=bettors.last_look)
    is_independent = not bettors.weighing.whole_scenes
    specs = Specs(bettors.spec, bettors.estimate_spec, rejects if is_independent else None)
    return engine.sums(observations, jacobian, theta, bettors.weighing, specs)


def in_one_step(played: Played, found: Adjusted) -> Played:
    """Nothing is bet until the last of the fit's data."""
    steps = played.log_e.shape[-1]
    final = np.minimum(found.bets.each(Sums.log_e, ()), ceiling(found.checks))
    log_e = np.where(np.arange(steps) == steps - 1, final[..., None], 0.0)
    return replace(played, log_e=log_e, state=found.bets.vectors, estimates=found.estimates)


def about_the_data(roles: Roles) -> list[Concern]:
    """Doubt a fit whose Jacobian had more rows than are tested. With θ, the sums show any harm."""
    if roles.fit is None or roles.theta is not None:
        return []
    jacobian = roles.fit.jacobian
    return [SEPARATED] if isinstance(jacobian, xr.Variable) and jacobian.attrs[THINNED] else []


def ceiling(packed: Array) -> Array:
    """Return the most log E that a test may claim, which is finite where correlation shows."""
    return math.inf if packed is None else FitChecks.of(packed).ceiling


def reliable(packed: Array, roles: Roles) -> Array:
    checks = FitChecks.of(packed)
    return (checks.distance <= _allowed(roles)) & (checks.unsolved == 0) & ~_rescaled(checks)


def _rescaled(checks: FitChecks) -> Array:
    return abs(checks.weight - 1) > 0.2


def _allowed(roles: Roles) -> float:
    return _UNCORRECTED if roles.theta is None else _CORRECTED


def concerns(packed: np.ndarray, roles: Roles) -> list[Concern]:
    checks, found = FitChecks.of(packed), []
    distance = checks.distance.max(initial=0)
    if checks.unsolved.any():
        text = (
            "The solve with JᵀJ + R did not converge, as the data determine too many directions "
            "of the parameters, so the test may have missed an error. Use fewer parameters, or "
            "test data that the fit did not use."
        )
        found.append(Concern("fit", text))
    elif (rescaled := _rescaled(checks)).any():
        text = (
            f"The fit seems to have minimised with {checks.weight[rescaled][0]:.3g} times this "
            "penalty. Pass the R of Σ(residual/σ)²/2 + (θ − θ₀)ᵀR(θ − θ₀)/2, and mind the halves, "
            "σ², and any division by the number of observations."
        )
        found.append(Concern("fit", text))
    elif distance > _allowed(roles) and roles.theta is None:
        text = (
            "These residuals are not at the minimum of the misfit plus the penalty, which can "
            f"cause a false alarm: they are off by {distance:,.1f} standard errors or more. Pass "
            "exactly the data and the σ that were fitted, and let the fit converge or pass theta=."
        )
        found.append(Concern("fit", text))
    elif distance > _allowed(roles):
        text = (
            f"theta lies {distance:,.1f} standard errors from the minimum of Σ(residual/σ)²/2 + "
            "θᵀRθ/2, and the verdict is about that minimum. Let the fit converge, measure theta "
            "from θ₀, and check that J, R and σ are those of the fit."
        )
        found.append(Concern("fit", text))
    if doubts.beyond_chance(shown := np.isfinite(checks.ceiling)):
        where = f" in {shown.sum():,} of {shown.size:,} tests" * (shown.size > 2)
        text = (
            f"The residuals look more like correlated noise than independent noise{where}. The "
            "evidence allows for that, and so can miss an error that resembles such noise; the "
            "intervals do not. If you know the covariance, give it with noise.Correlated."
        )
        found.append(Concern("correlation", text, undermines=False))
    if checks.blind.any():
        text = (
            "The fit absorbs nearly all of every pattern in the bank, so the test can hardly see "
            "an error. Bet on finer or larger ones, as with banks.smooth(frequencies=24)."
        )
        found.append(Concern("absorbed", text, undermines=False))
    return found
