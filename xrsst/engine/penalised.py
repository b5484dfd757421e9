"""Regularised fits among observations: each is reduced whole, in one task."""

import itertools
import math
import uuid
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.engine import lazy
from xrsst.engine.curvature import MOST_VALUES
from xrsst.engine.fit_sums import FitChecks, FitSums, Specs
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations, check_values
from xrsst.engine.penalty import MOST_FREE, Penalty
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums
from xrsst.engine.weighing import Weighing

#: The most patterns, over all the tests that share a fit.
_MOST_PATTERNS = 4000


class Adjusted(NamedTuple):
    """For each test: the sums to bet on, and those for amplitudes."""

    bets: Sums
    estimates: Sums
    #: Packed ``FitChecks``.
    checks: Array


@dataclass(frozen=True, eq=False)
class Regularised:
    """A fit, for observations with the axes (tests…, step, pooled…)."""

    penalty: Penalty
    #: The axes of tests that share one fit.
    shared: tuple[int, ...]
    #: A matrix or an operator, and which of its rows each observation of one fit is. Both are
    #: None if the Jacobian comes as an array like the observations.
    operator: Any = None
    rows: np.ndarray | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    def sums(
        self,
        observations: Observations,
        jacobian: Array,
        theta: Array,
        weighing: Weighing,
        specs: Specs,
    ) -> Adjusted:
        """``jacobian`` and ``theta`` (θ − θ₀) have a last axis of parameters, or are None."""
        shape, tests = observations.residual.shape, observations.tests
        whole = (*self.shared, *range(tests, len(shape)))
        self._check_size([shape[axis] for axis in whole], specs.bets, jacobian is not None)
        nothing = np.empty((1,) * len(shape) + (0,))
        others = [nothing if array is None else array for array in (jacobian, theta)]
        places, groups = observations.places, observations.groups
        observations = replace(observations, columns=observations.columns + places)
        function = partial(_of_block, self, weighing, specs, len(places), groups)
        if observations.lazy or lazy.is_lazy(*others):
            # A task holds the Jacobian of only one fit.
            chunks = [
                -1 if axis in whole else 1 if others[0].shape[axis] > 1 else own
                for axis, own in enumerate(observations.chunk().residual.chunks)
            ]
            found = observations.chunk(tuple(chunks)).map(
                function,
                *(_chunked_alike(array, chunks) for array in others),
                sizes=dict.fromkeys(range(tests, len(shape)), 1),
                tail=sum(specs.sizes),
            )
        else:
            found = function(observations, *others)
        found = found[(*[slice(None)] * tests, *[0] * (len(shape) - tests))]
        parts = [found[..., a:b] for a, b in itertools.pairwise(np.cumsum([0, *specs.sizes]))]
        return Adjusted(Sums(parts[0], specs.bets), Sums(parts[1], specs.estimates), parts[2])

    def _check_size(self, shape: list[int], spec: SumSpec, dense: bool) -> None:
        count, parameters = math.prod(shape), len(self.penalty.scales)
        if dense and count * parameters > MOST_VALUES:
            raise InputError(
                f"A Jacobian of {count:,} × {parameters:,} is past the limit of {MOST_VALUES:,} "
                "numbers (2 GB). Pass it as a sparse matrix, or as a LinearOperator of tangent and "
                "adjoint solves."
            )
        patterns = spec.patterns * math.prod(shape[: len(self.shared)])
        if patterns > _MOST_PATTERNS or 2 * max(count, parameters) * patterns > MOST_VALUES:
            raise InputError(
                f"With penalty=, {patterns:,} patterns on {count:,} observations and "
                f"{parameters:,} parameters are too many: the limits are {_MOST_PATTERNS:,} "
                f"patterns, and {MOST_VALUES // 2:,} for patterns times either. Use a smaller bank."
            )
        if not spec.known_scale and self.penalty.free.shape[1] >= MOST_FREE:
            raise InputError(
                f"Under an unknown scale, the penalty must leave fewer than {MOST_FREE} directions "
                "free. Use a noise model that takes σ as stated."
            )


def _chunked_alike(array: Array, chunks: list[Any]) -> Array:
    sizes = zip([*chunks, -1], array.shape, strict=True)
    return lazy.chunked(array, tuple(own if size > 1 else -1 for own, size in sizes))


def _of_block(
    fit: Regularised,
    weighing: Weighing,
    specs: Specs,
    places: int,
    groups: np.ndarray | None,
    block: Observations,
    jacobian: np.ndarray,
    theta: np.ndarray,
) -> np.ndarray:
    """``Adjusted`` as one vector a test. Fits that differ only in their residuals share solves."""
    shape, tests = block.residual.shape, block.tests
    found = np.zeros((*shape[:tests], sum(specs.sizes)))
    found[..., -len(FitChecks._fields) :] = FitChecks()
    separate = [1 if axis in fit.shared else shape[axis] for axis in range(tests)]
    varies, split = math.prod(jacobian.shape[:tests]) > 1, len(block.columns) - places
    solved: FitSums | None = None
    last: list[np.ndarray] = []
    for index in np.ndindex(*separate):
        at = tuple(slice(None) if a in fit.shared else slice(i, i + 1) for a, i in enumerate(index))
        own = block.cut((*at, *[slice(None)] * (len(shape) - tests)))
        columns, own_theta = (
            a[tuple(s if n > 1 else slice(None) for s, n in zip(at, a.shape, strict=False))]
            for a in (jacobian, theta)
        )
        seen = own.seen()
        check_values(own.residual, own.sigma, seen)
        if not seen.any():
            continue
        design = [seen, *own.arrays[1:], *[columns] * varies]
        if solved is None or not all(map(partial(np.array_equal, equal_nan=True), design, last)):
            own = replace(
                own, columns=own.columns[:split], places=own.columns[split:], groups=groups
            )
            if fit.rows is None:
                matrix = np.broadcast_to(columns, (*seen.shape, columns.shape[-1]))
                given, rows = matrix.reshape(seen.size, -1), np.flatnonzero(seen)
            else:
                given, rows = fit.operator, fit.rows[seen]
            solved, last = FitSums(own, given, rows, fit.penalty, specs, weighing), design
        found[at] = solved.vectors(own.residual, own_theta.ravel()).reshape(found[at].shape)
    return np.expand_dims(found, tuple(range(tests, len(shape))))
