"""The figures of a calibration: ranges, trade-offs, sensitivities, and the misfit that remains."""

import json
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import require
from xrsst._units import length_factor
from xrsst.plot._regions import draw_regions, map_size
from xrsst.plot._style import ACCENT, COLOURS, SIGNED, level, open_frame, plain, rounded, with_units
from xrsst.regions.export import tile_side

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAIRS, _MOST_REGIONS = 3, 20
#: In inches.
_SUMMARY_SIZE = (12.0, 8.5)
_RANGES = "Each parameter's estimate and range, on a scale of its own."
_TRADE_OFFS = "Values that fit, for the pairs of parameters that trade off most."
_SENSITIVITIES = (
    "What raising each parameter does to the model in each region, beside the misfit that remains "
    "there. Raising it helps where the two have the same colour."
)
_REMAINING = "The mean of observed minus modelled in each region, at the estimates."


class Panel(NamedTuple):
    #: It takes the keyword ``ax``.
    draw: Callable[..., "list[Artist]"]
    #: In inches.
    size: tuple[float, float]
    name: str
    caption: str


def is_calibration(table: object) -> bool:
    return isinstance(table, xr.Dataset) and table.attrs.get("xrsst_kind") == "calibration"


def panels(calibration: xr.Dataset) -> list[Panel]:
    """Return the figures that this calibration has, beginning with the ranges."""
    calibration = calibration.compute()
    count = calibration.sizes["parameter"]
    rows = _remaining(calibration)
    quantity = calibration.attrs["quantity"]
    remaining = partial(draw_regions, calibration, rows, quantity=quantity, name="remaining")
    sensitivities = partial(_draw_sensitivities, calibration)
    trade_offs = Panel(partial(_draw_pairs, calibration), (7.5, 2.6), "Trade-offs", _TRADE_OFFS)
    return [
        Panel(partial(_draw_ranges, calibration), (6.5, 0.9 + 0.45 * count), "Ranges", _RANGES),
        *[trade_offs] * (count > 1 and "samples" in calibration),
        Panel(sensitivities, (7.5, 2.8 + 0.25 * count), "Sensitivities", _SENSITIVITIES),
        Panel(remaining, map_size(rows), "What remains", _REMAINING),
    ]


def draw_calibration(calibration: xr.Dataset, fig: "Figure | None") -> "Figure":
    if fig is None:
        fig = require("matplotlib.pyplot", "plot").figure(figsize=_SUMMARY_SIZE)
    if fig.get_layout_engine() is None:
        fig.set_layout_engine("constrained")
    drawn = panels(calibration)
    grid = fig.add_gridspec(2, 2)
    cells = [grid[0, 0], grid[0, 1]] if len(drawn) == 4 else [grid[0, :]]
    for letter, panel, cell in zip("abcd", drawn, [*cells, grid[1, 0], grid[1, 1]], strict=False):
        part = fig.add_subfigure(cell)
        panel.draw(ax=part.add_subplot())
        title = f"{letter}  {panel.name}"
        part.suptitle(title, x=0.01, ha="left", fontsize="medium", fontweight="bold")
    return fig


def _draw_ranges(calibration: xr.Dataset, ax: "Axes") -> "list[Artist]":
    """Draw each range within the sampled one; or for a local answer, beside the present value."""
    names = [name for name, array in calibration.items() if array.dims == ("parameter",)]
    rows = calibration[names].to_dataframe()
    is_sampled = "prior_lower" in rows
    artists: list[Artist] = []
    for place, (_, row) in enumerate(rows.iterrows()):
        values = row[["lower", "estimate", "upper"]].to_numpy(float)
        if not np.isfinite(values).all():
            ax.text(0.5, place, "unknown", ha="center", va="center", color="0.4")
            continue
        if is_sampled:
            ends = row[["prior_lower", "prior_upper"]].to_numpy(float)
        else:
            ends = np.sort(np.append(values, row["base"]))[[0, -1]]
        even: Any = np.log if row.get("logarithmic") else np.asarray
        lower, estimate, upper = (even(values) - even(ends[0])) / np.ptp(even(ends))
        if is_sampled:
            ax.plot([0, 1], [place] * 2, color="0.87", lw=9, solid_capstyle="butt")
            for end, value, side in zip((-0.02, 1.02), ends, ("right", "left"), strict=True):
                ax.text(end, place, rounded(value), ha=side, va="center", color="0.4", size="small")
        else:
            ax.plot((row["base"] - ends[0]) / np.ptp(ends), place, "x", color=ACCENT, ms=8)
        colour = COLOURS[0] if row["constrained"] else "0.5"
        ax.plot([lower, upper], [place] * 2, color=colour, lw=3, solid_capstyle="butt")
        artists += ax.plot(estimate, place, "o", color=colour)
        text = "{1} ({0} to {2})".format(*map(rounded, values))
        ax.text(np.clip(estimate, 0.15, 0.85), place - 0.22, text, ha="center", size="small")
    ax.set_yticks(range(len(rows)), map(plain, rows.index))
    ax.set(xticks=[], xlim=(-0.16, 1.16), ylim=(len(rows) - 0.6, -0.7))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    shown = f"{level(calibration.attrs['alpha'])} range"
    key = "within the sampled range, and grey if hardly constrained"
    ax.set_xlabel(f"{shown} {key}" if is_sampled else f"{shown}; × is the model as it stands")
    return artists


