"""When a model is wrong: the dates of the findings, and any season or trend, along the flow."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._pairs import missions
from xrsst._roles import spans
from xrsst.diagnostics.ledger import step_labels
from xrsst.diagnostics.stored import BASIS, sequence_of
from xrsst.diagnostics.verdict import label_at
from xrsst.engine import time_factors
from xrsst.engine.time_factors import LABELS, SEASON, YEAR
from xrsst.plot._style import signed_label
from xrsst.plot._timeline import Timeline
from xrsst.reporting import amounts, places
from xrsst.reporting.checked import Checked


class _Scenes(NamedTuple):
    """Of the first component, over all the area. Times are in seconds since 1970."""

    middle: np.ndarray
    span: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    component: str


class _Fit(NamedTuple):
    names: list[str]
    #: The steady part first.
    values: np.ndarray
    errors: np.ndarray


def first_rejected(checked: Checked) -> str | None:
    """Return the date of the scene that brought the rejection. For Robust, that is its end."""
    if not checked.crossed:
        return None
    result = checked.evidence
    sequence, step = sequence_of(result), int(result["stop"].item()) - 1
    for name in (*["time_end"] * checked.is_robust, "time", sequence):
        if name in result.coords and result[name].dims in ((), (sequence,)):
            date = result[name].values[step] if result[name].ndim else result[name].values[()]
            if amounts.is_date(date):
                return amounts.label(date)
    return None


def _dates(checked: Checked) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(("first_rejected", "onset"))
    result = checked.evidence
    if checked.runs:
        return found
    found["first_rejected"] = first_rejected(checked)
    if "onset" in result and not pd.isna(began := result["onset"].values.ravel()[0]):
        found["onset"] = _date_or_number(began)
    return found


def used(checked: Checked) -> dict[str, str]:
    """Return a labelled line on the data that were tested."""
    if checked.is_of_residuals or (regional := places.of_one_run(checked)) is None:
        return {}
    table = regional.table
    words = f"{int(regional.overall['n_obs'].sum()):,} observations"
    if (scenes := table.attrs["scenes"]) > 1:
        words += f" in {scenes:,} scenes"
    sides = [np.ravel(table[n]) for n in ("time_start", "time_end", "time") if n in table.coords]
    dates = pd.Series(np.concatenate(sides or [np.empty(0)])).dropna()
    if len(dates) and amounts.is_date(dates.min()):
        first, last = amounts.label(dates.min()), amounts.label(dates.max())
        words += f", on {first}" if first == last else f", from {first} to {last}"
    if sensors := sorted(set(missions(table, scenes)) - {""}):
        words += f", by {', '.join(sensors)}"
    return {"Data": words}


def _date_or_number(step: Any) -> str | float:
    return amounts.label(step) if amounts.is_date(step) else float(step)


def _first_step(result: xr.Dataset) -> str | float:
    """Labelled as an onset there would be."""
    sequence = sequence_of(result)
    return _date_or_number(label_at(step_labels(result.coords, sequence), sequence, np.zeros(1))[0])


def facts(checked: Checked) -> dict[str, Any]:
    """For JSON. Each is None where it does not apply."""
    found = _dates(checked) | dict.fromkeys(("season", "trend"))
    if (scenes := _scenes(checked)) is None or (fit := _fit(checked, scenes)) is None:
        return found
    value, error = (dict(zip(fit.names, part[1:].tolist(), strict=True)) for part in fit[1:])
    if SEASON[0] in value:
        parts = np.array([value[name] for name in SEASON])
        peak = pd.Timestamp("2001") + pd.Timedelta(seconds=float(time_factors.peak(*parts)))
        found["season"] = {
            "component": scenes.component,
            "amplitude": float(np.hypot(*parts)),
            "standard_error": max(error[name] for name in SEASON),
            "peak": f"{peak:%m-%d}",
        }
    if "trend" in value:
        found["trend"] = {
            "component": scenes.component,
            "per_year": value["trend"],
            "standard_error": error["trend"],
        }
    return found


def when(checked: Checked) -> dict[str, str]:
    """Short labelled lines."""
    found, lines = facts(checked), {}
    units = "" if checked.regional is None else checked.regional.units
    if (began := found["onset"]) is not None and began == _first_step(checked.evidence):
        lines["Began about"] = "the first scene, or before it"
    elif isinstance(began, float):
        lines["Began about"] = f"{amounts.label(began)}, as the data have no dates"
    elif began is not None and began > (found["first_rejected"] or began):
        lines["Began about"] = (
            f"{began}, for the clearest error; an earlier one was rejected before"
        )
    elif began is not None:
        lines["Began about"] = f"{began}, and was first rejected on {found['first_rejected']}"
    if season := found["season"]:
        peak, error = pd.Timestamp(f"2001-{season['peak']}"), season["standard_error"]
        lines["Season"] = (
            f"±{amounts.amount(season['amplitude'], units)}{amounts.in_component(season)}, with a "
            f"standard error of {amounts.figure(error)}"
        )
        if season["amplitude"] > 3 * error:
            lines["Season"] += (
                f"; the observations lead the model most around {peak.day} {peak.month_name()}"
            )
    if trend := found["trend"]:
        rate, error = trend["per_year"], trend["standard_error"]
        lines["Trend"] = (
            f"{'+' * (rate > 0)}{amounts.amount(rate, units, error)} a year"
            f"{amounts.in_component(trend)}, with a standard error of {amounts.figure(error)}"
        )
    return lines


def series(checked: Checked) -> Timeline | None:
    if (scenes := _scenes(checked)) is None or len(scenes.mean) < 2:
        return None
    assert checked.regional is not None
    found, fitted = _dates(checked), None
    if (fit := _fit(checked, scenes)) is not None:
        times = np.linspace(
            (scenes.middle - scenes.span / 2).min(), (scenes.middle + scenes.span / 2).max(), 1500
        )
        factors = time_factors.factors(fit.names, times, 0 * times, scenes.middle[0])
        fitted = times, fit.values[0] + factors @ fit.values[1:]
    dates = {"first rejected on": found["first_rejected"], "began about": found["onset"]}
    marks = {name: date for name, date in dates.items() if isinstance(date, str)}
    label = signed_label("residual", scenes.component, checked.quantity, checked.regional.units)
    error = scenes.error if checked.has_sigma else scenes.error * np.nan
    return Timeline(scenes.middle, scenes.span, scenes.mean, error, label, fitted, marks)


def _scenes(checked: Checked) -> _Scenes | None:
    if (regional := places.of_one_run(checked)) is None:
        return None
    table, sequence = regional.table, regional.table.attrs["scene_dim"]
    if not sequence or (dates := spans(table, sequence if sequence != "obs" else "time")) is None:
        return None
    own = table["overall_scenes"].transpose(..., sequence, "scene_field").values
    at = regional.overall["component"].tolist().index(regional.component)
    mean, error, sigma = own.reshape(-1, *own.shape[-2:])[at].T[:3]
    kept = np.isfinite(mean + dates[0].values)
    if not kept.any():
        return None
    error = sigma if regional.fell_back else error
    middle, span = (side.values[kept] for side in dates)
    return _Scenes(middle, span, mean[kept], error[kept], regional.component)


def _fit(checked: Checked, scenes: _Scenes) -> _Fit | None:
    """Of the factors that the bank bet on, where the scenes can tell them from a constant."""
    timings = checked.result.coords.get(f"{BASIS}_timing")
    names = [name for name in LABELS if timings is not None and name in timings]
    if not names or np.ptp(scenes.middle) < YEAR / 2 or len(scenes.mean) <= len(names) + 1:
        return None
    factors = time_factors.factors(names, scenes.middle, scenes.span, scenes.middle[0])
    design = np.column_stack([np.ones(len(factors)), factors]) / scenes.error[:, None]
    scaled = scenes.mean / scenes.error
    score, information = time_factors.joint_fit(design.T @ design, scaled @ design)
    values = score / information
    # Where the scenes scatter about the fit by more than their errors, the fit's errors widen too.
    scatter = ((scaled - design @ values) ** 2).sum() / (len(scaled) - len(values))
    errors = np.sqrt(max(scatter, checked.has_sigma) / information)
    return _Fit(names, values, errors) if np.isfinite(values).all() else None
