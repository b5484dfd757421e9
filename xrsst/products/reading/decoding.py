"""The one decoder of stored numbers, for velocities, errors and residuals, by CF and netCDF.

xarray unpacks, and masks the fill values that a file declares. The rest is done here, on the
unpacked numbers, so that it also holds for a Dataset that the user has opened.
"""

import re
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._blocks import apply, is_lazy
from xrsst.products._options import Source

# Fill values that files use without declaring them. POSSIBLE_FILLS are also possible speeds.
POSSIBLE_FILLS = (-9999, -999)
_FILLS = (-32768, -32767, 32767, 65535, -99999, 99999, -999999)
_NO_SPEED = 1e8  # Beyond this lie -2e9, 1e20 and float32's limits.
_FLOAT_FILL = 9.969209968386869e36
#: In a variable's encoding: its reader has already told POSSIBLE_FILLS from speeds.
FILLS_RESOLVED = "fills_resolved"
#: In a variable's encoding: its ``Codes``, by the name of the Dask array that they decode to.
CODES = "codes"

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_DECLARATIONS = ("_FillValue", "missing_value", "fill_value", "nodata", "NoData", "no_data")
_SINGLE = 2 * float(np.finfo("f4").eps)


@dataclass(frozen=True)
class Gaps:
    """The unpacked numbers that stand for no value."""

    fills: tuple[tuple[float, float], ...]  # each one, and how near to it a number must be
    low: float
    high: float


def unpacked(source: Source) -> Source:
    """Apply the fill values and scaling of a Dataset that was opened without them."""
    data = _with_own_packing(source)
    if not any(set(_PACKING) & set(array.attrs) for array in data.data_vars.values()):
        return source
    data = data.copy()
    for variable in data.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in variable.attrs}
    return replace(source, data=xr.decode_cf(data, decode_times=False, decode_timedelta=False))


def _with_own_packing(source: Source) -> xr.Dataset:
    """``to_dataset("band")`` leaves a raster's packing in the attributes of the Dataset."""
    data = source.data
    shared = {key: data.attrs[key] for key in _PACKING if key in data.attrs}
    each = {
        key: np.ravel(data.attrs[plural])
        for key, plural in (("scale_factor", "scales"), ("add_offset", "offsets"))
        if np.ravel(data.attrs.get(plural, "")).dtype.kind == "f"
    }
    bands = [name for name, array in data.data_vars.items() if array.ndim > 1]
    if not bands or not (shared or each):
        return data
    if any(len(values) != len(bands) for values in each.values()):
        raise InputError(
            f"{source.name} has a scale_factor for each band of a raster, but other bands than "
            "those. Open the raster with mask_and_scale=True."
        )
    data = data.copy()
    data.attrs = {k: v for k, v in data.attrs.items() if k not in (*_PACKING, "scales", "offsets")}
    for i, name in enumerate(bands):
        variable = data.variables[name]
        packing = shared | {key: values[i] for key, values in each.items()}
        variable.attrs = {k: v for k, v in packing.items() if k not in variable.encoding} | (
            variable.attrs
        )
    return data


