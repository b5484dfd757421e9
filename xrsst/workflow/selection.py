"""Which of the observations a check adds: those that are new, and independent of all others."""

from functools import partial

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst.diagnostics import repeats
from xrsst.diagnostics.ledger import STEP, Ledger, is_record
from xrsst.diagnostics.resume import Start
from xrsst.engine import scene_table, scenes
from xrsst.noise._null import Concern
from xrsst.workflow.caveats import Caveats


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
    if len(new) in (0, length):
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
