"""A null that needs no knowledge of the correlation."""

from dataclasses import dataclass

from xrsst.engine.weighing import Arbitrary
from xrsst.noise._null import Noise, Null, register


@dataclass(frozen=True)
class AnyCorrelation(Noise):
    """Gaussian errors of the stated σ, with any correlation within a scene and none between.

    Each scene counts as one observation, however many pixels it has. That needs no stable
    ground, but a single map shows only an error of about 5σ or more. A step is a whole scene: a
    map, a layer of a stack, or all the points of a record, in which each date is a scene.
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
