"""A model's means over time: for each scene's span, or for one period that the user picks."""

import re

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._dates import as_dates, from_years, seconds
from xrsst.products._options import ReadOptions
from xrsst.products._remarks import UNDATED, from_attribute
from xrsst.products.reading.grids import has_several_grids
from xrsst.products.reading.spans import KIND, STATED

_DAY = 86400


def steady(data: xr.Dataset, reading: ReadOptions) -> xr.Dataset:
    """One field with no date: that of the instant ``reading.time``, or the mean of that period."""
    if "time" in data.coords and data["time"].dims not in ((), ("time",)):
        raise InputError("A time cannot be picked from scattered points. Select their rows.")
    weights = _weights(data, reading) if data.sizes.get("time", 1) > 1 else np.ones(1)
    data = data.drop_vars(
        ["time", "time_start", "time_end", "scene", "layer", "sensor"], errors="ignore"
    )
    if "time" not in data.dims:
        return data
    needed = np.flatnonzero(weights)
    if len(needed) == 1:
        return data.isel(time=needed[0])
    if has_several_grids(data):
        raise InputError(
            "The scenes lie on several grids, so they have no mean at a pixel. Give the files of "
            "one grid."
        )
    part = data.isel(time=slice(needed[0], needed[-1] + 1))
    shares = xr.Variable("time", weights[needed[0] : needed[-1] + 1] / weights.sum())
    means = {}
    for name, array in part.data_vars.items():
        if "time" in array.dims:
            mean = (array.variable * shares).sum("time", skipna=False)
            means[name] = xr.Variable(mean.dims, mean.data, array.attrs, array.encoding)
    return part.assign(means)


def _weights(data: xr.Dataset, reading: ReadOptions) -> np.ndarray:
    when, count = reading.time, data.sizes["time"]
    text = "/".join(map(str, when)) if isinstance(when, list | tuple) else str(when).strip()
    if text in ("first", "last"):
        return np.arange(count) == (0 if text == "first" else count - 1)
    if "time" not in data.coords or data["time"].dtype.kind != "M":
        labels = data["time"].values
        chosen = (labels == float(text)) if re.fullmatch(r"-?[\d.]+", text) else text == "mean"
        if not np.any(chosen):
            raise InputError(
                f"The times are not dates, but numbers from {labels[0]} to {labels[-1]}. Pick one "
                f"of them, first, last or mean, as in {reading.option('time', 'last')}."
            )
        return np.ones(count) * chosen
    left, right, stepwise = intervals(data)
    start, end = (left[0], right[-1]) if text == "mean" else _period(text, reading)
    if not stepwise:
        left, right = left[:-1], right[1:]
    if start == end:
        within = np.flatnonzero((left <= start) & (start <= right))[-1:]
        shares = np.isin(np.arange(len(left)), within).astype(float)
    else:
        shares = np.clip(end, left, right) - np.clip(start, left, right)
    if not shares.any() or shares.sum() < end - start - _DAY:
        raise InputError(
            f"The model runs {extent(left, right)}, which does not cover {text}. A year or a month "
            f"stands for its mean; for an instant give the day, as in "
            f"{reading.option('time', str(_day(right[-1])))}, or first or last."
        )
    if stepwise:
        return np.asarray(shares)
    middle = (np.clip(start, left, right) + np.clip(end, left, right)) / 2
    later = shares * (middle - left) / (right - left)
    return np.asarray(np.append(shares - later, 0) + np.append(0, later))


def _period(text: str, reading: ReadOptions) -> tuple[float, float]:
    """In seconds: from the start of the first date to the end of a last year or month."""
    sides = []
    try:
        for part in text.split("/"):
            if re.fullmatch(r"\d+\.\d*", part):
                sides.append(np.repeat(seconds(from_years(np.array([float(part)]))), 2))
                continue
            year, dash, rest = part.strip().partition("-")
            if not re.fullmatch(r"\d{1,4}", year):
                raise ValueError
            date = np.datetime64(year.zfill(4) + dash + rest)
            unit = np.datetime_data(date.dtype)[0]
            length = np.timedelta64(int(unit in ("Y", "M")), unit)  # type: ignore[call-overload]
            sides.append(seconds(np.array([date, date + length]).astype("M8[s]")))
        if len(sides) > 2 or sides[-1][1] < sides[0][0]:
            raise ValueError
    except ValueError:
        raise InputError(
            f"The time {text!r} is none of 2016, 2016-07, 2016-07-01, 2015/2018, first, last and "
            f"mean. Write it as in {reading.option('time', '2015/2018')}."
        ) from None
    return float(sides[0][0]), float(sides[-1][1])


