"""The sums of a regularised fit, in which G − PᵀJ(JᵀJ + R)⁻¹JᵀP takes the place of G.

A fit's data are one step. Tests that share a fit, such as vx and vy, are its members.
"""

import itertools
import math
import uuid
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xrsst._errors import InputError
from xrsst.engine import lazy
from xrsst.engine.curvature import MOST_VALUES, Curvature, Jacobian
from xrsst.engine.lazy import Array
from xrsst.engine.observations import BAD_COLUMN, Observations, check_values, raise_faults
from xrsst.engine.penalty import MOST_FREE, Penalty
from xrsst.engine.spec import COUNT, SQUARES, WEIGHT, SumSpec
from xrsst.engine.sums import Sums
from xrsst.engine.weighing import Remainder, Weighing

#: The most patterns, over all the members of a fit.
_MOST_PATTERNS = 4000
#: An adjusted variance is solved for to this share of itself, or to the second of G.
_TOLERANCE, _FLOOR = 1e-10, 1e-14
#: A pattern has no amplitude if the fit leaves less than this share of it.
_ABSORBED = 1e-9


class Adjusted(NamedTuple):
    """For each test."""

    #: The sums to bet on, those for amplitudes, and the first as for independent errors.
    bets: Sums
    estimates: Sums
    plain: Sums
    #: The observations in its fit, and in the largest scene of that.
    count: Array
    scene_size: Array
    #: (…, 2): the squared distance of its fit from the minimum, in standard errors, as far as
    #: that can be seen; and 1 if a solve did not converge.
    faults: Array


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
        specs: tuple[SumSpec, SumSpec],
    ) -> Adjusted:
        """``jacobian`` and ``theta`` (θ − θ₀) have a last axis of parameters, or are None."""
        shape, tests = observations.residual.shape, observations.tests
        whole = (*self.shared, *range(tests, len(shape)))
        self._check_size([shape[axis] for axis in whole], specs[0], jacobian is not None)
        nothing = np.empty((1,) * len(shape) + (0,))
        others = [nothing if array is None else array for array in (jacobian, theta)]
        edges = np.cumsum([0, specs[0].size, specs[1].size, specs[0].size, 1, 1, 2])
        places, groups = observations.places, observations.groups
        observations = replace(observations, columns=observations.columns + places)
        function = partial(_of_block, self, weighing, specs, len(places), groups)
        if observations.lazy or lazy.is_lazy(*others):
            chunks = list(observations.chunk().residual.chunks)
            for axis in range(len(shape)):
                # A task holds the Jacobian of only one fit.
                chunks[axis] = (
                    -1 if axis in whole else 1 if others[0].shape[axis] > 1 else chunks[axis]
                )
            observations = observations.chunk(tuple(chunks))
            others = [
                lazy.chunked(
                    a,
                    tuple(c if n > 1 else -1 for c, n in zip([*chunks, -1], a.shape, strict=True)),
                )
                for a in others
            ]
            sizes = dict.fromkeys(range(tests, len(shape)), 1)
            found = observations.map(function, *others, sizes=sizes, tail=int(edges[-1]))
        else:
            found = function(observations, *others)
        found = found[(*[slice(None)] * tests, *[0] * (len(shape) - tests))]
        bets, estimates, plain, count, largest, faults = (
            found[..., a:b] for a, b in itertools.pairwise(edges)
        )
        sums = Sums(bets, specs[0]), Sums(estimates, specs[1]), Sums(plain, specs[0])
        return Adjusted(*sums, count[..., 0], largest[..., 0], faults)

    def _check_size(self, shape: list[int], spec: SumSpec, dense: bool) -> None:
        count, parameters = math.prod(shape), len(self.penalty.scales)
        if dense and count * parameters > MOST_VALUES:
            raise InputError(
                f"A Jacobian of {count:,} × {parameters:,} is past the limit of {MOST_VALUES:,} "
                "numbers (2 GB). Pass it as a sparse matrix, or as a LinearOperator of tangent and "
                "adjoint solves."
            )
        patterns = spec.patterns * math.prod(shape[: len(self.shared)])
        if patterns > _MOST_PATTERNS or 4 * max(count, parameters) * patterns > MOST_VALUES:
            raise InputError(
                f"With penalty=, {patterns:,} patterns on {count:,} observations and "
                f"{parameters:,} parameters are too many: the limits are {_MOST_PATTERNS:,} "
                f"patterns, and {MOST_VALUES // 4:,} for patterns times either. Use a smaller bank."
            )
        if not spec.known_scale and self.penalty.free.shape[1] >= MOST_FREE:
            raise InputError(
                f"Under an unknown scale, the penalty must leave fewer than {MOST_FREE} directions "
                "free. Use a noise model that takes σ as stated."
            )


