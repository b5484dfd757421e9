"""What a date means: the two images of a pair, the span of a mean, or an instant."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._pairs import KIND
from xrsst._units import DAYS_IN_YEAR, velocity_factor
from xrsst.products._blocks import small
from xrsst.products._conventions import NAMES, Convention
from xrsst.products._dates import YEAR, as_dates, calendar_period, from_years, seconds
from xrsst.products._options import ReadOptions, Source, find, stated
from xrsst.products._remarks import note
from xrsst.products.reading import names
from xrsst.products.reading.names import Span

# Attributes of `time_start`: "pairs", "mosaics" or "instants"; and by how many seconds two
# stamps of one image may differ, where they were worked out from rounded figures.
SLACK = "slack_seconds"
#: The attribute of a stack that was left in its stored order, for its reader to sort.
UNSORTED = "unsorted"
#: Set there if the user said what the dates mean, which then outweighs every guess.
STATED = "scene_kind_stated"

#: The topic of the remark that a name was taken for a period.
PERIOD = "period"

_PERIODS = {"years": "Y", "months": "M"}
_FEWEST_WINDOWS = 6
_OF_MEANS = re.compile(r"mosaic|composite|(annual|yearly|monthly)[-_ ](mean|average|median)", re.I)


def dated(
    source: Source,
    fields: Mapping[str, xr.Variable | None],
    row: Convention,
    methods: str,
    reading: ReadOptions,
    *,
    is_map: bool,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """time, time_start and time_end, from the best evidence, and the attributes of time_start.

    ``fields`` has the file's variable for each of these and for "duration", and ``methods`` is
    the velocity's CF ``cell_methods``.
    """
    time, start = fields["time"], fields["time_start"]
    middle = None if time is None else _stamps(source, time, row, reading)
    # A Dataset that was opened before already says what its dates mean.
    kept = {k: v for k, v in getattr(start, "attrs", {}).items() if k in (KIND, SLACK, STATED)}
    span, slack = _from_variables(source, fields, middle)
    name = source.name
    if span is None and (middle is None or middle.size == 1):
        name = names.with_iso_dates(name, reading)
        span = _from_attributes(source.data.attrs, lone=time is None)
        span = span or (names.between_dates(name) if row.dated_by_name else None)
    meaning = reading.dates or (None if kept else _meaning(time, row, methods, span))
    if span is None and middle is not None and is_map and not (meaning or kept or reading.is_model):
        # Observations that call themselves means, and have only a stamp each.
        title = str(source.data.attrs.get("title", ""))
        meaning = "means" if _OF_MEANS.search(f"{source.name} {title}") else None
    if span is None and meaning == "means" and middle is not None and middle.size == 1:
        period = _from_period(source, name, row, False, is_map)
        span = period if period and period.start <= middle.flat[0] < period.end else None
    if span is None and time is None and row.dated_by_name:
        span = _from_period(source, name, row, meaning == "instants", is_map)
    if span is None and middle is not None:
        span = Span(middle, middle, "instants")
    if span is None:
        return {}, {}

    first, last = np.minimum(span.start, span.end), np.maximum(span.start, span.end)
    kind = span.kind if span.kind == "instants" or kept else row.scenes or span.kind
    centre = first + (last - first) / 2 if middle is None else middle
    if meaning == "instants":
        first, last, kind = centre, centre, meaning
    elif meaning in _PERIODS or (meaning == "means" and span.kind == "instants"):
        if bounds := _periods(centre, meaning, source, reading):
            (first, last), kind = bounds, "mosaics"
            centre = first + (last - first) / 2
    elif meaning is not None and span.kind != "instants":
        kind = "pairs" if meaning == "pairs" else "mosaics"
    elif kind == "pairs" and not (row.scenes or kept or fields["sensor"] is not None):
        kind = "mosaics" if is_map and _are_windows(first, last, source, reading) else kind
    if span.guess and not (reading.dates or row.dates or row.scenes):
        note(
            f"{PERIOD} {reading.is_model}",
            f"By its name, {source.name} was taken as {span.guess}. If it is not, give its two "
            f"dates there, or pass {reading.option('dates', 'instants')}.",
        )
    attrs = slack | kept | {KIND: kind} | ({STATED: 1} if reading.dates else {})
    return {"time": centre, "time_start": first, "time_end": last}, attrs


def _meaning(
    time: xr.Variable | None, row: Convention, methods: str, span: Span | None
) -> str | None:
    """One of DATE_KINDS, where the file or its product says."""
    if re.search(r"time: ?point", methods):
        return "instants"
    if re.search(r"time: ?(\w+: ?)*(mean|median)", methods):
        return "means"
    if span is not None:
        return None
    counts_years = time is not None and time.dims == ("year",) and time.dtype.kind in "iu"
    return row.dates or ("years" if counts_years else None)


def _stamps(
    source: Source, time: xr.Variable, row: Convention, reading: ReadOptions
) -> np.ndarray | None:
    """The time coordinate as dates. Bare numbers are years if anything says so."""
    if (dates := as_dates(time)) is not None or time.dtype.kind not in "iuf":
        return dates
    variables = source.data.variables
    words = " ".join([*map(str, time.dims), *map(str, time.attrs.values())]).lower()
    if "hydrological" in words:  # OGGM's years begin in another month in each hemisphere.
        if not {"calendar_year", "calendar_month"} <= set(variables):
            return None
        year, month = (small(variables[f"calendar_{part}"]).values for part in ("year", "month"))
        return calendar_period(((year - 1970) * 12 + month - 1).astype("M8[M]"), "M")[0]
    if "units" not in time.attrs and (row.dates or reading.dates or "year" in words):
        return from_years(time.values) if (abs(time.values) < 1e6).all() else None
    return None


def _from_variables(
    source: Source, fields: Mapping[str, xr.Variable | None], middle: np.ndarray | None
) -> tuple[Span | None, dict[str, int]]:
    time, start, end, duration = (fields[k] for k in ("time", "time_start", "time_end", "duration"))
    if start is not None and end is not None:
        first, last = as_dates(start), as_dates(end)
        if first is not None and last is not None:
            return Span(first, last, start.attrs.get(KIND, "pairs")), {}
    if time is None or middle is None:
        return None, {}
    said = stated(time)
    given = said.get("bounds", said.get("climatology", "time_bnds"))
    if name := find(source.data.variables, given, "time_bnds", "time_bounds"):
        bounds = small(source.data.variables[name]).transpose(*time.dims, ...)
        if (dates := _bounds_as_dates(bounds, said, middle)) is not None:
            return Span(dates[..., 0], dates[..., 1], "mosaics"), {}
    if duration is not None and duration.dtype.kind in "iufm":
        days = _days(duration, source)
        half = (np.where(np.isfinite(days), days, 0) * 43200e3).round().astype("m8[ms]")
        # Whole days may have been cut from 5.9999 to 5, which moves each end by 12 hours.
        slack = {SLACK: 86400} if (days % 1 == 0).all() else {}
        return Span(middle - half, middle + half, "pairs"), slack
    return None, {}


def _bounds_as_dates(
    bounds: xr.Variable, of_time: Mapping[Any, Any], stamps: np.ndarray
) -> np.ndarray | None:
    """Return the bounds of a time. Their units may lack its origin, as PISM's "seconds" do."""
    values = bounds.values
    attrs = {"units": "years"} | {k: of_time[k] for k in ("units", "calendar") if k in of_time}
    inherited = str(attrs["units"])
    attrs |= bounds.attrs
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
        attrs["units"] = "seconds"
    origin = inherited.partition(" since ")[2]
    readings = []
    for units in (attrs["units"], f"{attrs['units']} since {origin}", inherited):
        dates = as_dates(xr.Variable(bounds.dims, values, attrs | {"units": units}))
        if dates is not None and dates.shape == (*stamps.shape, 2):
            ends = seconds(dates)
            if ((ends.min(-1) <= seconds(stamps)) & (seconds(stamps) <= ends.max(-1))).all():
                return dates
            readings.append(dates)
    return next(iter(readings), None)


