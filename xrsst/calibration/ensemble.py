"""A calibration from many runs, through an emulator."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xrsst.betting import robust
from xrsst.calibration import posterior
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
_POOR, _RUNS_A_PARAMETER, _FEW_WEIGHTED, _FEW_DRAWS = 0.8, 5, 5, 200
_KEPT_SAMPLES = 1000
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
        return values.clip(self.lower, self.upper)

    def _even(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.astype(float), where=self.is_logarithmic)


def from_ensemble(misfits: Misfits, design: Design, alpha: float) -> Answer:
    """``misfits`` has a row for each run of ``design``."""
    outputs, errors = _over_scenes(misfits)
    error = errors[0]
    departure = np.abs((outputs - np.median(outputs, axis=0)) / misfits.unit).mean(axis=1)
    has_blown_up = departure > _BLOWN_UP * np.quantile(
        departure[departure >= 0], 0.9, method="lower"
    )
    has_blown_up &= departure > _BLOWN_UP * np.median(error / misfits.unit)
    design = design.without(has_blown_up, "lies so far from the others that it must have blown up")
    outputs = outputs[~has_blown_up]

    box = Box.of(design.values.to_numpy())
    runs = box.scaled(design.values.to_numpy())
    emulator = Emulator.fit(runs, outputs, error)
    separations = misfits.separations()
    shared = np.exp(-separations / _NOISE_REACH) if misfits.is_robust else np.eye(len(error))
    noises = [np.outer(each, each) * (shared + np.eye(len(error))) / 2 for each in errors]
    # The model's own error is a share of the speed, and does not quite vanish where that does.
    unit = misfits.average(misfits.scenes.speed) + misfits.unit / 10
    likelihood = Likelihood.of(
        emulator, noises, unit if misfits.is_relative else misfits.unit, separations
    )

    sample = posterior.draw(likelihood)
    log_posterior = likelihood.log_total(sample.distances)
    weights = normalised(sample.log_ratios + log_posterior)
    levels = [alpha / 2, 0.5, 1 - alpha / 2]
    lower, middle, upper = np.quantile(
        sample.points, levels, axis=0, weights=weights, method="inverted_cdf"
    )
    is_constrained = upper - lower < _NARROWED * (1 - alpha)
    is_at_edge = is_constrained & (np.minimum(lower, 1 - upper) < _NEAR_EDGE)
    is_at_edge &= np.minimum(middle, 1 - middle) < np.maximum(2 * _NEAR_EDGE, 0)
    lower = np.where(lower < np.minimum(_NEAR_EDGE, (middle - lower) / 3), 0, lower)
    upper = np.where(1 - upper < np.minimum(_NEAR_EDGE, (upper - middle) / 3), 1, upper)
    log_e = posterior.log_evidence(likelihood, sample)
    log_e_heavy = posterior.log_evidence(likelihood, sample, _HEAVY_TAILS)

    drawn = np.random.default_rng(0).choice(len(weights), _KEPT_SAMPLES, p=weights)
    points = sample.points[drawn]
    remaining = emulator(points).mean(axis=0)
    remaining_error = np.sqrt(np.diag(emulator.covariance + noises[-1]))
    run_weights = normalised(likelihood.log_total(likelihood.distances(runs)))
    hypotheses = likelihood.log_each(sample.distances[drawn]) + likelihood.log_priors
    sizes = [normalised(row) @ likelihood.sizes for row in hypotheses]

    is_rejected = log_e >= -math.log(alpha)
    caveats = [*design.caveats, *_about_the_runs(design, emulator, error)]
    names = design.values.columns
    caveats += [
        f"The best values of {name} lie at the {'lower' if point < 0.5 else 'upper'} edge of the "
        "sampled range, and better ones may lie beyond it. Add runs there."
        for name, point in zip(names[is_at_edge], middle[is_at_edge], strict=True)
    ]
    at_middle = likelihood.log_total(likelihood.distances(middle[None]))[0]
    if at_middle < np.quantile(log_posterior[drawn], 0.01):
        caveats.append(
            "The estimates do not fit when they are taken together, because separate or curved "
            "sets of values fit. Take values from one of the samples, and not from the medians."
        )
    if effective_number(weights) < _FEW_DRAWS:
        caveats.append(
            f"The ranges rest on only {effective_number(weights):.0f} effective samples, and so "
            "are rough. Calibrate fewer parameters, or sample a narrower range."
        )
    return Answer(
        method="emulator",
        parameters=pd.DataFrame(
            {
                "estimate": box.values(middle),
                "lower": box.values(lower),
                "upper": box.values(upper),
                "constrained": is_constrained,
                "at_edge": is_at_edge,
                "prior_lower": box.lower,
                "prior_upper": box.upper,
                "logarithmic": box.is_logarithmic,
            },
            names,
        ),
        correlation=np.atleast_2d(np.corrcoef(points.T)),
        remaining=remaining,
        stands_out=is_rejected & (np.abs(remaining) > 2 * remaining_error),
        sensitivity=_sensitivity(emulator, box, points),
        log_e=log_e,
        caveats=caveats,
        notes=list(design.notes),
        weights=pd.Series(run_weights, design.runs),
        samples=box.values(points),
        figures={
            "log_e_heavy_tails": log_e_heavy,
            "discrepancy": float(np.mean(sizes)),
            "explained": emulator.explained,
            "families": emulator.families,
            "effective_runs": effective_number(run_weights),
        },
    )


def _over_scenes(misfits: Misfits) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the runs' misfits over (run, column), and the standard errors that they may have."""
    scenes = misfits.scenes
    outputs = misfits.average(misfits.values)
    error = misfits.series(scenes).information ** -0.5
    if not misfits.is_robust:
        bias = misfits.is_relative * misfits.average(scenes.sigma) / (4 * LINEAR_SIGMAS)
        return outputs, [np.hypot(error, bias)]
    errors = [factor * error for factor in np.linspace(1, UNDERSTATED, 3)]
    if not misfits.record.is_short:
        # Wild scenes must not move a mean, and the scatter between scenes shows its error.
        columns = robust.region_columns(scenes)
        typical = misfits.record.estimates(columns._replace(mean=misfits.values))
        outputs = np.where(np.isnan(typical), outputs, typical)
        closest = np.abs(outputs).argmin(axis=0)
        values = misfits.values[closest, np.arange(len(closest))]
        interval = misfits.judged(scenes._replace(mean=values), 0.05)
        learnt = (interval.upper - interval.lower) / 4
        unknown = errors[-1] if misfits.has_sigma else 100 * np.abs(outputs).max(axis=0) + error
        errors = [np.where(np.isfinite(learnt) & (learnt > 0), learnt, unknown)]
    bias = _PRODUCT_BIAS * misfits.average(scenes.speed)
    return outputs, [np.hypot(error, bias) for error in errors]


