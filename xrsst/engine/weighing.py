"""How far a scene's sums can be trusted, given how its errors depend on each other.

A weighing turns observations into sums that behave as those of independent errors do, so that
any betting rule can take them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.engine.lazy import Array, over_tests, whole_last
from xrsst.engine.observations import Observations
from xrsst.engine.patterns import scene_sums
from xrsst.engine.spec import SCORE, SQUARES, SumSpec
from xrsst.engine.spectrum import Covariance
from xrsst.engine.sums import Sums
from xrsst.engine.variance import variances

#: Banks with more patterns than this are weighed one pattern at a time, but for joint bets.
_MOST_COUPLED = 64
#: Added to W's diagonal, in proportion. It keeps W an upper bound, and its inverse stable.
_RIDGE = 1e-8
_INDEFINITE = (
    "This covariance gives a pattern a negative variance, so it is not positive definite. Use a "
    "valid model, such as an exponential, or Correlated.fit."
)


class Weighed(NamedTuple):
    """For each scene: its sums for betting on, and as they were."""

    sums: Sums
    raw: Sums
    #: (…, step, pattern or 1): the variance of a score, over that under independent errors.
    inflation: Array
    #: The factor on each step's σ behind ``sums``; None if it differs within a step.
    sigma_factor: Array = 1.0


class Remainder(NamedTuple):
    """What a regularised fit leaves of some patterns."""

    #: The fit's observations, in memory, and how many its largest scene holds.
    observations: Observations
    scene_size: int
    #: Gives P − JX (pattern, …), through which the noise enters the scores; and XᵀRX, the variance
    #: that the prior adds. X is (JᵀJ + R)⁻¹JᵀP. This takes a tangent solve for each pattern.
    parts: Callable[[], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Weighing:
    """Independent errors, whose sums need no change. The other weighings derive from it."""

    #: Residual/σ is clipped at ± this value first.
    clip: float | None = None
    #: The covariance of residual/σ within a scene, where that is known and matters.
    covariance: Covariance | None = None
    #: The errors of a scene add up in this power: in squares, or plainly if they may all agree.
    power: ClassVar[int] = 2
    #: Whether a scene's errors depend on each other, so that a step must be a whole scene.
    whole_scenes: ClassVar[bool] = False

    def spec_options(self, patterns: int, fitted: int, joint: Sequence[int]) -> dict[str, Any]:
        """What it needs summed, for a bank whose ``joint`` patterns are bet on together."""
        return {}

    def weigh(self, raw: Sums, spread: Array, observations: Observations) -> Weighed:
        """Weigh each scene's sums. ``spread`` is their W, if there is a covariance."""
        return Weighed(raw, raw, np.ones(1))

    def is_one_factor(self, observations: Observations) -> bool:
        """Tell whether weighing a step is the same as multiplying its σ by one number."""
        return True

    def after_fit(self, remainder: Remainder) -> Callable[[Sums], Sums]:
        """How to weigh the sums of a regularised fit, which couples all its scenes."""
        return lambda sums: sums

    def difference_variance(self, distance: np.ndarray) -> np.ndarray:
        """Half the variance of the difference of two values of residual/σ in one scene."""
        return np.ones(np.shape(distance))

    @property
    def for_amplitudes(self) -> "Weighing":
        """Clipping would shrink an amplitude, so those are then estimated plainly."""
        return self if self.clip is None else Weighing()


@dataclass(frozen=True, kw_only=True)
class Stationary(Weighing):
    """Errors whose covariance within a scene is a known function of distance."""

    covariance: Covariance
    whole_scenes: ClassVar[bool] = True

    def spec_options(self, patterns: int, fitted: int, joint: Sequence[int]) -> dict[str, Any]:
        if patterns > _MOST_COUPLED and fitted:
            raise InputError(
                f"Correlated noise with jacobian= takes a bank of at most {_MOST_COUPLED} "
                f"patterns, and this one has {patterns}. Use a smaller bank."
            )
        coupled = range(patterns + fitted) if patterns <= _MOST_COUPLED else joint
        return {"clip": self.clip, "coupled": tuple(coupled)}

    def weigh(self, raw: Sums, spread: Array, observations: Observations) -> Weighed:
        sums, spec = raw.vectors, raw.spec
        weighed = over_tests(partial(_weigh, spec), sums.ndim - 1, (spec.size,), sums, spread)
        inflation = Sums(spread, spec).information / np.where(raw.informed, raw.information, 1)
        return Weighed(Sums(weighed, spec), raw, inflation)

    def after_fit(self, remainder: Remainder) -> Callable[[Sums], Sums]:
        left, prior = remainder.parts()
        every = tuple(range(len(left)))
        spec = SumSpec("left by a fit", (), tabulated=len(left), coupled=every)
        given = replace(remainder.observations, columns=tuple(left))
        spread = variances(given, spec, self.covariance, scene_sums(given, spec).vectors)
        matrix = prior + Sums(spread.reshape(-1, spec.size).sum(axis=0), spec).gram(every)

        def weighed(sums: Sums) -> Sums:
            first, second = sums.spec.pattern_tables.pairs.T
            placed = np.append(np.zeros(sums.spec.size - len(first)), matrix[first, second])
            return Sums(_weigh(sums.spec, sums.vectors, placed), sums.spec)

        return weighed

    def difference_variance(self, distance: np.ndarray) -> np.ndarray:
        within = np.isfinite(distance)
        shared = self.covariance(np.where(within, distance, 0))
        return self.covariance(np.zeros(1))[0] - within * shared


