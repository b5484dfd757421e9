"""The scenes that the options ``start``, ``end``, ``min_days`` and ``max_days`` leave."""

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._pairs import DAY
from xrsst._roles import spans
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.settings import Settings


def within(data: xr.Dataset, settings: Settings, caveats: Caveats) -> xr.Dataset:
    """Return those scenes, lazily. Only a resumed check may be left with none."""
    limits = settings.start, settings.end, settings.min_days, settings.max_days
    if all(limit is None for limit in limits):
        return data
    if (dates := spans(data)) is None or dates[0].ndim > 1:
        raise InputError("Scenes cannot be chosen by date or length, as these data have no dates.")
    middle, span = (np.atleast_1d(side.values) for side in dates)
    first, last = middle - span / 2, middle + span / 2
    kept = products.between(first, last, settings.start, settings.end)
    # Images of one orbit come some minutes early or late, so lengths count to the nearest day.
    days = np.round(span / DAY)
    kept &= (days >= _days(settings.min_days, 0)) & (days <= _days(settings.max_days, np.inf))
    if kept.all():
        return data
    if not kept.any() and settings.resume is None:
        earliest, latest = np.array([np.nanmin(first), np.nanmax(last)], int).astype("M8[s]")
        raise InputError(
            f"No scene is left by those dates and lengths. The data run from "
            f"{earliest.astype('M8[D]')} to {latest.astype('M8[D]')}, in pairs of "
            f"{np.nanmin(days):g} to {np.nanmax(days):g} days."
        )
    caveats.scenes["not_chosen"] = int((~kept).sum())
    caveats.notes.append(
        f"Left out {(~kept).sum():,} of {len(kept):,} scenes by their dates or lengths."
    )
    if not dates[0].ndim:
        gaps = [name for name in ("observed", "residual") if name in data]
        return data.assign({name: data[name].where(False) for name in gaps})
    return products.take(data, dates[0].dims[0], np.flatnonzero(kept))


def _days(given: float | str | None, default: float) -> float:
    try:
        if (days := default if given is None else float(given)) >= 0:
            return days
    except ValueError:
        pass
    raise InputError(f"The length of a pair must be a number of days, zero or more, not {given!r}.")
