"""From the runs' sums to their ranks, and to the set that may hold the best."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._store import stamp
from xrsst.betting import robust
from xrsst.diagnostics import stored
from xrsst.diagnostics.stats import SceneStats, pairs_of
from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.runs import DISTANCES, FIRST_DISTANCES, ROUNDING, RUNS, TOTAL_DISTANCES, RunTerms
from xrsst.ensembles import contests
from xrsst.ensembles.runs import Runs
from xrsst.noise import Noise
from xrsst.noise._null import null_of, recorded, rule_of
from xrsst.regions.sums import COMPONENT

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


class Standings(NamedTuple):
    """Over (…, region, run), where the last region is the whole area."""

    #: ``RunTerms`` over (…, component, region, run), of all the scenes.
    totals: RunTerms
    #: The sum of the losses by which the runs are ranked, and the evidence that another is better.
    loss: Array
    log_e: Array


def standings(runs: Runs, stats: SceneStats, noise: Noise, *, typical: bool = True) -> Standings:
    """Compare the runs on a table's scenes. Unless ``typical``, the loss is the plain one."""
    roles, null = stats.roles, null_of(noise)
    rule = rule_of(null, onset=False)

    def table(name: str) -> Array:
        values = stats.table(name)
        return values if COMPONENT in roles.tests else np.expand_dims(values, len(roles.tests) - 1)

    terms = table(RUNS)
    if rule.replays:
        record = robust.Record.of(pairs_of(roles), has_sigma=roles.has_sigma)
        compare, tables = partial(contests.robustly, record, typical), [TOTAL_DISTANCES]
    else:
        compare = partial(contests.by_rule, rule, null.weighing(noise).power)
        tables = [DISTANCES, *[FIRST_DISTANCES] * stats.part(RUNS).first]
    shape = (2, terms.shape[-2], len(runs.names))
    checked = partial(_checked, compare, runs.names)
    both = lazy.over_tests(checked, terms.ndim - 5, shape, terms, *map(table, tables))
    totals = RunTerms.of(np.swapaxes(terms.sum(axis=-3), -2, -3))
    return Standings(totals, both[..., 0, :, :], both[..., 1, :, :])


def _checked(compare: Any, names: tuple[str, ...], terms: np.ndarray, *more: Any) -> np.ndarray:
    whole = RunTerms.of(terms[..., -1, :].sum(axis=-2))
    check_shared(names, whole)
    each = [compare(*(a[test] for a in (terms, *more))) for test in np.ndindex(terms.shape[:-5])]
    return np.reshape(each, (*terms.shape[:-5], 2, terms.shape[-2], len(names)))


def table(
    runs: Runs, stats: SceneStats, ranked: Standings, noise: Noise, alpha: float, sound: Array
) -> xr.Dataset:
    """Return the ranking over the whole area, and in any regions of runs that are in memory."""
    roles, dim = stats.roles, stats.roles.ranked
    tests = tuple(test for test in roles.tests if test not in (COMPONENT, dim))
    labels = stored.kept_coords(roles.residual, roles.tests)
    by_component = RunTerms(*(values[..., -1, :] for values in ranked.totals))
    whole = RunTerms(*(values.sum(axis=-2) for values in by_component))
    count = np.where(whole.count > 0, whole.count, np.nan)
    loss, log_e = ranked.loss[..., -1, :], ranked.log_e[..., -1, :]
    better = loss[..., None, :] < loss[..., None] * (1 - ROUNDING)
    by_run = {
        "bias": whole.residual / count,
        "rmse": np.sqrt(whole.squares / count),
        "chi2": whole.chi2 / count,
        "loss": loss / count,
        "rank": 1 + better.sum(axis=-1).astype(np.int64),
        "log_e": log_e,
        "plausible": log_e < -math.log(alpha),
        "lost_by": whole.missing.astype(np.int64),
    }
    variables: dict[str, Any] = {name: ((*tests, dim), values) for name, values in by_run.items()}
    variables |= {
        "n_obs": (tests, whole.count[..., 0].astype(np.int64)),
        "lost": (tests, whole.lost[..., 0].astype(np.int64)),
        "reliable": (tests, sound),
    }
    if COMPONENT in labels or roles.residual.sizes.get(COMPONENT, 1) > 1:
        each = np.where(by_component.count > 0, by_component.count, np.nan)
        bias = by_component.residual / each
        variables["component_bias"] = (*tests, COMPONENT, dim), bias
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
        "loss": runs.loss,
        "residual_units": roles.units,
    }
    kept = {name: values for name, values in labels.items() if name not in variables}
    ranking = stored.dataset(described, kept, attrs)
    return ranking if runs.regions is None else ranking.merge(_by_region(runs, ranked, dim, alpha))


def _by_region(runs: Runs, ranked: Standings, dim: Any, alpha: float) -> xr.Dataset:
    assert runs.regions is not None
    sums = RunTerms(*(values.sum(axis=0)[:-1].T for values in ranked.totals))
    tested = sums.count[0] > 0
    best = np.array(runs.names)[ranked.loss[:-1].argmin(axis=-1)]
    variables = {
        "region_best": ("region", np.where(tested, best, "")),
        "region_rmse": (
            (dim, "region"),
            np.sqrt(sums.squares / np.where(tested, sums.count, np.nan)),
        ),
        "region_plausible": ((dim, "region"), -math.log(alpha) > ranked.log_e[:-1].T),
        "region_n_obs": ("region", sums.count[0].astype(np.int64)),
    }
    return stored.dataset(
        variables, {"region": ("region", runs.regions.table.index.to_numpy())}, {}
    )


def check_shared(names: tuple[str, ...], sums: RunTerms) -> None:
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
