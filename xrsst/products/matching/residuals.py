"""``residuals``: observed minus modelled, at the observations."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import METRES_PER_YEAR, conversion
from xrsst.products import _remarks
from xrsst.products._blocks import apply, cells_for_each
from xrsst.products._conventions import is_speed
from xrsst.products._crs import COORDINATE, find_crs, with_crs
from xrsst.products._options import MODEL, ReadOptions
from xrsst.products.areas.masks import inside
from xrsst.products.files.paths import Paths
from xrsst.products.matching.ensemble import MEMBERS, names_of, open_models
from xrsst.products.matching.model import evaluate, stacked
from xrsst.products.reading.spans import UNSORTED
from xrsst.products.reading.values import UNINSPECTED
from xrsst.products.reading.velocity import as_product, read


def residuals(
    observed: Paths, modelled: Any, *, mask: Any = None, along_flow: bool = False
) -> xr.Dataset:
    """Subtract a model from observed velocities, lazily and on the observations' own grid.

    The model is interpolated bilinearly to the observations, which are never resampled. If its
    CRS differs, its vectors are rotated to the observations' axes. A model with several times is
    averaged from each scene's start to its end; one with a single time is steady. Places and
    scenes that the model does not cover are NaN.

    If either side has only a speed, speeds are compared. A speed made from components takes the
    larger of their errors as ``sigma``, so that ``sigma`` does not depend on the noise.

    Parameters
    ----------
    observed : Dataset or paths
        The output of `open_velocity`, or anything that it opens without options.
    modelled : Dataset, DataArray, paths, number, pair of numbers or firedrake.Function
        Velocities on a grid, or at the observations' own points, as `open_velocity` reads them.
        Numbers and Firedrake functions are in m/yr, along the observations' axes; 0 is the model
        of stable ground. A model without a CRS is taken to share the observations'. Several runs
        add the dimension ``model``, for :func:`rank`: give a dict by name, a Dataset with a
        dimension such as ``member``, or files that hold the same times.
    mask : array, DataArray, path, GeoDataFrame or shapely geometry, optional
        Where to keep the observations: a boolean array, an outline (shapefile, GeoPackage,
        GeoJSON) that must contain a pixel's centre, or a raster of ones and zeros.
    along_flow : bool
        Give the components ``along`` and ``across``, in the model's direction of flow and to the
        left of it. A positive ``along`` residual then means that the model is too slow. ``sigma``
        is turned too, taking the errors of vx and vy as independent. Where the model is at rest
        it has no direction, and the residuals are NaN.

    Returns
    -------
    xarray.Dataset
        ``observed``, ``modelled``, ``residual`` and, if the product has errors, ``sigma``, in
        m/yr, with a dimension ``component`` (vx, vy) unless the attribute ``quantity`` is
        ``"speed"``. Each has only the dimensions along which it varies. Observations outside the
        mask, and residuals without an error, are NaN. The attribute ``remarks`` lists what was
        assumed, such as a CRS.

    Raises
    ------
    ValueError
        If the model or the mask does not overlap the observations, or cannot be read.

    Examples
    --------
    >>> def field(x, vx):
    ...     speeds = {"vx": (("y", "x"), [vx] * 2, {"units": "m/yr"})}
    ...     return xr.Dataset(speeds | {"vy": speeds["vx"]}, {"x": x, "y": [0.0, 1.0]})
    >>> result = residuals(field([1.0, 2.0], [11.0, 19.0]), field([0.0, 4.0], [0.0, 40.0]))
    >>> result.residual.sel(component="vx", y=0).values.tolist()
    [1.0, -1.0]
    """
    with _remarks.gathered() as found:
        product = as_product(observed, ReadOptions())
        data = subtract(product, open_models(modelled, ReadOptions(is_model=True)), mask)
    remarks = _remarks.one_for_each_topic(found)
    _remarks.tell(*remarks)
    data.attrs |= _remarks.for_later(remarks)
    return turned(data) if along_flow else data


def from_files(
    files: Paths,
    model: Any,
    mask: Any,
    reading: ReadOptions,
    of_model: ReadOptions,
    *,
    keep_errors: bool,
) -> xr.Dataset:
    product = read(files, replace(reading, needs_errors=keep_errors))
    model = open_models(model, of_model)
    for each in model.values() if isinstance(model, dict) else [model]:
        if reading.var and isinstance(each, xr.Dataset):
            factor = model_factor(each["v"], product["v"], reading.var)
            # In the observations' units it can pass for a speed, whatever it is.
            each["v"] = (each["v"] * factor).assign_attrs(units=METRES_PER_YEAR)
    data = subtract(product, model, mask)
    if reading.var and not is_speed(reading.var):
        data.attrs["quantity"] = reading.var
    return data


def model_factor(model: xr.DataArray, observed: xr.DataArray, name: str) -> float:
    have, want = model.attrs.get("units"), observed.attrs.get("units")
    factor = conversion(have, want)
    if factor is None:
        raise InputError(
            f"{name} has the units {want or 'none'!r} in the observations and {have or 'none'!r} "
            "in the model. Give both files the same units; for a velocity, say what they are with "
            "--units and --model-units (units=)."
        )
    return factor


def turned(data: xr.Dataset) -> xr.Dataset:
    """Residuals of vx and vy as those along and across the model's flow."""
    if "component" not in data.dims:
        raise InputError(
            "along_flow=True needs vx and vy in both the observations and the model. A residual "
            "of speed already says whether the model is too slow."
        )
    data = data.transpose("component", ...)
    model, dims = data["modelled"].variable, data["residual"].dims[1:]
    if model.dims == ("component",) and not model.values.any():
        raise InputError("A model that is at rest everywhere has no direction. Drop along_flow.")
    arrays = {}
    for name in ("observed", "modelled", "residual", "sigma"):
        if name in data:
            values, function = data[name].variable, _turn_errors if name == "sigma" else _turn
            own = [dim for dim in dims if dim in values.dims or dim in model.dims]
            parts = (values[0], values[1], model[0], model[1])
            new = apply(function, *parts, dims=own, dtype=float, new={"component": 2})
            arrays[name] = (new.dims, new.data, data[name].attrs, data[name].encoding)
    # A model at rest is still known, and its speed is 0.
    arrays["modelled"] = xr.Variable(*arrays["modelled"]).where(_combine(_speed, model) != 0, 0)
    return data.assign(arrays).assign_coords(component=np.array(["along", "across"], object))


