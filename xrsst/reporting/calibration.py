"""A calibration in plain words: which values fit, whether any do, and which to turn where."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst.plot._calibration import tile_centres
from xrsst.regions.export import tile_side
from xrsst.reporting.amounts import amount, figure, heading
from xrsst.reporting.checked import Table

_LISTED, _NAMED = 8, 3
#: Two parameters trade off if their correlation is stronger than this.
_TRADE_OFF = 0.6
#: A parameter matters in a region if its sampled range moves the model by this share of the misfit.
_MATTERS = 0.5
_ASSUMED = {
    "Gaussian": "The errors are taken to be independent and no larger than stated.",
    "Robust": (
        "The errors may be correlated and up to three times as large as stated, or as large as a "
        "long series shows."
    ),
}
_AS_STATED = "The errors may have any correlation within a scene, and are no larger than stated."


def answer(calibration: xr.Dataset) -> list[str]:
    """Return the verdict, the values, and where a misfit remains, as short paragraphs."""
    return [_verdict(calibration), _values(calibration), *_what_remains(calibration)]


def remarks(calibration: xr.Dataset) -> list[str]:
    caveats, notes = (json.loads(calibration.attrs[kind]) for kind in ("caveats", "notes"))
    return [*(f"Caveat: {text}" for text in caveats), *(f"Note: {text}" for text in notes)]


def _verdict(calibration: xr.Dataset) -> str:
    count = calibration.sizes["parameter"]
    what = f"values of the {count} parameters"
    what = f"values of {_parameters(calibration).index[0]}" if count == 1 else what
    evidence = f"log E = {calibration['log_e'].item():,.1f}"
    is_emulated = "weight" in calibration
    if not calibration["rejected"]:
        order = "" if is_emulated else ", to first order"
        return (
            f"Some {what} may fit{order}: nothing shows a misfit that they cannot mend "
            f"({evidence})."
        )
    is_at_edge = is_emulated and calibration["at_edge"].any()
    beyond = "Unless values beyond them fit, the fault lies" if is_at_edge else "The fault lies"
    scope = "Within the sampled ranges" if is_emulated else "To first order"
    return (
        f"{scope}, no {what} fit ({evidence}). {beyond} in something that they do not change, "
        "such as the physics, the forcing or the observations."
    )


def _values(calibration: xr.Dataset) -> str:
    rows = _parameters(calibration)
    known, unknown = rows[rows["constrained"]], rows[~rows["constrained"]]
    parts = []
    if "change" in rows:
        parts = [_change(name, row, calibration) for name, row in known.head(_LISTED).iterrows()]
    elif len(known):
        values = [f"{name} = {_range(row)}" for name, row in known.head(_LISTED).iterrows()]
        lead = "Allowing for that, the data give" if calibration["rejected"] else "The data give"
        parts = [f"{lead} {_joined(values)}."]
    if len(unknown):
        parts.append(f"The data hardly constrain {_joined(unknown.index.tolist(), 'or')}.")
    return " ".join(parts)


def _change(name: Any, row: pd.Series, calibration: xr.Dataset) -> str:
    ends = row[["estimate", "lower", "upper"]].astype(float)
    change = ends - row["base"]
    if change["lower"] <= 0 <= change["upper"]:
        return f"{name} needs no clear change: {_range(change)}."
    words = f"{'Raise' if row['change'] > 0 else 'Lower'} {name} by "
    change = change * np.sign(row["change"])
    words += _range(change)
    if calibration.attrs["method"] == "jacobian":
        return f"{words}."
    percent = f", or {figure(100 * change['estimate'] / row['base'])}%" if row["base"] > 0 else ""
    like = row["upper"] - row["lower"]
    return f"{words}{percent}, from {row['base']:g} to {figure(row['estimate'], like)}."


def _what_remains(calibration: xr.Dataset) -> list[str]:
    if not calibration["rejected"]:
        return []
    rows = _regions(calibration)
    worst = rows.iloc[0]
    units = calibration.attrs["residual_units"]
    size = amount(abs(worst["remaining"]), units)
    if worst["speed"] > abs(worst["remaining"]) / 10:
        size += f", or {figure(100 * abs(worst['remaining']) / worst['speed'])}%"
    count = rows.loc[rows["stands_out"], "region"].nunique()
    where = f"A misfit remains in {count} of {calibration.sizes['region']} regions. It is clearest"
    where = where if count else "The misfit is spread over the regions. It is largest"
    parts = [f"{where} in {worst['name']}, where {_sense(worst, calibration)} by {size}."]
    pulls = _pulls(calibration, rows[rows["stands_out"]])
    opposed = pulls.columns[(pulls > 0).any() & (pulls < 0).any()]
    for name in pulls[opposed].abs().sum().nlargest(1).index:
        up, down = (rows.at[(sign * pulls[name] > 0).idxmax(), "name"] for sign in (1, -1))
        parts.append(f"Regions pull {name} opposite ways: up in {up}, and down in {down}.")
    return [" ".join(parts)]


def _sense(row: pd.Series, calibration: xr.Dataset) -> str:
    side = "low" if row["remaining"] > 0 else "high"
    if row["component"] == "across":
        return f"the model heads too far {'right' if row['remaining'] > 0 else 'left'}"
    if row["component"] == "along" or calibration.attrs["quantity"] == "speed":
        return f"the model is too {'slow' if row['remaining'] > 0 else 'fast'}"
    return f"the model is too {side}" + f" in {row['component']}" * bool(row["component"])


def ranges(calibration: xr.Dataset) -> Table:
    rows = _parameters(calibration)
    level = f"{100 * (1 - calibration.attrs['alpha']):g}%"
    is_change = calibration.attrs["method"] == "jacobian"
    header = ["parameter", "change" if is_change else "estimate", f"{level} range"]
    cells = [[name, *_numbers(row)] for name, row in rows.iterrows()]
    notes = [_ASSUMED.get(json.loads(calibration.attrs["noise"])["name"], _AS_STATED)]
    if "weight" in calibration:
        header += ["sampled range", "constrained"]
        for line, (_, row) in zip(cells, rows.iterrows(), strict=True):
            like = row["prior_upper"] - row["prior_lower"]
            line.append(" to ".join(figure(row[f"prior_{e}"], like) for e in ("lower", "upper")))
            line.append("at an edge" if row["at_edge"] else "yes" if row["constrained"] else "no")
        notes += _about_the_emulator(calibration)
    else:
        notes.append("The ranges hold however often you look, as far as the model is linear.")
    pairs = trade_offs(calibration)
    if len(pairs := pairs[pairs.abs() > _TRADE_OFF].head(_NAMED)):
        named = [f"{a} with {b} ({value:+.2f})" for (a, b), value in pairs.items()]
        notes.append(f"These trade off, by their correlation: {_joined(named)}.")
    return Table("What should I change?", header, cells, " ".join(notes))


def _about_the_emulator(calibration: xr.Dataset) -> list[str]:
    weights = calibration["weight"].to_series()
    notes = [
        f"An emulator of {calibration.attrs['runs']:,} runs explains "
        f"{max(math.floor(100 * calibration['explained'].item()), 0)}% of how held-out runs "
        "differ, and its error is counted.",
        f"The runs' weights are worth {calibration['effective_runs'].item():.1f} runs; the largest "
        f"is {weights.max():.2g}, for {weights.idxmax()}.",
    ]
    if calibration["rejected"]:
        notes.append("The ranges and the weights allow for the misfit that remains.")
    return notes


def by_region(calibration: xr.Dataset) -> Table | None:
    """Return the regions where a misfit remains, and the parameter that does most in each."""
    if not calibration["rejected"]:
        return None
    rows = _regions(calibration)
    shown = rows.head(min(_LISTED, max(rows["stands_out"].sum(), _NAMED)))
    pulls = _pulls(calibration, shown)
    units = calibration.attrs["residual_units"]
    cells = []
    for index, row in shown.iterrows():
        pull = pulls.loc[index]
        strongest = pull.abs().nlargest(2)
        turns = [f"{'raise' if pull[n] > 0 else 'lower'} {n}" for n in strongest.index if pull[n]]
        sense = _sense(row, calibration).removeprefix("the model ")
        cells.append([row["name"], sense, f"{row['remaining']:+,.3g}", ", ".join(turns) or "none"])
    header = ["region", "the model", heading("remaining", units), "what would help here"]
    footnote = (
        "The misfit is observed minus modelled at the estimates. A change that helps in one "
        "region does harm in others."
    )
    return Table("What remains?", header, cells, footnote)


def trade_offs(calibration: xr.Dataset) -> pd.Series:
    """Return the correlation of each pair of parameters, the strongest first."""
    matrix = calibration["correlation"]
    pairs = matrix.to_series()[np.triu(np.ones(matrix.shape, bool), 1).ravel()].dropna()
    return pairs.sort_values(key=abs, ascending=False, kind="stable")


def facts(calibration: xr.Dataset) -> dict[str, Any]:
    """Return the calibration as plain values, for JSON."""
    regions = _regions(calibration).drop(columns="name")
    slopes = _sensitivities(calibration).loc[regions.index].to_dict("records")
    return {
        **{str(name): array.item() for name, array in calibration.items() if not array.ndim},
        **{name: calibration.attrs[name] for name in ("summary", "method")},
        **{name: json.loads(calibration.attrs[name]) for name in ("caveats", "notes")},
        "parameters": _parameters(calibration).reset_index().to_dict("records"),
        "regions": [
            row | {"sensitivity": own}
            for row, own in zip(regions.to_dict("records"), slopes, strict=True)
        ],
        "weights": calibration["weight"].to_series().rename(str).to_dict()
        if "weight" in calibration
        else None,
    }


def _parameters(calibration: xr.Dataset) -> pd.DataFrame:
    names = [name for name, array in calibration.items() if array.dims == ("parameter",)]
    rows = calibration[names].to_dataframe()
    return rows.rename(index=lambda name: name if isinstance(name, str) else f"parameter {name}")


def _of_components(calibration: xr.Dataset, name: str) -> xr.DataArray:
    if "component" in calibration.dims:
        return calibration[f"component_{name}"]
    return calibration[name].expand_dims(component=[calibration.attrs["component"]])


def _regions(calibration: xr.Dataset) -> pd.DataFrame:
    """Return a row for each component and region. Those that stand out, and the large, lead."""
    columns = {name: _of_components(calibration, name) for name in ("remaining", "stands_out")}
    table = xr.Dataset(columns | {name: calibration[name] for name in ("speed", "n_obs")})
    rows = table.reset_coords(drop=True).to_dataframe(["component", "region"]).reset_index()
    rows["name"] = np.tile(_names(calibration), table.sizes["component"])
    rows = rows.dropna(subset="remaining")
    # A sliver's misfit may be large, but says little of the model.
    size = rows["remaining"].abs() * np.sqrt(rows["n_obs"])
    return rows.iloc[np.lexsort((-size, ~rows["stands_out"]))]


def _names(calibration: xr.Dataset) -> list[str]:
    if tile_side(calibration) is None:
        return list(map(str, calibration["region"].values))
    centres, units = tile_centres(calibration)
    return [f"the tile at ({centre}) {units}".rstrip() for centre in centres]


def _sensitivities(calibration: xr.Dataset) -> pd.DataFrame:
    """Return a column for each parameter, with the rows numbered as in ``_regions``."""
    slopes = _of_components(calibration, "sensitivity").transpose("component", "region", ...)
    names = _parameters(calibration).index
    return pd.DataFrame(slopes.values.reshape(-1, len(names)), columns=names)


def _pulls(calibration: xr.Dataset, regions: pd.DataFrame) -> pd.DataFrame:
    """Return how many times over a rise of each parameter would mend each region's misfit.

    The rise is the sampled range. Without one, it has the same effect on the whole area as the
    misfit has. A parameter that does too little in a region has 0 there.
    """
    slopes = _sensitivities(calibration)
    rows = _parameters(calibration)
    if "prior_upper" in rows:
        rise = rows["prior_upper"] - rows["prior_lower"]
    else:
        rise = regions["remaining"].abs().max() / slopes.abs().max()
    pulls = (slopes.loc[regions.index] * rise).div(regions["remaining"], axis="index")
    return pulls.where(pulls.abs() >= _MATTERS, 0)


def _numbers(row: pd.Series) -> tuple[str, str]:
    lower, upper = sorted(row[["lower", "upper"]])
    if not math.isfinite(like := upper - lower):
        return "unknown" if math.isnan(row["estimate"]) else figure(row["estimate"]), "no bounds"
    return figure(row["estimate"], like), f"{figure(lower, like)} to {figure(upper, like)}"


def _range(row: pd.Series) -> str:
    return "{} ({})".format(*_numbers(row))


def _joined(words: list[str], last: str = "and") -> str:
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else words[0]
