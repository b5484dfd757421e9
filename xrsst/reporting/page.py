"""One self-contained page with the findings of ``xrsst check``."""

import base64
import html
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from xrsst._errors import require
from xrsst.plot._calibration import panels
from xrsst.plot._evidence import draw_evidence
from xrsst.plot._fit import fit_of
from xrsst.plot._groups import draw_groups
from xrsst.plot._pattern import draw_pattern, figure_size
from xrsst.plot._plotted import plotted_result
from xrsst.plot._ranking import draw_ranking, ranking_size
from xrsst.plot._regions import draw_regions, is_map, map_size, rows_of
from xrsst.plot._style import PANEL_SIZE, signed_label
from xrsst.plot._timeline import draw_timeline
from xrsst.plot._wealth import draw_wealth
from xrsst.regions import export
from xrsst.reporting import agreement, calibration, places, runs, sentences, times
from xrsst.reporting.checked import REJECTED, UNRELIABLE, Checked, Regional, Table

#: The page runs nothing and fetches nothing, whatever it is made to hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 52rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin-bottom: 0; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; border-bottom: 1px solid #ddd; break-after: avoid; }
#verdict, #caveats, #best, #values { padding: .7rem 1rem; border-left: .35rem solid #0072B2;
                                     background: #eef6fb; }
#verdict, #best, #values { font-size: 1.1rem; margin: .6rem 0; }
#verdict p, #best p, #values p { margin: .2rem 0; }
#verdict p:first-child { font-weight: 600; }
h1 + p { margin: 0; }
#verdict.rejected { border-color: #D55E00; background: #fdf0e7; }
#verdict.doubted, #caveats { border-color: #E69F00; background: #fdf7e6; }
#caveats ul { margin: .3rem 0 0; padding-left: 1.2rem; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1.2rem; }
dt { font-weight: 600; }
dd { margin: 0; }
#settings dd { font: .875rem/1.7 ui-monospace, monospace; white-space: pre-wrap; }
summary { margin-top: 2rem; font-weight: 600; cursor: pointer; }
figure { margin: 1rem 0; break-inside: avoid; }
img { display: block; margin: auto; max-width: 100%; height: auto; }
figcaption, .aside { font-size: .875rem; color: #555; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem .8rem .25rem 0; border-bottom: 1px solid #eee;
         overflow-wrap: normal; }
"""
_METHOD = (
    "Many experts each bet that the residuals, observed minus modelled, hold a certain pattern. "
    "E is their mean wealth, which starts at 1. If the residuals are only noise of the assumed "
    "kind, the chance that E ever reaches 1/α is at most α, however often one looks."
)
_WEALTH = (
    "The strongest patterns, first at the top, and their share of the wealth. A positive amplitude "
    "means that the observations exceed the model where the pattern is positive."
)
_MAP = (
    "Each region's mean of observed minus modelled, shown where there are observations. Numbers "
    "mark the clearest errors of this component."
)
_INTERVALS = "Each region's mean of observed minus modelled, with its interval."
_TIMELINE = (
    "The mean of observed minus modelled in each scene. A bar spans the scene's dates, and a "
    "whisker reaches one standard error either way."
)
_RANKING = "Each run's misfit, the best at the top. Any of the filled ones may be the best."
_SOUND = "The noise was measured, and nothing in it contradicts the noise model."
_ROBUST = (
    "The test allows for outliers, for any correlation in space, and for pairs that share an "
    "image. It learns the size of each sensor's errors from its earlier scenes."
)
_GROUPS = "The mean of observed minus modelled in each group of scenes."
_LIMIT = "A bias that persists in the observations cannot be told from an error of the model."
_FITTED = "The residuals, and a fit of the leading patterns to them."
_LEADING = "The leading pattern alone, at its amplitude over all the data seen so far."
_EXPLORATORY = "This is exploratory: noise alone would also give a fit."
_CREDIT = (
    "Made by xrsst. The method is that of I. Kazlauskaite, “Sequential Structure-Sensitive "
    "Residual Diagnostics for PDE Inverse Problems”."
)
#: Images have this many pixels an inch, and are shown at two thirds of that to stay sharp.
_DPI = 150


def page(checked: Checked) -> str:
    settings = {name: _without_secrets(text) for name, text in checked.settings.items()}
    model = f"{len(checked.ranked.rows):,} runs" if checked.ranked else settings.get("model")
    subject = settings["observed"] + (f" against {model}" if model else "")
    question = "Which run is best, and is it wrong?" if checked.ranked else "Is the model wrong?"
    question = question if checked.calibration is None else "What should I change?"
    mood = {REJECTED: "rejected", UNRELIABLE: "doubted"}.get(checked.decision.verdict, "kept")
    parts = [
        _text("h1", question),
        _text("p", subject, 'class="aside"'),
        *_calibration(checked, drawn=True),
        *_ranking(checked, drawn=True),
        f'<div id="verdict" class="{mood}">{_paragraphs(_answer(checked))}</div>',
    ]
    # Where the verdict cannot be trusted, the reason comes before any figure.
    sections = [_where(checked), _trust(checked)]
    parts += itertools.chain(*(reversed(sections) if mood == "doubted" else sections))
    parts += [_table(runs.by_region(checked), "regional"), *_groups(checked)]
    parts += _folded(
        checked, [*_patterns(checked), _table(sentences.comparators(checked), "comparators")]
    )
    if checked.notes:
        parts += [_text("h2", "Notes"), _list(checked.notes)]
    parts += [
        _text("h2", "To repeat this check"),
        _definitions(settings, "settings"),
        _text("p", _CREDIT, 'class="aside"'),
    ]
    head = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _text("title", f"xrsst check: {subject}"),
        f"<style>{_STYLE}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *parts]
    return "\n".join([*lines, "</body>", "</html>", ""])


def fragment(checked: Checked) -> str:
    """For a notebook: the words and tables, in the notebook's own style."""
    first, *rest = _answer(checked)
    parts = [*_calibration(checked, drawn=False), *_ranking(checked, drawn=False)]
    parts += [f"<p>{_text('strong', first)}</p>", _paragraphs(rest)]
    parts += [_definitions(_measures(checked), "overall")]
    parts += [_table(places.worst(checked), "worst"), _table(runs.by_region(checked), "regional")]
    parts += [_table(agreement.table(checked), "groups")]
    parts += _folded(checked, [_definitions(sentences.evidence(checked), "evidence")])
    parts += [_paragraphs(f"Caveat: {caveat}" for caveat in checked.caveats)]
    parts += [_paragraphs([*places.trust(checked), *(f"Note: {note}" for note in checked.notes)])]
    return re.sub(r' id="\w+"', "", f"<div>{''.join(parts)}</div>").replace("h2>", "h4>")