def _from_attributes(attrs: Mapping[Any, Any], *, lone: bool) -> Span | None:
    """Beside a time, only the coverage counts: other attributes may be about a whole run."""
    keys = [([f"time_coverage_{side}" for side in ("start", "end")], "mosaics")]
    if lone:
        keys.append(
            ([find(attrs, *NAMES[f"time_{side}"]) or "" for side in ("start", "end")], "pairs")
        )
    opening, length = (str(attrs.get(f"time_coverage_{k}", "")) for k in ("start", "duration"))
    if "time_coverage_end" not in attrs and (count := re.fullmatch(r"P(\d+)([YMD])", length)):
        step = {"Y": "years", "M": "months", "D": "days"}[count[2]]
        both_ends = xr.Variable("side", [0, int(count[1])], {"units": f"{step} since {opening}"})
        if (dates := as_dates(both_ends)) is not None:
            return Span(dates[0], dates[1], "mosaics")
    for both, kind in keys:
        if not set(both) <= set(attrs):
            continue
        dates = as_dates(xr.Variable("side", np.array([str(attrs[k]) for k in both])))
        if dates is not None and not np.isnat(dates).any():
            # A year or a month that closes a coverage belongs to it.
            unit = {4: "Y", 7: "M"}.get(len(str(attrs[both[1]]))) if kind == "mosaics" else None
            return Span(dates[0], calendar_period(dates[1], unit)[1] if unit else dates[1], kind)
    return None


