"""Gaussian errors whose overall size is unknown."""

from dataclasses import dataclass

from xrsst.noise._gaussian import DEPENDENT_OR_HEAVY
from xrsst.noise._null import Noise, Null, register


@dataclass(frozen=True)
class UnknownScale(Noise):
    """Independent Gaussian errors, with σ known only up to one factor.

    An expert's log-wealth is −D/2 − (n/2)·log(1 − H/Q), which does not change when σ is
    multiplied by a constant. Amplitudes are multiples of the true σ, and a fixed amplitude a is
    read as a normal one with standard deviation a.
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
