"""The reasons to doubt a calibration, as sentences that name the mend."""

import math

import numpy as np
import pandas as pd

from xrsst.calibration.parameters import Design

#: An emulator is poor, or useless, if it explains less than this share of how the runs differ.
_POOR, _USELESS = 0.8, 0.5
#: Its error blurs the verdict if it is more than so many times the noise.
_BLURRING = 3
_RUNS_A_PARAMETER = 5

SEPARATE_SETS = (
    "The estimates do not fit when they are taken together, because separate or curved sets of "
    "values fit. Take values from one of the samples, and not from the medians."
)
FEW_REGIONS = (
    "There are no more regions than parameters, so some values nearly always fit. Give smaller "
    "regions to test the model."
)
GROSS = (
    "In some regions the model is wrong by more than its own speed, and those sway the ranges. "
    "Give larger regions, or mask the ice that the model does not resolve."
)
ROUGH = (
    "The ranges rest on few samples of the posterior, and so are rough. Calibrate fewer "
    "parameters, or sample a narrower range."
)


def about_the_runs(design: Design, figures: dict[str, float]) -> list[str]:
    """Return the reasons to doubt that the runs show what the parameters do."""
    values = design.values
    runs, count = values.shape
    families = figures["families"]
    explained = figures["explained"]
    caveats = []
    if runs < _RUNS_A_PARAMETER * count or families < count + 3:
        caveats.append(
            f"{runs} runs in {families} families are few for {count} parameters, so the "
            f"emulator's error is poorly known. Aim for {10 * count} runs that share no values."
        )
    # An emulator's error does no harm while the noise is larger.
    if explained < (_POOR if figures["emulator_error"] > 1 else _USELESS):
        caveats.append(
            f"The emulator is poor: it explains {max(explained, 0):.0%} of how held-out "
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


def about_the_edges(parameters: pd.DataFrame) -> list[str]:
    at_edge = parameters[parameters["at_edge"]]
    sides = np.where(at_edge["lower"] == at_edge["prior_lower"], "lower", "upper")
    return [
        f"The best values of {name} lie at the {side} edge of the sampled range, and better ones "
        "may lie beyond it. Add runs there."
        for name, side in zip(at_edge.index, sides, strict=True)
    ]


def about_the_verdict(log_e: float, figures: dict[str, float], alpha: float) -> list[str]:
    threshold = -math.log(alpha)
    if log_e >= threshold > figures["log_e_heavy_tails"]:
        return [
            "Some values may fit after all if the errors have heavy tails: log E is then "
            f"{figures['log_e_heavy_tails']:.1f}. Add runs near the best values, and check the "
            "observations where most remains."
        ]
    if log_e < threshold and figures["emulator_error"] > _BLURRING:
        return [
            f"The emulator's error is {figures['emulator_error']:.0f} times the noise, so it may "
            "hide a misfit that the data would show. Sample again around the ranges found here."
        ]
    return []
