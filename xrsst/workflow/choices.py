"""From a check's settings to its data, its bank and its noise model."""

import json
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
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
_GROUND_SIGMA = "sigma_from_ground"


def saved_result(resume: object) -> xr.Dataset | None:
    if not isinstance(resume, str | os.PathLike):
        return None if resume is None else check_result(resume, "resume=").compute()
    try:
        stored = open_store(resume)
    except InputError as error:
        raise InputError(f"{error} To start a new result, use -o in place of --resume.") from error
    with stored:
        return storable(check_result(stored.compute(scheduler="synchronous"), f"--resume {resume}"))


def residuals(settings: Settings, caveats: Caveats, saved: xr.Dataset | None = None) -> xr.Dataset:
    """In the CRS of a resumed result, so that its patterns and regions stay where they are."""
    earlier = {} if saved is None else saved.attrs
    with products.gathered() as remarks:
        frame = json.loads(earlier.get("frame", "null"))
        data = products.load(settings.observed, **settings.reading, frame=frame)
    data = _loaded_if_small(data, "observed")
    anew = isinstance(settings.observed, xr.Dataset | xr.DataArray) or settings.mask is not None
    caveats.of_the_reading(products.reviewed(data, remarks, zeros_anew=anew))
    data = data.drop_vars("observed", errors="ignore")
    if "sigma" in data or not (sigma := earlier.get(_GROUND_SIGMA) or _scatter(settings, saved)):
        return data
    caveats.notes.append(
        f"The data state no errors, so σ is the scatter on stable ground, {sigma:.3g}."
    )
    return data.assign(sigma=float(sigma)).assign_attrs({_GROUND_SIGMA: float(sigma)})


def _scatter(settings: Settings, saved: xr.Dataset | None) -> float | None:
    """The robust one of stable ground, if a new result's noise is to be fitted there."""
    fitted = [None, *(flag for flag, null in NULLS.items() if null.fit)]
    if saved is not None or settings.noise not in fitted or not (ground := stable_ground(settings)):
        return None
    residual = ground["residual"]
    stride = math.ceil((residual.size / _SMALL) ** (1 / max(residual.ndim - 1, 1)))
    sample = abs(residual.thin({d: stride for d in residual.dims if d != "component"}).values)
    sample = sample[np.isfinite(sample)]
    if not sample.any():
        raise InputError(
            "The stable ground shows no noise to take σ from. Check that it overlaps valid "
            "observations, or give the noise level with --sigma."
        )
    return float(np.median(sample) / 0.6745 or np.sqrt(np.mean(sample**2)))


def recorded(data: xr.Dataset, saved: xr.Dataset | None) -> dict[str, Any]:
    """The attributes by which `residuals` reads later scenes as it read these."""
    crs = products.find_crs(data)
    found = data.attrs | ({"frame": json.dumps(crs, default=str) if crs else None})
    found |= {} if saved is None else saved.attrs
    return {key: found[key] for key in ("frame", _GROUND_SIGMA) if found.get(key)}


def _loaded_if_small(data: xr.Dataset, *more: str) -> xr.Dataset:
    import dask

    needed = ("residual", "sigma", "modelled", "jacobian", "x", "y", *more)
    data = data[[name for name in needed if name in data]]
    small = (
        data["residual"].size <= _SMALL and data.nbytes <= 2**28
    )  # A Jacobian may be far larger.
    small &= dask.config.get("scheduler", None) is None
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


def stable_ground(settings: Settings, data: xr.Dataset | None = None) -> xr.Dataset | None:
    """Its residuals. Its velocity is zero, whatever the model says; other things are not."""
    if settings.stable is None:
        return None
    at_rest = settings.model is not None and products.is_velocity(settings.var)
    reading: dict[str, Any] = (
        settings.reading | {"mask": settings.stable} | ({"model": 0} if at_rest else {})
    )
    with products.gathered():  # All was said when the same files were read for the test.
        crs = None if data is None else products.find_crs(data)
        ground = _loaded_if_small(products.load(settings.observed, **reading, frame=crs))
    sigma = None if data is None else data.attrs.get(_GROUND_SIGMA)
    return ground if sigma is None else ground.assign(sigma=sigma)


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
