"""A table of regions as a map of their biases; or, without a map, as intervals."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst.plot._style import (
    ACCENT,
    COLOURS,
    PANEL_SIZE,
    SIGNED,
    label_place,
    open_frame,
    plain,
    signed_label,
)
from xrsst.regions import export

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_NAMED, _MOST_INTERVALS = 5, 30


def rows_of(table: xr.Dataset, component: str | None = None) -> pd.DataFrame:
    """Of one component: that given, or else the one with most flags. The clearest come first."""
    rows = export.clearest_first(export.rows(table))
    if table["bias"].size > table.sizes.get("region", 1) * table.sizes.get("component", 1):
        raise InputError("This table holds several runs. Select one, with table.isel().")
    if not (rows["n_obs"] > 0).any():
        raise InputError(
            "No region of this table holds an observation, so there is nothing to draw."
        )
    if component is None:
        component = rows.groupby("component", sort=False)["flagged"].sum().idxmax()
    return rows[rows["component"] == component]


def is_map(rows: pd.DataFrame) -> bool:
    return {"x", "y"} <= set(rows) and bool((rows["n_obs"] > 0).any())


def map_size(rows: pd.DataFrame) -> tuple[float, float]:
    if not is_map(rows):
        return PANEL_SIZE
    width, height = np.ptp(rows.loc[rows["n_obs"] > 0, ["x", "y"]].to_numpy(), axis=0)
    return 7.0, float(np.clip(1.0 + 5.2 * (height or 1) / (width or height or 1), 3.0, 6.0))


def draw_regions(
    table: xr.Dataset,
    rows: pd.DataFrame,
    ax: "Axes",
    *,
    quantity: str = "",
    name: str = "bias",
    seen: tuple[np.ndarray, np.ndarray, np.ndarray | None] | None = None,
) -> "list[Artist]":
    """``seen`` is x and y of the observations, and for a grid (y, x) which cells hold any."""
    component = rows["component"].iloc[0]
    label = signed_label(name, component, quantity, table.attrs["residual_units"])
    if not is_map(rows):
        return _intervals(table, rows[rows["n_obs"] > 0], label, ax)
    artists = _map(table, rows, label, ax, seen)
    units = json.loads(table.attrs["coordinate_units"])
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    span = max(np.ptp(limits, axis=1).max(), np.abs(limits).max() / 100)
    for axis, name in ((ax.xaxis, "x"), (ax.yaxis, "y")):
        label_place(axis, name, units[name], span)
    return artists


def _map(
    table: xr.Dataset, rows: pd.DataFrame, label: str, ax: "Axes", seen: Any
) -> "list[Artist]":
    from matplotlib.collections import PathCollection
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import withStroke

    paths = np.fromiter(_paths(table, rows), object)
    tested, flagged = (rows["n_obs"] > 0).to_numpy(), rows["flagged"].to_numpy()
    sizes = rows["bias"].abs()
    limit = np.fmax(sizes.quantile(0.95), sizes[flagged].median() if flagged.any() else 0) or 1
    tiled = export.tile_side(table) is not None
    fill = PathCollection(paths[tested].tolist(), cmap=SIGNED, edgecolors="0.6", linewidths=0.3)
    fill.set(array=rows["bias"][tested].to_numpy(), clim=(-limit, limit))
    edges = PathCollection(paths[flagged].tolist(), facecolors="none", edgecolors="0.05", zorder=3)
    edges.set_linewidth(1.4 if tiled and flagged.sum() < 60 else 0.8)
    artists: list[Artist] = [ax.add_collection(fill), ax.add_collection(edges)]
    keys = [
        Line2D([], [], marker="s", ms=8, mfc="none", mec="0.05", mew=1.4, ls="", label="flagged")
    ]
    if not tiled and not tested.all():
        ax.add_collection(PathCollection(paths[~tested].tolist(), facecolors="0.7", linewidths=0))
        keys.append(Line2D([], [], marker="s", ms=8, color="0.7", ls="", label="not tested"))
    corners = np.concatenate([path.vertices for path in paths[tested]])
    if seen is not None:
        corners = _crop(ax, seen, corners)
    (left, bottom), (right, top) = corners.min(axis=0), corners.max(axis=0)
    margin = 0.03 * max(right - left, top - bottom)
    ax.set(
        xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), facecolor="0.9"
    )
    ax.set_aspect("equal")
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    style: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold", "zorder": 5}
    if not tiled:  # An outline may be too small to hold its number, so that goes beside it.
        style |= {"xytext": (14, 10), "textcoords": "offset points"}
        style |= {"arrowprops": {"arrowstyle": "-"}}
    for number, (_, row) in enumerate(rows[flagged].head(_NAMED).iterrows(), 1):
        text = ax.annotate(str(number), (row["x"], row["y"]), **style)
        text.set_path_effects([withStroke(linewidth=2.5, foreground="white")])
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(handles=keys, ncols=2, frameon=False, fontsize="small", **place)
    bar = ax.inset_axes((1.03, 0, 0.04 * min((top - bottom) / (right - left), 2), 1))
    extend = "both" if sizes.max() > limit else "neither"
    ax.figure.colorbar(fill, cax=bar, label=label, extend=extend)
    return artists


def _paths(table: xr.Dataset, rows: pd.DataFrame) -> list[Any]:
    from matplotlib.path import Path

    centres = rows[["x", "y"]].to_numpy()
    if "outline" not in rows:
        side = export.tile_side(table) or 0.03 * (np.ptp(centres, axis=0).max() or 1)
        square = side / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
        return [Path(centre + square, closed=True) for centre in centres]
    import shapely

    def path(shape: Any) -> Any:
        # Matplotlib fills by the direction of a ring, so holes must run the other way.
        rings = shapely.get_rings(shapely.get_parts(shape.normalize()))
        return Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))

    return list(map(path, export.outlines(rows, table)))


def _crop(ax: "Axes", seen: tuple[np.ndarray, ...], corners: np.ndarray) -> np.ndarray:
    """Cover what was not observed, and return the corners of what is left to show."""
    x, y, cells = seen
    if cells is None:
        if len(x) <= 2000:
            ax.plot(x, y, ".", color="0.2", ms=2, zorder=4)
        return corners
    hidden = np.where(cells, np.nan, 0.9)
    ax.pcolormesh(x, y, hidden, cmap="gray", vmin=0, vmax=1, zorder=2, rasterized=True)
    x, y = x[cells.any(axis=0)], y[cells.any(axis=1)]
    return np.clip(corners, [x.min(), y.min()], [x.max(), y.max()])


def _intervals(table: xr.Dataset, rows: pd.DataFrame, label: str, ax: "Axes") -> "list[Artist]":
    side, artists = export.tile_side(table), []
    rows = rows if side else rows.head(_MOST_INTERVALS)
    axis = next((name for name in "xy" if name in rows), "x")
    at = rows[axis].to_numpy() if side else np.arange(len(rows))
    for flag, colour, name in ((False, COLOURS[0], "not flagged"), (True, ACCENT, "flagged")):
        if (chosen := (rows["flagged"] == flag).to_numpy()).any():
            part = rows[chosen].replace([np.inf, -np.inf], np.nan)
            artists += ax.plot(at[chosen], part["bias"], "o", color=colour, label=name)
            ax.vlines(at[chosen], part["lower"], part["upper"], colour)
    if side:
        units = json.loads(table.attrs["coordinate_units"])[axis]
        label_place(ax.xaxis, axis, units, float(np.ptp(at)))
    else:
        ax.set_xticks(at, map(plain, rows["region"]), rotation=60 * (len(at) > 4), ha="right")
    if rows["tolerance"].any():
        order, tolerance = np.argsort(at), rows["tolerance"].to_numpy()
        band = at[order], -tolerance[order], tolerance[order]
        ax.fill_between(*band, color="0.9", step="mid", zorder=0, label="tolerance")
    ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    ax.set_ylabel(label)
    if artists:
        ax.legend(frameon=False, fontsize="small")
    open_frame(ax)
    return list(artists)
