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
from xrsst.diagnostics.stored import BASIS, combined_dims, saved_bank, sequence_of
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
    #: The flags under the chosen null, and whether the table's are under any correlation instead.
    own_flags: xr.DataArray
    fell_back: bool = False
    #: Whether that was done only for regions whose own scenes scatter too much.
    erratic: bool = False
    #: Whether a tolerance was given, so that the verdict is about the regions.
    decides: bool = False
    #: On tiles of stable ground: the median and the 90th percentile of |bias|, and their number.
    product_bias: tuple[float, float, int] | None = None

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Those with observations, the clearest first."""
        rows = export.clearest_first(export.rows(self.table))
        return rows[rows["n_obs"] > 0]

    @property
    def tested(self) -> int:
        return int(self.rows["region"].nunique())

    @property
    def has_tolerance(self) -> bool:
        return bool(self.table.attrs["tolerance"] != "0")

    @property
    def units(self) -> str:
        return _units(self.table)


@dataclass(frozen=True)
class Ranked:
    #: As ``rank`` gives it, and with any regions as ``best_by_region`` does.
    table: xr.Dataset
    best: str
    #: Whether the chosen null was given up for any correlation, and the factor on σ then.
    fell_back: bool
    factor: float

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
    regional: Regional | None
    #: "speed", "velocity" or another quantity's name, if known; and whether errors were stated.
    quantity: str
    has_sigma: bool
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
    #: Of several runs. All else is then about the best of them.
    ranked: Ranked | None = None

    @property
    def runs(self) -> tuple[Hashable, ...]:
        """The dimensions of separate verdicts, if there are several."""
        return self.result["rejected"].dims if self.result["rejected"].size > 1 else ()

    @property
    def is_series(self) -> bool:
        """Whether the observations are of one place."""
        return not self.result.sizes["coordinate"] and saved_bank(self.result) is not None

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
