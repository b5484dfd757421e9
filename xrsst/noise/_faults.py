"""What can be wrong with the noise, and when the measures show it.

Each fault needs an effect that matters, exceeded by more than chance explains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xrsst.engine.lazy import Array
from xrsst.engine.noise_measures import Measures, chance_of_variance
from xrsst.engine.roughness import FEWEST
from xrsst.engine.scene_table import PATTERNS
from xrsst.engine.weighing import Weighing
from xrsst.noise._null import Null

#: How many standard errors, or how small a chance, establish a fault.
ERRORS, _CHANCE = 3.5, 1e-3
#: The factor on a variance from which false alarms begin to exceed α.
_MATTERS = 1.3

_THIN = "Keep only observations that lie far enough apart to be independent"

#: For each null: the variance between scenes over what it allows, and what it allows a scene
#: over independent noise.
ALLOWANCES: dict[str, Callable[[Measures], tuple[Array, Array]]] = {
    "independent": lambda m: (m.scatter, 1),
    "weighed": lambda m: (m.weighed_scatter, m.inflation),
    "any": lambda m: (m.any_scatter, m.scene_size),
    "observed": lambda m: (np.nan, np.fmax(m.scatter, m.scale**2)),
}


class Assumed(NamedTuple):
    """What a null expects of these measures."""

    #: The variance between scenes over the allowed one, and a scene's allowed inflation.
    scatter: Array
    inflation: Array
    #: Half the variance of the difference of neighbours.
    neighbours: Array
    clip: float | None

    @classmethod
    def of(cls, m: Measures, null: Null, weighing: Weighing) -> "Assumed":
        scatter, inflation = ALLOWANCES[null.allowance](m)
        # A wrong σ is a fault of its own, or none. The measured one has an error too.
        measured = m.scale**2 * (1 + m.error)
        level = np.fmax(measured, 1 if null.needs_sigma else 0)
        if null.allowance == "independent":
            scatter, inflation = scatter / level, level
        return cls(
            scatter, inflation, weighing.difference_variance(m.neighbour_distance), weighing.clip
        )


class Fault(NamedTuple):
    shows: Callable[[Measures, Assumed], Array]
    #: A sentence, with the measures as its fields.
    text: str
    #: Whether it contradicts every null, since all take their scenes as independent.
    universal: bool = False
    #: What to do about it, if another noise model is no answer.
    mend: str = ""

    def shows_alone(self, measures: Measures) -> Array:
        """For a fault that is the same under every null."""
        with np.errstate(all="ignore"):
            return np.asarray(self.shows(measures, Assumed(np.nan, 1, 1, None)))


def _understated(m: Measures, _: Assumed) -> Array:
    return np.sqrt(m.scale**2 - m.leak) > 1.05 + 0.7 * ERRORS * m.error


def _heavy_tailed(m: Measures, _: Assumed) -> Array:
    return m.excess_kurtosis > 1 + 4 * ERRORS * m.error / m.dilution


def _correlated(m: Measures, _: Assumed) -> Array:
    pooled = m.correlation - m.leak / m.scale**2
    return np.fmax(pooled, m.axis_correlation - 0.5 * m.error) > 0.05 + 1.2 * ERRORS * m.error


def _striped(m: Measures, _: Assumed) -> Array:
    return (m.stripes > _MATTERS) & (chance_of_variance(m.stripes, m.stripe_freedom) < _CHANCE)


def _ordered(m: Measures, _: Assumed) -> Array:
    leak = m.leak / m.scale**2
    lasting = m.blocked / (1 + 16 * leak)
    in_blocks = (lasting > _MATTERS) & (chance_of_variance(lasting, m.blocks) < _CHANCE)
    return in_blocks | (m.successive - leak > 0.05 + 3 / np.sqrt(m.points))


def _scattered(m: Measures, assumed: Assumed) -> Array:
    chance = chance_of_variance(assumed.scatter / 1.1, m.scenes - 1)
    return (assumed.scatter > _MATTERS) & (chance < 5 * _CHANCE / PATTERNS)


def _rougher(m: Measures, assumed: Assumed) -> Array:
    limit = assumed.neighbours * (1.15 + ERRORS * m.error) ** 2
    return m.neighbour_scatter**2 - m.leak > limit


def _wild(m: Measures, assumed: Assumed) -> Array:
    """Outliers large enough to move a whole scene's mean by what the null allows it."""
    return (assumed.clip is None) & (spikes(m) ** 2 > assumed.inflation / m.scene_size)


