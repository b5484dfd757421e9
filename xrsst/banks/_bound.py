"""A bank whose coordinates are settled, so that its patterns and experts can be listed."""

import hashlib
import uuid
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from xrsst._errors import InputError
from xrsst.banks._experts import Expert, Pattern
from xrsst.banks._options import check_size
from xrsst.engine.factors import ONE, Factor
from xrsst.engine.spec import FIXED, JOINT, NORMAL, Bet, Function, SumSpec

Domain = dict[str, tuple[float, float]]

_KINDS = {"fixed": FIXED, "normal": NORMAL, "joint": JOINT}


@dataclass(frozen=True, eq=False)
class BoundBank:
    coords: tuple[str, ...]
    experts: tuple[Expert, ...]
    domain: Domain
    scale: float | None
    #: JSON that says how the bank was made.
    recipe: str
    _specs: dict[Any, SumSpec] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        check_size(len(self.patterns), len(self.experts))
        label, count = Counter(pattern.label for pattern in self.patterns).most_common(1)[0]
        if count > 1:
            raise InputError(f"Two different patterns are called {label!r}. Rename one.")

    @cached_property
    def patterns(self) -> tuple[Pattern, ...]:
        """In the engine's order: products, functions, timed products, tables.

        A timed pattern brings its steady one, to be fitted with it, even if nobody bets on that.
        """
        own = [pattern for expert in self.experts for pattern in expert.patterns]
        found = dict.fromkeys([*(pattern.steady for pattern in own), *own])
        return tuple(
            sorted(
                found, key=lambda p: (p.table is not None, bool(p.timing), p.function is not None)
            )
        )

    @cached_property
    def timings(self) -> tuple[str, ...]:
        """The factors in time that it needs. The engine takes them as further coordinates."""
        return tuple(dict.fromkeys(pattern.timing for pattern in self.patterns if pattern.timing))

    @cached_property
    def timed_groups(self) -> tuple[tuple[int, ...], ...]:
        """The columns of each steady pattern that has timed ones, and then those."""
        groups: dict[Pattern, list[int]] = {}
        for pattern in (pattern for pattern in self.patterns if pattern.timing):
            groups.setdefault(pattern.steady, [self.column[pattern.steady]]).append(
                self.column[pattern]
            )
        return tuple(map(tuple, groups.values()))

    @cached_property
    def column(self) -> dict[Pattern, int]:
        return {pattern: column for column, pattern in enumerate(self.patterns)}

    @cached_property
    def digest(self) -> str:
        """Equal for banks that make the same bets, however they were written down."""
        patterns = [(p.label, p.fingerprint) for p in self.patterns]
        experts = [
            (bet.kind, bet.columns, [f"{number:.9g}" for number in (bet.prior, *bet.amplitudes)])
            for bet in self._bets
        ]
        described = repr((self.coords, self.scale, patterns, experts))
        return hashlib.sha256(described.encode()).hexdigest()[:16]

    @cached_property
    def detail(self) -> str:
        """Tells apart banks of functions that agree wherever ``digest`` looked. Else empty."""
        details = "".join(pattern.detail for pattern in self.patterns)
        return details and hashlib.sha256(details.encode()).hexdigest()[:16]

    @cached_property
    def _token(self) -> str:
        """For Dask. No probing proves two functions equal, so they never share their tasks."""
        has_functions = any(pattern.function is not None for pattern in self.patterns)
        return self.digest + (uuid.uuid4().hex if has_functions else "")

    @cached_property
    def _bets(self) -> tuple[Bet, ...]:
        return tuple(
            Bet(
                _KINDS[expert.kind],
                tuple(self.column[pattern] for pattern in expert.patterns),
                tuple(expert.amplitude * share for share in expert.spectrum),
                expert.prior,
            )
            for expert in self.experts
        )

    def spec(self, *, bets: bool = True, **options: Any) -> SumSpec:
        """The engine's view of this bank; ``options`` are fields of the spec."""
        options = {"scale": self.scale, **options}
        key = (bets, *sorted(options.items()))
        if key not in self._specs:
            products = (p for p in self.patterns if p.function is None and p.table is None)
            self._specs[key] = SumSpec(
                self._token,
                tuple(self._factors(p) for p in products if not p.timing),
                tuple(
                    partial(_on_own_coords, p.function, [self.coords.index(c) for c in p.coords])
                    for p in self.patterns
                    if p.function is not None
                ),
                sum(p.table is not None for p in self.patterns),
                self._bets if bets else (),
                timed=tuple(
                    (self.column[p.steady], len(self.coords) + self.timings.index(p.timing))
                    for p in self.patterns
                    if p.timing
                ),
                groups=self.timed_groups,
                **options,
            )
        return self._specs[key]

    def _factors(self, pattern: Pattern) -> tuple[Factor, ...]:
        own = dict(zip(pattern.coords, pattern.factors, strict=True))
        return tuple(own.get(name, ONE) for name in self.coords)

    def labels(self, domain: Domain | None) -> dict[Pattern, str]:
        return {pattern: pattern.label_in(domain) for pattern in self.patterns}

    def table(self, experts: Sequence[Expert], labels: dict[Pattern, str]) -> dict[str, np.ndarray]:
        """What each expert is, as columns."""
        subjects = [expert.subject(labels) for expert in experts]
        names, taken = [], Counter[str]()
        for expert, subject in zip(experts, subjects, strict=True):
            name = expert.label(subject, self.scale)
            taken[name] += 1
            names.append(name if taken[name] == 1 else f"{name} ({taken[name]})")
        return {
            "expert": np.array(names, dtype=object),
            "pattern": np.array(subjects, dtype=object),
            "kind": np.array([expert.kind for expert in experts], dtype=object),
            "amplitude": np.array([expert.amplitude for expert in experts]),
            "prior": np.array([expert.prior for expert in experts]),
        }


def _on_own_coords(
    function: Function, own: list[int], raw: Sequence[np.ndarray], unit: Sequence[np.ndarray]
) -> np.ndarray:
    return function([raw[place] for place in own], [unit[place] for place in own])
