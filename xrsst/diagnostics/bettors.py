"""A bank's experts under one weighing and one betting rule, and what their sums say."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xrsst.banks._bound import BoundBank
from xrsst.banks._experts import Expert
from xrsst.betting import Projections, Rule
from xrsst.diagnostics.placement import table_in_chunks
from xrsst.diagnostics.stats import Question, SceneStats
from xrsst.engine import lazy, scene_table
from xrsst.engine.lazy import Array
from xrsst.engine.noise_measures import Change, Totals
from xrsst.engine.observations import Observations
from xrsst.engine.patterns import PatternSums
from xrsst.engine.spec import SumSpec
from xrsst.engine.spectrum import Covariance
from xrsst.engine.steps import AMPLITUDES, BETS, Played, Steps
from xrsst.engine.sums import Sums
from xrsst.engine.time_factors import joint_fit
from xrsst.engine.variance import variance_parts
from xrsst.engine.weighing import Weighed, Weighing
from xrsst.noise._null import Noise, null_of, rule_of


class RunningSums(NamedTuple):
    """What the bets carry from batch to batch."""

    #: σ at the first observation, or 0. Intervals are tuned to amplitudes of this size.
    first_sigma: Array
    #: The betting rule's state.
    bets: Array
    #: The sums with patterns weighted by 1/σ, which give amplitudes in the residual's units.
    estimates: Sums

    @property
    def totals(self) -> Totals:
        sums = self.estimates
        steady = sums.each(_steady_power, ())
        return Totals(sums.count, sums.squares, self.first_sigma, steady)

    def then(self, played: Played) -> "RunningSums":
        first = np.where(self.estimates.count > 0, self.first_sigma, played.first_sigma)
        return RunningSums(first, played.state, self.estimates + played.estimates)


class Standing(NamedTuple):
    """The first two are over (…, expert), the rest over (…, pattern)."""

    log_wealth: Array
    wealth: Array
    best: Array
    share: Array
    estimate: Array
    margin: Array


@dataclass(frozen=True)
class Bettors:
    rule: Rule
    weighing: Weighing
    experts: tuple[Expert, ...]
    #: Each expert's patterns, by their number.
    columns: tuple[tuple[int, ...], ...]
    spec: SumSpec
    estimate_spec: SumSpec
    alpha: float
    last_look: bool = False

    @classmethod
    def of(
        cls,
        bank: BoundBank,
        noise: Noise,
        fitted: int,
        alpha: float,
        *,
        onset: bool,
        last_look: bool = False,
    ) -> "Bettors":
        null = null_of(noise)
        rule, weighing = rule_of(null, onset=onset), null.weighing(noise)
        joint = {bank.column[p] for e in bank.experts if e.kind == "joint" for p in e.patterns}
        joint.update(*bank.timed_groups)

        def spec(weighing: Weighing, scale: float | None) -> SumSpec:
            options = weighing.spec_options(len(bank.patterns), fitted, sorted(joint))
            if last_look:  # It draws the scores of all the patterns together.
                options["coupled"] = tuple(range(len(bank.patterns) + fitted))
            return bank.spec(fitted=fitted, scale=scale, **options, **rule.spec_options)

        experts = rule.experts(bank)
        columns = tuple(tuple(bank.column[pattern] for pattern in e.patterns) for e in experts)
        specs = spec(weighing, bank.scale), spec(weighing.for_amplitudes, 1.0)
        return cls(rule, weighing, experts, columns, *specs, alpha, last_look)

    def __dask_tokenize__(self) -> tuple[object, ...]:
        """Of what ``standing`` reads. Dask would otherwise hash every expert."""
        return (self.rule.name, self.spec.__dask_tokenize__(), self.alpha)

    @property
    def state_size(self) -> int:
        return self.rule.state_size(self.spec)

    def at_the_start(self, shape: tuple[int, ...]) -> RunningSums:
        estimates = Sums(np.zeros((*shape, self.estimate_spec.size)), self.estimate_spec)
        return RunningSums(np.zeros(shape), np.zeros((*shape, self.state_size)), estimates)

    def keeps_each_step(self, observations: Observations) -> bool:
        """Whether each step's sums are formed. A record of independent points needs none."""
        return bool(observations.pooled) or self.weighing.whole_scenes or not self.rule.accumulates

    def steps(self, observations: Observations) -> Steps:
        return Steps(observations, self.weighing, self.spec, self.estimate_spec)

    def questions(self, observations: Observations) -> list[Question]:
        """Ask for the sums of the patterns in each step."""
        questions = []
        for name, (spec, weighing) in self.steps(observations).needed().items():
            whole = weighing.covariance and partial(_variances, name, spec, weighing.covariance)
            questions.append(Question(PatternSums.of(name, observations, spec), {}, whole))
        return questions

    def weighed(self, observations: Observations, stats: SceneStats) -> dict[str, Weighed]:
        """Weigh those sums for a table's scenes. One with false matches weighs nothing."""
        weighed = {}
        for name in (BETS, AMPLITUDES):
            if (part := stats.part(name)) is None:
                continue
            weighing = self.weighing if name == BETS else self.weighing.for_amplitudes
            table = table_in_chunks(stats.table(name), observations.tests, part.spec.size)
            raw, spread = part.sums(table, observations), None
            if weighing.covariance is not None:
                spread = stats.table(f"{name} spread") + stats.table(f"{name} white") * raw.vectors
            weighed[name] = weighing.weigh(raw, spread, observations)
            if stats.suspect is not None:
                sound = ~stats.suspect.any(axis=-1, keepdims=True)
                sums = replace(raw, vectors=weighed[name].sums.vectors * sound)
                weighed[name] = weighed[name]._replace(sums=sums)
        return weighed

    def scene_rows(self, observations: Observations, stats: SceneStats) -> Array:
        """Return the rows by which a result would know a table's scenes again."""
        plain = replace(self, weighing=Weighing())
        each = plain.steps(observations).estimates(plain.weighed(observations, stats))
        return scene_table.rows(each.raw, np.ones(1))

    def play(
        self, observations: Observations, stats: SceneStats | None, start: RunningSums
    ) -> Played:
        """Bet on a batch: on its table, or without one on the points of a record."""
        steps = self.steps(observations)
        if stats is None:
            return steps.play_points(start.bets)
        assert self.rule.advance is not None
        weighed = self.weighed(observations, stats)
        return steps.play(self.rule.advance(self.experts), start.bets, weighed)

    def standing(self, sums: RunningSums) -> Standing:
        edges = np.cumsum([0, *[len(self.experts)] * 2, *[self.spec.patterns] * 4]).tolist()
        arrays = (sums.bets, sums.estimates.vectors, sums.first_sigma)
        joined = lazy.over_tests(self._standing, sums.bets.ndim - 1, (edges[-1],), *arrays)
        return Standing(*(joined[..., a:b] for a, b in itertools.pairwise(edges)))

    def onset(self, sums: RunningSums) -> Array:
        """The step, from 0, at which the error most likely began; None for other rules."""
        if self.rule.onset is None:
            return None
        return lazy.over_tests(self._onset, sums.bets.ndim - 1, (), sums.bets)

    def change(self, timings: tuple[str, ...], sums: RunningSums) -> Change:
        """What the checks of the noise must not take for noise."""
        if self.rule.onset is None or self.rule.replays:
            return Change(timings)
        standing = self.standing(sums)
        leading = standing.log_wealth + np.log(np.maximum([e.prior for e in self.experts], 1e-300))
        found = leading.max(axis=-1) > -math.log(self.alpha) - 2
        return Change(timings, np.where(found, self.onset(sums), np.nan))

    def _onset(self, bets: np.ndarray) -> np.ndarray:
        assert self.rule.onset is not None
        return self.rule.onset(self.spec, self.experts, bets)

    def _standing(self, bets: np.ndarray, estimates: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        log_wealth = self.rule.log_wealth(self.spec, bets)
        wealth = shares(log_wealth, np.array([expert.prior for expert in self.experts]))

        sums = Sums(estimates, self.estimate_spec).without_fit()
        score, information = sums.score, np.where(sums.informed, sums.information, np.nan)
        score = score.copy()
        for group in self.spec.groups:
            # A season or a trend is fitted together with a steady error, or it would hold some.
            timed, own = list(group[1:]), joint_fit(sums.gram(group), sums.score[..., list(group)])
            seen = sums.informed[..., timed]
            score[..., timed], information[..., timed] = (
                np.where(seen, a[..., 1:], np.nan) for a in own
            )
        projections = Projections(
            score,
            information,
            sums.squares[..., None],
            sums.count[..., None],
            np.square(sigma)[..., None] * information,
            math.log(self.spec.patterns / self.alpha),
        )
        margin = np.full(score.shape, np.nan)
        # The covariance of clipped values says too little of the unclipped estimates.
        if self.rule.margin is not None and self.spec.clip is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                margin = self.rule.margin(projections)

        # A joint expert's wealth is split by how much of the residual each pattern explains.
        explained = np.nan_to_num(score**2 / information) + np.finfo(np.float64).tiny
        best, share = np.full(score.shape, -np.inf), np.zeros(score.shape)
        for expert, columns in enumerate(self.columns):
            if not self.experts[expert].prior:
                continue
            if len(columns) == 1:
                share[..., columns[0]] += wealth[..., expert]
                best[..., columns[0]] = np.maximum(best[..., columns[0]], log_wealth[..., expert])
            else:
                parts = explained[..., columns]
                share[..., columns] += wealth[..., expert, None] * (
                    parts / parts.sum(-1, keepdims=True)
                )
        return np.concatenate(
            [log_wealth, wealth, best, share, score / information, margin], axis=-1
        )


def _variances(
    name: str, spec: SumSpec, covariance: Covariance, observations: Observations
) -> dict[str, Array]:
    spread, white = variance_parts(replace(observations, extras={}), spec, covariance)
    return {f"{name} spread": spread, f"{name} white": np.asarray(white)}


def _steady_power(sums: Sums) -> np.ndarray:
    """About the mean square of the strongest pattern."""
    most = np.maximum(sums.information.max(axis=-1), np.finfo(np.float64).tiny)
    return (sums.projection**2).max(axis=-1) / most


def shares(logs: Array, priors: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """priors·exp(logs), normalised to sum to 1."""
    logs = np.where(priors > 0, logs + np.log(np.where(priors > 0, priors, 1)), -np.inf)
    relative = np.exp(logs - logs.max(axis=axis, keepdims=True))
    return relative / relative.sum(axis=axis, keepdims=True)
