"""Patterns, the experts that bet on them, and the labels by which people read both."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import xarray as xr

from xrsst.engine.factors import ONE, Factor
from xrsst.engine.spec import Function
from xrsst.engine.time_factors import LABELS

_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Pattern:
    """A product of ``factors``, a ``function`` of ``coords``, or a ``table`` of values."""

    label: str
    coords: tuple[str, ...]
    factors: tuple[Factor, ...] = ()
    function: Function | None = field(default=None, compare=False)
    table: xr.DataArray | None = field(default=None, compare=False)
    #: Tells apart functions and tables that share a label.
    fingerprint: str = ""
    #: The same from a far closer look at a function, which format 1 did not take.
    detail: str = ""
    #: The name of the factor in time by which a product is multiplied, if any.
    timing: str = ""

    @classmethod
    def product(cls, coords: tuple[str, ...], factors: tuple[Factor, ...]) -> "Pattern":
        """The same product is the same pattern, whichever bank it comes from."""
        varying = sorted((c, f) for c, f in zip(coords, factors, strict=True) if f != ONE)
        names, parts = tuple(c for c, _ in varying), tuple(f for _, f in varying)
        return cls(_label(names, parts, None), names, parts)

    def times(self, timing: str) -> "Pattern":
        space = f"{self.label}·" if self.factors else ""
        return replace(self, label=space + LABELS[timing], timing=timing)

    @property
    def steady(self) -> "Pattern":
        """Without its factor in time."""
        return Pattern.product(self.coords, self.factors) if self.timing else self

    @property
    def bumps(self) -> dict[str, Factor]:
        parts = zip(self.coords, self.factors, strict=False)
        return {name: factor for name, factor in parts if factor.width < math.inf}

    def label_in(self, domain: Mapping[str, tuple[float, float]] | None) -> str:
        """The label, with any place given in the data's coordinates."""
        return _label(self.coords, self.factors, domain) if self.bumps else self.label


@dataclass(frozen=True)
class Expert:
    """A bet on some patterns.

    ``amplitude`` is signed for the kind "fixed", a standard deviation for "normal", the total
    root mean square for "joint", the stake λ for "sign" and "onset", and a sign for "clipped".
    """

    kind: str
    patterns: tuple[Pattern, ...]
    amplitude: float
    prior: float = field(default=1.0, compare=False)
    #: Each pattern's amplitude, as a multiple of ``amplitude``.
    spectrum: tuple[float, ...] = (1.0,)

    def label(self, pattern: str, scale: float | None) -> str:
        if self.kind == "clipped":
            return f"{'+' if self.amplitude > 0 else '-'}{pattern}"
        if self.kind in ("sign", "onset"):
            return f"λ={self.amplitude:+g} on {pattern}"
        size = f"{abs(self.amplitude):g}σ" if scale is None else f"{abs(self.amplitude) * scale:g}"
        if self.kind == "joint":
            return f"{pattern}, about {size} RMS"
        sign = "about ±" if self.kind == "normal" else "-" if self.amplitude < 0 else "+"
        return f"{sign}{size}·{pattern}"

    def subject(self, labels: Mapping[Pattern, str]) -> str:
        """What this expert bets on."""
        if self.kind == "joint":
            return f"{len(self.patterns)} patterns jointly"
        return labels[self.patterns[0]]


def cosines(frequencies: int, coords: tuple[str, ...]) -> dict[tuple[int, ...], Pattern]:
    """The products cos(iπx)·cos(jπy) with i + j ≤ ``frequencies``, by (i, j), smoothest first."""
    every = itertools.product(range(frequencies + 1), repeat=len(coords))
    orders = sorted((order[::-1] for order in every if sum(order) <= frequencies), key=sum)
    return {order: Pattern.product(coords, tuple(map(Factor, order))) for order in orders}


def _label(
    coords: tuple[str, ...],
    factors: tuple[Factor, ...],
    domain: Mapping[str, tuple[float, float]] | None,
) -> str:
    words, places = [], []
    for name, factor in zip(coords, factors, strict=True):
        if factor.frequency:
            multiple = factor.frequency if factor.frequency > 1 else ""
            words.append(f"{'sin' if factor.sine else 'cos'}({multiple}π{name})")
        if factor.degree:
            power = str(factor.degree).translate(_SUPERSCRIPTS) if factor.degree > 1 else ""
            words.append(f"({name}-½){power}")
        if factor.width < math.inf:
            low, high = domain[name] if domain else (0.0, 100.0)
            centre, width = low + factor.centre * (high - low), factor.width * abs(high - low)
            digits, suffix = 1 - math.floor(math.log10(width)), "" if domain else "%"
            numbers = (f"{round(v, digits):.{max(digits, 0)}f}{suffix}" for v in (centre, width))
            places.append(f"{name}={'±'.join(numbers)}")
    if places:
        words.append(f"bump({', '.join(places)})")
    return "·".join(words) or "constant"
