"""From the models' sums to their ranks, and to the set that may hold the best."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._store import stamp
from xrsst.betting import Rule
from xrsst.diagnostics import stored
from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.pairs import ROUNDING, Contest, ModelSums
from xrsst.ensembles.entrants import COMPONENT, Entrants
from xrsst.noise import Noise
from xrsst.noise._null import null_of, recorded, rule_of

_MEANINGS = {
    "bias": "mean of observed minus modelled",
    "rmse": "root mean square of observed minus modelled",
    "chi2": "mean square of residual/sigma",
    "loss": "mean weighted square of the residual, by which the models are ranked",
    "rank": "1 is the least loss; equal models share a rank",
    "log_e": "log of the evidence that another model is better",
    "plausible": "whether this model may be the best",
    "lost_by": "observations that this model lacks and another has",
    "n_obs": "observations that all the models share",
    "lost": "observations that some models have and others lack",
    "reliable": "whether the noise fits the null",
    "component_bias": "mean of observed minus modelled in each component",
}
_IN_UNITS = ("bias", "rmse", "component_bias")


class Standing(NamedTuple):
    """Over (…, model)."""

    bias: Array
    rmse: Array
    chi2: Array
    loss: Array
    rank: Array
    log_e: Array


def table(
    entrants: Entrants, models: ModelSums, contests: Array, noise: Noise, alpha: float, sound: Array
) -> xr.Dataset:
    roles, dim = entrants.roles, entrants.dim
    tests, labels = roles.tests[:-2], stored.kept_coords(roles.residual, roles.tests)
    judge = partial(_judge, rule_of(null_of(noise), onset=False), entrants.names)
    totals = np.stack(list(models), axis=-1).sum(axis=-3)
    shape = (entrants.size, len(Standing._fields))
    found = lazy.over_tests(judge, len(tests), shape, totals, contests)
    each = Standing(*(found[..., field] for field in range(shape[1])))
    missing = models.missing.sum(axis=-2)
    by_model = each._asdict() | {
        "rank": each.rank.astype(np.int64),
        "plausible": each.log_e < -math.log(alpha),
        "lost_by": missing.astype(np.int64),
    }
    variables: dict[str, Any] = {name: ((*tests, dim), v) for name, v in by_model.items()}
    variables |= {
        "n_obs": (tests, models.count[..., 0].sum(axis=-1).astype(np.int64)),
        "lost": (tests, models.lost[..., 0].sum(axis=-1).astype(np.int64)),
        "reliable": (tests, sound),
    }
    if COMPONENT in labels or roles.residual.sizes[COMPONENT] > 1:
        count = np.where(models.count > 0, models.count, np.nan)
        variables["component_bias"] = (*tests, COMPONENT, dim), models.residual / count
    if clashes := [str(name) for name in roles.tests if name in variables]:
        raise InputError(f"A ranking uses the names {clashes} itself. Rename those dimensions.")
    units = {"units": roles.units} if roles.units else {}
    described = {
        name: (*parts, {"long_name": _MEANINGS[name]} | (units if name in _IN_UNITS else {}))
        for name, parts in variables.items()
    }
    attrs = stamp("ranking") | {
        "alpha": alpha,
        "noise": recorded(noise),
        "loss": entrants.loss,
        "residual_units": roles.units,
    }
    return stored.dataset(described, {n: c for n, c in labels.items() if n not in variables}, attrs)


def _judge(rule: Rule, names: list[str], totals: np.ndarray, contests: np.ndarray) -> np.ndarray:
    from scipy.special import logsumexp

    sums, contest = ModelSums(*np.moveaxis(totals, -1, 0)), Contest.of(contests)
    check_shared(names, sums)
    count = np.where(sums.count > 0, sums.count, np.nan)
    assert rule.pairs is not None
    squares = (sums.chi2[..., :, None] + sums.chi2[..., None, :]) / 2
    wealth = rule.pairs(contest, sums.count[..., None], squares)
    others = 1 - np.eye(len(names)) if len(names) > 1 else np.ones((1, 1))
    log_e = logsumexp(wealth, b=others / others.sum(axis=-1), axis=-1)
    rank = 1 + np.count_nonzero(
        sums.loss[..., None, :] < sums.loss[..., None] * (1 - ROUNDING), axis=-1
    )
    means = sums.residual / count, np.sqrt(sums.squares / count), sums.chi2 / count
    return np.stack(Standing(*means, sums.loss / count, rank, log_e), axis=-1)


def check_shared(names: list[str], sums: ModelSums) -> None:
    if sums.count.any():
        return
    missing = sums.missing.reshape(-1, len(names)).sum(axis=0)
    if not missing.any():
        raise InputError(
            "There is no valid observation to rank the models on. Check that the data are not all "
            "gaps, and that the models and any mask overlap them."
        )
    raise InputError(
        "The models have no observation in common, so they cannot be ranked. Leave out those that "
        f"cover another area or time: {names[int(missing.argmax())]!r} lacks the most, "
        f"{int(missing.max()):,} of the observations that others have."
    )
