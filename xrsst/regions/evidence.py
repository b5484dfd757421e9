"""The robust test of all the regions together: one trajectory of evidence, and one onset."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrsst.betting import SceneMeans, robust
from xrsst.diagnostics.ledger import STEP
from xrsst.engine.robust_terms import UNDERSTATED
from xrsst.regions import judgement
from xrsst.regions.judgement import Judged
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import COMPONENT


@dataclass(frozen=True)
class JointEvidence:
    """Its variables are over the tests other than components."""

    judged: Judged
    record: robust.Record
    #: log E after each scene in the order of betting; and now, with any bet still open.
    log_e: xr.Variable
    current: xr.Variable
    #: The scene, in the given order, at which the clearest error began. It is 0 from the start.
    onset: xr.Variable


def joint_evidence(
    scenes: RegionScenes, alpha: float, whole_share: float, *, is_lasting: bool = False
) -> JointEvidence:
    """Average the wealth, with this share on the whole area and the rest on the tested regions.

    If the noise ``is_lasting``, more scenes do not average it away, and only a larger error counts.
    """
    series = judgement.series_of(scenes)
    record = robust.Record.of(series.pairs, has_sigma=series.has_sigma)
    columns = robust.region_columns(series.scenes)
    margin: np.ndarray | float = 0.0
    if is_lasting:
        allowed = _lasting(series.scenes)
        columns = columns._replace(tolerance=columns.tolerance + allowed)
        with np.errstate(invalid="ignore"):
            margin = series.average(allowed)
    wealth, evidence = record.test(columns, alpha)
    evidence = evidence._replace(lower=evidence.lower - margin, upper=evidence.upper + margin)
    judged = judgement.judged(series, evidence, robust.ROBUST)

    members = [dim for dim in scenes.tests if dim == COMPONENT]
    dims = (*scenes.tests, "region")
    tested = xr.Variable(dims, series.totals.count > 0)
    parts = tested[..., :-1], tested[..., -1:]
    shares = (1 - whole_share, whole_share)
    priors = xr.Variable.concat(
        [
            share * part / part.sum([*members, "region"]).clip(1)
            for share, part in zip(shares, parts, strict=True)
        ],
        "region",
    ).transpose(*dims)
    log_e = xr.Variable((*scenes.tests, STEP), robust.mixed(wealth, priors.values))
    held = xr.Variable(dims, wealth.log_e + np.log(priors.values.clip(1e-300)))

    since = np.where(judged.bias_since == judged.bias, 0, judged.onset_step)
    onset = xr.Variable(dims, since).where(held == held.max([*members, "region"]), np.inf)
    return JointEvidence(
        judged,
        record,
        log_sum(log_e, members),
        log_sum(held, [*members, "region"]),
        onset.fillna(0).min([*members, "region"]),
    )


def _lasting(scenes: SceneMeans) -> np.ndarray:
    """Return three times the part of σ that a region's pixels may share, as one map is allowed.

    That is what their scatter within the scenes leaves of σ, and at least what independent pixels
    would give their mean.
    """
    freedom = np.nansum(scenes.count - 1, axis=-1, keepdims=True)
    squares = (scenes.count > 1) * (scenes.scatter * scenes.count / scenes.sigma) ** 2
    within = np.nansum(squares, axis=-1, keepdims=True) / np.maximum(freedom, 1)
    return UNDERSTATED * scenes.sigma * np.sqrt(np.maximum(1 - within, 1 / scenes.count))


def log_sum(logs: xr.Variable, dims: list[str]) -> xr.Variable:
    for dim in dims:
        logs = logs.reduce(np.logaddexp.reduce, dim)
    return logs
