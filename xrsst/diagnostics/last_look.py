"""A last look: the running test keeps a share of α, and the rest is spent once, at the end."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.betting import Rule
from xrsst.engine.last_look import chance
from xrsst.engine.lazy import Array
from xrsst.engine.sums import Sums

#: The result's variable for the p-value of the final log E alone.
P_VALUE = "last_p_value"
#: The share of α that is left for stopping early. The running test spends little of any share.
RUNNING_SHARE = 1 / 20
#: Each pair of patterns has a running sum.
_MOST_PATTERNS = 1000


def refuse(rule: Rule, patterns: int, saved: xr.Dataset | None, *, wanted: bool) -> None:
    """Refuse a last look wherever its false-alarm rate would not hold."""
    if isinstance(saved, xr.Dataset) and P_VALUE in saved:
        raise InputError(
            "This result had its last look, which spent all of α, so it cannot be resumed. To "
            "add data as they arrive, start a new result without last_look (--last-look)."
        )
    if not wanted:
        return
    if saved is not None:
        raise InputError(
            "last_look (--last-look) cannot be combined with resume: the earlier result could "
            "already spend all of α. Resume without it."
        )
    if not rule.accumulates:
        raise InputError(
            "last_look (--last-look) needs the distribution of the final evidence, which is not "
            "known with onsets, or under robust or symmetric noise. Leave it out, or choose a "
            "Gaussian noise model if the data suit one."
        )
    if patterns > _MOST_PATTERNS:
        raise InputError(
            f"last_look (--last-look) takes a bank of at most {_MOST_PATTERNS:,} patterns, and "
            f"this one has {patterns:,}. Use a smaller bank."
        )


def p_value(sums: Sums, ceiling: Array) -> Array:
    """Return that of each test's final log E. Under a ceiling, only the ceiling is evidence."""
    return np.maximum(sums.each(chance, ()), np.exp(-np.maximum(ceiling, 0)))


def of_any(p_values: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    """Return the p-value of tests that share a verdict, however they depend on each other."""
    tests = math.prod(p_values.sizes[dim] for dim in dims)
    return (tests * p_values.min(dims)).clip(max=1)


def rejects(alpha: float, sums: Sums, *, has_last_look: bool) -> bool:
    """Tell whether any of these tests rejects. They are in memory, and have only one step."""
    if has_last_look:
        return bool(chance(sums).min() <= alpha * (1 - RUNNING_SHARE))
    return bool(sums.log_e().max() >= -math.log(alpha))


def threshold(alpha: float, *, has_last_look: bool) -> float:
    """Return the log E at which the running test rejects."""
    return -math.log(alpha * RUNNING_SHARE if has_last_look else alpha)
