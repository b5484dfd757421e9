"""When a model is wrong: the dates of the findings, and any season or trend, along the flow."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._roles import spans
from xrsst.diagnostics.ledger import step_labels
from xrsst.diagnostics.stored import BASIS, sequence_of
from xrsst.diagnostics.verdict import label_at
from xrsst.engine import time_factors
from xrsst.engine.time_factors import LABELS, SEASON, YEAR
from xrsst.plot._style import signed_label
from xrsst.plot._timeline import Timeline
from xrsst.reporting import places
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


def date_of(result: xr.Dataset, step: int) -> str | None:
    sequence = sequence_of(result)
    for name in ("time", sequence):
        if name in result.coords and result[name].dims in ((), (sequence,)):
            date = result[name].values[step] if result[name].ndim else result[name].values[()]
            if places.is_date(date):
                return places.label(date)
    return None


def _dates(checked: Checked) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(("first_rejected", "onset"))
    result = checked.result
    if checked.runs:
        return found
    if checked.crossed:
        found["first_rejected"] = date_of(result, int(result["stop"].item()) - 1)
    if "onset" in result and not pd.isna(began := result["onset"].values.ravel()[0]):
        found["onset"] = _date_or_number(began)
    return found


def _date_or_number(step: Any) -> str | float:
    return places.label(step) if places.is_date(step) else float(step)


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
    if (began := found["onset"]) is not None and began == _first_step(checked.result):
        lines["Began about"] = "the first scene, or before it"
    elif isinstance(began, float):
        lines["Began about"] = f"{places.label(began)}, as the data have no dates"
    elif began is not None and began > (found["first_rejected"] or began):
        lines["Began about"] = f"{began}, for the largest error; an earlier one was rejected before"
    elif began is not None:
        lines["Began about"] = f"{began}, and was first rejected on {found['first_rejected']}"
    if season := found["season"]:
        peak, error = pd.Timestamp(f"2001-{season['peak']}"), season["standard_error"]
        lines["Season"] = (
            f"±{places.amount(season['amplitude'], units)}{places.in_component(season)}, with a "
            f"standard error of {places.figure(error)}"
        )
        if season["amplitude"] > 3 * error:
            lines["Season"] += (
                f"; the observations lead the model most around {peak.day} {peak.month_name()}"
            )
    if trend := found["trend"]:
        rate, error = trend["per_year"], trend["standard_error"]
        lines["Trend"] = (
            f"{'+' * (rate > 0)}{places.amount(rate, units, error)} a year"
            f"{places.in_component(trend)}, with a standard error of {places.figure(error)}"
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
    mean, error, sigma = own.reshape(-1, *own.shape[-2:])[0].T[:3]
    kept = np.isfinite(mean + dates[0].values)
    if not kept.any():
        return None
    # The fallback's errors have been widened by the very changes that are to be shown.
    error = sigma if regional.fell_back else error
    middle, span = (side.values[kept] for side in dates)
    return _Scenes(middle, span, mean[kept], error[kept], regional.overall["component"][0])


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
