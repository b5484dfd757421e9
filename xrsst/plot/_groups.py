"""The bias in each group of scenes: over the whole area, and in each region."""

import calendar
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xrsst.plot._style import COLOURS, open_frame, plain, signed_label
from xrsst.regions import export

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: Of more groups than this, only some are labelled.
_MOST_LABELS = 14


def draw_table_of_groups(table: xr.Dataset, ax: "Axes") -> "list[Artist]":
    """Draw the first component of a table that has the dimension ``group``."""
    rows = export.rows(table)
    component = rows["component"].iloc[0]
    label = signed_label("bias", component, "", table["bias"].attrs.get("units", ""))
    draw_groups(rows[rows["component"] == component], None, table.attrs["by"], label, ax)
    return list(ax.lines)


def draw_groups(
    regions: pd.DataFrame, overall: pd.DataFrame | None, by: str, label: str, ax: "Axes"
) -> None:
    """Draw rows of one component. Each frame has the columns group, bias, lower and upper."""
    groups = pd.Index(regions["group"].unique())
    regions = regions[regions["bias"].notna()]
    at = groups.get_indexer(regions["group"])
    is_single = regions["region"].nunique() == 1
    if is_single:
        overall = regions
    else:
        # Each region keeps its place within the groups, so that the eye can follow it.
        spread = pd.factorize(regions["region"])[0] / max(regions["region"].nunique() - 1, 1) - 0.5
        ax.plot(at + 0.5 * spread, regions["bias"], ".", color="0.65", ms=4, label="each region")
    if overall is not None:
        at = groups.get_indexer(overall["group"])
        name = "with its interval" if is_single else "the whole area, with its interval"
        ax.plot(at, overall["bias"], "o", color=COLOURS[0], label=name)
        ax.axhline(0, color="0.3", lw=0.8, zorder=0)
        # The limits are the biases' own, so that one wide interval does not flatten them.
        low, high = ax.get_ylim()
        room = np.nanmedian(np.append((overall["upper"] - overall["lower"]).clip(0, high - low), 0))
        ax.set_ylim(low - room / 2, high + room / 2)
        ends = (overall[side].clip(*ax.get_ylim()) for side in ("lower", "upper"))
        ax.vlines(at, *ends, color=COLOURS[0], lw=2)
    names = [calendar.month_abbr[g] if by == "month" else plain(str(g)) for g in groups]
    stride = -(-len(groups) // _MOST_LABELS)
    ax.set_xticks(np.arange(len(groups))[::stride], names[::stride])
    ax.set(xlim=(-0.6, len(groups) - 0.4), xlabel=by.replace("-", " "), ylabel=label)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    open_frame(ax)