@dataclass(frozen=True)
class Arbitrary(Weighing):
    """Errors with any correlation within a scene, which therefore counts as one observation.

    A correlation matrix of n observations is at most n times the identity, so σ is raised by √n.
    Amplitudes that are multiples of σ rise with it, to the sizes that a scene can then show.
    """

    whole_scenes: ClassVar[bool] = True
    power: ClassVar[int] = 1

    def is_one_factor(self, observations: Observations) -> bool:
        return observations.groups is None

    def weigh(self, raw: Sums, spread: Array, observations: Observations) -> Weighed:
        spec = raw.spec
        sizes = np.maximum(raw.count, 1)[..., None]
        if observations.groups is None:
            factor = np.sqrt(sizes)
            sums = raw.with_sigma_times(factor[..., 0])
        else:  # Dated points hold several scenes in one step.
            seen = whole_last(observations.seen())
            count = partial(_scene_sizes, observations.groups.ravel())
            root = over_tests(count, seen.ndim - 1, seen.shape[-1:], seen) ** 0.5
            raised = replace(observations, sigma=observations.sigma * root)
            sums, factor = scene_sums(raised, spec), None
        # The checks of the noise read Q, and no bet at a known scale does.
        vectors = np.where(np.arange(spec.size) == SQUARES, raw.vectors, sums.vectors)
        return Weighed(Sums(vectors, spec), raw, sizes, factor)

    def after_fit(self, remainder: Remainder) -> Callable[[Sums], Sums]:
        return lambda sums: sums.with_sigma_times(np.sqrt(np.array(remainder.scene_size)))


@dataclass(frozen=True)
class Learnt(Weighing):
    """Errors whose size the betting rule learns for itself, from whole scenes' sums as they are."""

    whole_scenes: ClassVar[bool] = True
    power: ClassVar[int] = 1


def _scene_sizes(groups: np.ndarray, seen: np.ndarray) -> np.ndarray:
    counts = [np.bincount(groups, row)[groups] for row in seen.reshape(-1, len(groups))]
    return np.maximum(np.reshape(counts, seen.shape), 1.0)


def _weigh(spec: SumSpec, vectors: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """S ← G W⁻¹ S and G ← G W⁻¹ G. ``variances`` holds W where ``vectors`` holds G."""
    sums, spread, weighed = Sums(vectors, spec), Sums(variances, spec), vectors.copy()
    seen = sums.informed
    if (seen & (spread.information <= 0)).any():
        raise InputError(_INDEFINITE)
    ratio = seen * sums.information / np.where(seen, spread.information, 1)
    weighed[..., spec.score] *= ratio
    weighed[..., spec.information] *= ratio
    if not spec.coupled:
        return weighed

    rows, scores = spec.gram_rows(spec.coupled, spec.coupled), SCORE + np.array(spec.coupled)
    gram, matrix = sums.gram(spec.coupled), spread.gram(spec.coupled)
    # Columns are scaled alike, so that a badly scaled Jacobian does no harm.
    sizes = np.diagonal(matrix, axis1=-2, axis2=-1)
    floor = _RIDGE * sums.weight[..., None] * (np.array(spec.coupled) < spec.patterns)
    sizes = np.maximum(sizes, floor)
    scaling = (sizes > 0) / np.sqrt(np.where(sizes > 0, sizes, 1))
    values, axes = np.linalg.eigh(matrix * scaling[..., None] * scaling[..., None, :])
    if (values[..., 0] < -0.05 * values[..., -1]).any():
        raise InputError(_INDEFINITE)
    whiten = axes * scaling[..., None] / np.sqrt(np.abs(values) + _RIDGE)[..., None, :]
    loadings = gram @ whiten
    weighed[..., scores] = (loadings @ (vectors[..., None, scores] @ whiten).mT)[..., 0]
    weighed[..., rows] = loadings @ loadings.mT
    return weighed