def _answer(checked: Checked) -> list[str]:
    return [sentences.verdict(checked), *places.where(checked)]


def _measures(checked: Checked) -> dict[str, str]:
    return places.overall(checked) | times.when(checked) | times.used(checked)


def _folded(checked: Checked, parts: list[str]) -> list[str]:
    """Fold the details away, unless the winning pattern is the answer."""
    if checked.is_of_residuals:
        return parts
    return ["<details>", _text("summary", "The bets and the other tests"), *parts, "</details>"]


def _groups(checked: Checked) -> list[str]:
    regional, table = checked.regional, agreement.table(checked)
    if regional is None or regional.groups is None or table is None:
        return []
    figures, overall = regional.groups
    each, whole = (
        rows[rows["component"] == regional.component] for rows in (export.rows(figures), overall)
    )
    label = signed_label("bias", regional.component, checked.quantity, regional.units)
    draw = partial(draw_groups, each, whole, figures.attrs["by"], label)
    return [_table(table, "groups"), _figure(draw, (7.5, 3.4), "The bias by group", _GROUPS)]


def _calibration(checked: Checked, *, drawn: bool) -> list[str]:
    if (calibrated := checked.calibration) is None:
        return []
    figures = panels(calibrated) if drawn else []
    return [
        f'<div id="values">{_paragraphs(calibration.answer(calibrated))}</div>',
        _paragraphs(calibration.remarks(calibrated)),
        _table(calibration.ranges(calibrated), "parameters"),
        _table(calibration.by_region(calibrated), "remaining"),
        *(_figure(*panel) for panel in figures),
        _text("h2", "The runs themselves"),
    ]


def _ranking(checked: Checked, *, drawn: bool) -> list[str]:
    if checked.ranked is None:
        return []
    first, *rest = runs.answer(checked)
    table, figures = checked.ranked.table, []
    if drawn and rest:
        figures = [_figure(partial(draw_ranking, table), ranking_size(table), "The runs", _RANKING)]
    return [
        f'<div id="best">{_text("p", first)}</div>',
        *figures,
        _table(runs.standings(checked), "ranking"),
        *(_text("h2", sentence) for sentence in rest),
    ]