def _draw_pairs(calibration: xr.Dataset, ax: "Axes") -> "list[Artist]":
    correlation = calibration["correlation"].values
    pairs = np.transpose(np.triu_indices(len(correlation), 1))
    pairs = pairs[np.argsort(-np.abs(correlation[tuple(pairs.T)]), kind="stable")[:_PAIRS]]
    ax.set_axis_off()
    artists: list[Artist] = []
    for number, pair in enumerate(pairs):
        part = ax.inset_axes(((number + 0.28) / len(pairs), 0.15, 0.68 / len(pairs), 0.75))
        both = calibration.isel(parameter=pair)
        artists += part.plot(*both["samples"].values.T, ".", ms=2.5, alpha=0.4, color=COLOURS[0])
        x, y = map(plain, both["parameter"].values)
        part.set(xlabel=x, ylabel=y, box_aspect=1)
        part.set_title(f"correlation {correlation[tuple(pair)]:+.2f}", size="small")
        part.tick_params(labelsize="small")
        part.locator_params(nbins=3)
        open_frame(part)
    return artists


def _draw_sensitivities(calibration: xr.Dataset, ax: "Axes") -> "list[Artist]":
    """Draw the regions where most remains. Each row is scaled to its own largest value."""
    size = (abs(calibration["remaining"]) * calibration["n_obs"] ** 0.5).fillna(0).values
    shown = calibration.isel(region=np.argsort(-size, kind="stable")[:_MOST_REGIONS])
    shown = shown.sortby("remaining")
    values = np.vstack([shown["remaining"], shown["sensitivity"].transpose("parameter", ...)])
    largest = np.nanmax(np.abs(values), axis=1, keepdims=True, initial=1e-300)
    if "prior_lower" in shown:
        # Over their sampled ranges, the parameters can be compared with each other.
        spans = (shown["prior_upper"] - shown["prior_lower"]).values[:, None]
        largest[1:] = (largest[1:] * spans).max() / spans
    image = ax.imshow(values / largest, cmap=SIGNED, vmin=-1, vmax=1, aspect="auto")
    ax.axhline(0.5, color="white", lw=5)
    ax.set_yticks(range(len(values)), ["remaining", *map(plain, shown["parameter"].values)])
    labels, title = _labels(shown)
    slanted: dict[str, Any] = {"rotation": 60, "rotation_mode": "anchor", "ha": "right"}
    ax.set_xticks(range(values.shape[1]), labels, size="small", va="center", **slanted)
    ax.set_xlabel(title + " where most remains" * (len(labels) < len(size)))
    ax.tick_params(length=0, pad=6)
    bar = ax.figure.colorbar(image, ax=ax, ticks=[-1, 0, 1], label="effect of raising it")
    bar.set_ticklabels(["lowers", "none", "raises"])
    return [image]


def _labels(calibration: xr.Dataset) -> tuple[list[str], str]:
    """Return the regions' names, and what those are."""
    if tile_side(calibration) is None:
        return list(map(plain, calibration["region"].values)), "regions"
    centres, units = tile_centres(calibration)
    return centres, with_units("centres of the tiles", units)


def tile_centres(calibration: xr.Dataset) -> tuple[list[str], str]:
    """Return the centre of each tile as text, and its units. Long distances are in kilometres."""
    units = json.loads(calibration.attrs["coordinate_units"])
    centres = np.column_stack([calibration[axis] for axis in units])
    unit = next(iter(units.values()))
    if length_factor(unit) == 1 and np.abs(centres).max() >= 3000:
        centres = centres / 1000
        unit = "km"
    return [", ".join(f"{value:.7g}" for value in centre) for centre in centres], unit


def _remaining(calibration: xr.Dataset) -> pd.DataFrame:
    """Return the remaining misfit as the rows of a table of regions, the largest first."""
    rows = calibration[["remaining", "stands_out", "n_obs"]].to_dataframe().reset_index()
    rows = rows.rename(columns={"remaining": "bias", "stands_out": "flagged"})
    rows = rows.assign(lower=np.nan, upper=np.nan, tolerance=0.0)
    rows["component"] = calibration.attrs["component"]
    return rows.iloc[np.argsort(-rows["bias"].abs().fillna(0) * rows["n_obs"] ** 0.5)]
