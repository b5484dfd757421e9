"""The verdict, which falls back on any correlation where the chosen null is contradicted."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrsst.diagnostics import doubts
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.ledger import is_record
from xrsst.diagnostics.placement import BankOnData, in_chunks
from xrsst.diagnostics.stored import combined_dims
from xrsst.diagnostics.verdict import mean_evidence
from xrsst.engine.lazy import Array
from xrsst.engine.noise_measures import Measures
from xrsst.engine.point_noise import SMALLEST_SCENE
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums
from xrsst.engine.weighing import Arbitrary, as_one_observation
from xrsst.noise import AnyCorrelation
from xrsst.noise._faults import FAULTS, faults, spikes
from xrsst.noise._null import Concern, null_of
from xrsst.reporting.checked import NOT_REJECTED, REJECTED, UNRELIABLE, Judgement, Regional

#: The concerns that say that scenes depend on each other; and those that no null answers.
_DEPENDENT, _UNANSWERED = {"keep_all", "split", "overlap"}, {"changed", "fit"}
_HANDFUL = 20


class Allowance(NamedTuple):
    """What the fallback grants the noise of each test."""

    #: The factor on σ, or NaN where nothing is known of the noise.
    factor: np.ndarray
    #: Whether all the data count as one observation, since their scenes depend on each other.
    as_one: np.ndarray
    #: The standard deviation of residual/σ, outliers included.
    outliers: np.ndarray
    #: The factor on σ for a narrow pattern, on which a handful of outliers could all fall.
    narrow: np.ndarray


def _spec(placed: BankOnData) -> SumSpec:
    return placed.bank.spec(fitted=placed.roles.fitted, scale=placed.bank.scale)


def sums(placed: BankOnData) -> Array:
    """(…, 2, term): with each scene as one observation, and as they are."""
    spec, scenes = _spec(placed), placed.as_scenes().observations()
    observations = in_chunks(scenes, spec.size)
    weighed = Arbitrary().scene_sums(observations, spec)
    return np.stack([weighed.sums.total().vectors, weighed.raw.total().vectors], axis=-2)


def allowance(audit: Audit, concerns: list[Concern], *, has_sigma: bool) -> Allowance:
    measured, topics = Measures.of(audit.measures), {concern.topic for concern in concerns}
    shown = faults(measured, null_of(AnyCorrelation()), Arbitrary())
    as_one = np.any([flags for name, flags in shown.items() if FAULTS[name].universal], axis=0)
    as_one |= bool(topics & _DEPENDENT) | ~(measured.scene_size >= SMALLEST_SCENE)
    as_one |= is_record(audit.roles) and not np.any(measured.scenes > 1)
    with np.errstate(all="ignore"):
        outliers = spikes(measured) * np.sqrt(np.where(as_one, 1, measured.scenes))
        handful = measured.count < _HANDFUL * (3 + measured.excess_kurtosis * measured.dilution)
        few = np.where(handful, measured.scale, 0), np.sqrt(measured.unsampled / audit.count)
        sizes = [measured.neighbour_scatter, np.sqrt(measured.any_scatter), outliers]
    factor = np.fmax.reduce([np.ones(np.shape(as_one)), *sizes])
    unknown = shown["unchecked"] | (not has_sigma) | bool(topics & _UNANSWERED)
    factor = np.where(unknown, np.nan, factor)
    narrow = np.maximum(factor, np.nan_to_num(np.fmax(*few)))
    return Allowance(factor, as_one, np.nan_to_num(measured.scale), narrow)


def doubted_runs(result: xr.Dataset, concerns: list[Concern]) -> xr.DataArray:
    """The noise's faults are each run's own. The other concerns touch them all."""
    reliable = result.get("reliable", xr.ones_like(result["rejected"]))  # Format 1 has none.
    return ~reliable | any(c.undermines and c.topic != "noise" for c in concerns)


def judge(
    result: xr.Dataset, doubted: xr.DataArray, allowed: Allowance, placed: BankOnData
) -> Judgement:
    rejected = result["rejected"]
    if not doubted.any():
        return judgement(rejected, doubted)
    tests = [dim for dim in result["sums"].dims if dim != "term"]
    broad = all(
        p.function is None and p.table is None and not p.bumps for p in placed.bank.patterns
    )
    factor, spec = xr.Variable(tests, allowed.factor if broad else allowed.narrow), _spec(placed)
    if "fallback_sums" not in result or factor.isnull().all():
        return judgement(rejected & ~doubted, doubted)
    kept = result["fallback_sums"].transpose(*tests, ...).values
    whole = as_one_observation(Sums(kept[..., 1, :], spec)).vectors
    chosen = Sums(np.where(allowed.as_one[..., None], whole, kept[..., 0, :]), spec)
    log_e = chosen.with_sigma_times(factor.fillna(1).values).log_e()
    each = xr.Variable(tests, np.where(factor.isnull(), 0.0, log_e))
    final = xr.DataArray(mean_evidence(each, combined_dims(result))).where(doubted)
    rejected = xr.where(doubted, final >= -math.log(result.attrs["alpha"]), rejected)
    return judgement(rejected, doubted, final, xr.DataArray(factor))


def by_regions(patterns: Judgement, regional: Regional) -> Judgement:
    """With a tolerance. A doubt matters only where it is all that takes a flag away."""
    dims = [dim for dim in ("region", "component") if dim in regional.table["flagged"].dims]
    flagged, seemed = regional.table["flagged"].any(dims), regional.own_flags.any(dims)
    found = judgement(flagged, seemed & ~flagged)
    return replace(patterns, verdict=found.verdict, each=found.each)


def judgement(rejected: xr.DataArray, doubted: xr.DataArray, *fallback: xr.DataArray) -> Judgement:
    each = xr.where(rejected, REJECTED, xr.where(doubted, UNRELIABLE, NOT_REJECTED))
    often = doubts.beyond_chance(doubted.values)
    overall = REJECTED if rejected.any() else UNRELIABLE if often else NOT_REJECTED
    return Judgement(overall, each, often, *fallback)
