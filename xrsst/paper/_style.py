"""What the paper's figures share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import require
from xrsst.plot._style import ACCENT, COLOURS

BLUE, ORANGE, GREEN, PURPLE, SKY = COLOURS[:5]
VERMILION, GREY = ACCENT, "#666666"
_WIDTH = 7.2
_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
}


def save(draw: Callable[[Any], None], path: Path) -> None:
    with require("matplotlib", "plot").rc_context(_SETTINGS):
        figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
        draw(figure)
        figure.savefig(path, format="png", dpi=200)


def panels(figure: Any, rows: int, columns: int, height: float, **shared: Any) -> list[Any]:
    figure.set_size_inches(_WIDTH if columns > 1 else 0.75 * _WIDTH, height)
    return list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def legend_below(figure: Any, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))


def threshold(axes: Any) -> None:
    axes.axhline(math.log(20), color=VERMILION, linestyle="--", label="threshold, log(1/α)")
    axes.set(xlabel="Observations", ylabel="Evidence, log E")


def band(axes: Any, log_e: xr.DataArray) -> None:
    """The median of many runs' evidence, and its 5th to 95th percentile."""
    steps = np.arange(1, log_e.sizes["obs"] + 1)
    low, median, high = log_e.quantile([0.05, 0.5, 0.95], "mc_run").values
    axes.fill_between(steps, low, high, color=BLUE, alpha=0.3, linewidth=0, label="5–95%", zorder=3)
    axes.plot(steps, median, color="black", label="median", zorder=4)
    threshold(axes)


def scatter(axes: Any, run: xr.Dataset, error: xr.DataArray, *, unit: float = 1.0) -> None:
    """One run's residuals, over the model's true error and the noise level."""
    sigma, error = float(run["sigma"]), error.sortby("x")
    axes.axhspan(-sigma, sigma, color=GREY, alpha=0.15, linewidth=0, label="±σ")
    axes.plot(run["x"] / unit, run["residual"], ".", color=ORANGE, label="residuals")
    axes.plot(error["x"] / unit, error, color="black", label="model error")
