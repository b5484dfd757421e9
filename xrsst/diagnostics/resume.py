"""Where a saved result left off, once it is known that the game is still the same."""

import json
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._input import check_units
from xrsst.diagnostics import fitted, parameters, stored
from xrsst.diagnostics.bettors import Bettors, RunningSums
from xrsst.diagnostics.ledger import STEP, Ledger
from xrsst.diagnostics.placement import BankOnData
from xrsst.engine import lazy
from xrsst.noise._null import Noise, recorded

#: The attributes that must not change: what each is called, and the one that shows it.
_FIXED = {
    "alpha": ("alpha", "alpha"),
    "bank_digest": ("bank", "bank"),
    "bank_detail": ("bank", "bank"),
    "noise": ("noise model", "noise"),
    "rule": ("betting rule (onset=)", "rule"),
    "has_sigma": ("answer to whether σ is stated", "has_sigma"),
    "fitted_parameters": ("number of Jacobian columns", "fitted_parameters"),
}


class Start(NamedTuple):
    """What the next batch continues."""

    #: In the domain of the first batch.
    placed: BankOnData
    sums: RunningSums
    ledger: Ledger
    #: The trajectory so far (…, step), and the dimensions of tests that share it.
    log_e: xr.Variable | None
    combined: list[str]


def settings(placed: BankOnData, noise: Noise, bettors: Bettors) -> dict[str, Any]:
    """As a result's attributes."""
    return {
        "alpha": bettors.alpha,
        "bank": placed.bank.recipe,
        "bank_digest": placed.bank.digest,
        "bank_detail": placed.bank.detail,
        "noise": recorded(noise),
        "rule": bettors.rule.name,
        "fitted_parameters": placed.roles.parameters,
        "has_sigma": "no" if bettors.rule.replays and not placed.roles.has_sigma else "yes",
        "residual_units": placed.roles.units,
        "coordinate_units": json.dumps(placed.coordinate_units),
    }


def start(saved: xr.Dataset | None, placed: BankOnData, noise: Noise, bettors: Bettors) -> Start:
    roles = placed.roles
    if saved is None:
        return Start(placed, bettors.at_the_start(roles.shape), Ledger(), None, [])
    saved = stored.without_history(stored.check_result(saved, "resume=", all_steps=True))
    fitted.check_resumable(saved, roles)
    now = xr.DataArray(np.zeros(roles.shape), dims=roles.tests)
    check_same(saved, settings(placed, noise, bettors), _FIXED, saved["sums"], now, roles.sequence)

    known = {name: tuple(bounds) for name, bounds in json.loads(saved.attrs["domain"]).items()}
    check = partial(_check_domain, placed.bank.coords, placed.stated)
    check(np.array([known.get(name, (np.nan,) * 2) for name in placed.bank.coords]))
    domain = saved["domain"].transpose("coordinate", "bound").data
    domain = lazy.checked(domain.rechunk(-1) if lazy.is_lazy(domain) else domain, check)
    sums = stored.read_sums(saved, roles, bettors)
    if lazy.is_lazy(domain):
        # Nothing else need wait for the domain, and so the check would be skipped.
        sums = sums._replace(bets=sums.bets + 0 * domain.sum())

    roles = parameters.in_saved_order(roles, saved)
    if roles.theta is not None:
        roles = fitted.mapped_back(roles, stored.aligned(saved, "theta", roles))

    origin = float(saved.attrs.get("time_origin", "nan"))
    origin = placed.origin if np.isnan(origin) else origin
    combined = stored.combined_dims(saved)
    separate = replace(roles, residual=roles.residual.isel(dict.fromkeys(combined, 0), drop=True))
    log_e = stored.aligned(saved, "log_e", separate)
    log_e = log_e[..., None] if stored.sequence_of(saved) is None else log_e
    return Start(
        replace(placed, roles=roles, domain=domain, known=known, origin=origin),
        sums,
        stored.read_ledger(saved, roles),
        xr.Variable((*separate.tests, STEP), log_e),
        combined,
    )


def check_same(
    saved: xr.Dataset,
    now: dict[str, Any],
    fixed: dict[str, tuple[str, str]],
    sums: xr.DataArray,
    batch: xr.DataArray,
    sequence: Hashable | None,
) -> None:
    """Refuse other settings, units or tests. A setting that an older result lacks is unknown.

    ``sums`` are the result's over its tests and terms, and ``batch`` has the batch's tests.
    """
    tests = [dim for dim in sums.dims if dim not in ("term", "region_term")]
    stored.check_ledger(saved)
    before = saved.attrs
    for key, (what, shown) in fixed.items():
        if before.get(key, now[key]) != now[key]:
            raise InputError(
                f"Cannot resume with a different {what}: the result has {_brief(before[shown])}, "
                f"and this call {_brief(now[shown])}. Pass the same one as before, or start a new "
                "result."
            )
    check_units(before["residual_units"], now["residual_units"], "The result")
    units = json.loads(now["coordinate_units"])
    for name, unit in json.loads(before["coordinate_units"]).items():
        check_units(unit, units.get(name), f"The result's {name}", "that of these data")
    if set(tests) != set(batch.dims):
        raise InputError(
            f"Cannot resume: the result's independent tests run along {tests}, and those of these "
            f"data along {list(batch.dims)}. Give both the same dimensions."
        )
    earlier = before.get("sequence")
    if earlier and sequence is not None and earlier != str(sequence):
        raise InputError(
            f"Cannot resume: the result's steps run along {earlier!r}, and these along "
            f"{sequence!r}. Rename the dimension, or pass dim={earlier!r}."
        )
    for dim in tests:
        if saved.sizes[dim] != batch.sizes[dim]:
            raise InputError(
                f"Cannot resume: the result has {saved.sizes[dim]} tests along {dim!r}, and these "
                f"data {batch.sizes[dim]}. Select the same ones in both."
            )


def _check_domain(
    coords: tuple[str, ...], stated: dict[str, tuple[float, float]], saved: np.ndarray
) -> None:
    for name, bounds in zip(coords, saved.tolist(), strict=True):
        if name in stated and not np.isnan(bounds).any() and tuple(bounds) != stated[name]:
            raise InputError(
                f"Cannot resume with a different domain: the result maps {name!r} by "
                f"{tuple(bounds)}, and this call by {stated[name]}. Pass the same one, or none."
            )


def _brief(setting: Any) -> str:
    text = str(setting)
    return text if len(text) <= 160 else f"{text[:160]}…"
