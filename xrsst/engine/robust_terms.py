"""The constants of the robust test, which ``docs/method.md`` explains, and its input."""

from typing import NamedTuple

import numpy as np

#: A clipped error may have this mean, given the past, without the bets gaining.
ALLOWANCE = 0.25
#: What a step pays the bet on gross errors lies between 0 and 1, and may have this mean.
GROSS_ALLOWANCE = 0.1
#: The most that a plain bet stakes, and the bet on gross errors.
MOST_STAKE = 0.75
GROSS_STAKE = 0.7
#: The errors that the bets expect, in typical scales of a step. The last is the gross one's.
AMPLITUDES = (0.5, 1.0, 2.0, 4.0, 16.0, 16.0)
LANES = len(AMPLITUDES)
LANE_PRIORS = np.array([0.18] * 5 + [0.1])

#: So many first steps are also judged together, allowing so many times their stated σ. That bet
#: has this share of the prior.
OPENING_STEPS = 5
UNDERSTATED = 3.0
OPENING_SHARE = 0.25

#: A mean over so few cells counts half as much as one over very many.
FEW_CELLS = 10.0
#: The stated errors count as so many steps, when a sensor's scale is learnt.
PRIOR_STEPS = 3.0
#: A first image is used no more once its shares of the steps add up to this.
RETIRED = 3.0
#: In metres: how far the season's shadows may shift an optical image.
SHADOW = 1.5
#: A pair's error grows by this share of the speed, through blur and partly false matches.
SPEED_SHARE = 0.1

#: The terms of a step: its mean; 1/ŝ; 1/max(s, ŝ); the typical ŝ so far; the floor that shadows
#: set; the tolerance; and the error that is allowed in the opening steps.
MEAN, INVERSE_SCALE, WIDE_INVERSE, TYPICAL, FLOOR, TOLERANCE, OPENING_ERROR = range(7)
TERMS = 7


class Schedule(NamedTuple):
    """What the labels say of each scene, in the order of betting."""

    #: The last scene of each step.
    ends: np.ndarray
    #: The number of its sensor, and of its first image.
    sensor: np.ndarray
    image: np.ndarray
    #: (3, scene): the two parts of the shift that shadows may cause in a short pair, and the square
    #: of that shift in any pair.
    shadow: np.ndarray
    speed_share: np.ndarray
    #: A factor on its σ, and whether σ is stated at all.
    factor: np.ndarray
    stated: bool
