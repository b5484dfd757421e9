"""Finding the residual, σ and coordinates in a user's data, with no implicit alignment."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError
from xrsst._store import check_stamp
from xrsst._units import conversion
from xrsst.engine.lazy import Array, with_axes

#: Marks the labels that `sample` makes up.
DRAWN = "position before sampling"

Data = xr.Dataset | xr.DataArray
Sigma = float | str | xr.DataArray | None


class Residuals(NamedTuple):
    residual: xr.DataArray
    sigma: xr.Variable


def states_sigma(data: Data, sigma: Sigma) -> bool:
    return sigma is not None or not isinstance(data, Data) or "sigma" in names_in(data)


def read(data: Data, var: str | None, sigma: Sigma) -> Residuals:
    """The residual, with every dimension that σ has, and σ on the residual's grid."""
    _check_labelled(data)
    check_stamp(data)
    if isinstance(data, xr.Dataset):
        residual = variable(data, var or "residual", "var= (--var)")
    elif var in (None, data.name):
        residual = data
    else:
        raise InputError(f"var={var!r} names a variable of a Dataset, but this is a DataArray.")
    numeric(residual, "The residual")
    if sigma is None or isinstance(sigma, str):
        sigma = variable(data, sigma or "sigma", "sigma= (--sigma), or give it as a number")
    if isinstance(sigma, xr.DataArray):
        check_units(sigma.attrs.get("units"), residual.attrs.get("units"), "sigma")
        errors = matched(numeric(sigma, "sigma"), residual, "sigma")
        extra = {dim: sigma[dim] for dim in errors.dims if dim not in residual.dims}
        if extra:
            labels = {d: v.values if d in sigma.indexes else v.size for d, v in extra.items()}
            residual = residual.expand_dims(labels)
        return Residuals(residual, errors)
    if np.ndim(sigma) or not isinstance(np.asarray(sigma).item(), int | float):
        raise InputError("sigma must be a number, a variable's name or a DataArray.")
    if not 0 < sigma < np.inf:
        raise InputError(f"sigma must be positive and finite, not {sigma}. It is the noise level.")
    return Residuals(residual, xr.Variable((), float(sigma)))


def _check_labelled(data: object) -> None:
    if not isinstance(data, Data):
        raise InputError(
            f"Expected an xarray Dataset or DataArray of residuals, not {type(data).__name__}. "
            'Wrap them, as in xr.DataArray(values, dims="obs", coords={"x": ("obs", x)}).'
        )


def checked_alpha(alpha: float) -> float:
    if not (isinstance(alpha, int | float | np.floating) and 0 < alpha < 1):
        raise InputError(f"alpha must lie strictly between 0 and 1, as in 0.05, not {alpha!r}.")
    return float(alpha)


def check_units(
    units: object, residual_units: object, what: str, other: str = "the residual"
) -> None:
    """Refuse units that are known to differ from the residual's."""
    factor = conversion(units, residual_units)
    if factor is not None and not math.isclose(factor, 1):
        raise InputError(
            f"{what} is in {units}, but {other} in {residual_units}. Convert one, and mend "
            "its 'units' attribute."
        )


def names_in(data: Data) -> list[Hashable]:
    """Of all its variables and coordinates."""
    return list(data.variables if isinstance(data, xr.Dataset) else data.coords)


def variable(data: Data, name: str, mend: str) -> xr.DataArray:
    names = names_in(data)
    if name not in names:
        raise InputError(
            f"There is no variable or coordinate {name!r}; the data have "
            f"{', '.join(map(str, names)) or 'none'}. Name the right one with {mend}."
        )
    return data[name]


def numeric(array: xr.DataArray, what: str) -> xr.DataArray:
    if array.dtype.kind not in "fiu":
        raise InputError(f"{what} must hold real numbers, not {array.dtype}. Convert it first.")
    return array


def spatial_names(data: Data) -> tuple[str, ...]:
    """``x``, and ``y`` too where the data have it. Series have neither."""
    _check_labelled(data)
    names = names_in(data)
    others = set(data.dims) - {"time", "component", "mc_run"}
    if (
        "x" not in names
        and "time" in data.dims
        and len(others) < 2
        and not others & {"obs", "x", "y"}
    ):
        return ()
    return ("x", "y") if "y" in names and data["y"].ndim else ("x",)