def extent(left: np.ndarray, right: np.ndarray) -> str:
    return f"from {_day(left[0])} to {_day(right[-1])}"


def _day(time: float) -> np.datetime64:
    return np.datetime64(int(time), "s").astype("M8[D]")


def intervals(model: xr.Dataset) -> tuple[np.ndarray, np.ndarray, bool]:
    """The start and end of each of the model's layers, and whether they are means over these."""
    if model["time"].dtype.kind != "M" or np.isnat(model["time"].values).any():
        reasons = (each.text for each in from_attribute(model.attrs) if each.topic == UNDATED)
        raise InputError(
            next(reasons, None)
            or "The model's times are not dates. Give them CF units such as 'days since "
            "2000-01-01'; if they are years, pass --model-dates instants; or select one time with "
            "--model-time."
        )
    stepwise = "time_start" in model.coords and model["time_start"].attrs.get(KIND) == "mosaics"
    if stepwise:
        # PISM gives bounds to snapshots too, and stamps each with the end of its interval.
        methods = model["vx" if "vx" in model else "v"].attrs.get("cell_methods", "")
        at_end = np.array_equal(model["time"].values, model["time_end"].values)
        stepwise = "time: mean" in methods or STATED in model["time_start"].attrs or not at_end
    names = ("time_start", "time_end") if stepwise else ("time", "time")
    left, right = (in_seconds(model, name) for name in names)
    if stepwise and (left[1:] < right[:-1] - 1).any():
        left = right = in_seconds(model, "time")
        stepwise = False
    if (np.diff(left) <= 0).any():
        raise InputError("The model's times repeat or are out of order. Keep one field per time.")
    return left, right, stepwise and bool((right > left).any())


def in_seconds(data: xr.Dataset, name: str) -> np.ndarray:
    dates = as_dates(data[name if name in data.coords else "time"].variable)
    assert dates is not None
    return seconds(dates)


def span_means(
    values: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    *,
    left: np.ndarray,
    right: np.ndarray,
    stepwise: bool,
    axis: int,
    pointwise: bool,
) -> np.ndarray:
    """Means over spans of a series that is linear between its times, or constant over intervals.

    They come from the series' running integral, so no scenes × times matrix is formed.
    """
    values = np.moveaxis(values, axis, -1).astype(float)
    if stepwise:
        first, last = values, values
    else:
        first, last, left, right = values[..., :-1], values[..., 1:], left[:-1], right[1:]
    width = np.maximum(right - left, 1e-9)
    gap = np.isnan(first) | np.isnan(last)
    first, slope = np.where(gap, 0, first), np.where(gap, 0, (last - first) / width)
    area = (first + slope * width / 2) * width
    before, gaps_through = area.cumsum(-1) - area, gap.cumsum(-1)
    # Intervals may leave holes, as a run that saves only summers does.
    holes = np.cumsum(np.r_[False, left[1:] > right[:-1] + _DAY])

    def pick(array: np.ndarray, index: np.ndarray) -> np.ndarray:
        return array[..., np.arange(len(index)), index] if pointwise else array[..., index]

    def integral(time: np.ndarray, index: np.ndarray) -> np.ndarray:
        step = np.clip(time - left[index], 0, width[index])
        return pick(before, index) + (pick(first, index) + pick(slope, index) * step / 2) * step

    low = np.clip(np.searchsorted(left, start, "right") - 1, 0, len(left) - 1)
    high = np.clip(np.searchsorted(left, end, "left") - 1, low, len(left) - 1)
    within = low == high
    span = np.where(within, 1, end - start)
    middle = pick(first, low) + pick(slope, low) * ((start + end) / 2 - left[low])
    mean = np.where(within, middle, (integral(end, high) - integral(start, low)) / span)
    missing = pick(gaps_through, high) - pick(gaps_through, low) + pick(gap, low) > 0
    missing |= (holes[low] != holes[high]) | ~(end <= right[high] + _DAY)
    mean[missing] = np.nan
    return mean if pointwise else np.moveaxis(mean, -1, axis)
