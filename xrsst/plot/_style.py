"""What the figures share: colours, labels and text that stays text."""

from typing import TYPE_CHECKING, Any

from xrsst._errors import require
from xrsst._units import length_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000")
ACCENT = "#D55E00"
SHARES, SIGNED = "Blues", "RdBu_r"
#: The band drawn over many tests, and its middle.
QUANTILES = (0.05, 0.5, 0.95)
BAND = "5–95%"

#: In inches.
PANEL_SIZE = (6.0, 3.8)

_LONGEST = 48
#: What a negative and a positive residual say of the model.
_MEANINGS = {
    "along": ("too fast", "too slow"),
    "speed": ("too fast", "too slow"),
    "across": ("heads too far left", "too far right"),
}


def axes(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def plain(text: object) -> str:
    """A user's text on one short line, safe from being read as mathtext."""
    line = "".join(c if c.isprintable() else " " for c in str(text))
    if len(line) > _LONGEST:
        line = line[: _LONGEST - 1] + "…"
    return line.replace("$", r"\$")


def with_units(name: str, units: str) -> str:
    return name if units in ("", "1") else f"{name} [{plain(units)}]"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def signed_label(name: str, component: str, quantity: str, units: str) -> str:
    low, high = _MEANINGS.get(component or quantity, ("too high", "too low"))
    part = f"{component} the flow" if component in ("along", "across") else plain(component)
    return f"{with_units(f'{name} {part}'.strip(), units)}\n− model {low}    + {high}"


def label_place(axis: Any, name: str, units: str, span: float) -> None:
    """Long distances read in kilometres, while the axis keeps the data's own numbers."""
    if length_factor(units) == 1 and span >= 3000:
        axis.set_major_formatter(lambda value, _: f"{value / 1000:.8g}".replace("-", "−"))
        units = "km"
    axis.set_label_text(with_units(plain(name), units))


def label_dates(ax: "Axes") -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=3, maxticks=12)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set_xlabel("date")


def open_frame(ax: "Axes") -> None:
    ax.spines[["top", "right"]].set_visible(False)


def rounded(value: float) -> str:
    """Three figures, or a whole number."""
    return (f"{value:,.0f}" if 100 <= abs(value) < 1e10 else f"{value:.3g}").replace("-", "−")
