"""log E against its threshold."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xrsst.diagnostics import last_look
from xrsst.diagnostics.verdict import threshold
from xrsst.plot._plotted import POINT, Index, PlottedResult
from xrsst.plot._style import ACCENT, BAND, COLOURS, QUANTILES, label_dates, open_frame, rounded

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

#: Beyond this, a linear axis would hide the threshold.
_LINEAR_UP_TO = 120
#: Up to this many steps, each gets a marker.
_FEW_STEPS = 60


class _Curve(NamedTuple):
    name: str
    step: np.ndarray
    lower: np.ndarray
    middle: np.ndarray
    upper: np.ndarray
    #: The median stop, or infinity; and the share of tests that stopped.
    stop: float
    rejected: float


def draw_evidence(plotted: PlottedResult, ax: "Axes") -> "list[Artist]":
    alpha = plotted.result.attrs["alpha"]
    curves = [_curve(plotted, test) for test in plotted.tests("log_e", POINT)]
    artists = (_one_step if plotted.steps == 1 else _trajectories)(plotted, curves, ax)
    early = " before the last look" * (last_look.P_VALUE in plotted.result)
    label = f"threshold{early}, α = {alpha:g}"
    artists.append(
        ax.axhline(threshold(plotted.result), color=ACCENT, ls="--", lw=1.2, label=label)
    )
    ax.axhline(0, color="0.8", lw=0.8, zorder=0)
    values = np.concatenate([[0], *(edge for c in curves for edge in (c.lower, c.upper))])
    if np.abs(values).max() > _LINEAR_UP_TO:
        ax.set_yscale("symlog", linthresh=10, linscale=1.5)
        ax.yaxis.set_major_formatter(lambda value, _: rounded(value))
        ax.set_ylim(1.5 * min(values.min(), -1.5), 3 * max(values.max(), 5))
    elif (room := 1.5 * threshold(plotted.result)) > ax.get_ylim()[1]:
        ax.set_ylim(top=room)  # for the legend, which would else lie on the threshold
    ax.set_ylabel("evidence of an error, log E")
    ax.legend(fontsize="small", loc="best", edgecolor="none", framealpha=0.85)
    open_frame(ax)
    return artists


def _curve(plotted: PlottedResult, test: Index) -> _Curve:
    result = plotted.result[["log_e", "step_of_point", "stop"]].isel(test)
    runs = result["log_e"].transpose(..., POINT).values.reshape(plotted.runs, -1)
    stops = np.nan_to_num(result["stop"].values, nan=np.inf)
    lower, middle, upper = np.quantile(runs, QUANTILES, axis=0)
    stop = float(np.quantile(stops, 0.5, method="inverted_cdf"))
    step = result["step_of_point"].values
    return _Curve(plotted.name(test), step, lower, middle, upper, stop, np.isfinite(stops).mean())


def _label(plotted: PlottedResult, curve: _Curve) -> str:
    if not plotted.ensemble:
        return curve.name or "log E"
    label = f"median and {BAND} of {plotted.runs:,}; {curve.rejected:.0%} rejected"
    return f"{curve.name}: {label}" if curve.name else label


def _trajectories(plotted: PlottedResult, curves: list[_Curve], ax: "Axes") -> "list[Artist]":
    def along(step: np.ndarray) -> np.ndarray:
        return step if plotted.dates is None else plotted.dates[step.astype(np.int64) - 1]

    lines: list[Artist] = []
    others: list[Artist] = []
    for curve, colour in zip(curves, COLOURS, strict=False):
        x, marker = along(curve.step), "." if plotted.steps <= _FEW_STEPS else ""
        stop = f"{'median ' * bool(plotted.ensemble)}stop at step {curve.stop:,.0f}"
        stopped, alone = curve.stop <= plotted.steps, len(curves) == 1
        if stopped and plotted.dates is not None and not plotted.ensemble:
            stop = f"first rejected on {along(np.array([curve.stop]))[0].astype('M8[D]')}"
        label = _label(plotted, curve) + (f"; {stop}" if stopped and not alone else "")
        lines += ax.plot(x, curve.middle, color=colour, marker=marker, label=label)
        if plotted.ensemble:
            others.append(
                ax.fill_between(x, curve.lower, curve.upper, color=colour, alpha=0.2, lw=0)
            )
        if stopped:
            height = np.interp(curve.stop, curve.step, curve.middle)
            if curve.stop < plotted.steps or last_look.P_VALUE not in plotted.result:
                height = max(height, threshold(plotted.result))
            others += ax.plot(
                along(np.array([curve.stop])), [height], "o", mfc="white", mec=colour, mew=1.8,
                ms=7, zorder=4, label=stop if alone else None,
            )  # fmt: skip
    _label_steps(plotted, min(curve.stop for curve in curves), ax)
    return lines + others


def _label_steps(plotted: PlottedResult, stop: float, ax: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    if plotted.dates is not None:
        label_dates(ax)
        return
    if plotted.steps > 1000 and stop < plotted.steps / 50:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter("{x:,.0f}")
    points = plotted.result.attrs["sequence"] == "obs"
    ax.set_xlabel("observations seen" if points else "steps, in stored order")


def _one_step(plotted: PlottedResult, curves: list[_Curve], ax: "Axes") -> "list[Artist]":
    """A map has no trajectory: a stem for each test."""
    artists: list[Artist] = []
    for place, (curve, colour) in enumerate(zip(curves, COLOURS, strict=False)):
        value = curve.middle[0]
        label = _label(plotted, curve) if plotted.ensemble else None
        artists += ax.plot([place], [value], "o", color=colour, ms=8, label=label)
        if plotted.ensemble:
            artists.append(ax.vlines(place, curve.lower, curve.upper, colour, lw=8, alpha=0.3))
        else:
            artists.append(ax.vlines(place, 0, value, colour))
        ax.annotate(rounded(value), (place, value), (9, 0), textcoords="offset points", va="center")
    ax.set_xticks(range(len(curves)), [curve.name for curve in curves])
    ax.set(xlim=(-0.7, len(curves) + 0.2), xlabel="all observations in one step")
    ax.tick_params(axis="x", length=0)
    ax.margins(y=0.1)
    return artists