def _of_block(
    fit: Regularised,
    weighing: Weighing,
    specs: tuple[SumSpec, SumSpec],
    places: int,
    groups: np.ndarray | None,
    block: Observations,
    jacobian: np.ndarray,
    theta: np.ndarray,
) -> np.ndarray:
    """``Adjusted`` as one vector a test. Fits that differ only in their residuals share solves."""
    shape, tests = block.residual.shape, block.tests
    found = np.zeros((*shape[:tests], 2 * specs[0].size + specs[1].size + 4))
    separate = [1 if axis in fit.shared else shape[axis] for axis in range(tests)]
    solved, last = None, []
    for index in np.ndindex(*separate):
        window = [slice(None)] * len(shape)
        window[:tests] = [
            slice(None) if a in fit.shared else slice(i, i + 1) for a, i in enumerate(index)
        ]
        own = block.cut(tuple(window))
        columns, own_theta = (
            a[tuple(s if n > 1 else slice(None) for s, n in zip(window, a.shape, strict=False))]
            for a in (jacobian, theta)
        )
        seen = own.seen()
        check_values(own.residual, own.sigma, seen)
        if not seen.any():
            continue
        design = [
            seen,
            *own.arrays[1:],
            *([columns] if math.prod(jacobian.shape[:tests]) > 1 else []),
        ]
        if solved is None or not all(map(partial(np.array_equal, equal_nan=True), design, last)):
            split = len(own.columns) - places
            own = replace(
                own, columns=own.columns[:split], places=own.columns[split:], groups=groups
            )
            solved, last = _Solved(fit, own, columns, specs, weighing), design
        target = found[tuple(window[:tests])]
        target[...] = solved.vectors(own.residual, own_theta.ravel()).reshape(target.shape)
    return np.expand_dims(found, tuple(range(tests, len(shape))))


