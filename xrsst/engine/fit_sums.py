"""The sums of one regularised fit, in which G − PᵀJ(JᵀJ + R)⁻¹JᵀP takes the place of G.

Tests that share the fit, such as vx and vy, are its members.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xrsst.engine.curvature import Curvature, Jacobian
from xrsst.engine.fit_noise import FitNoise, Layout
from xrsst.engine.observations import BAD_COLUMN, Observations, raise_faults
from xrsst.engine.penalty import Penalty
from xrsst.engine.scores import sums_of
from xrsst.engine.spec import SumSpec
from xrsst.engine.sums import Sums
from xrsst.engine.weighing import Remainder, Weighing

#: An adjusted variance is solved for to this share of itself, or to the second of G.
_TOLERANCE, _FLOOR = 1e-10, 1e-14
#: A pattern has no amplitude if the fit leaves less than this share of it.
_ABSORBED = 1e-9
#: Bets on fewer standard errors than this seldom reject even a gross error.
_FAINT = 2.0
#: Vectors with so few entries can be parallel by chance.
_FEW = 4


class FitChecks(NamedTuple):
    """What may be amiss with a fit."""

    #: Its distance from the minimum, in standard errors, as far as that can be seen.
    distance: Any = 0.0
    #: 1 if a solve did not converge.
    unsolved: Any = 0.0
    #: The multiple of the penalty that it is seen to have minimised.
    weight: Any = 1.0
    #: 1 if it absorbs so much of the patterns that no expert could gain much.
    blind: Any = 0.0
    #: Where correlated noise shows, log E with that correlation unknown. No test's may exceed it.
    ceiling: Any = math.inf

    @classmethod
    def of(cls, packed: Any) -> "FitChecks":
        return cls(*(packed[..., i] for i in range(len(cls._fields))))


class Specs(NamedTuple):
    bets: SumSpec
    estimates: SumSpec
    #: Whether the members' sums would reject the fit. The noise's correlation is then measured.
    #: It is None if the noise model allows for correlation.
    rejects: Callable[[Sums], bool] | None

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the parts of ``FitSums.vectors``."""
        return self.bets.size, self.estimates.size, len(FitChecks._fields)


