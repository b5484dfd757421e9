"""Whether the observations agree with each other: by sensor, length of pair, month or year."""

import calendar
from typing import Any

import pandas as pd

from xrsst.plot._style import level
from xrsst.reporting import amounts, places
from xrsst.reporting.checked import Checked, Table


def disagreement(sensors: pd.DataFrame, units: str) -> str:
    """Return a caveat if two sensors differ beyond their intervals, or the model lies between."""
    for _, rows in sensors[sensors["n_obs"] > 0].groupby("component", sort=False):
        low, high = rows.loc[rows["upper"].idxmin()], rows.loc[rows["lower"].idxmax()]
        are_apart = high["lower"] > low["upper"]
        if not are_apart:
            low, high = rows.loc[rows["bias"].idxmin()], rows.loc[rows["bias"].idxmax()]
        is_either_clear = low["upper"] < 0 or high["lower"] > 0
        is_between = low["bias"] < 0 < high["bias"] and is_either_clear
        between = ", and the model lies between them" if is_between else ""
        if are_apart or is_between:
            return (
                f"The sensors disagree{between}: its bias"
                f"{amounts.in_component(low)} is {amounts.size(high, units)} against "
                f"{high['group']}, and {amounts.size(low, units)} against {low['group']}. Unless "
                "they saw different places or years, part of the misfit is theirs. --by sensor "
                "shows where."
            )
    return ""


def name_of(by: str, group: Any) -> str:
    return calendar.month_abbr[group] if by == "month" else str(group)


def table(checked: Checked) -> Table | None:
    """Return each group's bias over the whole area, in the first component."""
    if (regional := places.of_one_run(checked)) is None or regional.groups is None:
        return None
    figures, overall = regional.groups
    by, alpha = figures.attrs["by"], figures.attrs["alpha"]
    rows = overall[(overall["component"] == regional.component) & (overall["n_obs"] > 0)]
    flagged = figures["flagged"].any(set(figures["flagged"].dims) - {"group", "region"})
    cells = [
        [
            name_of(by, row["group"]),
            f"{row['scenes']:,}",
            *amounts.numbers(row),
            amounts.figure(row["rmse"]),
            f"{int(flagged.sel(group=row['group']).sum()):,}",
        ]
        for _, row in rows.iterrows()
    ]
    words = by.replace("-", " ")
    bias = amounts.heading("bias", regional.units)
    header = [words, "scenes", bias, f"{level(alpha)} interval", "RMSE", "flagged regions"]
    footnote = (
        f"The bias{amounts.in_component(rows.iloc[0])} is observed minus modelled, over the whole "
        "area. Each group is judged on its own."
    )
    return Table(f"By {words}", header, cells, footnote)
