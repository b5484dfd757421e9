"""A null for real archives, which assumes little more than that errors mostly change sign."""

from dataclasses import dataclass

from xrsst._roles import Roles
from xrsst.engine.weighing import Learnt
from xrsst.noise._null import Concern, Noise, Null, register


@dataclass(frozen=True)
class Robust(Noise):
    """Errors with any tails and any correlation in space, whose size is learnt for each sensor.

    This is for archives of image pairs, for which :func:`xrsst.check` chooses it. Pairs may share
    images, and σ need not be stated. All the pairs that end in one image make one step, so they are
    taken in the order of their second image. Other dated data have one step a day.

    A step's mean error, clipped at its learnt scale, may lean either way by a quarter of that
    scale. Bets begin at every step, so a result always has an ``onset``. A record of one to five
    steps is judged as one map is, allowing three times the stated σ.
    """


def _concerns(_: Robust, roles: Roles) -> list[Concern]:
    if not roles.parameters:
        return []
    text = (
        "Robust noise cannot be combined with jacobian=: a fit couples all the scenes. Test scenes "
        "that the fit did not use, or choose another noise model."
    )
    return [Concern("fit", text, refuses=True)]


register(
    Null(
        Robust,
        "robust",
        rule="robust",
        weighing=lambda _: Learnt(),
        needs_sigma=False,
        contradicted_by=None,
        allowance="observed",
        concerns=_concerns,
    )
)
