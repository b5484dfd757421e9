"""Checks of the options that banks share."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from xrsst._errors import InputError

_MOST_PATTERNS, _MOST_EXPERTS, _MOST_JOINT = 4096, 65_536, 256


def check_size(patterns: int, experts: int, joint: int = 0) -> None:
    for count, limit, what in (
        (patterns, _MOST_PATTERNS, "patterns"),
        (experts, _MOST_EXPERTS, "experts"),
        (joint, _MOST_JOINT, "patterns in one joint bet"),
    ):
        if count > limit:
            raise InputError(
                f"This bank would have {count:,} {what}, and the limit is {limit:,}. Ask for "
                "fewer patterns or amplitudes."
            )


def positive(name: str, value: Any) -> float:
    try:
        if 0 < float(value) < math.inf:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a positive, finite number, not {value!r}.")


def whole(name: str, value: Any, least: int) -> int:
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def checked_amplitudes(amplitudes: Iterable[float]) -> list[float]:
    """Distinct sizes. Signs need no asking: every bank bets on both."""
    values = np.ravel(np.asarray(amplitudes)).tolist()
    sizes = list(dict.fromkeys(positive("An amplitude", value) for value in values))
    if not sizes:
        raise InputError("A bank needs at least one amplitude, as in amplitudes=(1,).")
    return sizes


def checked_coords(coords: str | Sequence[str] | None) -> tuple[str, ...] | None:
    if coords is None:
        return None
    names = (coords,) if isinstance(coords, str) else tuple(coords)
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError(f'coords must be one or two different names, as in ("x", "y"): {names}.')
    return names


def checked_bounds(name: str, bounds: Any) -> tuple[float, float]:
    try:
        low, high = (float(bound) for bound in bounds)
        if -math.inf < low < high < math.inf:
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The domain of {name!r} must be two finite numbers, the lower first, not {bounds!r}."
    )


def checked_domain(
    domain: Mapping[str, Any] | None, coords: tuple[str, ...]
) -> dict[str, tuple[float, float]]:
    if domain is None:
        return {}
    if not isinstance(domain, Mapping):
        raise InputError(f'domain must name its coordinates, as in {{"x": (0, 1)}}: {domain!r}.')
    if unknown := [name for name in domain if name not in coords]:
        raise InputError(
            f"domain names {unknown}, but the bank's coordinates are {coords}. Add them to "
            "coords=, or drop them."
        )
    return {name: checked_bounds(name, bounds) for name, bounds in domain.items()}
