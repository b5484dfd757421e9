"""The inputs of ``xrsst check``, as one Dataset with ``residual`` and perhaps ``sigma``."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._store import check_stamp
from xrsst._units import conversion
from xrsst.products._blocks import small
from xrsst.products._conventions import NAMES, holds_velocity, is_speed, value_names
from xrsst.products._crs import find_crs, from_user, with_crs
from xrsst.products._options import (
    ReadOptions,
    Source,
    Variables,
    find,
    listing,
    named,
    parse_variables,
)
from xrsst.products.areas.masks import inside
from xrsst.products.files import paths
from xrsst.products.matching.model import as_constant
from xrsst.products.matching.residuals import from_files, model_factor
from xrsst.products.reading.layout import find_axis, without_unplaced

#: A file, or data that are already open.
_Item = str | xr.Dataset | xr.DataArray


def load(
    observed: Any,
    *,
    model: Any = None,
    var: str | None = None,
    sigma: float | str | None = None,
    mask: Any = None,
    units: str | None = None,
    variables: Variables = None,
    crs: Any = None,
    model_units: str | None = None,
    model_variables: Variables = None,
    model_crs: Any = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Open residuals, or form them from observations and a model. Everything may be text."""
    number, name = _parse_sigma(sigma)
    reading = ReadOptions(
        parse_variables(variables),
        units,
        crs,
        "auto",
        date_order,
        decimal,
        encoding,
        var=var,
        sigma=name,
    )
    of_model = replace(
        reading,
        variables=parse_variables(model_variables),
        units=model_units,
        crs=model_crs,
        is_model=True,
        sigma=None,
    )
    files = _items(observed)
    if model is None and var and _is_product_variable(var, files) and _is_mapped(files, reading):
        model = 0  # A velocity named as the residual is read as the product that it is.
    if model is not None and (var is None or _is_mapped(files, reading)):
        data = from_files(files, model, mask, reading, of_model, keep_errors=number is None)
    else:
        data = _from_residual_files(files, reading)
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


def is_velocity(var: str | None) -> bool:
    """Whether this variable, or else the product's own, is one."""
    return var is None or is_speed(var) or find(value_names(), var) is not None


def _items(given: Any) -> list[_Item]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not items or not all(isinstance(item, _Item | os.PathLike) for item in items):
        raise InputError(f"Expected paths or an xarray Dataset, not {type(given).__name__}.")
    opened = [item for item in items if isinstance(item, xr.Dataset | xr.DataArray)]
    written = (item for item in items if isinstance(item, str | os.PathLike))
    return [*opened, *paths.without_sidecars([f for path in written for f in paths.expand(path)])]


def _is_geotiff(item: _Item) -> bool:
    return isinstance(item, str) and paths.kind_of(item) == "geotiff"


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


def _is_product_variable(name: str, files: list[_Item]) -> bool:
    return _is_geotiff(files[0]) or find(value_names(), name) is not None


def _is_mapped(files: list[_Item], reading: ReadOptions) -> bool:
    """Whether the variable is a map, a stack or points on x and y, as products are."""
    if _is_geotiff(files[0]):
        return True
    source = paths.open_sources(files[0], reading)[0]
    variable = source.data[named(source, str(reading.var))]
    x, y = (find_axis(source, axis, variable.dims, reading) for axis in "xy")
    if x is None or y is None:
        return False
    time = find_axis(source, "time", variable.dims, reading)
    along = {dim for name in (x, y, time) if name for dim in source.data[name].dims}
    return all(dim in along or dim == "time" or size == 1 for dim, size in variable.sizes.items())


def _from_residual_files(files: list[_Item], reading: ReadOptions) -> xr.Dataset:
    parts = [_residual_file(file, reading) for file in files]
    if len(parts) == 1:
        return parts[0]
    dim = next(
        (dim for dim in ("obs", "time") if dim in parts[0].dims or dim in parts[0].coords), None
    )
    units = {str(part["residual"].attrs.get("units")) for part in parts}
    if dim is None or len(units) > 1:
        raise InputError(
            "Several files of residuals must continue one another along obs or time, in the same "
            "units. Check one at a time; a model's file goes after --model."
        )
    changing = [name for name in ("residual", "sigma") if name in parts[0]]
    try:
        return xr.concat(
            parts,
            dim,
            data_vars=changing,
            coords="minimal" if dim in parts[0].dims else "different",
            compat="equals",
            join="exact",
        )  # type: ignore[arg-type]
    except (ValueError, KeyError) as error:
        raise InputError(
            f"The files do not fit together along {dim} ({error}). Check one at a time."
        ) from error