def _from_period(
    source: Source, name: str, row: Convention, instants: bool, is_map: bool
) -> Span | None:
    span = names.period_in_name(name, row, instants=instants)
    if not is_map:  # A table named after its year may hold any days of it.
        return span if span and names.dates_in_name(name) else None
    given = str(source.data.attrs.get("year", ""))
    if span is None and (year := re.search(rf"(?<!\d){YEAR}(?!\d)", given)):
        return names.period_in_name(year[0], row, instants=instants)
    return span


def _periods(
    stamps: np.ndarray, meaning: str, source: Source, reading: ReadOptions
) -> tuple[np.ndarray, np.ndarray] | None:
    """The spans of means that have only a stamp each."""
    if meaning in _PERIODS:
        return calendar_period(stamps, _PERIODS[meaning])
    known = np.unique(stamps[~np.isnat(stamps)])
    if known.size < 2:
        if reading.dates:
            raise InputError(
                f"{source.name} has one date, and no span. Say what it is the mean of, as in "
                f"{reading.option('dates', 'years')} or months."
            )
        if not reading.is_model:
            note(
                "means",
                f"{source.name} is a mean with one date and no span, and was taken as an instant. "
                f"Say what it is the mean of, as in {reading.option('dates', 'years')}.",
            )
        return None
    steps = np.diff(known)
    days = steps.min() / np.timedelta64(1, "D")
    unit = "years" if 360 <= days <= 366 else "months" if 28 <= days <= 31 else None
    bounds = calendar_period(stamps, _PERIODS[unit]) if unit else None
    if bounds is None or np.unique(bounds[0]).size < known.size:
        unit, bounds = None, (stamps - steps.min() / 2, stamps + steps.min() / 2)
    taken = f"the calendar {unit} of their dates" if unit else f"{days:.3g} days around their dates"
    note(
        f"means {reading.is_model}",
        f"{source.name} holds means, but not their spans, which were taken as {taken}. If that "
        "is wrong, give the time CF bounds.",
    )
    return bounds


def _are_windows(start: np.ndarray, end: np.ndarray, source: Source, reading: ReadOptions) -> bool:
    """Whether these look like a running mean: evenly spaced, of one length, and overlapping."""
    if start.size < _FEWEST_WINDOWS or np.isnat(start).any() or np.isnat(end).any():
        return False
    steps, lengths = np.diff(np.sort(start)), end - start
    if np.ptp(steps) or np.ptp(lengths) or not np.timedelta64(0, "s") < steps[0] < lengths[0]:
        return False
    note(
        "windows",
        f"The scenes of {source.name} are evenly spaced and overlap, so they were taken as running "
        f"means, which depend on each other. If they are pairs, pass "
        f"{reading.option('dates', 'pairs')}.",
    )
    return True


def _days(duration: xr.Variable, source: Source) -> np.ndarray:
    if duration.dtype.kind == "m":
        return np.asarray(duration.values / np.timedelta64(1, "D"))
    units = duration.attrs.get("units", "days")
    per_year = velocity_factor(f"m/{units}")
    if per_year is None:
        raise InputError(f"{source.name} gives the pairs' length in {units!r}. Give it in days.")
    return np.asarray(duration.values.astype(float) * (DAYS_IN_YEAR / per_year))


def time_order(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    """Return the positions of the scenes in order of time, and for one time in order of arrival."""
    return np.lexsort((data["layer"].values, data["time"].values))
