"""What a check does about a model that was fitted to the data under test."""

import operator
import os
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrsst import products, remote
from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst.noise._null import Concern
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.settings import READING, SCENES, Settings

_SUFFIXES = (".npy", ".npz", ".mtx")


def arguments(settings: Settings, saved: xr.Dataset | None) -> dict[str, Any]:
    """``jacobian``, ``penalty`` and ``theta``, as ``eprocess`` takes them."""
    given = {name: getattr(settings, name) for name in ("jacobian", "penalty", "theta")}
    if given["theta"] is None and saved is not None and "theta" in saved:
        given["theta"] = "theta"
    jacobian = given.pop("jacobian")
    found = {name: _read(value, settings) for name, value in given.items()}
    if isinstance(jacobian, bool | np.bool_ | int | None):
        implied = any(value is not None for value in found.values())
        return found | {"jacobian": "jacobian" if jacobian or implied else None}
    jacobian = _read(jacobian, settings)
    if settings.model is not None and not getattr(jacobian, "coords", None):
        raise InputError(
            "The Jacobian has no coordinates, so its rows cannot be matched with observations that "
            "are read here. Form the residuals first, with xrsst.residuals, and check those."
        )
    return found | {"jacobian": jacobian}


def _read(given: Any, settings: Settings) -> Any:
    """Text names a file of NumPy, SciPy or Matrix Market, or else a variable of the data."""
    if not isinstance(given, str | os.PathLike):
        return given
    if (path := Path(remote.as_path(given))).suffix not in _SUFFIXES:
        data = products.load(settings.observed, **settings.of_group(READING))
        if str(given) not in data.variables:
            raise InputError(
                f"{given} is no variable of the residuals, which have "
                f"{', '.join(map(str, data.data_vars))}, and no {' or '.join(_SUFFIXES)} file."
            )
        return data[str(given)]
    from scipy import io, sparse

    try:
        if path.suffix == ".npy":
            return np.load(path, mmap_mode="r")
        return sparse.load_npz(path) if path.suffix == ".npz" else io.mmread(path)
    except (OSError, ValueError, LookupError, EOFError) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Write a .npy file with numpy.save, and a .npz file "
            "with scipy.sparse.save_npz."
        ) from error


def is_separated(roles: Roles, settings: Settings, tested: int) -> bool:
    """Tell whether the options left out observations, of a regularised fit that has no θ."""
    choices = (settings.mask, *settings.of_group(SCENES).values())
    is_chosen = any(choice is not None and choice is not False for choice in choices)
    if roles.fit is None or roles.theta is not None or not is_chosen:
        return False
    with products.gathered():  # The readers' remarks were told when the data were first opened.
        data = products.load(settings.observed, **settings.of_group(READING) | {"mask": None})
    names = ("residual", "sigma", *roles.places)
    needed = [data[name].variable.notnull() for name in names if name in data]
    return int(reduce(operator.and_, needed).sum()) > tested


def remark_on(roles: Roles, settings: Settings, from_images: bool, caveats: Caveats) -> None:
    """Say what a fit means for the verdict and for the regions."""
    if roles.fit is not None:
        _remark_on_a_penalty(roles, from_images, caveats)
    elif roles.theta is not None and settings.resume is not None:
        if settings.regions is not None or settings.tolerance is not None:
            raise InputError(
                "Regions cannot be resumed with theta, as their bias would be that of the first "
                "parameters. Check all the data afresh with the refitted model, or start a result "
                "without regions and a tolerance."
            )
        caveats.notes.append("There are no regions, as a refit changes the bias of earlier scenes.")


def _remark_on_a_penalty(roles: Roles, from_images: bool, caveats: Caveats) -> None:
    caveats.notes.append(
        "The verdict on patterns is about the model and its penalty together: a penalty that "
        "is too strong is rejected too. The regions make no allowance for the fit, so they "
        "show only large errors."
    )
    if roles.theta is None:
        caveats.notes.append(
            "The fit is taken to have converged on exactly these data. If it did not, a true "
            "model can be rejected: give theta to have that checked."
        )
    dates = roles.residual.coords.get("time_start")
    is_stack = from_images and dates is not None and dates.ndim
    if is_stack and (shared := products.choose_independent(roles.dataset()).dependent):
        text = (
            f"{shared:,} scenes share an image with another, which causes false alarms. They were "
            "kept, as the fit used them. Fit the model to xrsst.independent_pairs of the data."
        )
        caveats.add(Concern("keep_all", text))
