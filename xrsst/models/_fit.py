"""Least-squares fits of a forward model."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrsst._errors import InputError
from xrsst.models._model import (
    ConvergenceError,
    Locations,
    Model,
    as_theta,
    check_count,
    check_positive,
    jacobian_of,
)


def fit(
    model: Model,
    observed: ArrayLike,
    locations: Locations | None = None,
    *,
    start: ArrayLike,
    sigma: float | xr.DataArray = 1.0,
    component: str | None = None,
    tolerance: float = 1e-10,
    max_evaluations: int = 200,
) -> xr.Dataset:
    """Find the θ that minimises Σ ((observed − modelled) / σ)².

    The method is SciPy's trust-region Gauss–Newton, with the model's own Jacobian if it has one.

    Parameters
    ----------
    model
        Any object with a method ``predict(theta, locations)``, as in :class:`Model`.
    observed
        The observations, along ``obs``, and along ``component`` if there are several. Each entry
        of any other dimension, such as ``mc_run``, is fitted separately. A plain array has the
        shape ``(obs,)`` or ``(obs, component)``. NaN means not observed.
    locations
        Where they were made, as ``{"x": ..., "y": ...}``. The default is the coordinates of
        ``observed`` along ``obs``.
    start
        The first guess of θ. Its length sets the number of parameters.
    sigma
        The errors of the observations.
    component
        The component of a vector model that ``observed`` holds, if it has no such label itself.
    tolerance
        Stop when a step changes the sum of squares by less than this fraction.
    max_evaluations
        The largest number of forward solves that one fit may use.

    Returns
    -------
    xarray.Dataset
        It holds the fitted ``theta``, along ``parameter``, and ``observed``, ``modelled``,
        ``residual``, ``sigma`` and ``jacobian`` at that optimum. If you gave the true ``sigma``,
        it is ready for :func:`xrsst.eprocess`.

    Raises
    ------
    ConvergenceError
        If a fit does not reach a minimum.

    Examples
    --------
    >>> from xrsst.models import Poisson
    >>> data = Poisson().experiment().noise_free()
    >>> fit(Poisson(), data, start=(1, 1)).theta.round(3).values
    array([ 3.837, -1.799])
    """
    start = as_theta(start, "start")
    check_positive(tolerance=tolerance)
    check_count(max_evaluations, "max_evaluations")
    data = _labelled(observed, locations, component)
    errors = _errors(sigma, data)
    core = [name for name in ("obs", "component") if name in data.dims]
    outer = [name for name in data.dims if name not in core]
    data, errors = data.transpose(*outer, *core), errors.transpose(*outer, *core)

    shape = data.shape[: len(outer)]
    theta = np.empty((*shape, start.size))
    modelled = np.empty(data.shape)
    jacobian = np.empty((*data.shape, start.size))
    for index in np.ndindex(shape):
        theta[index], modelled[index], jacobian[index] = _fit_one(
            model, data[index], errors.values[index], start, tolerance, max_evaluations
        )
    units = {"units": data.attrs["units"]} if "units" in data.attrs else {}
    return xr.Dataset(
        {
            "theta": ((*outer, "parameter"), theta),
            "observed": (data.dims, data.values, units),
            "modelled": (data.dims, modelled, units),
            "residual": (data.dims, data.values - modelled, units),
            "sigma": (data.dims, errors.values.copy(), units),
            "jacobian": ((*data.dims, "parameter"), jacobian, units),
        },
        {**data.coords, "parameter": np.arange(start.size)},
    )


def _labelled(observed: Any, locations: Locations | None, component: str | None) -> xr.DataArray:
    if isinstance(observed, xr.Dataset):
        raise InputError("observed is a Dataset. Pass one variable, such as data['observed'].")
    if not isinstance(observed, xr.DataArray):
        values = np.asarray(observed, dtype=np.float64)
        if values.ndim not in (1, 2):
            raise InputError(f"observed has shape {values.shape}, not (obs,) or (obs, component).")
        observed = xr.DataArray(values, dims=("obs", "component")[: values.ndim])
    if "obs" not in observed.dims:
        raise InputError(
            f"observed has dimensions {observed.dims} but no 'obs'. Lay the observations along "
            "'obs', for example with xrsst.sample."
        )
    data = observed.compute().astype(np.float64)
    if np.isinf(data.values).any():
        raise InputError("observed holds infinite values. Mark what was not observed with NaN.")
    for name, values in (locations or {}).items():
        if np.shape(values) not in ((), (data.sizes["obs"],)):
            raise InputError(
                f"There are {data.sizes['obs']} observations, but {name} has shape "
                f"{np.shape(values)}. Give one location for each."
            )
        data = data.assign_coords({name: ("obs", np.broadcast_to(values, data.sizes["obs"]))})
    if component is None:
        return data
    if "component" not in data.coords and "component" not in data.dims:
        return data.assign_coords(component=component)
    if component not in np.atleast_1d(data["component"].values).tolist():
        raise InputError(f"observed has no component {component!r}. Leave out component=.")
    return data.sel(component=component) if "component" in data.dims else data


def _errors(sigma: float | xr.DataArray, data: xr.DataArray) -> xr.DataArray:
    if not isinstance(sigma, xr.DataArray):
        if np.ndim(sigma) and np.shape(sigma) != data.shape:
            raise InputError(f"sigma has shape {np.shape(sigma)}, but observed {data.shape}.")
        sigma = data.copy(data=np.broadcast_to(np.asarray(sigma, np.float64), data.shape))
    elif "component" in sigma.indexes and "component" in data.coords:
        sigma = sigma.sel(component=data["component"])
    try:
        xr.align(sigma, data, join="exact")
        errors = sigma.compute().broadcast_like(data).transpose(*data.dims).astype(np.float64)
    except ValueError as error:
        raise InputError(f"sigma does not match observed ({error}).") from error
    used = errors.values[~np.isnan(data.values)]
    if not (np.isfinite(used) & (used > 0)).all():
        raise InputError("sigma must be positive and finite wherever there is an observation.")
    return errors


def _like(predicted: xr.DataArray, data: xr.DataArray) -> np.ndarray:
    """The part of a prediction, or of its Jacobian, that was observed, laid out as the data."""
    if "component" in predicted.dims:
        known = predicted["component"].values.tolist()
        if "component" in data.coords:
            wanted = data["component"].values
            if set(np.atleast_1d(wanted).tolist()) - set(known):
                raise InputError(f"The model predicts {known}, not {wanted.tolist()!r}.")
            predicted = predicted.sel(component=wanted)
        elif data.sizes.get("component") != len(known):
            raise InputError(
                f"The model predicts {known}. Say which was observed: component={known[0]!r}."
            )
    extra = ["parameter"] if "parameter" in predicted.dims else []
    if {k: n for k, n in predicted.sizes.items() if k not in extra} != dict(data.sizes):
        raise InputError(
            f"The model's predictions have sizes {dict(predicted.sizes)}, but the observations "
            f"{dict(data.sizes)}."
        )
    return predicted.transpose(*data.dims, *extra).values


def _fit_one(
    model: Model,
    data: xr.DataArray,
    errors: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    max_evaluations: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from scipy.optimize import least_squares

    seen = ~np.isnan(data.values)
    if seen.sum() < start.size:
        raise InputError(
            f"{seen.sum()} observations cannot fix {start.size} parameters. Add data, or shorten "
            "start."
        )
    # A location without any observation need not be one that the model can reach.
    rows = seen.reshape(len(seen), -1).any(axis=1)
    modelled, jacobian = np.full(data.shape, np.nan), np.full((*data.shape, start.size), np.nan)
    data, errors, seen = data[rows], errors[rows], seen[rows]
    locations = {name: c.values for name, c in data.coords.items() if c.dims == ("obs",)}
    values, errors = data.values[seen], errors[seen]

    first = _like(model.predict(start, locations), data)[seen]
    if not np.isfinite(first).all():
        raise InputError(f"The model's prediction at start = {start.tolist()} is not finite.")
    # SciPy's test on the gradient is absolute, so the misfit is freed of its units.
    errors = errors * (np.linalg.norm(np.append(values / errors, first / errors)) or 1.0)
    failures: list[ConvergenceError] = []

    def misfit(theta: np.ndarray) -> np.ndarray:
        try:
            return (_like(model.predict(theta, locations), data)[seen] - values) / errors
        except ConvergenceError as error:
            failures.append(error)
            return np.full(values.shape, np.inf)  # SciPy then tries a shorter step

    def slopes(theta: np.ndarray) -> np.ndarray:
        return _like(jacobian_of(model, theta, locations), data)[seen] / errors[:, None]

    found = least_squares(
        misfit, start, slopes, ftol=tolerance, xtol=1e-8, gtol=1e-15, max_nfev=max_evaluations
    )
    # SciPy also reports success when failed solves have shrunk its steps to nothing.
    gain = np.linalg.norm(found.jac @ np.linalg.lstsq(found.jac, found.fun)[0])
    stalled = gain > max(1e-2, 100 * tolerance**0.5) * np.linalg.norm(found.fun) + 1e-7
    if not found.success or stalled:
        cause = f" The model failed on the way: {failures[-1]}" if failures else ""
        raise ConvergenceError(
            f"The fit did not converge: after {found.nfev} evaluations it was at theta = "
            f"{found.x.tolist()}. Try another start, or raise max_evaluations.{cause}"
        )
    modelled[rows] = _like(model.predict(found.x, locations), data)
    jacobian[rows] = _like(jacobian_of(model, found.x, locations), data)
    return found.x, modelled, jacobian
