"""A calibration from many runs, through an emulator."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xrsst.betting import robust
from xrsst.calibration import cautions, posterior
from xrsst.calibration.answer import Answer
from xrsst.calibration.emulator import Emulator
from xrsst.calibration.misfits import Misfits
from xrsst.calibration.parameters import Design
from xrsst.calibration.posterior import Likelihood, effective_number, normalised
from xrsst.engine.robust_terms import UNDERSTATED
from xrsst.engine.run_misfits import LINEAR_SIGMAS

#: Under ``Robust``, a product may be off by this share of the speed however many scenes it has.
#: Half of the noise's variance is then shared between regions, over this share of their extent.
_PRODUCT_BIAS, _NOISE_REACH = 0.03, 0.15
#: A run has blown up if it lies so many times further from the median run than most do.
_BLOWN_UP = 10
#: A range that comes within this share of an end of the sampled range is open on that side.
_NEAR_EDGE = 0.05
#: The data constrain a parameter if they leave less than this share of the prior's range.
_NARROWED = 0.7
#: In a region of the median size, this share of the discrepancy's variance is its own.
_SLIVER = 0.02
_KEPT_SAMPLES, _FEW_DRAWS = 1000, 200
#: The degrees of freedom of the Student-t errors under which the verdict is tried again.
_HEAVY_TAILS = 4


@dataclass(frozen=True)
class Box:
    """The sampled range, on which the prior is uniform in each parameter or in its logarithm."""

    lower: np.ndarray
    upper: np.ndarray
    is_logarithmic: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Box":
        """Take the logarithm where the runs span a decade, and are spread more evenly in it."""
        lower = values.min(axis=0)
        upper = values.max(axis=0)
        is_wide = (lower > 0) & (upper >= 10 * lower)
        offsets = [
            np.abs(cls(lower, upper, logs).scaled(values).mean(axis=0) - 0.5)
            for logs in (is_wide, np.zeros_like(is_wide))
        ]
        return cls(lower, upper, offsets[0] < offsets[1])

    def scaled(self, values: np.ndarray) -> np.ndarray:
        lower, upper, values = map(self._even, (self.lower, self.upper, values))
        return (values - lower) / (upper - lower)

    def values(self, points: np.ndarray) -> np.ndarray:
        values = (1 - points) * self._even(self.lower) + points * self._even(self.upper)
        np.exp(values, out=values, where=self.is_logarithmic)
        return np.select([points == 0, points == 1], [self.lower, self.upper], values)

    def _even(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.astype(float), where=self.is_logarithmic)


def from_ensemble(misfits: Misfits, design: Design, alpha: float) -> Answer:
    """``misfits`` has a row for each run of ``design``."""
    outputs, errors = _over_scenes(misfits)
    has_blown_up = _have_blown_up(outputs / misfits.unit, errors[0] / misfits.unit)
    design = design.without(has_blown_up, "lies so far from the others that it must have blown up")
    box = Box.of(design.values.to_numpy())
    runs = box.scaled(design.values.to_numpy())
    emulator = Emulator.fit(runs, outputs[~has_blown_up], errors[0])
    likelihood = _likelihood(emulator, misfits, errors)

    sample = posterior.draw(likelihood)
    log_likelihood = likelihood.log_total(sample.distances)
    weights = normalised(sample.log_ratios + log_likelihood)
    parameters = _ranges(box, sample.points, weights, alpha).set_axis(design.values.columns)
    drawn = np.random.default_rng(0).choice(len(weights), _KEPT_SAMPLES, p=weights)
    points = sample.points[drawn]
    hypotheses = likelihood.log_each(sample.distances[drawn]) + likelihood.log_priors
    run_weights = normalised(likelihood.log_total(likelihood.distances(runs)))
    figures = {
        "log_e_heavy_tails": posterior.log_evidence(likelihood, sample, _HEAVY_TAILS),
        "discrepancy": np.mean([normalised(row) @ likelihood.sizes for row in hypotheses]),
        "explained": emulator.explained,
        "emulator_error": np.median(np.sqrt((emulator.errors**2).mean(axis=0)) / errors[-1]),
        "families": emulator.families,
        "effective_runs": effective_number(run_weights),
    }

    estimates = box.scaled(parameters["estimate"].to_numpy()[None])
    fit = likelihood.log_total(likelihood.distances(estimates))[0]
    caveats = [
        *design.caveats,
        *cautions.about_the_runs(design, figures),
        *cautions.about_the_edges(parameters),
        *[cautions.SEPARATE_SETS] * bool(fit < np.quantile(log_likelihood[drawn], 0.01)),
        *[cautions.GROSS] * bool(misfits.is_relative and figures["discrepancy"] > 1),
        *[cautions.ROUGH] * (effective_number(weights) < _FEW_DRAWS),
    ]
    log_e = posterior.log_evidence(likelihood, sample)
    caveats += [cautions.FEW_REGIONS] * (outputs.shape[1] <= len(parameters))
    remaining = emulator(points).mean(axis=0)
    is_large = remaining**2 > 4 * ((emulator.errors**2).mean(axis=0) + errors[-1] ** 2)
    return Answer(
        method="emulator",
        parameters=parameters,
        correlation=np.atleast_2d(np.corrcoef(points.T)),
        remaining=remaining,
        stands_out=is_large & (log_e >= -math.log(alpha)),
        sensitivity=_sensitivity(emulator, box, points),
        log_e=log_e,
        caveats=caveats + cautions.about_the_verdict(log_e, figures, alpha),
        notes=list(design.notes),
        weights=pd.Series(run_weights, design.runs),
        samples=box.values(points),
        figures=figures,
    )


def _have_blown_up(outputs: np.ndarray, error: np.ndarray) -> np.ndarray:
    departure = np.abs(outputs - np.median(outputs, axis=0)).mean(axis=1)
    usual = max(np.quantile(departure, 0.9, method="lower"), np.median(error))
    return departure > _BLOWN_UP * usual


def _likelihood(emulator: Emulator, misfits: Misfits, errors: list[np.ndarray]) -> Likelihood:
    separations = misfits.separations()
    correlation = np.eye(len(separations))
    if misfits.is_robust:
        correlation = (correlation + posterior.matern(separations, _NOISE_REACH)) / 2
    noises = [np.outer(error, error) * correlation for error in errors]
    unit = misfits.unit
    if misfits.is_relative:
        # The model's own error is a share of the speed, but does not vanish where that does.
        unit = misfits.average(misfits.scenes.speed) + unit / 10
    counts = np.nanmax(misfits.scenes.count, axis=-1)
    return Likelihood.of(emulator, noises, unit, separations, _SLIVER * np.median(counts) / counts)


def _ranges(box: Box, points: np.ndarray, weights: np.ndarray, alpha: float) -> pd.DataFrame:
    levels = [alpha / 2, 0.5, 1 - alpha / 2]
    lower, middle, upper = np.quantile(points, levels, 0, weights=weights, method="inverted_cdf")
    # A slight narrowing may be the emulator's own doing, so the whole range is then given.
    is_constrained = upper - lower < _NARROWED * (1 - alpha)
    # A quantile never reaches the end of the box, even where the data do not rule that out.
    is_open_below = lower < np.minimum(_NEAR_EDGE, (middle - lower) / 2)
    is_open_above = 1 - upper < np.minimum(_NEAR_EDGE, (upper - middle) / 2)
    is_near_edge = np.minimum(middle, 1 - middle) < 2 * _NEAR_EDGE
    return pd.DataFrame(
        {
            "estimate": box.values(middle),
            "lower": box.values(np.where(is_constrained & ~is_open_below, lower, 0)),
            "upper": box.values(np.where(is_constrained & ~is_open_above, upper, 1)),
            "constrained": is_constrained,
            "at_edge": is_constrained & is_near_edge & (is_open_below | is_open_above),
            "prior_lower": box.lower,
            "prior_upper": box.upper,
            "logarithmic": box.is_logarithmic,
        }
    )


def _over_scenes(misfits: Misfits) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the runs' misfits over (run, column), and the standard errors that they may have."""
    scenes = misfits.scenes
    outputs = misfits.average(misfits.values)
    error = misfits.series(scenes).information ** -0.5
    if not misfits.is_robust:
        bias = misfits.is_relative * misfits.average(scenes.sigma) / (4 * LINEAR_SIGMAS)
        return outputs, [np.hypot(error, bias)]
    if not misfits.record.is_short:
        # Wild scenes must not move a mean, and the scatter between scenes shows its error.
        typical = misfits.record.estimates(
            robust.region_columns(scenes)._replace(mean=misfits.values)
        )
        outputs = np.where(np.isnan(typical), outputs, typical)
        closest = misfits.values[np.abs(outputs).argmin(axis=0), np.arange(len(error))]
        interval = misfits.judged(scenes._replace(mean=closest), 0.05)
        # That interval is a cautious one, so it gives the largest of the errors that are tried.
        learnt = (interval.upper - interval.lower) / 4 / UNDERSTATED
        unknown = error if misfits.has_sigma else error + 100 * np.abs(outputs).max(axis=0)
        error = np.where(np.isfinite(learnt) & (learnt > 0), learnt, unknown)
    bias = _PRODUCT_BIAS * misfits.average(scenes.speed)
    return outputs, [np.hypot(factor * error, bias) for factor in np.linspace(1, UNDERSTATED, 3)]


def _sensitivity(emulator: Emulator, box: Box, points: np.ndarray) -> np.ndarray:
    """Return the slope of the modelled values over (parameter, column), averaged at the points."""
    slopes = []
    for axis, step in enumerate(1e-4 * np.eye(points.shape[1])):
        below, above = (points - step).clip(0, 1), (points + step).clip(0, 1)
        run = (box.values(above) - box.values(below))[:, axis, None]
        slopes.append(((emulator(below) - emulator(above)) / run).mean(axis=0))
    return np.array(slopes)
