"""Which of several runs is best, in plain words. Best is never worded as right."""

import json
import re
from typing import Any

import pandas as pd

from xrsst.reporting.amounts import amount, figure, heading
from xrsst.reporting.checked import Checked, Ranked, Table

_LISTED, _NAMED = 12, 4
#: To lose more than this share of the observations can change the ranking, so it is said first.
_MUCH = 0.1
_WITH = {True: "with", False: "without"}


def answer(checked: Checked) -> list[str]:
    if (ranked := checked.ranked) is None:
        return []
    rows, best = ranked.rows.rename(index=_called), _called(ranked.best)
    if len(rows) == 1:
        return [f"{best} is the only run, so there is nothing to rank. The verdict is about it."]
    equal, rivals = rows[rows["rank"] == 1].iloc[1:], rows[rows["plausible"] & (rows["rank"] > 1)]
    out = int((~rows["plausible"]).sum())
    by = "" if ranked.is_plain else f" by {ranked.table.attrs['loss']}"
    rmse = amount(rows["rmse"].iloc[0], ranked.units, _rmse_step(ranked))
    parts = [f"Of {len(rows):,} runs, {best} fits best{by}, with an RMSE of {rmse}."]
    if len(equal):
        parts.append(f"It has the same loss as {_names(equal)}.")
    lost = ranked.table["lost"].item()
    every = lost + ranked.table["n_obs"].item()
    if lost > _MUCH * every:
        parts.append(
            f"The ranking leaves out {lost:,} of the {every:,} observations, which some runs lack; "
            f"{rows['lost_by'].idxmax()} lacks the most."
        )
    if not ranked.table["reliable"]:
        parts.append("Whether its lead is real cannot be said until the caveats are mended.")
    elif len(rivals):
        parts.append(f"The data cannot rule out that {_names(rivals, 'or')} is better.")
    if out:
        which = f"{_names(rows[~rows['plausible']])} {'is' if out == 1 else 'are'}"
        which = "All the others are" if rivals.empty and out > 1 else which
        parts.append(f"{which} ruled out as the best.")
    return [" ".join(parts), f"Best does not mean right. The verdict on {best}:"]


def standings(checked: Checked) -> Table | None:
    if (ranked := checked.ranked) is None or len(ranked.rows) == 1:
        return None
    table, rows = ranked.table, ranked.rows
    shown = rows.head(_LISTED)
    columns = {"rank": shown["rank"].map(str), "run": shown.index}
    if not ranked.is_plain:
        columns["loss"] = shown["loss"].map("{:.4g}".format)
    columns[heading("RMSE", ranked.units)] = shown["rmse"].apply(figure, like=_rmse_step(ranked))
    biases = {heading("bias", ranked.units): shown["bias"]}
    if "component_bias" in table:
        each = table["component_bias"].to_pandas().T.rename(index=str).loc[shown.index]
        biases = {f"bias in {name}": each[name] for name in each}
    columns |= {name: values.map("{:+,.3g}".format) for name, values in biases.items()}
    if checked.has_sigma:
        columns["χ²"] = shown["chi2"].map(lambda value: figure(value, value / 10))
    columns["may be the best"] = shown["plausible"].map({True: "yes", False: "no"})
    notes = [
        f"The runs are compared on the {table['n_obs'].item():,} observations that they all share."
    ]
    if lost := table["lost"].item():
        notes.append(
            f"That loses {lost:,} others; {rows['lost_by'].idxmax()} lacks the most, "
            f"{rows['lost_by'].max():,}."
        )
    if table["reliable"]:
        notes.append(
            "If the noise is as assumed, and no run was fitted to these data, the chance that the "
            f"best run is ruled out is at most {table.attrs['alpha']:.3g}."
        )
    if ranked.fell_back and table["reliable"]:
        raised = f", and for {ranked.factor:g} times the stated σ" * (ranked.factor > 1)
        notes.append(f"Because of the caveats, this allows for any correlation{raised}.")
    if len(rows) > len(shown):
        notes.append(f"{len(rows) - len(shown):,} more went unlisted: --json has them all.")
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table("Which run is best?", list(columns), cells, " ".join(notes))


def by_region(checked: Checked) -> Table | None:
    ranked = checked.ranked
    if ranked is None or (rows := ranked.regions) is None or len(ranked.rows) == 1:
        return None
    shown = rows.head(_LISTED)
    cells = [
        [
            str(name),
            row["best"],
            *(figure(row[rmse], row["rmse"] / 10) for rmse in ("rmse", "rmse_of_overall_best")),
            f"{row['plausible']:,}, {_WITH[row['overall_best_plausible']]} {ranked.best}",
        ]
        for name, row in shown.iterrows()
    ]
    footnote = (
        f"{ranked.best} fits best in {(rows['best'] == ranked.best).sum():,} of {len(rows):,} "
        f"regions, and is ruled out in {(~rows['overall_best_plausible']).sum():,}. Those where "
        "another run gains most on it come first. Each region is judged on its own, so among many "
        "a few may be wrong."
    )
    if not ranked.is_plain:
        footnote += f" Best is by {ranked.table.attrs['loss']}, so its RMSE may be the larger."
    if len(rows) > len(shown):
        footnote += " --table FILE saves the best run of each."
    rmse = heading("its RMSE", ranked.units)
    header = ["region", "best run", rmse, f"that of {ranked.best}", "runs that may be best"]
    return Table("The best run in each region", header, cells, footnote)


def facts(checked: Checked) -> dict[str, Any] | None:
    """For JSON."""
    if (ranked := checked.ranked) is None:
        return None
    table, rows = ranked.table, ranked.rows
    runs = rows.rename_axis("model").reset_index().to_dict("records")
    if "component_bias" in table:
        each = table["component_bias"].to_pandas().rename(columns=str).to_dict()
        runs = [run | {"component_bias": each[run["model"]]} for run in runs]
    regions = ranked.regions
    return {
        "best": ranked.best,
        "plausible": rows.index[rows["plausible"]].tolist(),
        "reliable": table["reliable"].item(),
        "loss": table.attrs["loss"],
        "noise": json.loads(table.attrs["noise"])["name"],
        "sigma_factor": ranked.factor,
        "n_obs": table["n_obs"].item(),
        "lost": table["lost"].item(),
        "lost_most_by": rows["lost_by"].idxmax() if table["lost"] else None,
        "models": runs,
        "regions": None if regions is None else regions.reset_index().to_dict("records"),
    }


def _rmse_step(ranked: Ranked) -> float:
    """The ``like`` for ``figure`` that tells the first runs apart, in at most six digits."""
    first = ranked.rows["rmse"].head(_LISTED)
    gaps, least = first.sort_values().diff(), first.min()
    if not (gaps > 0).any():
        return least / 10
    return min(least / 10, max(gaps[gaps > 0].min() * 10, least / 1e4))


def _called(name: str) -> str:
    """In a sentence, a bare number would read as a count."""
    return f"run {name}" if re.fullmatch(r"[-+.\d]+", name) else name


def _names(rows: pd.DataFrame, joined: str = "and") -> str:
    *names, last = rows.index[: _NAMED + 1].tolist()
    if len(rows) > _NAMED + 1:
        last = f"{'one of ' * (joined == 'or')}{len(rows) - _NAMED:,} others"
    return f"{', '.join(names)} {joined} {last}" if names else last
