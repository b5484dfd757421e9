"""Everything that a check found, for the text, the JSON and the page to show."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst.diagnostics.placement import BankOnData
from xrsst.diagnostics.ranking import ranked
from xrsst.diagnostics.stored import BASIS, combined_dims, saved_bank, saved_rule, sequence_of
from xrsst.regions import export

REJECTED, NOT_REJECTED, UNRELIABLE = "rejected", "not rejected", "unreliable"
_LEADING = 5


class Table(NamedTuple):
    """Of text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    footnote: str


@dataclass(frozen=True)
class Footprint:
    """Where the observations are, thinned and in memory."""

    places: dict[str, xr.Variable]
    seen: xr.Variable
    #: The model's vx and vy there, if it has them.
    flow: xr.Variable | None

    def points(self) -> np.ndarray:
        """(point, axis)."""
        sizes = self.seen.sizes
        return np.stack(
            [p.set_dims(sizes).values[self.seen.values] for p in self.places.values()], 1
        )


@dataclass(frozen=True)
class Regional:
    table: xr.Dataset
    #: A row for each component, over all the observations.
    overall: pd.DataFrame
    footprint: Footprint | None
    #: Whether the robust test judged them, because the data contradict the noise model.
    fell_back: bool = False
    #: Whether a tolerance was given, so that the verdict is about the regions.
    decides: bool = False
    #: On tiles of stable ground: the median and the 90th percentile of |bias|, and their number.
    product_bias: tuple[float, float, int] | None = None
    #: With ``by``: the regions' figures for each group, and its rows over all the observations.
    groups: tuple[xr.Dataset, pd.DataFrame] | None = None

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Those with observations, the clearest first."""
        rows = export.clearest_first(export.rows(self.table))
        return rows[rows["n_obs"] > 0]

    @property
    def tested(self) -> int:
        return int(self.rows["region"].nunique())

    @property
    def component(self) -> str:
        """The component that leads the figures: the first that was observed."""
        return str(self.overall["component"][(self.overall["n_obs"] > 0).idxmax()])

    def exceeds(self, share: float) -> bool:
        """Tell whether the clearest error is flagged, and more than this share of the speed."""
        if not self.rows["flagged"].any():
            return False
        worst = self.rows.iloc[0]
        return bool(abs(worst.get("bias_since", worst["bias"])) > share * worst["speed"])

    @property
    def has_tolerance(self) -> bool:
        return bool(self.table.attrs["tolerance"] != "0")

    @property
    def units(self) -> str:
        return _units(self.table)


@dataclass(frozen=True)
class Ranked:
    #: As ``rank`` gives it, and with the best run of any regions.
    table: xr.Dataset
    best: str
    #: Whether the robust test stands in for the noise model, and the factor on σ that it allows.
    fell_back: bool
    factor: float
    #: As ``calibrate`` gives it, if the runs came with their parameters.
    calibration: xr.Dataset | None = None

    @property
    def units(self) -> str:
        return _units(self.table)

    @property
    def is_plain(self) -> bool:
        return bool(self.table.attrs["loss"] == "squared error")

    @cached_property
    def rows(self) -> pd.DataFrame:
        """By name, the best first."""
        names = ["rank", "bias", "rmse", "chi2", "loss", "log_e", "plausible", "lost_by"]
        rows = self.table[names].reset_coords(drop=True).to_dataframe().rename(index=str)
        return rows.sort_values("loss", kind="stable")

    @cached_property
    def regions(self) -> pd.DataFrame | None:
        """Those with observations. First come those where another run gains most on the best."""
        if "region_best" not in self.table:
            return None
        table = self.table.isel(region=self.table["region_n_obs"] > 0)
        rmse, kept = (
            table[name].to_pandas().rename(index=str)
            for name in ("region_rmse", "region_plausible")
        )
        best = table["region_best"].to_pandas()
        rows = pd.DataFrame(
            {
                "best": best,
                "n_obs": table["region_n_obs"].to_pandas(),
                "rmse": [rmse.at[run, region] for region, run in best.items()],
                "plausible": kept.sum(),
                "rmse_of_overall_best": rmse.loc[self.best],
                "overall_best_plausible": kept.loc[self.best],
            }
        )
        gain = (rows["rmse_of_overall_best"] ** 2 - rows["rmse"] ** 2) * rows["n_obs"]
        return rows.iloc[np.lexsort((-gain, rows["overall_best_plausible"]))]


def _units(table: xr.Dataset) -> str:
    units = table.attrs["residual_units"]
    return "" if units == "1" else units


@dataclass(frozen=True)
class Decision:
    verdict: str
    #: The verdict of each run.
    each: xr.DataArray
    #: Of the test that decides: ``log_e``, ``rejected``, ``stop``, ``p_value`` and any ``onset``,
    #: as a result has them; and its final log E. A noise model that the user chose keeps its own.
    evidence: xr.Dataset
    final_log_e: xr.DataArray
    #: The robust test's final log E, if that test stands in for the noise model; and whether it
    #: has only a few steps.
    fallback_log_e: xr.DataArray | None
    is_short: bool
    #: False where a doubt is of a kind that the robust test does not answer.
    can_decide: bool

    @property
    def fell_back(self) -> bool:
        return self.fallback_log_e is not None


@dataclass(frozen=True)
class Checked:
    """Computed, but for ``placed`` and a very long trajectory, which may be lazy."""

    #: With the components combined.
    result: xr.Dataset
    decision: Decision
    regional: Regional | None
    #: "speed", "velocity" or another quantity's name, if known; and whether errors were stated.
    quantity: str
    has_sigma: bool
    #: The residuals to be drawn, unless a resumed result holds others too.
    placed: BankOnData | None
    comparison: xr.Dataset | None
    noise_check: xr.Dataset | None
    #: Reasons to doubt the verdict, and other things to know.
    caveats: list[str]
    notes: list[str]
    #: How many scenes were new, empty and dependent, where that applies.
    scenes: dict[str, int]
    #: How many observations were read, tested, and set aside for each reason.
    observations: dict[str, Any]
    #: What it takes to repeat the check, as text.
    settings: dict[str, str]
    #: Of several runs. All else is then about the best of them.
    ranked: Ranked | None = None

    @property
    def calibration(self) -> xr.Dataset | None:
        return None if self.ranked is None else self.ranked.calibration

    @property
    def runs(self) -> tuple[Hashable, ...]:
        """The dimensions of separate verdicts, if there are several."""
        return self.result["rejected"].dims if self.result["rejected"].size > 1 else ()

    @property
    def is_series(self) -> bool:
        """Whether the observations are of one place."""
        return not self.result.sizes["coordinate"] and saved_bank(self.result) is not None

    @property
    def is_of_residuals(self) -> bool:
        """Whether it was given residuals of no known kind, for which the answer is a pattern."""
        return not self.quantity and "model" not in self.settings

    @property
    def evidence(self) -> xr.Dataset:
        return self.decision.evidence

    @property
    def crossed(self) -> bool:
        """Whether the evidence of the test that decides reached 1/α in any run."""
        return bool(self.evidence["rejected"].any())

    @property
    def is_robust(self) -> bool:
        """Whether the evidence is the robust test's."""
        return saved_rule(self.evidence).replays

    @property
    def rejected(self) -> xr.DataArray:
        """For each run, whether the test that decides rejects."""
        by_regions = self.regional is not None and self.regional.decides
        is_own = by_regions or (self.decision.fell_back and self.is_robust)
        return self.decision.each == REJECTED if is_own else self.evidence["rejected"]

    @property
    def fails(self) -> bool:
        """Whether a job should fail. Without a tolerance, a doubtful crossing fails it too."""
        by_regions = self.regional is not None and self.regional.decides
        is_suspect = self.decision.verdict == UNRELIABLE and bool(self.result["rejected"].any())
        return self.decision.verdict == REJECTED or (is_suspect and not by_regions)

    @property
    def steps(self) -> int:
        sequence = sequence_of(self.evidence)
        return 1 if sequence is None else self.evidence.sizes[sequence]

    @property
    def median_stop(self) -> float:
        """Among the runs that rejected."""
        return float(self.evidence["stop"].median()) if self.crossed else math.nan

    @cached_property
    def shown(self) -> xr.Dataset:
        """The result without the amplitudes of bumps that only their far tails have shown."""
        result, area = self.result, self.regional and self.regional.footprint
        if not area or any(f"{BASIS}_centre_{axis}" not in result.coords for axis in area.places):
            return result
        centres, widths = (
            np.stack([result[f"{BASIS}_{what}_{axis}"].values for axis in area.places], axis=1)
            for what in ("centre", "width")
        )
        points = area.points()
        points = points[:: 1 + len(points) // 20_000]
        far = [
            (((points - c) / w) ** 2).sum(axis=1).min() > 1
            for c, w in zip(centres, widths, strict=True)
        ]
        estimate = result[f"{BASIS}_estimate"]
        return result.assign({estimate.name: estimate.where(~xr.Variable(BASIS, far))})

    @cached_property
    def leading(self) -> list[dict[str, Any]]:
        """The strongest patterns. Over many runs: the mean share, and the median of the rest."""
        result, numbers = self.shown, ("amplitude", "lower", "upper", "share")
        return [
            {
                **{dim: result[dim][row.test[dim]].item() for dim in combined_dims(result)},
                "pattern": row.pattern,
                **{name: getattr(row, name) for name in numbers},
            }
            for row in ranked(result, result["rejected"].dims)[:_LEADING]
        ]
