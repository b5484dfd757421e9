"""Where the wealth went."""

import json
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xrsst.banks._bank import bind
from xrsst.diagnostics.ranking import Ranked
from xrsst.diagnostics.stored import saved_bank, saved_rule
from xrsst.plot._plotted import PlottedResult
from xrsst.plot._style import BAND, COLOURS, QUANTILES, SHARES, level, open_frame, plain, with_units

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def timed_name(result: xr.Dataset, expert: str) -> str | None:
    """In words, a joint bet on a season or a trend, whose own label only counts its patterns."""
    if "time_origin" not in result.attrs or (bank := saved_bank(result)) is None:
        return None
    bound = bind(bank, tuple(map(str, result["coordinate"].values)))
    labels = bound.table(bound.experts, bound.labels(None))["expert"]
    for label, bet in zip(labels, bound.experts, strict=True):
        if label == expert and bet.kind == "joint" and (last := bet.patterns[-1]).timing:
            shape = f" with the shape {last.steady.label}" if last.factors else ""
            return ("a trend" if last.timing == "trend" else "a season") + shape
    return None


def draw_wealth(plotted: PlottedResult, ax: "Axes", top: int | None) -> "list[Artist]":
    on_grid = saved_rule(plotted.result).signed and bool((plotted.result["kind"] == "fixed").all())
    rows = plotted.rows[: top or (13 if on_grid else 8)]
    artists = (_experts if on_grid else _amplitudes)(plotted, rows, ax)
    labels = [": ".join(filter(None, [plotted.name(row.test), plain(row.pattern)])) for row in rows]
    long = max(map(len, labels)) > 30
    labels = [label.replace(", y=", ",\ny=") for label in labels] if long else labels
    ax.set_yticks(range(len(rows)), labels, fontsize="x-small" if long else "small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    return artists


def _experts(plotted: PlottedResult, rows: list[Ranked], ax: "Axes") -> "list[Artist]":
    """Each expert holds one signed amplitude, and so has a cell."""
    result = plotted.result
    amplitudes, places = np.unique(result["amplitude"].values, return_inverse=True)
    wealth = result["wealth"].mean(plotted.ensemble) if plotted.ensemble else result["wealth"]
    cells = np.zeros((len(rows), len(amplitudes)))
    for cell, row in zip(cells, rows, strict=True):
        own = result["pattern"].values == row.pattern
        np.add.at(cell, places[own], wealth[row.test].values[own])
    image = ax.imshow(cells, cmap=SHARES, vmin=0, aspect="auto", interpolation="nearest")
    ax.hlines(np.arange(len(rows)) - 0.5, -0.5, len(amplitudes) - 0.5, "white", lw=1.5)
    scale = json.loads(result.attrs["bank"])["scale"]
    labels = [f"{size * (scale or 1):+g}".replace("-", "−") for size in amplitudes]
    every = 1 + len(labels) // 17
    ax.set_xticks(range(0, len(labels), every), labels[::every], fontsize="x-small")
    ax.axvline(np.searchsorted(amplitudes, 0) - 0.5, color="0.6", lw=0.8)
    ax.set_xlabel(with_units("amplitude bet on", plotted.units if scale else "σ"))
    label = _share_label(plotted)
    ax.figure.colorbar(image, ax=ax, label=label, format=lambda value, _: f"{value:.0%}", pad=0.02)
    return [image]


def _amplitudes(plotted: PlottedResult, rows: list[Ranked], ax: "Axes") -> "list[Artist]":
    """Experts that hold no one amplitude are shown by their pattern's estimated one."""
    share, middle, lower, upper = np.array(
        [(r.share, r.amplitude, r.lower, r.upper) for r in rows]
    ).T
    if plotted.ensemble:
        members = np.array([row.amplitudes for row in rows])
        shown = ~np.isnan(middle)
        band = np.nanquantile(members[shown], QUANTILES, axis=1)
        lower[shown], _, upper[shown] = band.reshape(3, -1)
    places, bounded = np.arange(len(rows)), np.isfinite(lower) & np.isfinite(upper)
    ax.axvline(0, color="0.6", lw=0.8, zorder=0)
    bars = ax.hlines(places[bounded], lower[bounded], upper[bounded], "0.25", lw=1.2)
    points = ax.scatter(
        middle, places, s=16 + 170 * share, color=COLOURS[0], edgecolors="white", lw=0.6, zorder=3
    )
    reach = np.abs(np.concatenate([middle, lower, upper]))
    reach = 1.15 * (reach[np.isfinite(reach)].max(initial=0) or 1)
    ax.set_xlim(-reach, reach)
    ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    ax.grid(axis="y", color="0.92", lw=0.6)
    ax.set_axisbelow(True)

    shares = ax.secondary_yaxis("right")
    shares.set_yticks(places, [f"{s:.0%}" if s >= 0.005 else "<1%" for s in share], size="small")
    shares.tick_params(length=0)
    shares.spines["right"].set_visible(False)
    shares.set_ylabel(_share_label(plotted))
    # With a Jacobian, an amplitude can be far larger than any residual.
    fitted = plotted.result.attrs["fitted_parameters"]
    absorbed = "\n(including what the fit absorbed)" if fitted else ""
    ax.set_xlabel(f"{with_units('amplitude', plotted.units)}, {_bars(plotted, lower)}{absorbed}")
    open_frame(ax)
    ax.spines["left"].set_visible(False)
    return [points, bars]


def _share_label(plotted: PlottedResult) -> str:
    joint = plotted.joint_share
    label = f"{'mean ' * bool(plotted.ensemble)}share of the wealth"
    return f"{label}\n({joint:.0%} from joint bets)" if joint >= 0.005 else label


def _bars(plotted: PlottedResult, lower: np.ndarray) -> str:
    if plotted.ensemble:
        return f"median and {BAND}"
    if np.isfinite(lower).any():
        return f"with {level(plotted.result.attrs['alpha'])} intervals"
    return "intervals unbounded" if np.isinf(lower).any() else "no intervals"
