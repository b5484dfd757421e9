"""Gaussian errors whose overall size is unknown."""

from dataclasses import dataclass

from xrsst.noise._gaussian import DEPENDENT_OR_HEAVY
from xrsst.noise._null import Noise, Null, register


@dataclass(frozen=True)
class UnknownScale(Noise):
    """Independent Gaussian errors, with σ known only up to one factor.

    The evidence does not change when every σ is multiplied by the same number, so only the
    relative sizes of the stated errors matter. A bank's amplitudes are multiples of the true σ. An
    expert with a fixed amplitude bets on a normal distribution with that standard deviation.
    """


register(
    Null(
        UnknownScale,
        "unknown-scale",
        rule="scale-free mixture",
        needs_sigma=False,
        contradicted_by=DEPENDENT_OR_HEAVY,
    )
)
