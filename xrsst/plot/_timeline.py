"""The mean residual of each scene, by date."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xrsst.engine.time_factors import YEAR
from xrsst.plot._style import ACCENT, COLOURS, label_dates, open_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: More bars and whiskers than this merge into a band, and take seconds to draw.
_MOST_BARS = 2000


class Timeline(NamedTuple):
    """Times are in seconds since 1970."""

    middle: np.ndarray
    span: np.ndarray
    mean: np.ndarray
    #: NaN where the data state none.
    error: np.ndarray
    label: str
    #: A fitted season or trend, as times and values; and dates to mark, by name.
    fitted: tuple[np.ndarray, np.ndarray] | None
    marks: dict[str, str]

    @property
    def stride(self) -> int:
        """One scene in so many gets a bar and a whisker."""
        return -(-len(self.mean) // _MOST_BARS)


def draw_timeline(series: Timeline, ax: "Axes") -> None:
    # A model's own years may lie where Matplotlib draws no dates.
    in_years = np.abs(series.middle).max() > 1000 * YEAR

    def dates(seconds: np.ndarray) -> np.ndarray:
        return 1970 + seconds / YEAR if in_years else seconds.astype(np.int64).astype("M8[s]")

    middle, many = dates(series.middle), len(series.mean) > 150
    barred = slice(None, None, series.stride)
    start, end = (dates(series.middle + sign * series.span / 2)[barred] for sign in (-1, 1))
    mean, error = series.mean[barred], series.error[barred]
    style = {"color": COLOURS[0], "alpha": 0.35 if many else 1.0}
    ax.hlines(mean, start, end, lw=1 if many else 2.5, **style)  # type: ignore[arg-type]
    ax.plot(middle, series.mean, ".", ms=3, label="each scene", **style)  # type: ignore[arg-type]
    # The limits are the means' own, so that one wide error does not flatten them.
    ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    room = np.nanmedian(np.append(series.error, 0))
    low, high = ax.get_ylim()
    ax.vlines(middle[barred], mean - error, mean + error, "0.65", lw=0.6, zorder=1)
    ax.set_ylim(low - room, high + room)
    if series.fitted is not None:
        ax.plot(dates(series.fitted[0]), series.fitted[1], color="0.15", lw=1.2, label="fit")
    for (name, date), line in zip(series.marks.items(), ("--", ":"), strict=False):
        # Not every calendar's day is a date of NumPy's.
        day = np.datetime64(date[:-3], "s") + np.timedelta64(int(date[-2:]) - 1, "D")
        at: Any = dates(np.asarray(day.astype(np.int64)))[()]
        ax.axvline(at, color=ACCENT, ls=line, lw=1.2, label=f"{name} {date}")
    if in_years:
        ax.set_xlabel("year")
    else:
        label_dates(ax)
    ax.set_ylabel(series.label)
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    open_frame(ax)
