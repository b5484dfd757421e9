"""The figure of a ranking: each model's misfit, and which of them may be the best."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.plot._style import COLOURS, open_frame, plain, with_units

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: More models than this go by their rank alone.
_MOST_NAMED = 25


def is_ranking(table: object) -> bool:
    return isinstance(table, xr.Dataset) and table.attrs.get("xrsst_kind") == "ranking"


def ranking_size(table: xr.Dataset) -> tuple[float, float]:
    """In inches."""
    count = table["loss"].size
    return 6.5, 1.3 + 0.22 * count if count <= _MOST_NAMED else 4.0


def draw_ranking(table: xr.Dataset, ax: "Axes") -> "list[Artist]":
    from matplotlib.ticker import LogFormatter, MaxNLocator

    if table["loss"].ndim != 1:
        raise InputError(
            f"This ranking has the dimensions {table['loss'].dims}. Select one set of models."
        )
    table = table[["loss", "plausible", "reliable"]].compute()
    order = np.argsort(table["loss"].values, kind="stable")
    misfit, kept = np.sqrt(table["loss"].values[order]), table["plausible"].values[order]
    places, named = np.arange(1, len(order) + 1), len(order) <= _MOST_NAMED
    out = "ruled out" if table["reliable"] else "ruled out, but the noise is in doubt"
    styles: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "may be the best": (kept, {"color": COLOURS[0], "zorder": 3}),
        out: (~kept, {"color": "0.45", "markerfacecolor": "none"}),
    }
    artists: list[Artist] = []
    for name, (chosen, style) in styles.items():
        label = f"{name} ({chosen.sum():,})"
        artists += ax.plot(
            misfit[chosen], places[chosen], "o", ms=6 if named else 3.5, label=label, **style
        )
    names = [plain(name) for name in table[table["loss"].dims[0]].values[order]]
    if named:
        ax.set_yticks(places, names)
        ax.set_ylim(len(order) + 0.6, 0.4)
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(ylabel="rank", ylim=(len(order) * 1.03, 1 - len(order) * 0.05))
        ax.annotate(names[0], (misfit[0], 1), (8, 0), textcoords="offset points", va="center")
    if 0 < 20 * misfit[0] < misfit[-1]:  # One run that blew up would squeeze the rest.
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(LogFormatter())
    loss = table.attrs["loss"]
    units = table.attrs["residual_units"]
    ax.set_xlabel(
        with_units("RMSE", units) if loss == "squared error" else f"root of the mean {loss}"
    )
    ax.grid(axis="y" if named else "x", color="0.92")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    open_frame(ax)
    return artists