def _sensitivity(emulator: Emulator, box: Box, points: np.ndarray) -> np.ndarray:
    """Return the slope of the modelled values over (parameter, column), averaged at the points."""
    slopes = []
    for axis, step in enumerate(1e-4 * np.eye(points.shape[1])):
        below, above = (points - step).clip(0, 1), (points + step).clip(0, 1)
        run = (box.values(above) - box.values(below))[:, axis, None]
        slopes.append(((emulator(below) - emulator(above)) / run).mean(axis=0))
    return np.array(slopes)


def _about_the_runs(design: Design, emulator: Emulator, error: np.ndarray) -> list[str]:
    """Return the reasons to doubt that the runs show what the parameters do."""
    values = design.values
    runs, count = values.shape
    caveats = []
    if runs < _RUNS_A_PARAMETER * count or emulator.families < count + 3:
        caveats.append(
            f"{runs} runs in {emulator.families} families are few for {count} parameters, so the "
            f"emulator's error is poorly known. Aim for {10 * count} runs that share no values."
        )
    # An emulator's error does no harm while the noise is larger.
    is_felt = np.median((emulator.errors**2).mean(axis=0) / error**2) > 1
    if emulator.explained < _POOR and (is_felt or emulator.explained < 0.5):
        caveats.append(
            f"The emulator is poor: it explains {max(emulator.explained, 0):.0%} of how held-out "
            "runs differ. Its error widens the ranges, and can hide a misfit. Check that the rows "
            "belong to these runs and hold all that was varied, or add runs."
        )
    if count > 1 and design.is_one_at_a_time:
        caveats.append(
            "Each run changes one parameter only, so their joint effects are unknown. Add runs "
            "that change several at once."
        )
    if two := [name for name in values if values[name].nunique() == 2]:
        caveats.append(
            f"The runs have only two values of {', '.join(two)}, so the effect between those is "
            "taken to be linear. Add runs in between."
        )
    correlation = np.triu(np.abs(values.corr("spearman").to_numpy()), 1)
    if correlation.max() > 0.95:
        pair = values.columns[list(np.unravel_index(correlation.argmax(), correlation.shape))]
        caveats.append(
            f"{pair[0]} and {pair[1]} change together in the runs, so their effects cannot be told "
            "apart, and their ranges mean little. Leave one of them out of the table."
        )
    return caveats