def spikes(m: Measures) -> Array:
    """How far, in σ, isolated outliers may have moved the mean of a scene."""
    common = (m.neighbour_size - 2 * m.neighbour_scatter) / np.sqrt(2)
    return np.fmax(common, np.sqrt(m.unsampled / m.scenes) / m.scene_size)


def _serial(m: Measures, assumed: Assumed) -> Array:
    lasting = (
        np.where(np.isnan(assumed.scatter), 1, assumed.scatter) * (1 + m.serial) / (1 - m.serial)
    )
    return (m.serial + 1 / m.scenes > 2.9 / np.sqrt(m.scenes)) & (lasting > _MATTERS)


def _persistent(m: Measures, assumed: Assumed) -> Array:
    return m.persistence * m.scale**2 > (_MATTERS - 1) * assumed.inflation


def _lopsided(m: Measures, _: Assumed) -> Array:
    # About their own mean, the signs of symmetric values vary by less than a coin's.
    return np.abs(m.above - 0.5) > 0.05 + 0.4 * ERRORS / np.sqrt(m.scenes)


#: In the order in which they are told.
FAULTS = {
    "unchecked": Fault(
        lambda m, _: ~(m.count >= FEWEST * 0.7),
        "There are too few observations, or too few that are neighbours, to check the noise, so "
        "the verdict rests on σ and the noise model alone",
        universal=True,
    ),
    "repeated": Fault(
        lambda m, _: m.repeats > 0.02,
        "{repeats:.0%} of the rows or scenes repeat others, and so count more than once",
        universal=True,
        mend="Remove the repeats",
    ),
    "correlated": Fault(
        _correlated, "The noise of neighbours is correlated ({axis_correlation:.2f})"
    ),
    "striped": Fault(
        _striped,
        "The noise is shared along rows or columns, whose sums have {stripes:,.1f} times the "
        "variance of independent noise",
    ),
    "ordered": Fault(_ordered, "The noise of successive observations is correlated"),
    "scattered": Fault(
        _scattered,
        "The scenes differ from each other more than this noise allows, unless the model's error "
        "changes with time",
    ),
    "heavy_tailed": Fault(
        _heavy_tailed, "The noise has heavy tails (excess kurtosis {excess_kurtosis:,.1f})"
    ),
    "outlier": Fault(
        lambda m, _: m.unsampled > 0, "A few observations are far larger than all the others"
    ),
    "wild": Fault(_wild, "Some observations are wild enough to move the mean of a whole scene"),
    "understated": Fault(
        _understated,
        "The scatter between neighbours is {scale:,.2f} times the stated σ, so σ is too small, "
        "unless the model's error is that rough",
    ),
    "rougher": Fault(
        _rougher,
        "The scatter between neighbours, {neighbour_scatter:,.2f} times the stated σ, is more "
        "than this noise model allows, unless the model's error is that rough",
    ),
    "lopsided": Fault(
        _lopsided, "The errors are lopsided: most scenes lie on one side of their mean"
    ),
    "serial": Fault(
        _serial,
        "Successive scenes or dates resemble each other (correlation {serial:.2f}), so they are "
        "not independent, or else the model's error changes with time",
        universal=True,
        mend=_THIN,
    ),
    "persistent": Fault(
        _persistent,
        "Each place keeps an offset of its own from one scene to the next, which cannot be told "
        "from an error of the model",
        universal=True,
        mend="Test one mean for each place, with a σ that includes its offset",
    ),
    "shared": Fault(
        lambda m, assumed: _correlated(m, assumed) & (m.scene_size < 2),
        "Neighbouring points share their noise although their times differ, so a time of its own "
        "does not make a point independent",
        universal=True,
        mend=_THIN,
    ),
}


def faults(m: Measures, null: Null, weighing: Weighing) -> dict[str, Array]:
    """For each fault that would contradict this null, the tests in which it shows."""
    if null.contradicted_by is None:
        return {}
    with np.errstate(all="ignore"):
        assumed = Assumed.of(m, null, weighing)
        return {
            name: np.asarray(fault.shows(m, assumed))
            for name, fault in FAULTS.items()
            if fault.universal or name in null.contradicted_by
        }
