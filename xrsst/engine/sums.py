"""Running sums by name. Only the engine knows where each lies in a vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.spec import COUNT, SQUARES, WEIGHT, SumSpec


@dataclass(frozen=True)
class Sums:
    """Vectors of sums (…, term), which add from one set of observations to the next."""

    vectors: Array
    spec: SumSpec

    @property
    def count(self) -> Array:
        """n, the number of observations."""
        return self.vectors[..., COUNT]

    @property
    def squares(self) -> Array:
        """Q, the sum of squares of residual/σ."""
        return self.vectors[..., SQUARES]

    @property
    def weight(self) -> Array:
        """The sum of the squared weights that the patterns were given."""
        return self.vectors[..., WEIGHT]

    @property
    def score(self) -> Array:
        """S, along a last axis of patterns."""
        return self.vectors[..., self.spec.score]

    @property
    def information(self) -> Array:
        """V, the variance of each score under independent noise."""
        return self.vectors[..., self.spec.information]

    @property
    def informed(self) -> Array:
        """Per pattern, whether it is more than rounding error at the locations seen."""
        return self.information > 1e-12 * self.weight[..., None]

    @property
    def projection(self) -> Array:
        """S/√V, which is standard normal under the null; 0 for a pattern that was not seen."""
        seen = self.informed
        return seen * self.score / np.sqrt(np.where(seen, self.information, 1))

    def gram(self, columns: Sequence[int]) -> Array:
        """A block of G, which must be among those that the spec keeps."""
        return self.vectors[..., self.spec.gram_rows(columns, columns)]

    def __add__(self, other: "Sums") -> "Sums":
        return replace(self, vectors=self.vectors + other.vectors)

    def each(
        self, function: Callable[..., np.ndarray], tail: tuple[int, ...], *more: Array
    ) -> Array:
        """``function(sums, *more)`` in one task a block, which keeps a lazy graph small."""
        on_vectors = partial(_on_vectors, function, self.spec)
        return lazy.over_tests(on_vectors, self.vectors.ndim - 1, tail, self.vectors, *more)

    def total(self) -> "Sums":
        """Over the steps."""
        return replace(self, vectors=self.vectors.sum(axis=-2))

    def in_residual_units(self, sigma: Array, spec: SumSpec) -> "Sums":
        """The sums of ``spec``, which weighs patterns by 1/σ, where that is one factor a vector."""
        vectors, powers = self.vectors, self.spec.powers
        if self.spec.scale is not None:
            return Sums(vectors / self.spec.scale**powers, spec)
        return Sums(_divided(vectors, np.where(sigma > 0, sigma, 1), powers), spec)

    def with_sigma_times(self, factor: Array) -> "Sums":
        """The sums that a larger σ would have given."""
        spec = self.spec
        # The Jacobian's columns are weighted by 1/σ, as patterns are if they have a scale.
        weighted = np.arange(spec.columns) >= (spec.patterns if spec.scale is None else 0)
        powers = np.concatenate(
            [[0, 2, 2 * weighted[0]], 1 + weighted, weighted[spec.pattern_tables.pairs].sum(axis=1)]
        )
        return replace(self, vectors=_divided(self.vectors, factor[..., None], powers))

    def log_e(self) -> np.ndarray:
        """Of the spec's experts. This and the next two need sums that are in memory."""
        return self._evaluate("log_e")[..., 0]

    def log_wealth(self) -> np.ndarray:
        """Along a last axis of experts."""
        return self._evaluate("log_wealth")

    def without_fit(self) -> "Sums":
        """The sums of what is orthogonal to the Jacobian's columns."""
        return replace(self, vectors=self._evaluate("sums")) if self.spec.fitted else self

    def _evaluate(self, wanted: Literal["log_e", "log_wealth", "sums"]) -> np.ndarray:
        from xrsst.engine import lanes

        found = lanes.evaluate(self.spec, np.reshape(self.vectors, (-1, self.spec.size)), wanted)
        return found.reshape(*self.vectors.shape[:-1], found.shape[-1])


def _divided(vectors: Array, factor: Array, powers: np.ndarray) -> Array:
    """Each sum over its power of the factor (…, 1). There are only three, so they are looked up."""
    if lazy.is_lazy(vectors, factor):
        factor = np.broadcast_to(factor, (*vectors.shape[:-1], 1))
        divide = partial(_divided, powers=powers)
        return lazy.over_tests(divide, vectors.ndim - 1, vectors.shape[-1:], vectors, factor)
    table = np.asarray(factor, np.float64) ** np.arange(3)
    divisor = table.take(powers, axis=-1)
    return np.divide(vectors, divisor, out=divisor if divisor.shape == vectors.shape else None)


def _on_vectors(
    function: Callable[..., np.ndarray], spec: SumSpec, vectors: np.ndarray, *more: np.ndarray
) -> np.ndarray:
    return function(Sums(vectors, spec), *more)