def _where(checked: Checked) -> list[str]:
    if (regional := places.of_one_run(checked)) is None:
        return []
    parts = [_definitions(_measures(checked), "overall")]
    timeline = []
    if (series := times.series(checked)) is not None:
        draw: Callable[..., Any] = partial(draw_timeline, series)
        thinned = f" One scene in {series.stride} is drawn with them." * (series.stride > 1)
        timeline = [
            _text("h2", "When?"),
            _figure(draw, (7.5, 3.4), "The residual by date", _TIMELINE + thinned),
        ]
    if (worst := places.worst(checked)) is None:
        return parts + timeline
    rows, table = regional.rows, regional.table
    flagged = rows.loc[rows["flagged"], "component"].unique().tolist()
    maps = []
    for component in flagged[:2] or [regional.component]:
        own = rows_of(table, component)
        draw = partial(draw_regions, table, own, quantity=checked.quantity, seen=_seen(regional))
        caption = _MAP if is_map(own) else _INTERVALS
        maps.append(_figure(draw, map_size(own), "The bias of each region", caption))
    located = [maps[0], _table(worst, "worst"), *maps[1:]]
    asked_when = (
        "onsets" in checked.result.attrs.get("rule", "") or "time_origin" in checked.result.attrs
    )
    return parts + (timeline + located if asked_when else located + timeline)


def _seen(regional: Regional) -> tuple[Any, Any, Any] | None:
    area = regional.footprint
    if area is None or len(area.places) < 2:
        return None
    x, y = area.places["x"], area.places["y"]
    if x.ndim == y.ndim == 1 and x.dims != y.dims:
        return x.values, y.values, area.seen.transpose(*y.dims, *x.dims).values
    points = area.points()
    return points[:, 0], points[:, 1], None


def _trust(checked: Checked) -> list[str]:
    parts = [_text("h2", "Can I trust this?")]
    if checked.caveats:
        parts.append(f'<div id="caveats"><strong>Caveats</strong>{_list(checked.caveats)}</div>')
    sound = [_ROBUST] if checked.is_robust else [] if checked.caveats else [_SOUND]
    return [*parts, _paragraphs([*sound, *places.trust(checked), _LIMIT])]


def _patterns(checked: Checked) -> list[str]:
    found = plotted_result(checked.shown, trajectory=True)
    shown = f"{_LEADING if checked.placed is None else _FITTED} {_EXPLORATORY}"
    evidence = _text("p", _METHOD, 'class="aside"')
    if found.steps > 1 and not (checked.decision.fell_back and checked.is_robust):
        evidence = _figure(
            partial(draw_evidence, found), PANEL_SIZE, "log E and its threshold", _METHOD
        )
    parts = [
        _text("h2", "The test"),
        _definitions(sentences.evidence(checked), "evidence"),
        evidence,
    ]
    if checked.is_series:
        return parts
    fit = fit_of(found, checked.placed)
    return [
        *parts,
        _figure(partial(draw_pattern, fit, found.units), figure_size(fit), "The pattern", shown),
        _table(sentences.patterns(checked), "patterns"),
        _figure(partial(draw_wealth, found, top=None), PANEL_SIZE, "Wealth by pattern", _WEALTH),
    ]


def _figure(draw: Callable[..., Any], size: tuple[float, float], name: str, caption: str) -> str:
    # Without pyplot, so that no window opens and no figure is left behind.
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The tables give every name in full, in the browser's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        draw(ax=figure.add_subplot())
        figure.savefig(
            image, format="png", dpi=_DPI, bbox_inches="tight", metadata={"Software": None}
        )
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    width = int.from_bytes(image.getvalue()[16:20]) * 2 // 3  # from the PNG's header
    tag = f'<img alt="{name}" width="{width}" src="{source}">'
    return f"<figure>{tag}{_text('figcaption', caption)}</figure>"


def _without_secrets(text: str) -> str:
    """The page is made to be sent on, and an address may hold a password or a signed query."""
    text = re.sub(r"(://)[^/\s@]*@", r"\1…@", text)
    return re.sub(r"(https?://[^\s?]*\?)[^\s']*", r"\1…", text)


def _text(tag: str, text: str, attributes: str = "") -> str:
    """The only way that text enters the page."""
    return f"<{f'{tag} {attributes}'.strip()}>{html.escape(text)}</{tag}>"


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(_text("p", text) for text in texts)


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_text('li', item) for item in items)}</ul>"


def _definitions(entries: Mapping[str, str], name: str) -> str:
    pairs = (_text("dt", term) + _text("dd", text) for term, text in entries.items())
    return f'<dl id="{name}">{"".join(pairs)}</dl>'


def _table(table: Table | None, name: str) -> str:
    if table is None:
        return ""

    def row(tag: str, cells: list[str]) -> str:
        return f"<tr>{''.join(_text(tag, cell) for cell in cells)}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    grid = (
        f'<table id="{name}"><thead>{row("th", table.header)}</thead><tbody>{body}</tbody></table>'
    )
    footnote = _text("p", table.footnote, 'class="aside"')
    return f'{_text("h2", table.title)}<div class="table">{grid}</div>{footnote}'
