"""The inputs of ``xrsst check``, as one Dataset with ``residual`` and perhaps ``sigma``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._conventions import is_speed, is_velocity
from xrsst.products._options import ReadOptions, named, parse_variables
from xrsst.products.areas.masks import inside
from xrsst.products.files import paths
from xrsst.products.matching.model import as_constant
from xrsst.products.matching.residuals import from_files, model_factor
from xrsst.products.reading.layout import find_axis
from xrsst.products.reading.residuals import from_residual_files, is_geotiff, residual_file
from xrsst.products.reading.variables import with_bands_apart

#: The attribute that tells a pass that ``residual`` is just ``observed`` less ``modelled``.
FORMED = "formed"
#: The options that choose what to read, and not how.
_WHAT = ("mask", "catalog")
#: The options that hold for the model as they do for the observations.
_SHARED = ("var", "date_order", "decimal", "encoding")


def read_options(options: Mapping[str, Any]) -> tuple[ReadOptions, ReadOptions]:
    """Return how to read the observations and the model. The model's options begin with model_."""
    own = {n: v for n, v in options.items() if not n.startswith("model") and n not in _WHAT}
    of_model = {n.removeprefix("model_"): v for n, v in options.items() if n.startswith("model_")}
    of_model |= {name: own[name] for name in _SHARED if name in own}
    own["sigma"] = _parse_sigma(own.get("sigma"))[1]
    for each in (own, of_model):
        each["variables"] = parse_variables(each.get("variables"))
    return ReadOptions(**own), ReadOptions(**of_model, is_model=True)


def load(observed: Any, *, model: Any = None, mask: Any = None, **options: Any) -> xr.Dataset:
    """Open residuals, or form them from observations and a model.

    The options are the fields of `ReadOptions`, and each may be text, as on the command line.
    """
    reading, of_model = read_options(options)
    number, var = _parse_sigma(options.get("sigma"))[0], reading.var
    files = paths.items(observed)
    is_product = model is not None
    # A velocity that is named as the residual is read as the product that it is.
    if var is not None and (is_product or is_velocity(var) or is_geotiff(files[0])):
        is_product = _is_mapped(files[0], reading)
    if is_product:
        model = 0 if model is None else model
        if var and (constant := as_constant(model)) is not None:
            model = _one_number(constant, var)
        data = from_files(files, model, mask, reading, of_model, keep_errors=number is None)
        data.attrs |= {FORMED: 1} if reading.one_pass else {}
    else:
        data = from_residual_files(files, reading)
        if model is not None:
            data = _minus_same_layout(data, model, of_model)
        if mask is not None:
            keep = inside(data, mask).variable
            data["residual"] = data["residual"].copy(
                data=data["residual"].variable.where(keep).transpose(*data["residual"].dims).data
            )
    if number is not None:
        units_of = {k: v for k, v in data["residual"].attrs.items() if k == "units"}
        data["sigma"] = (), number, units_of
    return data


def _parse_sigma(sigma: float | str | None) -> tuple[float | None, str | None]:
    if sigma is None:
        return None, None
    if np.ndim(sigma):
        raise InputError(
            "sigma must be a number or a variable's name. Put an array in the Dataset."
        )
    try:
        number = float(sigma)
    except ValueError:
        return None, str(sigma)
    if not 0 < number < np.inf:
        raise InputError(f"sigma (--sigma) must be positive and finite, not {sigma}.")
    return number, None


def _is_mapped(file: paths.Item, reading: ReadOptions) -> bool:
    """Whether the variable is a map, a stack or points on x and y, as products are."""
    if is_geotiff(file):
        return True
    source = with_bands_apart(paths.open_sources(file, reading)[0], reading)
    variable = source.data[named(source, str(reading.var))]
    x, y = (find_axis(source, axis, variable.dims, reading) for axis in "xy")
    if x is None or y is None:
        return False
    time = find_axis(source, "time", variable.dims, reading)
    along = {dim for name in (x, y, time) if name for dim in source.data[name].dims}
    return all(dim in along or dim == "time" or size == 1 for dim, size in variable.sizes.items())


def _minus_same_layout(data: xr.Dataset, model: Any, reading: ReadOptions) -> xr.Dataset:
    """Subtract by position, for data that are not maps, once the coordinates are seen to agree."""
    observed = data["residual"]
    if (constant := as_constant(model)) is not None:
        modelled = _constant_for(observed, constant, str(reading.var or "residual"))
    else:
        name = next(iter(reading.variables.values()), reading.var)
        if isinstance(model, dict) or len(files := paths.items(model)) > 1:
            raise InputError(
                f"{name} is not on a grid or at points with x and y, so it can be compared with "
                "only one model's file. Check one model at a time."
            )
        other = residual_file(files[0], replace(reading, var=name, variables={}))
        field = other["residual"]
        field = field.squeeze(
            [d for d in field.dims if d not in observed.dims and field.sizes[d] == 1], drop=True
        )
        if any(observed.sizes.get(dim) != size for dim, size in field.sizes.items()):
            raise InputError(
                f"The grids do not match: {name} has the sizes {dict(observed.sizes)} in the "
                f"observations and {dict(field.sizes)} in the model. Evaluate the model at the "
                "observations, or give both x and y coordinates."
            )
        for key in set(field.coords) & set(observed.coords):
            if field[key].ndim and not _agree(observed[key].variable, field[key].variable):
                raise InputError(
                    f"The grids do not match: {key} differs between the observations and the "
                    "model. Evaluate the model at the observations."
                )
        modelled = field.variable.astype(float) * model_factor(field, observed, str(name))
    residual = (observed.variable.astype(float) - modelled).transpose(*observed.dims)
    return data.assign(residual=(residual.dims, residual.data, observed.attrs))


def _constant_for(observed: xr.DataArray, constant: np.ndarray, name: str) -> xr.Variable:
    labels = observed["component"].values.tolist() if "component" in observed.dims else []
    if len(constant) == 2 and labels in (["vx", "vy"], ["vy", "vx"], [0, 1]):
        return xr.Variable("component", constant[::-1] if labels[0] == "vy" else constant)
    return xr.Variable((), _one_number(constant, name))


def _one_number(constant: np.ndarray, name: str) -> float:
    """A constant model, for a variable that has no components."""
    if len(constant) == 1 or not constant.any():
        return float(constant[0])
    if is_speed(name):
        return float(np.hypot(*constant))
    raise InputError(
        f"The model is a pair of numbers, but {name} does not have the components vx and vy. Give "
        "one number as the model."
    )


def _agree(first: xr.Variable, second: xr.Variable) -> bool:
    if first.dtype.kind not in "iuf" or second.dtype.kind not in "iuf":
        return bool(first.broadcast_equals(second))
    return bool((abs(first - second).max() <= 2e-7 * abs(first).max()).values)
