"""The verdict: which test decides it, and the regions' flags that go with it."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrsst.betting import robust
from xrsst.diagnostics import doubts, last_look, verdict
from xrsst.diagnostics.ledger import STEP
from xrsst.diagnostics.stored import sequence_of, storable
from xrsst.engine.robust_terms import OPENING_STEPS
from xrsst.noise._null import Concern
from xrsst.regions import judgement
from xrsst.regions.by_region import ERRATIC
from xrsst.regions.evidence import JointEvidence, joint_evidence, log_sum
from xrsst.regions.judgement import Judged
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import COMPONENT
from xrsst.reporting.checked import NOT_REJECTED, REJECTED, UNRELIABLE, Decision
from xrsst.workflow.betting import Patterns
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.plan import Plan

#: The robust test's shares of the prior: on patterns; and of the rest, on the whole area.
_PATTERN_SHARE, _WHOLE_SHARE = 0.2, 0.55
#: Under another noise model the patterns have all of α, and the regions this share of it besides.
_REGION_SHARE = 1 / 20
#: The topics of doubts that the robust test does not answer, as they are not about the noise.
_UNANSWERED = {"changed", "fit", "late false matches", "separated"}
#: The faults which show that the noise lasts from scene to scene.
_LASTING = {"serial", "shared", "persistent"}
_REGIONS_ALONE = Concern(
    "regions alone",
    "Some regions stand out, although the patterns do not reject the fit. Correlated noise can "
    "cause that, and a regularised fit hides such noise. Test data that the fit did not use.",
    undermines=False,
)


class Decided(NamedTuple):
    decision: Decision
    #: The result to be stored.
    result: xr.Dataset
    #: The regions under the test that decides, and their flags.
    judged: Judged | None
    flagged: np.ndarray | None
    #: Whether that is the robust test, in every run.
    is_robust: bool


def decide(
    plan: Plan, patterns: Patterns, scenes: RegionScenes | None, caveats: Caveats
) -> Decided:
    if plan.is_robust:
        return _by_the_robust_test(plan, patterns, scenes, caveats)
    return _by_the_noise_model(plan, patterns, scenes, caveats)


def _by_the_robust_test(
    plan: Plan, patterns: Patterns, scenes: RegionScenes | None, caveats: Caveats
) -> Decided:
    """Average the wealth of the whole area, the regions and the patterns."""
    result, judged, is_short = patterns.result, None, False
    if scenes is not None:
        joint = _joint_evidence(plan, scenes)
        result = _with_regions(plan, result, scenes, joint)
        judged, is_short = joint.judged, joint.record.is_short
    can_decide = not caveats.undermined_by(_UNANSWERED)
    rejected = result["rejected"] & can_decide
    each = _verdicts(rejected, result["rejected"] & ~rejected)
    final = verdict.final_log_e(result)
    decision = Decision(_overall(each), each, result, final, None, is_short, can_decide)
    return _with_flags(plan, decision, result, scenes, judged, is_robust=True)


def _by_the_noise_model(
    plan: Plan, patterns: Patterns, scenes: RegionScenes | None, caveats: Caveats
) -> Decided:
    """Let the noise model decide, unless the data contradict it. The robust test then does."""
    own = _as_assumed(plan, patterns, scenes, caveats)
    can_decide = not caveats.undermined_by(_UNANSWERED)
    if scenes is None or not own.in_doubt.any():
        each = _verdicts(own.rejected, own.unreliable)
        can_decide &= not own.in_doubt.any()
        decision = Decision(_overall(each), each, *own.evidence, None, False, can_decide)
        return _with_flags(plan, decision, patterns.result, scenes, own.judged, is_robust=False)

    is_lasting = scenes.has_sigma and bool(patterns.audit.faults() & _LASTING)
    joint = _joint_evidence(plan, scenes, is_lasting=is_lasting)
    fallback = _as_evidence(scenes, joint, plan.alpha)
    # Without a stated σ, the robust test takes some steps to learn it, and some more to win.
    can_decide &= scenes.has_sigma or len(joint.record.schedule.ends) > 2 * OPENING_STEPS
    # A noise model that the user chose is not given up for a "not rejected", and nor is a fit's.
    is_replaced = can_decide and not (plan.is_noise_chosen or plan.roles.parameters)
    rejected = own.rejected | (own.in_doubt & fallback["rejected"].variable & can_decide)
    each = _verdicts(rejected, own.unreliable & (not is_replaced))

    evidence, final = own.evidence, None
    if doubts.beyond_chance((own.in_doubt & ~own.rejected).values):
        final = verdict.final_log_e(fallback)
        evidence = (fallback, final) if is_replaced else evidence
    decision = Decision(_overall(each), each, *evidence, final, joint.record.is_short, can_decide)
    where = own.in_doubt.variable.set_dims(scenes.tests).values[..., None]
    both = zip(joint.judged, own.judged or joint.judged, strict=True)
    judged = Judged(*(np.where(where, robustly, assumed) for robustly, assumed in both))
    is_robust = bool(own.in_doubt.all())
    return _with_flags(plan, decision, patterns.result, scenes, judged, is_robust=is_robust)


class _Assumed(NamedTuple):
    """What the noise model says of each run."""

    #: Whether it rejects beyond doubt; whether the robust test must judge the regions; and whether
    #: the verdict is unreliable if that test does not decide it.
    rejected: xr.DataArray
    in_doubt: xr.DataArray
    unreliable: xr.DataArray
    evidence: tuple[xr.Dataset, xr.DataArray]
    judged: Judged | None


def _as_assumed(
    plan: Plan, patterns: Patterns, scenes: RegionScenes | None, caveats: Caveats
) -> _Assumed:
    result, rule = patterns.result, plan.bettors.rule
    evidence = result, patterns.final_log_e
    # The noise's faults are each run's own, and the other doubts touch all the runs.
    doubted = ~result.get("reliable", xr.ones_like(result["rejected"])) | caveats.undermined
    by_patterns = result["rejected"] & ~doubted
    if scenes is None or not plan.shows_regions or rule.regions is None:
        return _Assumed(by_patterns, doubted, doubted, evidence, None)

    judged = judgement.judge(scenes, rule, plan.alpha)
    flagged = judgement.flags(scenes, judged, plan.alpha)
    erratic = ~doubted & _of_runs(scenes, judgement.is_erratic(judged, flagged)[..., None])
    caveats.add(*[ERRATIC] * bool(erratic.any()))
    in_doubt = doubted | erratic
    if plan.settings.tolerance is not None:
        seemed = _of_runs(scenes, flagged)
        in_doubt = in_doubt | _doubted_after_a_fit(plan, ~by_patterns & seemed, caveats)
        return _Assumed(~in_doubt & seemed, in_doubt, in_doubt & seemed, evidence, judged)

    log_e = _regional_log_e(scenes, judged) + math.log(_REGION_SHARE)
    # Offsets that places keep for themselves harm no pattern, but can make a small region's bias.
    by_regions = ~in_doubt & (log_e >= -math.log(plan.alpha)) & (not patterns.audit.has_offsets)
    alone = _doubted_after_a_fit(plan, by_regions & ~by_patterns, caveats)
    by_regions = by_regions & ~alone
    if (by_regions & ~by_patterns).all():
        evidence = _ending_in(result, log_e), xr.DataArray(log_e)
    return _Assumed(by_patterns | by_regions, in_doubt | alone, doubted | alone, evidence, judged)


def _doubted_after_a_fit(plan: Plan, alone: xr.DataArray, caveats: Caveats) -> xr.DataArray:
    """Doubt runs that only their regions reject, if a fit may be hiding correlated noise."""
    alone = alone & (plan.roles.fit is not None and not plan.bettors.weighing.whole_scenes)
    caveats.add(*[_REGIONS_ALONE] * bool(alone.any()))
    return alone


def _joint_evidence(plan: Plan, scenes: RegionScenes, *, is_lasting: bool = False) -> JointEvidence:
    """A tolerance is for the regions, so the whole area has a share only if they cover it."""
    counts = scenes.totals[..., 0]
    is_covered = bool((counts[..., :-1].sum(axis=-1) >= counts[..., -1]).all())
    has_share = is_covered or plan.settings.tolerance is None
    return joint_evidence(scenes, plan.alpha, _WHOLE_SHARE * has_share, is_lasting=is_lasting)


def _with_regions(
    plan: Plan, result: xr.Dataset, scenes: RegionScenes, joint: JointEvidence
) -> xr.Dataset:
    """Mix the regions into the evidence of the new steps. That of earlier ones is never revised."""
    sequence = sequence_of(result)
    own = result["log_e"].variable
    steps = own.set_dims([*own.dims, STEP]) if sequence is None else own.transpose(..., sequence)
    runs, before = steps.dims[:-1], plan.start.ledger.steps
    if not (new := steps.shape[-1] - before):
        return result
    share = _PATTERN_SHARE * (plan.settings.tolerance is None and bool(result.sizes["coordinate"]))
    with np.errstate(divide="ignore"):
        patterns = steps.values[..., before:] + np.log(share)
    regions = joint.log_e.transpose(*runs, STEP).values[..., -new:] + math.log(1 - share)
    current = joint.current.transpose(*runs).values + math.log(1 - share)
    mixed = robust.at_a_look(
        np.logaddexp(patterns, regions),
        np.logaddexp(patterns[..., -1], current),
        joint.record,
        plan.alpha,
    )
    log_e = xr.Variable(steps.dims, np.concatenate([steps.values[..., :before], mixed], axis=-1))
    result = verdict.with_trajectory(result, log_e[..., 0] if sequence is None else log_e)
    began = verdict.with_onset(result)["onset"].variable.transpose(*runs).values
    onset = _onset(scenes, joint, result["rejected"]).transpose(*runs).values
    by_patterns = patterns[..., -1] > current
    result = result.assign(onset=(runs, np.where(by_patterns, began, onset)))
    if scenes.count == steps.shape[-1]:  # The patterns leave out all of a scene with false matches.
        counts = xr.Variable(scenes.tests, scenes.totals[..., -1, 0].astype(np.int64))
        result = result.assign(n_obs=counts.sum([d for d in scenes.tests if d not in runs]))
    return storable(result)


def _as_evidence(scenes: RegionScenes, joint: JointEvidence, alpha: float) -> xr.Dataset:
    """Return the regions' evidence with the names of a result's, along their scenes."""
    runs = joint.current.dims
    log_e = joint.log_e.transpose(*runs, STEP).values
    log_e = robust.at_a_look(log_e, joint.current.values, joint.record, alpha)
    dated = {
        name: ("step", scenes.labels[name].values[joint.record.order])
        for name in ("time", "time_end")
        if name in scenes.labels
    }
    variables = verdict.verdict(xr.Variable((*runs, "step"), log_e), "step", alpha)
    evidence = xr.Dataset(
        variables, dated, {"alpha": alpha, "sequence": "step", "rule": robust.ROBUST.name}
    )
    if joint.record.is_short:
        return evidence
    return evidence.assign(onset=_onset(scenes, joint, evidence["rejected"]))


def _onset(scenes: RegionScenes, joint: JointEvidence, rejected: xr.DataArray) -> xr.Variable:
    steps = joint.onset.where(rejected.variable)
    return xr.Variable(steps.dims, verdict.label_at(scenes.labels, scenes.sequence, steps.values))


def _regional_log_e(scenes: RegionScenes, judged: Judged) -> xr.Variable:
    """Return the log of the mean E over the tested regions."""
    dims = [*(dim for dim in scenes.tests if dim == COMPONENT), "region"]
    log_e = xr.Variable((*scenes.tests, "region"), judged.log_e[..., :-1])
    return log_sum(log_e.fillna(-np.inf), dims) - np.log(log_e.count(dims).clip(1))


def _ending_in(result: xr.Dataset, log_e: xr.Variable) -> xr.Dataset:
    """Return the result with this evidence at its last step, which needs no last look."""
    result = result.drop_vars(last_look.P_VALUE, errors="ignore")
    if (sequence := sequence_of(result)) is None:
        return verdict.with_trajectory(result, log_e)
    earlier = result["log_e"].variable.isel({sequence: slice(-1)})
    last = log_e.set_dims({**log_e.sizes, sequence: 1})
    return verdict.with_trajectory(result, xr.Variable.concat([earlier, last], sequence))


def _of_runs(scenes: RegionScenes, flags: np.ndarray) -> xr.Variable:
    """Tell for each run whether any of its regions and components is flagged."""
    dims = [*(dim for dim in scenes.tests if dim == COMPONENT), "region"]
    return xr.Variable((*scenes.tests, "region"), flags).any(dims)


def _verdicts(rejected: xr.DataArray, unreliable: xr.DataArray) -> xr.DataArray:
    return xr.where(rejected, REJECTED, xr.where(unreliable, UNRELIABLE, NOT_REJECTED))


def _overall(each: xr.DataArray) -> str:
    if (each == REJECTED).any():
        return REJECTED
    return UNRELIABLE if doubts.beyond_chance((each == UNRELIABLE).values) else NOT_REJECTED


def _with_flags(
    plan: Plan,
    decision: Decision,
    result: xr.Dataset,
    scenes: RegionScenes | None,
    judged: Judged | None,
    *,
    is_robust: bool,
) -> Decided:
    """Flag regions only in a rejected run, and let no interval claim more than the verdict does."""
    if scenes is None or judged is None:
        return Decided(decision, result, None, None, is_robust)
    rejected = (decision.each == REJECTED).variable.set_dims(scenes.tests).values[..., None]
    flagged = judgement.flags(scenes, judged, plan.alpha) & rejected
    everywhere = np.broadcast_to(rejected, judged.bias.shape)
    established = np.concatenate([flagged, everywhere[..., :1]], -1) if is_robust else everywhere
    judged = judgement.reaching_the_tolerance(judged, established)
    return Decided(decision, result, judged, flagged, is_robust)
