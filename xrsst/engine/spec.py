"""What the engine is asked to sum and bet on, and where each sum lies in a vector.

A vector of sums holds the count n, the sum of squares Q, the sum of squared weights, the score
S of every column, and then the entries of the Gram matrix G that someone needs, diagonal first.
The columns are the separable patterns, the function patterns, the timed patterns, the tabulated
patterns and the Jacobian's columns, in that order.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrsst.engine.factors import ONE, Factor

COUNT, SQUARES, WEIGHT, SCORE = range(4)
FIXED, NORMAL, JOINT = range(3)

#: A pattern's values, from the coordinates as given and as mapped to [0, 1].
Function = Callable[[Sequence[np.ndarray], Sequence[np.ndarray]], np.ndarray]


class Bet(NamedTuple):
    """One expert. Amplitudes are signed if ``FIXED``, and standard deviations otherwise."""

    kind: int
    columns: tuple[int, ...]
    amplitudes: tuple[float, ...]
    prior: float


class PatternTables(NamedTuple):
    """The patterns and sums of a spec, as the compiled kernels read them."""

    orders: np.ndarray  # per factor: coordinate, frequency, sine, degree
    bumps: np.ndarray  # per factor: centre, 1 / width
    products: np.ndarray  # per separable pattern: its two factors
    pairs: np.ndarray  # per Gram entry: its two columns
    patterns: int
    columns: int
    scale: float  # 0 when amplitudes are multiples of σ
    clip: float


class ExpertTables(NamedTuple):
    """The experts of a spec, as the compiled kernels read them."""

    kinds: np.ndarray
    log_priors: np.ndarray
    starts: np.ndarray  # expert e owns columns[starts[e]:starts[e + 1]], and those amplitudes
    columns: np.ndarray
    amplitudes: np.ndarray
    gram_starts: np.ndarray  # where its lower triangle of G starts in gram_rows
    gram_rows: np.ndarray
    fitted_rows: np.ndarray  # per column and Jacobian column: the row of their Gram entry
    known_scale: bool


@dataclass(frozen=True, eq=False)
class SumSpec:
    """Patterns, experts and weights. ``token`` identifies the bank behind them to Dask."""

    token: str
    separable: tuple[tuple[Factor, ...], ...]
    functions: tuple[Function, ...] = ()
    tabulated: int = 0
    bets: tuple[Bet, ...] = ()
    fitted: int = 0
    scale: float | None = None
    clip: float | None = None
    known_scale: bool = True
    #: Columns whose whole Gram matrix is kept, beyond what the experts need.
    coupled: tuple[int, ...] = ()
    #: For each timed pattern: its separable one, and the coordinate that holds its factor in time.
    timed: tuple[tuple[int, int], ...] = ()
    #: Further sets of columns whose Gram matrix is kept.
    groups: tuple[tuple[int, ...], ...] = ()

    def __dask_tokenize__(self) -> tuple[object, ...]:
        options = (self.fitted, self.scale, self.clip, self.known_scale, self.coupled)
        return (self.token, len(self.bets), *options)

    @property
    def patterns(self) -> int:
        return len(self.separable) + len(self.functions) + len(self.timed) + self.tabulated

    @property
    def columns(self) -> int:
        return self.patterns + self.fitted

    @property
    def size(self) -> int:
        return SCORE + self.columns + len(self.rows)

    @property
    def score(self) -> slice:
        return slice(SCORE, SCORE + self.patterns)

    @property
    def information(self) -> slice:
        return slice(SCORE + self.columns, SCORE + self.columns + self.patterns)

    @cached_property
    def rows(self) -> dict[tuple[int, int], int]:
        """The place in a vector of sums of each kept Gram entry (i, j), with i ≥ j."""
        pairs = dict.fromkeys((column, column) for column in range(self.columns))
        for group in dict.fromkeys(
            [*(bet.columns for bet in self.bets), self.coupled, *self.groups]
        ):
            pairs.update(dict.fromkeys((j, i) for i, j in itertools.combinations(sorted(group), 2)))
        for column in range(self.patterns, self.columns):
            pairs.update(dict.fromkeys((column, other) for other in range(column)))
        return {pair: SCORE + self.columns + place for place, pair in enumerate(pairs)}

    def gram_rows(self, first: Sequence[int], second: Sequence[int]) -> np.ndarray:
        """The places of a block of the Gram matrix."""
        rows = [self.rows[max(i, j), min(i, j)] for i in first for j in second]
        return np.array(rows, dtype=np.int64).reshape(len(first), len(second))

    @cached_property
    def untimed(self) -> tuple["SumSpec", np.ndarray, np.ndarray]:
        """A spec without the timed patterns; and how each of our sums comes from one of its sums.

        That is the sum's place there, and the (sum, 2) coordinates that multiply it, or −1.
        """
        first = len(self.separable) + len(self.functions)
        rest = range(first, self.columns - len(self.timed))
        column = [*range(first), *(steady for steady, _ in self.timed), *rest]
        by = [*[-1] * first, *(coordinate for _, coordinate in self.timed), *[-1] * len(rest)]
        pairs = [(max(column[i], column[j]), min(column[i], column[j])) for i, j in self.rows]
        groups = tuple(dict.fromkeys(pair for pair in pairs if pair[0] != pair[1]))
        token = repr((self.__dask_tokenize__(), "untimed"))
        plain = replace(self, token=token, bets=(), coupled=(), timed=(), groups=groups)
        sources = [*range(SCORE), *(SCORE + c for c in column), *(plain.rows[p] for p in pairs)]
        factors = [
            *[(-1, -1)] * SCORE,
            *((k, -1) for k in by),
            *((by[i], by[j]) for i, j in self.rows),
        ]
        return plain, np.array(sources), np.array(factors)

    @cached_property
    def powers(self) -> np.ndarray:
        """For each sum, the power with which the patterns' weight enters it."""
        weighted = np.arange(self.columns) < self.patterns
        gram = weighted[self.pattern_tables.pairs].sum(axis=1)
        return np.concatenate([[0, 0, 2], weighted, gram])

    @cached_property
    def pattern_tables(self) -> PatternTables:
        factors = {(0, ONE): 0}
        products = np.zeros((len(self.separable), 2), dtype=np.int64)
        for pattern, parts in enumerate(self.separable):
            varying = [part for part in enumerate(parts) if part[1] != ONE]
            for slot, part in enumerate(varying):
                products[pattern, slot] = factors.setdefault(part, len(factors))
        return PatternTables(
            np.array([(c, f.frequency, f.sine, f.degree) for c, f in factors], dtype=np.int64),
            np.array([(f.centre, 1 / f.width) for _, f in factors], dtype=np.float64),
            products,
            np.array(list(self.rows), dtype=np.int64),
            self.patterns,
            self.columns,
            float(self.scale or 0),
            float(self.clip or math.inf),
        )

    @cached_property
    def expert_tables(self) -> ExpertTables:
        triangles = [
            [self.rows[max(i, j), min(i, j)] for k, i in enumerate(cs) for j in cs[: k + 1]]
            for cs in (bet.columns for bet in self.bets)
        ]
        return ExpertTables(
            np.array([bet.kind for bet in self.bets], dtype=np.int64),
            np.log([bet.prior for bet in self.bets]),
            np.cumsum([0] + [len(bet.columns) for bet in self.bets]),
            np.array([c for bet in self.bets for c in bet.columns], dtype=np.int64),
            np.array([a for bet in self.bets for a in bet.amplitudes], dtype=np.float64),
            np.cumsum([0] + [len(triangle) for triangle in triangles]),
            np.array([row for triangle in triangles for row in triangle], dtype=np.int64),
            self.gram_rows(range(self.columns), range(self.patterns, self.columns)),
            self.known_scale,
        )
