"""A bank as users hold it: a recipe that is bound to coordinates when it meets data."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xrsst._errors import InputError
from xrsst.banks._bound import BoundBank, Domain
from xrsst.banks._experts import Expert
from xrsst.banks._options import checked_coords, checked_domain, positive

#: Makes a family's experts, with priors in any common unit, for the given coordinates.
Maker = Callable[[tuple[str, ...]], list[Expert]]

#: The builders whose banks can be made again from the options that a result records.
BUILDERS: dict[str, Callable[..., "Bank"]] = {}

_SHOWN_PATTERNS = 13


@dataclass(frozen=True)
class _Family:
    builder: str
    options: dict[str, Any]
    coords: tuple[str, ...] | None
    make: Maker
    weight: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class Bank:
    """A set of experts, each of which bets that the residuals hold a certain pattern.

    Make one with a function of :mod:`xrsst.banks`, and not with this constructor. Its prior says
    how the starting wealth is shared among the experts.

    Banks can be added. ``a + b`` holds the experts of both and gives each bank half of the prior,
    and ``3 * a + b`` gives ``a`` three quarters. ``len(bank)`` counts the experts.
    """

    _families: tuple[_Family, ...]
    _domain: Domain
    _scale: float | None
    _prior: tuple[float, ...] | None = None
    _bound: dict[tuple[str, ...], BoundBank] = field(default_factory=dict, init=False)

    @property
    def experts(self) -> pd.DataFrame:
        """A table with each expert's pattern, kind, amplitude and prior.

        A bank with ``coords=None`` is listed as it would be for data with ``x`` alone.
        """
        bound = bind(self)
        table = bound.table(bound.experts, bound.labels(None))
        return pd.DataFrame(table).set_index("expert")

    @property
    def _has_own_patterns(self) -> bool:
        return any(family.builder not in BUILDERS for family in self._families)

    def with_prior(self, weights: Mapping[str, float] | Sequence[float]) -> "Bank":
        """Return this bank with another prior. Choose it before you look at the residuals.

        Parameters
        ----------
        weights
            Either a positive weight for each row of :attr:`experts`, or a mapping from the labels
            of some experts or patterns to factors on their present prior. The weights are then
            scaled to add up to 1.
        """
        if any(family.coords is None for family in self._families):
            raise InputError("A prior needs a fixed list of experts. Give the bank coords= first.")
        table = self.experts
        if isinstance(weights, Mapping):
            prior = table["prior"].to_numpy(copy=True)
            for label, factor in weights.items():
                chosen = (table.index == label) | (table["pattern"] == label).to_numpy()
                if not chosen.any():
                    raise InputError(f"No expert or pattern is {label!r}. See bank.experts.")
                prior[chosen] *= positive("A prior weight", factor)
        else:
            prior = np.array([positive("A prior weight", weight) for weight in weights])
            if len(prior) != len(table):
                raise InputError(
                    f"Give {len(table)} weights, one for each expert, not {len(prior)}."
                )
        return replace(self, _prior=tuple(prior.tolist()))

    def __add__(self, other: "Bank") -> "Bank":
        if not isinstance(other, Bank):
            return NotImplemented
        if self._scale != other._scale:
            raise InputError(
                f"These banks have scale={self._scale} and {other._scale}. Give both the same."
            )
        for name in self._domain.keys() & other._domain.keys():
            if self._domain[name] != other._domain[name]:
                raise InputError(
                    f"These banks give {name!r} the domains {self._domain[name]} and "
                    f"{other._domain[name]}. Give both the same."
                )
        families = self._flattened() + other._flattened()
        return Bank(families, {**self._domain, **other._domain}, self._scale)

    def __mul__(self, weight: float) -> "Bank":
        weight = positive("A bank's weight", weight)
        scaled = tuple(replace(one, weight=one.weight * weight) for one in self._families)
        return replace(self, _families=scaled)

    __rmul__ = __mul__

    def __len__(self) -> int:
        return len(bind(self).experts)

    def __repr__(self) -> str:
        lines = [f"<xrsst.banks.Bank: {' + '.join(one.builder for one in self._families)}>"]
        automatic = any(family.coords is None for family in self._families)
        for coords in [("x",), ("x", "y")] if automatic else [("x",)]:
            bound = bind(self, coords)
            lines.append(
                f"  on {', '.join(bound.coords) or 'the observations'}: "
                f"{len(bound.patterns)} patterns, {len(bound.experts)} experts"
            )
        labels = [pattern.label for pattern in bind(self).patterns]
        more = ", …" if len(labels) > _SHOWN_PATTERNS else ""
        unit = "each observation's σ" if self._scale is None else f"{self._scale:g}"
        lines.append(f"  patterns: {', '.join(labels[:_SHOWN_PATTERNS])}{more}")
        lines.append(f"  amplitudes: multiples of {unit}")
        lines.append(f"  domain: {self._domain or 'from the data'}")
        return "\n".join(lines)

    def _flattened(self) -> tuple[_Family, ...]:
        """Families that carry any custom prior with them into a sum."""
        if self._prior is None:
            return self._families
        bound, weight = bind(self), sum(family.weight for family in self._families)
        return (_Family("with_prior", {}, bound.coords, lambda _: list(bound.experts), weight),)


def new_bank(
    builder: str,
    options: dict[str, Any],
    make: Maker,
    coords: str | Sequence[str] | None,
    domain: Mapping[str, tuple[float, float]] | None,
    scale: float | None,
) -> Bank:
    """A bank of one family. ``options`` are the builder's other arguments, fit for JSON."""
    names = checked_coords(coords)
    bank = Bank(
        (_Family(builder, options, names, make),),
        checked_domain(domain, ("x", "y") if names is None else names),
        None if scale is None else positive("scale", scale),
    )
    bind(bank)  # so that bad options fail now
    return bank


