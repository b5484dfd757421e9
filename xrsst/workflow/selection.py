"""Which of the observations a check adds: those that are new, and independent of all others."""

import re
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._roles import Roles, spans
from xrsst.diagnostics import repeats
from xrsst.diagnostics.ledger import STEP, Ledger, is_record
from xrsst.diagnostics.resume import Start
from xrsst.engine import scene_table, scenes
from xrsst.noise._null import Concern
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.settings import Settings


def within_dates(
    data: xr.Dataset, settings: Settings, caveats: Caveats, *, may_be_empty: bool
) -> xr.Dataset:
    """The scenes that the options ``start``, ``end``, ``min_days`` and ``max_days`` leave."""
    if all(
        option is None
        for option in (settings.start, settings.end, settings.min_days, settings.max_days)
    ):
        return data
    if (dates := spans(data)) is None or dates[0].ndim > 1:
        raise InputError("Scenes cannot be chosen by date or length, as these data have no dates.")
    middle, span = (np.atleast_1d(side.values) for side in dates)
    kept = (middle - span / 2 >= _moment(settings.start, "start") - 1e-3) & (
        middle + span / 2 <= _moment(settings.end, "end")
    )
    # Images of one orbit come some minutes early or late, so lengths count to the nearest day.
    days = np.round(span / 86400)
    kept &= (days >= _days(settings.min_days, 0)) & (days <= _days(settings.max_days, np.inf))
    if not kept.any() and (not may_be_empty or not dates[0].ndim):
        first, last = (
            np.datetime64(int(t), "s").astype("M8[D]")
            for t in (np.nanmin(middle - span / 2), np.nanmax(middle + span / 2))
        )
        raise InputError(
            f"No scene is left by those dates and lengths. The data run from {first} to {last}, "
            f"in pairs of {np.nanmin(days):g} to {np.nanmax(days):g} days."
        )
    if kept.all():
        return data
    caveats.scenes["not_chosen"] = int((~kept).sum())
    caveats.notes.append(
        f"Left out {(~kept).sum():,} of {len(kept):,} scenes by their dates or lengths."
    )
    return products.take(data, dates[0].dims[0], np.flatnonzero(kept))


def in_order_of_date(data: xr.Dataset) -> xr.Dataset:
    if (dates := spans(data)) is None or dates[0].ndim != 1:
        return data
    return products.take(data, dates[0].dims[0], np.argsort(dates[0].values, kind="stable"))


def _moment(given: object, side: str) -> float:
    """In seconds since 1970: the start or the end of a year, a month, a day or an instant."""
    if given is None:
        return -np.inf if side == "start" else np.inf
    text = str(given).removesuffix(" 00:00:00")
    try:
        if not re.match(r"\d{4}(-|$)", text):
            raise ValueError
        period = pd.Period(text)
    except ValueError:
        raise InputError(
            f"--{side} must be a date as 2019, 2019-04 or 2019-04-15, not {given!r}."
        ) from None
    return float(getattr(period, f"{side}_time").timestamp())


def _days(given: float | str | None, default: float) -> float:
    try:
        if (days := default if given is None else float(given)) >= 0:
            return days
    except ValueError:
        pass
    raise InputError(f"The length of a pair must be a number of days, zero or more, not {given!r}.")


def select(start: Start, from_images: bool, keep_all: bool, caveats: Caveats) -> Roles | None:
    """None if a resumed result holds them all."""
    everything, resumed = start.placed.roles, start.log_e is not None
    roles = _unseen(start) if resumed else everything
    dates = everything.residual.coords.get("time_start")
    if roles is not None and dates is not None and (dates.ndim or resumed):
        if not from_images:
            _of_ground_measurements(roles, caveats)
        elif keep_all:
            text = (
                "With --keep-all, scenes that share an image count as independent, which causes "
                "false alarms."
            )
            caveats.add(Concern("keep_all", text))
        else:
            roles = _independent(roles, start.ledger, caveats)
    if resumed:
        count = 0 if roles is None else roles.residual.sizes.get(_along(roles), 1)
        noun = "observation" if _along(everything) == "obs" else "scene"
        caveats.scenes["new"] = count
        unchanged = "" if count else "; the result is unchanged"
        caveats.notes.append(f"Resumed with {count:,} new {noun}{'s' * (count != 1)}{unchanged}.")
    elif roles is None:
        raise nothing_valid()
    return roles


def nothing_valid() -> InputError:
    return InputError(
        "There is no valid observation, so nothing was tested. Check that the data are not all "
        "gaps, that they have errors above 0, and that the model and any mask overlap them."
    )


def _along(roles: Roles) -> str:
    """The dimension that counts a batch's scenes or points, or else one that it lacks."""
    dims = [roles.sequence, *(roles.pooled if is_record(roles) else ())]
    return next((str(dim) for dim in dims if dim is not None), STEP)


def _unseen(start: Start) -> Roles | None:
    """This reads all the data, since a known label may hold other values than it did."""
    roles, table = start.placed.roles, None
    if not is_record(roles):
        spec = start.placed.bank.spec(bets=False, fitted=roles.fitted, scale=1.0)
        sums = scenes.sums(start.placed.observations(), spec)
        table = scene_table.rows(sums, np.ones(1))
    batch = Ledger.of_batch(roles, scene_table=table)
    found = repeats.overlap(start.ledger, batch, start.sums.first_sigma)
    found.refuse_clashes()
    length = roles.residual.sizes.get(_along(roles), 1)
    known = found.held | found.empty
    if len(known) < length and known.any():
        raise InputError(
            f"Cannot resume: only the first {len(known):,} points are compared with the result, "
            "and some of them were already seen. Pass the new points only."
        )
    new = np.flatnonzero(~np.append(known, np.zeros(length - len(known), bool)))
    if not length or len(new) in (0, length):
        return roles if len(new) else None
    return roles.selected(partial(products.take, dim=_along(roles), positions=new))


def _independent(roles: Roles, earlier: Ledger, caveats: Caveats) -> Roles | None:
    used = None
    if earlier.steps:
        labels = xr.Dataset(coords=earlier.labels)
        used = labels.isel({STEP: repeats.filled_steps(earlier)}, missing_dims="ignore")
    selection = products.choose_independent(roles.dataset(), used)
    kept, empty, dependent = len(selection.kept), selection.empty, selection.dependent
    caveats.scenes.update(kept=kept, empty=empty, dependent=dependent)
    if empty or dependent:
        caveats.notes.append(
            f"Kept {kept:,} of {kept + empty + dependent:,} scenes: dropped {empty:,} that are "
            f"empty, and {dependent:,} that share an image or overlap with a kept one "
            "(--keep-all keeps them)."
        )
    return roles.selected(selection.apply) if kept else None


def _of_ground_measurements(roles: Roles, caveats: Caveats) -> None:
    if count := products.overlapping_at_one_place(roles.dataset()):
        text = (
            f"{count:,} rows overlap in time with another at the same place, and all were kept, "
            "as ground measurements are. If they share a reading, that causes false alarms. If "
            "they come from image pairs, add a column 'sensor' that names the satellite."
        )
        caveats.add(Concern("overlap", text))