class _Solved:
    """What does not depend on the residuals of a fit."""

    def __init__(
        self,
        fit: Regularised,
        own: Observations,
        columns: np.ndarray,
        specs: tuple[SumSpec, SumSpec],
        weighing: Weighing,
    ) -> None:
        self.own, self.specs, self.seen = own, specs, own.seen()
        self.sigma = np.broadcast_to(own.sigma, self.seen.shape)[self.seen].astype(np.float64)
        self.counts = self.seen.reshape(math.prod(self.seen.shape[: own.tests]), -1).sum(axis=1)
        self.members = np.repeat(np.arange(len(self.counts)), self.counts)
        self.scene_size = own.largest_scene()

        # Amplitudes weigh the patterns by 1/σ. That takes solves of its own only if σ varies.
        scale, least = specs[0].scale, self.sigma.min()
        self.weights = [np.ones(len(self.sigma)) if scale is None else scale / self.sigma]
        self.unit = scale or least
        if scale is None and self.sigma.max() > least:
            self.weights, self.unit = [*self.weights, 1 / self.sigma], 1.0
        self.patterns = self._patterns()

        if fit.rows is None:
            matrix = np.broadcast_to(columns, (*self.seen.shape, columns.shape[-1]))
            given, rows = matrix.reshape(self.seen.size, -1), np.flatnonzero(self.seen)
            given = given.astype(np.float64, copy=False)
        else:
            given, rows = fit.operator, fit.rows[self.seen]
        jacobian = Jacobian(given, rows, 1 / self.sigma, self.patterns.shape[1])
        self.curvature = Curvature(jacobian, fit.penalty)
        self.sides = jacobian.adjoint(self.patterns)
        gram = self.patterns.T @ self.patterns
        self.before = before = gram.diagonal()
        solution = self.curvature.solve(
            self.sides, lambda taken: _TOLERANCE * np.abs(before - taken) + _FLOOR * before
        )
        gram = gram - self.sides.T @ solution

        count = specs[0].patterns
        self.blocks = [slice(start, start + count) for start in range(0, len(gram), count)]
        self.grams = [_positive(gram[block, block]) for block in self.blocks]
        self.weighers = [
            weighing.after_fit(
                Remainder(own, self.scene_size, partial(self._left, b, solution[:, b]))
            )
            for b in self.blocks
        ]

    def _patterns(self) -> np.ndarray:
        """Columns by weighting, member and pattern. Each is 0 at the other members."""
        values, count = self.own.patterns(self.specs[0]), self.specs[0].patterns
        patterns = np.zeros((len(self.sigma), len(self.weights), len(self.counts), count))
        for column in range(count):
            at = np.broadcast_to(values(column), self.seen.shape)[self.seen]
            raise_faults(BAD_COLUMN * (not np.isfinite(at).all()))
            for kind, weight in enumerate(self.weights):
                patterns[np.arange(len(at)), kind, self.members, column] = at * weight
        return patterns.reshape(len(self.sigma), -1)

    def _left(self, block: slice, solution: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = np.zeros((solution.shape[1], *self.seen.shape))
        left[:, self.seen] = (self.patterns[:, block] - self.curvature.jacobian @ solution).T
        return left, solution.T @ (self.curvature.penalty.matrix @ solution)

    def vectors(self, residual: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(member, term). ``theta`` is empty if it is unknown."""
        z = (residual[self.seen] / self.sigma)[:, None]
        scores, penalty = (self.patterns.T @ z)[:, 0], self.curvature.penalty
        # At the minimum, Jᵀz is R(θ − θ₀).
        pull = self.curvature.jacobian.adjoint(z)
        if theta.size:
            held = penalty.matrix @ theta[:, None]
            step = self.curvature.solve(pull - held, lambda found: _TOLERANCE * (1e-6 + found))
            scores = scores - (self.sides.T @ step)[:, 0]
            offset = float(((pull - held) * step).sum())
            cost = float(theta @ held[:, 0]) - offset
        else:
            offset, cost = self._without_theta(pull)

        squares, freedom = float((z**2).sum()) + cost, len(z) - self.curvature.free.shape[1]
        rows = []
        for member, count in enumerate(self.counts.tolist()):
            last = member + len(self.counts) * (len(self.weights) - 1)
            plain = self._sums(0, member, scores, freedom * (count > 0), squares)
            # Its count is that of the member, and Q must not understate the scale beside it.
            wider = max(1, count / max(freedom, 1))
            estimates = self._sums(1, last, scores, count, squares * wider)
            estimates = self.weighers[last](estimates)
            estimates = replace(
                estimates, vectors=estimates.vectors / self.unit**estimates.spec.powers
            )
            weighed = self.weighers[member](plain), estimates, plain
            about = [len(z), self.scene_size, offset, not self.curvature.converged]
            rows.append(np.concatenate([*(sums.vectors for sums in weighed), about]))
        return np.array(rows)

    def _without_theta(self, pull: np.ndarray) -> tuple[float, float]:
        """The distance from the minimum along the free directions, and the penalty's value."""
        curvature = self.curvature
        along = curvature.free.T @ pull
        # A score that the fit leaves little variance is upset by far less than a standard error.
        shifts, offset = (self.sides.T @ (curvature.free @ along))[:, 0], float((along**2).sum())
        tiny = np.mean(self.weights[0] ** 2) * np.eye(self.specs[0].patterns)
        for block, gram in zip(self.blocks[: len(self.counts)], self.grams, strict=False):
            offset = max(offset, float(shifts[block] @ np.linalg.solve(gram + tiny, shifts[block])))
        if self.specs[0].known_scale:
            return offset, 0.0
        pull = pull - curvature.free_image @ along
        theta = curvature.penalty.solve(pull)
        return offset, float((theta * (2 * pull - curvature.penalty.matrix @ theta)).sum())

    def _sums(self, kind: int, at: int, scores: np.ndarray, count: int, squares: float) -> Sums:
        """For the bets (``kind`` 0) or the amplitudes, from the block of columns ``at``."""
        spec, block, gram = self.specs[kind], self.blocks[at], self.grams[at]
        weighting, member = divmod(at, len(self.counts))
        shown = gram.diagonal() > (_ABSORBED * self.before[block] if kind else -np.inf)
        vector, (first, second) = np.zeros(spec.size), spec.pattern_tables.pairs.T
        vector[COUNT], vector[SQUARES] = count, squares
        vector[WEIGHT] = (self.weights[weighting][self.members == member] ** 2).sum()
        vector[spec.score] = shown * scores[block]
        vector[-len(first) :] = gram[first, second] * shown[first] * shown[second]
        return Sums(vector, spec)


def _positive(gram: np.ndarray) -> np.ndarray:
    """Rounding can leave a variance below 0, which would pay a bet on nothing."""
    values, axes = np.linalg.eigh((gram + gram.T) / 2)
    return gram - 2 * (axes * np.minimum(values, 0)) @ axes.T