def bind(bank: Bank, automatic: tuple[str, ...] = ("x",)) -> BoundBank:
    """List a bank's experts; ``automatic`` are the coordinates that ``coords=None`` stands for."""
    if automatic not in bank._bound:
        bank._bound[automatic] = _bind(bank, automatic)
    return bank._bound[automatic]


def with_domain(bank: Bank, domain: Domain) -> Bank:
    return replace(bank, _domain=domain)


def _bind(bank: Bank, automatic: tuple[str, ...]) -> BoundBank:
    priors: dict[Expert, float] = {}
    coords: dict[str, None] = {}
    recipe = []
    for family in bank._families:
        names = automatic if family.coords is None else family.coords
        coords.update(dict.fromkeys(names))
        experts = family.make(names)
        share = family.weight / math.fsum(expert.prior for expert in experts)
        for expert in experts:
            priors[expert] = priors.get(expert, 0.0) + share * expert.prior
        recipe.append(
            {"builder": family.builder, **family.options, "coords": names, "weight": family.weight}
        )
    weights = bank._prior or tuple(priors.values())
    total = math.fsum(weights)
    return BoundBank(
        tuple(coords),
        tuple(replace(e, prior=w / total) for e, w in zip(priors, weights, strict=True)),
        bank._domain,
        bank._scale,
        json.dumps({"families": recipe, "scale": bank._scale, "prior": bank._prior}),
    )


def from_recipe(recipe: str) -> Bank | None:
    """The bank that a result records, or None if it held a user's own patterns."""
    saved, bank = json.loads(recipe), None
    for family in saved["families"]:
        build, weight = BUILDERS.get(family.pop("builder")), family.pop("weight")
        if build is None:
            return None
        part = weight * build(**family, scale=saved["scale"])
        bank = part if bank is None else bank + part
    return bank.with_prior(saved["prior"]) if bank is not None and saved["prior"] else bank
