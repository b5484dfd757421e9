"""A null that needs no knowledge of the correlation."""

from dataclasses import dataclass

from xrsst.engine.weighing import Arbitrary
from xrsst.noise._null import Noise, Null, register


@dataclass(frozen=True)
class AnyCorrelation(Noise):
    """Gaussian errors of the stated σ, with any correlation within a scene and none between.

    Each scene counts as one observation, however many pixels it has. No stable ground is needed,
    but a single map then shows only an error of about 5σ or more. A scene is a map, a layer of a
    stack, or all the points of a table that share a date.
    """


register(
    Null(
        AnyCorrelation,
        "any-correlation",
        weighing=lambda _: Arbitrary(),
        contradicted_by=("rougher", "scattered", "wild"),
        allowance="any",
    )
)
