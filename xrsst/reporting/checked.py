"""Everything that a check found, for the text, the JSON and the page to show."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from xrsst.diagnostics.placement import BankOnData
from xrsst.diagnostics.ranking import ranked
from xrsst.diagnostics.stored import combined_dims, sequence_of

REJECTED, NOT_REJECTED, UNRELIABLE = "rejected", "not rejected", "unreliable"
_LEADING = 5


@dataclass(frozen=True)
class Judgement:
    """Arrays are over the runs."""

    verdict: str
    each: xr.DataArray
    #: Whether the chosen null was given up.
    doubted: bool
    #: Where it was: the final log E under any correlation, and the factor on σ behind it.
    fallback_log_e: xr.DataArray | None = None
    sigma_factor: xr.DataArray | None = None


@dataclass(frozen=True)
class Checked:
    """Computed, but for ``placed`` and a very long trajectory, which may be lazy."""

    #: With the components combined.
    result: xr.Dataset
    final_log_e: xr.DataArray
    judgement: Judgement
    #: The observations, unless a resumed result holds others too.
    placed: BankOnData | None
    comparison: xr.Dataset | None
    noise_check: xr.Dataset | None
    #: Reasons to doubt the verdict, and other things to know.
    caveats: list[str]
    notes: list[str]
    #: How many scenes were new, empty and dependent, where that applies.
    scenes: dict[str, int]
    #: What it takes to repeat the check, as text.
    settings: dict[str, str]

    @property
    def runs(self) -> tuple[Hashable, ...]:
        """The dimensions of separate verdicts, if there are several."""
        return self.result["rejected"].dims if self.result["rejected"].size > 1 else ()

    @property
    def crossed(self) -> bool:
        """Whether E reached 1/α in any run, whatever the noise."""
        return bool(self.result["rejected"].any())

    @property
    def steps(self) -> int:
        sequence = sequence_of(self.result)
        return 1 if sequence is None else self.result.sizes[sequence]

    @property
    def median_stop(self) -> float:
        """Among the runs that rejected."""
        return float(self.result["stop"].median()) if self.crossed else math.nan

    @cached_property
    def leading(self) -> list[dict[str, Any]]:
        """The strongest patterns. Over many runs: the mean share, and the median of the rest."""
        result, numbers = self.result, ("amplitude", "lower", "upper", "share")
        return [
            {
                **{dim: result[dim][row.test[dim]].item() for dim in combined_dims(result)},
                "pattern": row.pattern,
                **{name: getattr(row, name) for name in numbers},
            }
            for row in ranked(result, result["rejected"].dims)[:_LEADING]
        ]