def _residual_file(file: _Item, reading: ReadOptions) -> xr.Dataset:
    source = _open(file, reading)
    data = source.data
    if reading.var is None and "residual" not in data.variables:
        if holds_velocity(source):
            raise _needs_model(source.name)
        raise InputError(
            f"{source.name} has no variable 'residual'. It has {listing(data.data_vars)}. Name "
            "the residual with --var, or give a model to subtract with --model."
        )
    name = named(source, reading.var or "residual")
    if data[name].dtype.kind not in "iuf":
        raise InputError(f"{name} in {source.name} does not hold numbers. Name another with --var.")
    error = named(source, reading.sigma) if reading.sigma else find(data.variables, "sigma")
    residual = data[name].variable.to_base_variable()
    if reading.units:
        residual.attrs = residual.attrs | {"units": reading.units}
    arrays = {"residual": residual}
    if error:
        arrays["sigma"] = _in_units_of(data[error], residual, data[name].attrs.get("units"))
    data = data.drop_vars([name, "residual", "sigma"], errors="ignore").assign(arrays)
    # A map from a model run often has a time of length 1, in a calendar of its own.
    if data.sizes.get("time") == 1 and data["time"].dtype == object:
        data = data.isel(time=0, drop=True)
    for key, coordinate in data.coords.items():
        # Labels as results can store them, and dates at hand as they are for products.
        if coordinate.dtype.kind in "UT":
            labels = small(coordinate.variable).values.astype(object)
            data = data.assign_coords({key: xr.Variable(coordinate.dims, labels, fastpath=True)})
        elif coordinate.dims == ("time",) and key != "time":
            data = data.assign_coords({key: small(coordinate.variable)})
    if reading.var and is_speed(reading.var):
        data = data.assign_attrs(quantity="speed")
    if reading.crs is not None:
        return with_crs(data, from_user(reading.crs))
    return data if "spatial_ref" in data.coords else with_crs(data, find_crs(data))


def _open(file: _Item, reading: ReadOptions) -> Source:
    if isinstance(file, xr.DataArray):
        file = file.drop_vars("residual", errors="ignore").to_dataset(
            name=reading.var or "residual"
        )
    if isinstance(file, xr.Dataset):
        check_stamp(file)
        return _with_named_axes(Source(file, "The Dataset"), reading, {})
    if paths.kind_of(file) == "store":
        return _with_named_axes(Source(paths.open_store(file), paths.name_of(file)), reading, {})
    if _is_geotiff(file) and reading.var is None:
        raise _needs_model(paths.name_of(file))
    source = _with_named_axes(paths.open_sources(file, reading)[0], reading, NAMES)
    return Source(without_unplaced(source.data), source.name)


def _with_named_axes(source: Source, reading: ReadOptions, usual: dict[str, Any]) -> Source:
    """With x, y and time called so, where the user or else the ``usual`` names say which."""
    data = source.data
    for role in ("x", "y", "time"):
        given = reading.variables.get(role)
        if given in data.dims and given not in data.variables:
            data = data.rename({given: role})
        elif name := named(source, given) if given else find(data.variables, *usual.get(role, ())):
            data = data.set_coords(name)
            data = (
                data if name == role else data.drop_vars(role, errors="ignore").rename({name: role})
            )
    return Source(data, source.name)


def _needs_model(name: str) -> InputError:
    return InputError(
        f"{name} holds velocities, not residuals. Pass the model to test with --model FILE, or "
        "--model 0 for stable ground. If a variable already is a residual, name it with --var."
    )


def _in_units_of(sigma: xr.DataArray, residual: xr.Variable, stated: object) -> xr.Variable:
    have, want = sigma.attrs.get("units"), residual.attrs.get("units")
    variable = sigma.variable.to_base_variable()
    if not have or not want or have == stated:
        return variable
    factor = conversion(have, want)
    if factor is None:
        raise InputError(
            f"{sigma.name} has the units {have!r}, but the residual has {want!r}. Give it in the "
            "residual's units, or give --sigma a number."
        )
    return xr.Variable(variable.dims, variable.data * np.float64(factor), {"units": want})


def _minus_same_layout(data: xr.Dataset, model: Any, reading: ReadOptions) -> xr.Dataset:
    """Subtract by position, for data that are not maps, once the coordinates are seen to agree."""
    observed = data["residual"]
    if (constant := as_constant(model)) is not None:
        modelled = xr.Variable((), constant[0])
    else:
        name = next(iter(reading.variables.values()), reading.var)
        other = _residual_file(_items(model)[0], replace(reading, var=name, variables={}))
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


def _agree(first: xr.Variable, second: xr.Variable) -> bool:
    if first.dtype.kind not in "iuf" or second.dtype.kind not in "iuf":
        return bool(first.broadcast_equals(second))
    return bool((abs(first - second).max() <= 2e-7 * abs(first).max()).values)
