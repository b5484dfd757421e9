"""A null that asks only that a scene's errors be as likely as their negative."""

from dataclasses import dataclass

import numpy as np

from xrsst._roles import Roles
from xrsst.noise._null import Concern, Noise, Null, register


@dataclass(frozen=True)
class Symmetric(Noise):
    """Errors that are as likely as their negative in each scene, whatever came before.

    This is for stacks of scenes. It needs no covariance, no Gaussian tails and no correct σ,
    because experts only bet that a pattern keeps its sign from scene to scene. One scene can at
    most double the evidence, so a rejection needs at least 6 scenes at α = 0.05, and usually 10
    or more. Scenes must share no image, which :func:`xrsst.independent_pairs` ensures. Amplitudes
    come without intervals.
    """


def _concerns(_: Symmetric, roles: Roles) -> list[Concern]:
    found = []
    if roles.parameters:
        text = (
            "Symmetric noise cannot be combined with jacobian=: a fit couples the scenes' "
            "signs. Test scenes that the fit did not use, or choose another noise model."
        )
        found.append(Concern("fit", text, refuses=True))
    scenes = roles.point_scenes
    a_date_each = scenes is not None and len(np.unique(scenes)) == scenes.size
    vouched_for = roles.chosen is not None and not roles.pooled
    if roles.through_space and not (a_date_each or vouched_for):
        text = (
            "Symmetric noise needs a stack of independent scenes, and the parts of one scene "
            "are not independent. Use AnyCorrelation (--noise any-correlation). If every step "
            "does come from its own scene, say so with dim= in Python."
        )
        found.append(Concern("layout", text, refuses=True))
    return found


register(
    Null(
        Symmetric,
        "symmetric",
        rule="signs",
        needs_sigma=False,
        contradicted_by=("lopsided",),
        allowance="observed",
        concerns=_concerns,
    )
)