def _direction(vx: np.ndarray, vy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    speed = _speed(vx, vy)
    speed = np.where(speed > 0, speed, np.nan)
    return vx / speed, vy / speed


def _turn(first: np.ndarray, second: np.ndarray, *model: np.ndarray) -> np.ndarray:
    x, y = _direction(*model)
    return np.stack([first * x + second * y, second * x - first * y])


def _turn_errors(first: np.ndarray, second: np.ndarray, *model: np.ndarray) -> np.ndarray:
    x, y = _direction(*model)
    return np.sqrt([(first * x) ** 2 + (second * y) ** 2, (second * x) ** 2 + (first * y) ** 2])


def subtract(product: xr.Dataset, modelled: Any, mask: Any) -> xr.Dataset:
    names = ("vx", "vy") if "vx" in product else ("v",)
    runs = names_of(modelled)
    product = product if runs is None else _in_blocks_for(len(runs), product)
    model = (_of_runs if isinstance(modelled, dict) else evaluate)(modelled, product)
    model = model.transpose("component", MODEL, ..., missing_dims="ignore")
    observed = stacked(product)
    sigma = stacked(product, "_error") if all(f"{n}_error" in product for n in names) else None
    if "component" not in model.dims and "component" in observed.dims:
        observed = _combine(_speed, observed)
        sigma = None if sigma is None else _combine(np.maximum, sigma)
    elif "component" not in observed.dims and "component" in model.dims:
        model = _combine(_speed, model)

    dims = observed.dims
    if mask is not None:
        dtype = np.result_type(observed.dtype, np.float32)
        observed = apply(_masked, observed, inside(product, mask).variable, dims=dims, dtype=dtype)
    inputs = [observed, model]
    if sigma is not None and (sigma.chunks is not None or np.isnan(sigma.values).any()):
        inputs.append(sigma)
    dims = dims if runs is None else _with_runs(dims)
    residual = apply(_difference, *inputs, dims=dims, dtype=float)

    units = {key: value for key, value in product[names[0]].attrs.items() if key == "units"}
    arrays = {"observed": observed, "modelled": model, "residual": residual, "sigma": sigma}
    coords = {name: array.variable for name, array in product.coords.items() if name != COORDINATE}
    kept = [
        "product",
        "source",
        UNSORTED,
        *[UNINSPECTED, "source_units"] * (UNINSPECTED in product.attrs),
    ]
    attrs = {key: product.attrs[key] for key in kept if key in product.attrs}
    data = xr.Dataset(
        {name: (v.dims, v.data, units) for name, v in arrays.items() if v is not None},
        coords,
        attrs | {"quantity": "velocity" if "component" in dims else "speed"},
    )
    if "component" in dims:
        data = data.assign_coords(component=np.array(names, object))
    if runs is not None:
        data = data.assign_coords({MODEL: runs}).assign_attrs({MEMBERS: MODEL})
    return with_crs(data, find_crs(product))


def _with_runs(dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
    first = int("component" in dims)
    return (*dims[:first], MODEL, *dims[first:])


def _in_blocks_for(runs: int, product: xr.Dataset) -> xr.Dataset:
    """Small enough for a scene's block of all the runs to be in memory at once."""
    first = _first_velocity(product)
    sides = {dim: max(sizes) for dim, sizes in first.chunksizes.items() if dim != "time"}
    if (parts := math.ceil(math.prod(sides.values()) / cells_for_each(runs))) == 1:
        return product
    dim = next(iter(sides))
    chunks = {dim: math.ceil(sides[dim] / parts)}
    return product.assign({k: v.chunk(chunks) for k, v in product.items() if dim in v.dims})


def _first_velocity(product: xr.Dataset) -> xr.Variable:
    return product.variables["vx" if "vx" in product else "v"]


def _of_runs(runs: dict[Hashable, Any], product: xr.Dataset) -> xr.Variable:
    """Each at the observations. If one has only a speed, all are speeds."""
    each = []
    for name, run in runs.items():
        try:
            each.append(evaluate(run, product))
        except InputError as error:
            raise InputError(f"The run {name!r}: {error}") from error
    if not all("component" in field.dims for field in each):
        each = [_combine(_speed, f) if "component" in f.dims else f for f in each]
    sizes = {dim: size for field in each for dim, size in field.sizes.items()}
    dims = [dim for dim in ("component", *_first_velocity(product).dims) if dim in sizes]
    each = [field.set_dims({dim: sizes[dim] for dim in dims}) for field in each]
    return xr.Variable(_with_runs(dims), np.stack([f.data for f in each], int("component" in dims)))


def _combine(function: Any, vector: xr.Variable) -> xr.Variable:
    dtype = float if function is _speed else vector.dtype
    return apply(function, vector[0], vector[1], dims=vector.dims[1:], dtype=dtype)


def _speed(vx: np.ndarray, vy: np.ndarray) -> np.ndarray:
    return np.asarray(np.hypot(vx, vy, dtype=float))


def _masked(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    return np.where(keep, values, np.float32("nan"))


def _difference(
    observed: np.ndarray, modelled: np.ndarray, sigma: np.ndarray | None = None
) -> np.ndarray:
    residual = np.subtract(observed, modelled, dtype=float)
    if sigma is not None:
        np.copyto(residual, np.nan, where=np.isnan(sigma))
    return np.asarray(residual)