class FitSums:
    """It is built from all but the residuals, which takes nearly all of the solves."""

    def __init__(
        self,
        fit: Observations,
        jacobian: Any,
        rows: np.ndarray,
        penalty: Penalty,
        specs: Specs,
        weighing: Weighing,
    ) -> None:
        """``rows`` are those of the matrix or operator ``jacobian`` that were observed."""
        self.specs, self.seen = specs, fit.seen()
        self.sigma = np.broadcast_to(fit.sigma, self.seen.shape)[self.seen].astype(np.float64)
        self.counts = self.seen.reshape(math.prod(self.seen.shape[: fit.tests]), -1).sum(axis=1)
        self.members = np.repeat(np.arange(len(self.counts)), self.counts)
        self.fit = fit

        # Amplitudes weigh the patterns by 1/σ. That takes solves of its own only if σ varies.
        scale, least = specs.bets.scale, self.sigma.min()
        self.weights = [np.ones(len(self.sigma)) if scale is None else scale / self.sigma]
        self.unit = scale or least
        if scale is None and self.sigma.max() > least:
            self.weights, self.unit = [*self.weights, 1 / self.sigma], 1.0
        self.patterns = self._patterns(fit)

        count, columns = specs.bets.patterns, self.patterns.shape[1]
        self.curvature = Curvature(Jacobian(jacobian, rows, 1 / self.sigma, columns), penalty)
        self.sides = self.curvature.jacobian.adjoint(self.patterns)
        gram = self.patterns.T @ self.patterns
        self.before = before = gram.diagonal()
        solution = self.curvature.solve(
            self.sides, lambda taken: _TOLERANCE * np.abs(before - taken) + _FLOOR * before
        )
        gram = gram - self.sides.T @ solution
        self.solution = solution

        #: By weighting and then by member: its columns, their variance, and how to weigh them.
        self.blocks = [slice(start, start + count) for start in range(0, columns, count)]
        self.grams = [_positive(gram[block, block]) for block in self.blocks]
        scene_size = fit.largest_scene()
        self.weighers = [
            weighing.after_fit(Remainder(fit, scene_size, partial(self._left, block)))
            for block in self.blocks
        ]
        own = slice(count * len(self.counts))
        left, whole = (
            _reach(specs.bets, v[own].reshape(-1, count)) for v in (gram.diagonal(), before)
        )
        self.blind = left < min(_FAINT, whole / 2)

    def vectors(self, residual: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """(member, term), as ``Adjusted`` has them. ``theta`` is θ − θ₀, or empty if unknown."""
        z = (residual[self.seen] / self.sigma)[:, None]
        scores, curvature, specs = (self.patterns.T @ z)[:, 0], self.curvature, self.specs
        pull = curvature.jacobian.adjoint(z)  # At the minimum, this is R(θ − θ₀).
        if theta.size:
            held = curvature.penalty.matrix @ theta[:, None]
            # The scores err by the root of this, and some have next to no variance.
            step = curvature.solve(pull - held, lambda found: _FLOOR * (1 + found))
            scores = scores - (self.sides.T @ step)[:, 0]
            offset = max(float(((pull - held) * step).sum()), 0)
            cost, weight = float(theta @ held[:, 0]) - offset, _multiple(pull, held)
        else:
            offset, cost = self._without_theta(pull)
            step = np.zeros_like(pull)
            weight = 1.0
        checks = FitChecks(math.sqrt(offset), not curvature.converged, weight, self.blind)

        squares, freedom = float((z**2).sum()) + cost, len(z) - curvature.free.shape[1]
        rows = []
        for member, count in enumerate(self.counts.tolist()):
            bets = self._sums(specs.bets, member, scores, freedom * (count > 0), squares)
            # These count the member's observations, beside which Q must not understate the scale.
            last = member + len(self.counts) * (len(self.weights) - 1)
            wider = squares * max(1, count / max(freedom, 1))
            estimates = self._sums(specs.estimates, last, scores, count, wider, _ABSORBED)
            parts = (
                self.weighers[member](bets).vectors,
                self.weighers[last](estimates).vectors / self.unit**specs.estimates.powers,
            )
            rows.append(np.concatenate(parts))
        sums = np.array(rows)
        if specs.rejects and specs.rejects(Sums(sums[:, : specs.bets.size], specs.bets)):
            scale = 1.0 if specs.bets.known_scale else math.sqrt(squares / freedom)
            checks = checks._replace(ceiling=self._noise.ceiling(z, step, scale))
        return np.hstack([sums, np.tile(checks, (len(sums), 1))])

    @cached_property
    def _noise(self) -> FitNoise:
        """It takes further solves, and so is built only for a fit that would be rejected."""
        bets = slice(self.specs.bets.patterns * len(self.counts))
        layout = Layout.of(self.fit, self.specs.bets, self.members)
        patterns = self.patterns[:, bets]
        return FitNoise(layout, self.curvature, patterns, self.solution[:, bets], self.specs.bets)

    def _patterns(self, fit: Observations) -> np.ndarray:
        """Columns by weighting, member and pattern. Each is 0 at the other members."""
        values, count = fit.patterns(self.specs.bets), self.specs.bets.patterns
        patterns = np.zeros((len(self.sigma), len(self.weights), len(self.counts), count))
        for column in range(count):
            at = np.broadcast_to(values(column), self.seen.shape)[self.seen]
            raise_faults(BAD_COLUMN * (not np.isfinite(at).all()))
            for kind, weight in enumerate(self.weights):
                patterns[np.arange(len(at)), kind, self.members, column] = at * weight
        return patterns.reshape(len(self.sigma), -1)

    def _left(self, block: slice) -> tuple[np.ndarray, np.ndarray]:
        solution = self.solution[:, block]
        left = np.zeros((solution.shape[1], *self.seen.shape))
        left[:, self.seen] = (self.patterns[:, block] - self.curvature.jacobian @ solution).T
        return left, solution.T @ (self.curvature.penalty.matrix @ solution)

    def _without_theta(self, pull: np.ndarray) -> tuple[float, float]:
        """The squared distance from the minimum along the free directions, and θᵀRθ."""
        curvature = self.curvature
        along = curvature.free.T @ pull
        # A score that the fit leaves little variance is upset by far less than a standard error.
        shifts, offset = (self.sides.T @ (curvature.free @ along))[:, 0], float((along**2).sum())
        tiny = np.mean(self.weights[0] ** 2) * np.eye(self.specs.bets.patterns)
        for block, gram in zip(self.blocks[: len(self.counts)], self.grams, strict=False):
            offset = max(offset, float(shifts[block] @ np.linalg.solve(gram + tiny, shifts[block])))
        if self.specs.bets.known_scale:
            return offset, 0.0
        pull = pull - curvature.free_image @ along
        theta = curvature.penalty.solve(pull)
        return offset, float((theta * (2 * pull - curvature.penalty.matrix @ theta)).sum())

    def _sums(
        self,
        spec: SumSpec,
        at: int,
        scores: np.ndarray,
        count: int,
        squares: float,
        least: float = -1.0,
    ) -> Sums:
        """Of one block, without the patterns of which less than the share ``least`` is left."""
        block, gram = self.blocks[at], self.grams[at]
        weighting, member = divmod(at, len(self.counts))
        shown = gram.diagonal() > least * self.before[block]
        weight = (self.weights[weighting][self.members == member] ** 2).sum()
        gram = gram * shown * shown[:, None]
        return sums_of(spec, shown * scores[block], gram, count, squares, weight)


def _multiple(pull: np.ndarray, held: np.ndarray) -> float:
    """The factor between the two gradients if they are parallel, and else 1."""
    both, sizes = float((pull * held).sum()), np.linalg.norm(pull) * np.linalg.norm(held)
    parallel = np.count_nonzero(held) > _FEW and both > 0.999 * sizes
    return both / float((held**2).sum()) if parallel else 1.0


def _reach(spec: SumSpec, information: np.ndarray) -> float:
    """The most standard errors that the amplitudes of any expert and member amount to."""
    experts = spec.expert_tables
    parts = experts.amplitudes**2 * np.abs(information)[:, experts.columns]
    return math.sqrt(np.add.reduceat(parts, experts.starts[:-1], axis=1).max())


def _positive(gram: np.ndarray) -> np.ndarray:
    """Rounding can leave a variance below 0, which would pay a bet on nothing."""
    values, axes = np.linalg.eigh((gram + gram.T) / 2)
    return gram - 2 * (axes * np.minimum(values, 0)) @ axes.T
