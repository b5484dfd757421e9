"""From a check's settings to its data, its bank and its noise model."""

import os
from collections.abc import Callable
from typing import Any

import xarray as xr

from xrsst import banks, products
from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst._store import open_store
from xrsst.diagnostics import doubts
from xrsst.diagnostics.stored import check_result, saved_bank, storable
from xrsst.noise import Noise
from xrsst.noise._null import NULLS, null_of, recorded_null
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.settings import Settings

BANKS: dict[str, Callable[[], banks.Bank]] = {
    "smooth": banks.smooth,
    "paper": banks.fourier_polynomial,
    "localised": banks.localised,
    "seasonal": banks.seasonal,
    "trend": banks.trend,
}
#: Data of up to this many cells are loaded, as Dask would only slow them down.
_SMALL = 2**20


def saved_result(resume: object) -> xr.Dataset | None:
    if not isinstance(resume, str | os.PathLike):
        return None if resume is None else check_result(resume, "resume=").compute()
    try:
        stored = open_store(resume)
    except InputError as error:
        raise InputError(f"{error} To start a new result, use -o in place of --resume.") from error
    with stored:
        return storable(check_result(stored.compute(scheduler="synchronous"), f"--resume {resume}"))


def residuals(settings: Settings, caveats: Caveats) -> xr.Dataset:
    return _loaded_if_small(products.load(settings.observed, **settings.reading))


def _loaded_if_small(data: xr.Dataset) -> xr.Dataset:
    import dask

    data = data[
        [name for name in ("residual", "sigma", "modelled", "jacobian", "x", "y") if name in data]
    ]
    small = data["residual"].size <= _SMALL and dask.config.get("scheduler", None) is None
    return data.compute(scheduler="synchronous") if small else data


def bank(settings: Settings, saved: xr.Dataset | None) -> banks.Bank:
    if isinstance(settings.bank, banks.Bank):
        return settings.bank
    if settings.bank is not None or saved is None:
        first, *rest = (
            _named(BANKS, name, "bank")() for name in str(settings.bank or "smooth").split("+")
        )
        return sum(rest, first)
    found = saved_bank(saved)
    if found is None:
        raise InputError(
            "The result was made with patterns of your own. Resume it from Python, and pass the "
            "same bank again."
        )
    return found


def coordinates(data: xr.Dataset, saved: xr.Dataset | None) -> tuple[str, ...] | None:
    """Those of a bank that names none. At one place, patterns in space are only noise."""
    if saved is not None:
        return None if saved.sizes["coordinate"] else ()
    places = [data[axis] for axis in "xy" if axis in data.variables]
    at_hand = places and not any(place.chunks for place in places)
    return (
        ()
        if at_hand and all(place.size and place.min() == place.max() for place in places)
        else None
    )


def noise(settings: Settings, saved: xr.Dataset | None, ground: xr.Dataset | None) -> Noise:
    if isinstance(settings.noise, Noise):
        return settings.noise
    earlier = None if saved is None else recorded_null(saved.attrs["noise"])
    default = next(n for n in NULLS.values() if n.fit) if settings.stable is not None else None
    null = earlier or default or NULLS["gaussian"]
    if settings.noise is not None:
        null = _named(NULLS, settings.noise, "noise")
    if null.fit is None:
        return null.kind()
    if null is earlier and null.from_result is not None:
        return null.from_result(saved)
    if ground is None:
        raise InputError(
            f"--noise {null.flag} learns the noise from stable ground. Give its outline or mask "
            "with --stable FILE; without any, use --noise any-correlation."
        )
    return null.fit(ground)


def stable_ground(settings: Settings) -> xr.Dataset | None:
    """Its residuals. Its velocity is zero, whatever the model says; other things are not."""
    if settings.stable is None:
        return None
    at_rest = settings.model is not None and products.is_velocity(settings.var)
    reading: dict[str, Any] = (
        settings.reading | {"mask": settings.stable} | ({"model": 0} if at_rest else {})
    )
    return _loaded_if_small(products.load(settings.observed, **reading))


def without_errors(noise: Noise, roles: Roles, caveats: Caveats) -> None:
    if null_of(noise).needs_sigma:
        free = [null for null in NULLS.values() if not null.needs_sigma]
        usable = [n.flag for n in free if not doubts.about_the_layout(n.kind(), roles)]
        raise InputError(
            "The data state no errors. Give the noise level with --sigma NUMBER or --sigma NAME, "
            f"or use {' or '.join(f'--noise {flag}' for flag in usable)}, which need none."
        )
    caveats.notes.append("The data state no errors, so all observations weigh the same.")


def _named(options: dict[str, Any], name: object, what: str) -> Any:
    if not isinstance(name, str) or name not in options:
        raise InputError(
            f"{what} must be one of {', '.join(options)}, or come from xrsst, not {name!r}."
        )
    return options[name]