def gaps_of(stored: xr.Variable, *, is_velocity: bool) -> Gaps:
    """``stored`` is a variable as xarray opened it, with its attributes and encoding.

    Only of a velocity is it known which undeclared numbers cannot be values.
    """
    said = {**stored.attrs, **stored.encoding}
    kept = np.dtype(said.get("dtype", stored.dtype))
    scale, offset = (
        float(_numbers(said.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    is_whole, is_packed = kept.kind in "iu", (scale, offset) != (1, 0)
    sign = {"true": "u", "false": "i"}.get(str(said.get("_Unsigned")).lower(), kept.kind)
    meant = np.dtype(f"{sign}{kept.itemsize}") if is_whole else kept
    step = abs(scale) / 2 if is_whole else 0.0

    def unpack(number: Any) -> float:
        if meant != kept and np.iinfo(kept).min <= number <= np.iinfo(kept).max:
            number = np.array(number).astype(kept).view(meant)
        return float(number) * scale + offset

    def value_of(number: Any) -> float:
        """CF wants packed numbers. Those of a wider type than the stored one are unpacked."""
        wider = number.dtype.kind == "f" and (
            is_whole
            or kept.itemsize < number.itemsize == np.asarray(said.get("scale_factor", 0.0)).itemsize
        )
        beyond = is_whole and not np.iinfo(kept).min <= number <= np.iinfo(meant).max
        return float(number) if wider or beyond else unpack(number)

    declared = {key: _numbers(said.get(key)) for key in _DECLARATIONS}
    # Zarr 3 has a fill value of its own, which is 0 unless someone chose it.
    declared["fill_value"] = declared["fill_value"][declared["fill_value"] != 0]
    numbers = [number for each in declared.values() for number in each if np.isfinite(number)]
    # Against CF, some writers give a large missing value in unpacked units.
    fills = [*map(unpack, numbers), *(value_of(n) for n in numbers if abs(float(n)) >= 999)]
    if "dtype" in stored.encoding and not declared["_FillValue"].size:
        fills += [unpack(number) for number in _default_fills(kept, meant, bool(numbers))]
    near = [(fill, max(step, _SINGLE * abs(fill))) for fill in dict.fromkeys(fills)]
    near.append((_FLOAT_FILL, _SINGLE * _FLOAT_FILL))
    if is_velocity:
        resolved = (is_whole and (numbers or is_packed)) or said.get(FILLS_RESOLVED)
        near += [(fill, 0.0) for fill in (*_FILLS, *(() if resolved else POSSIBLE_FILLS))]

    limits = [*_numbers(said.get("valid_range"))]
    if len(limits) != 2:
        limits = [next(iter(_numbers(said.get(f"valid_{end}"))), None) for end in ("min", "max")]
    if not is_whole and "dtype" not in stored.encoding:
        # Arithmetic and `where` keep the limits of packed numbers, but lose their scale and offset.
        limits = [n if n is None or n.dtype.kind == "f" or n.itemsize > 2 else None for n in limits]
    low, high = -np.inf, np.inf
    for limit, side in zip(limits, (-1, 1), strict=True):
        if limit is not None and np.isfinite(limit):
            value = value_of(limit)
            side = -side if scale < 0 and value != limit else side
            value += side * max(step * is_packed, _SINGLE * abs(value))
            low, high = (value, high) if side < 0 else (low, value)
    if is_velocity:
        low, high = max(low, -_NO_SPEED), min(high, _NO_SPEED)
    return Gaps(tuple(near), low, high)


def _default_fills(kept: np.dtype, meant: np.dtype, has_others: bool) -> list[float]:
    """What netCDF puts in an integer that is never written, and the usual gaps of rasters."""
    if kept.kind not in "iu" or kept.itemsize == 1:  # Bytes have too few values to spare one.
        return []
    limits, shift = np.iinfo(kept), kept.itemsize == 8
    default = limits.min + 1 + shift if kept.kind == "i" else limits.max - shift
    usual = np.iinfo(meant).min if meant.kind == "i" else np.iinfo(meant).max
    return [default] if has_others else [default, usual]


def _numbers(value: Any) -> np.ndarray:
    """An attribute's numbers, which GeoTIFFs and some writers give as text."""
    if isinstance(value, str | bytes):
        words = re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", str(value))
        return np.array([float(word) if re.search("[.eE]", word) else int(word) for word in words])
    numbers = np.ravel(value)
    return numbers if numbers.dtype.kind in "iuf" else np.zeros(0)


def decoded(
    variable: xr.Variable,
    gaps: Gaps,
    factor: float = 1.0,
    error: xr.Variable | None = None,
) -> xr.Variable:
    """Times ``factor``, with NaN for gaps and where a stated ``error`` is not positive."""
    needed = error is not None and (is_lazy(error) or (error.values <= 0).any())
    inputs = [variable, error] if error is not None and needed else [variable]
    decode = partial(_decode, gaps=gaps, factor=factor)
    return apply(decode, *inputs, dims=variable.dims, dtype=_dtype(variable, factor))


class Codes(NamedTuple):
    """A variable as its file holds it in integers of two bytes, and the value of each integer."""

    codes: xr.Variable
    table: np.ndarray

    @classmethod
    def of(cls, codes: xr.Variable, attrs: dict[Any, Any], gaps: Gaps, factor: float) -> "Codes":
        """Decode every integer that there is, as ``decoded`` would."""
        every = xr.Dataset({"v": ("code", np.arange(2**16, dtype="u2").view(codes.dtype), attrs)})
        with warnings.catch_warnings(action="ignore"):  # The file gave them when it was opened.
            values = xr.decode_cf(every, decode_timedelta=False)["v"].values
        return cls(codes, _decode(values, gaps=gaps, factor=factor))


def looked_up(*parts: Codes) -> xr.Variable:
    """Decode one variable, or several along a first dimension ``component``."""
    tables, codes = [part.table for part in parts], [part.codes for part in parts]
    new: Any = {"component": len(parts)} if len(parts) > 1 else None
    decode = partial(_look_up, tables)
    return apply(decode, *codes, dims=codes[0].dims, dtype=tables[0].dtype, new=new)


def _look_up(tables: list[np.ndarray], *codes: np.ndarray) -> np.ndarray:
    from xrsst.engine.kernel_rows import look_up

    values = np.empty((len(codes), *codes[0].shape), tables[0].dtype)
    for table, own, out in zip(tables, codes, values, strict=True):
        look_up(table, np.ascontiguousarray(own).view(np.uint16).ravel(), out.ravel())
    return values if len(codes) > 1 else values[0]


def _decode(
    values: np.ndarray, error: np.ndarray | None = None, *, gaps: Gaps, factor: float
) -> np.ndarray:
    values = values.astype(_dtype(values, factor), copy=False)
    # Two quick passes show that most blocks hold no number that could be a gap.
    lowest, highest = _range(values)
    if lowest < gaps.low or highest > gaps.high:
        # Infinities stay, to be refused where they would count.
        outside = (values < gaps.low) | (values > gaps.high)
        values = np.where(outside & np.isfinite(values), np.nan, values)
        lowest, highest = _range(values)
    for fill, near in gaps.fills:
        if lowest - near <= fill <= highest + near:
            values = np.where(abs(values - np.float64(fill)) <= near, np.nan, values)
    if error is not None and (unusable := error <= 0).any():
        values = np.where(unusable, np.nan, values)
    return values if factor == 1 else values * factor


def _range(values: np.ndarray) -> tuple[float, float]:
    lowest, highest = (f.reduce(values, axis=None, initial=np.nan) for f in (np.fmin, np.fmax))
    return float(lowest), float(highest)


def _dtype(values: xr.Variable | np.ndarray, factor: float) -> np.dtype:
    return np.result_type(values.dtype, np.float32 if factor == 1 else np.float64)