def places(data: Data, residual: Data) -> list[xr.DataArray]:
    """Those of ``x`` and ``y`` that locate the residuals."""
    found = [data[name] for name in ("x", "y") if name in names_in(data)]
    return [
        p for p in found if p.ndim and set(p.dims) <= set(residual.dims) and p.dtype.kind in "fiu"
    ]


def loaded(labels: xr.DataArray) -> xr.Variable:
    """Labels that a store left lazy, read here and now, as its index already was; dates in UTC."""
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        dates = pd.DatetimeIndex(labels.variable.data).tz_convert(None).to_numpy()
        return xr.Variable(labels.dims, dates, labels.attrs)
    return labels.variable.compute(scheduler="synchronous") if labels.chunks else labels.variable


def matched(other: xr.DataArray, residual: Data, what: str) -> xr.Variable:
    """``other`` at the residual's labels. An inner join would drop what differs without a word."""
    values = other.variable
    for dim in (dim for dim in other.dims if dim in residual.dims):
        ours, theirs = residual.indexes.get(dim), other.indexes.get(dim)
        same_size = other.sizes[dim] == residual.sizes[dim]
        if ours is None or theirs is None:
            if same_size:
                _check_order(other, residual, dim, what)
                continue
        elif ours.equals(theirs):
            continue
        elif (positions := _positions(ours, theirs)) is not None:
            if not (same_size and (positions == np.arange(len(ours))).all()):
                values = values.isel({dim: positions})
            continue
        raise InputError(
            f"The grids do not match along {dim!r}: the residual has {_span(residual, dim)}, and "
            f"{what} has {_span(other, dim)}. Put both on one grid."
        )
    return values


def _check_order(other: xr.DataArray, residual: Data, dim: Hashable, what: str) -> None:
    """Without labels on both sides the match is by position, unless something belies that."""
    ours = {name: c.variable for name, c in residual.coords.items() if dim in c.dims}
    shared = [(ours[n], other[n].variable) for n in "xy" if n in ours and n in other.coords]
    shared = [(a, b) for a, b in shared if a.sizes == b.sizes and not (a.chunks or b.chunks)]
    if shared:
        alike = all(np.allclose(a, b.transpose(*a.dims), 2e-7, 0, True) for a, b in shared)
    else:
        alike = dim not in ours or ours[dim].attrs.get("long_name") != DRAWN
    if not alike:
        raise InputError(
            f"The residual and {what} are not in the same order along {dim!r}, or were reordered "
            "apart. Put both in one Dataset before you sort or sample it, and pass it by name."
        )


def _positions(ours: pd.Index, theirs: pd.Index) -> np.ndarray | None:
    if not theirs.is_unique or not len(theirs):
        return None
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if "f" in kinds and kinds <= set("fiu"):
        order = theirs.argsort()
        nodes = theirs[order].astype(np.float64)
        tolerance = np.abs(nodes).max() * np.finfo(np.float32).eps
        if len(nodes) > 1:
            tolerance = min(tolerance, np.diff(nodes).min() / 4)
        found = nodes.get_indexer(ours.astype(np.float64), method="nearest", tolerance=tolerance)
        return order[found] if (found >= 0).all() else None
    found = theirs.get_indexer(ours)
    return found if (found >= 0).all() else None


def _span(array: Data, dim: Hashable) -> str:
    index = array.indexes.get(dim)
    labels = f" from {index[0]} to {index[-1]}" if index is not None and len(index) else ""
    return f"{array.sizes[dim]} values{labels}"


def laid_out(values: xr.Variable, dims: Sequence[Hashable | None], what: str) -> Array:
    """The array with one axis for each of ``dims``, of length 1 where it has no such dimension."""
    if stray := [dim for dim in values.dims if dim not in dims]:
        raise InputError(
            f"{what} has the dimensions {stray}, which the residual lacks. Select along them."
        )
    array = values.data.transpose([values.dims.index(dim) for dim in dims if dim in values.dims])
    return with_axes(array, tuple(i for i, dim in enumerate(dims) if dim not in values.dims))
