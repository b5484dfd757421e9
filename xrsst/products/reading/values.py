"""Stored numbers to m/yr: units, fill values, and a first look for signs of a misread."""

import warnings
from functools import partial

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import METRES_PER_YEAR, conversion, velocity_factor
from xrsst.products._blocks import BLOCK_CELLS, apply, is_lazy, stored_chunks
from xrsst.products._conventions import Convention
from xrsst.products._options import ReadOptions, Source

# Fill values that files use without declaring them. The last two are also possible speeds.
FILLS = (-32768, -32767, 32767, 65535, -99999, 99999, -999999, -9999, -999)
POSSIBLE_FILLS = FILLS[-2:]
# In a variable's encoding: its reader has already told POSSIBLE_FILLS from speeds.
FILLS_RESOLVED = "fills_resolved"

_HUGE = 1e8  # Beyond this lie -2e9, 1e20, 9.97e36 and float32's limits.
# In m/yr. Only the peak of a surge comes near _FASTEST.
_TOO_SLOW, _FASTEST, _TOO_FAST = 1e-3, 3e4, 1e5


def find_factors(
    source: Source, roles: dict[str, str], row: Convention, reading: ReadOptions
) -> tuple[dict[str, float], str]:
    """The factor for each role, and the units that it leads to."""
    stated = {role: _units_of(source.data[name]) for role, name in roles.items()}
    if reading.units is not None and velocity_factor(reading.units) is None:
        raise InputError(
            f"{reading.units!r} is not a unit of velocity. Pass one such as "
            f"{reading.option('units', 'm/yr')}, m/day or m/s."
        )
    factors, target = {}, METRES_PER_YEAR
    velocities = [role for role in roles if not role.endswith("_error")]
    for role in velocities:
        # A header may give the units once, for both components.
        units = stated[role] or next((stated[other] for other in velocities if stated[other]), "")
        factor = velocity_factor(reading.units or units or row.units)
        if factor is None and reading.var:
            factor, target = 1.0, units
        elif factor is None:
            cause = f"has the units {units!r}, not those of a velocity" if units else "has no units"
            raise InputError(
                f"{roles[role]} in {source.name} {cause}. Say what they are, as in "
                f"{reading.option('units', 'm/yr')}, m/day or m/s."
            )
        factors[role] = factor
        if (error := f"{role}_error") not in roles:
            continue
        own = conversion(stated[error], target)
        if stated[error] in ("", units) or (reading.units and (own is None or not units)):
            factors[error] = (own if not units and stated[error] else None) or factor
        elif own is None and target:
            raise InputError(
                f"{roles[error]} in {source.name} has the units {stated[error]!r}, but "
                f"{roles[role]} has {units!r}. If both are in one unit of velocity, pass it, as "
                f"in {reading.option('units', 'm/yr')}."
            )
        else:
            factors[error] = own or 1.0
    return factors, target


def clean(
    value: xr.Variable, error: xr.Variable | None, stored: xr.Variable, factors: tuple[float, float]
) -> tuple[xr.Variable, xr.Variable | None]:
    """A velocity and its error in m/yr, with NaN for fills and where the error is not positive.

    ``stored`` is the velocity as the file has it, with its attributes and encoding.
    """
    encoding = stored.encoding
    declared = encoding.get("_FillValue", encoding.get("missing_value")) is not None
    whole = np.dtype(encoding.get("dtype", stored.dtype)).kind in "iu"
    fills = FILLS[:-2] if (declared and whole) or encoding.get(FILLS_RESOLVED) else FILLS
    inputs = [value]
    if error is not None:
        if is_lazy(error) or (error.values <= 0).any():
            inputs.append(error)
        convert = partial(_convert, factor=factors[1], fills=fills)
        error = apply(convert, error, error, dims=error.dims, dtype=_dtype(error, factors[1]))
    convert = partial(_convert, factor=factors[0], fills=fills, valid=_valid_range(stored))
    return apply(convert, *inputs, dims=value.dims, dtype=_dtype(value, factors[0])), error


def _valid_range(stored: xr.Variable) -> tuple[float, float] | None:
    """CF's limits beyond which a value is missing, which xarray does not apply."""
    attrs, encoding = stored.attrs, stored.encoding
    limits = attrs.get(
        "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    )
    limits = np.asarray(limits).ravel()
    if limits.dtype.kind not in "iuf" or limits.size != 2 or np.isinf(limits).all():
        return None
    if "scale_factor" in encoding and (limits == limits.round()).all():
        # The limits are of the packed numbers. Half a step allows for rounding.
        limits = (limits + np.array([-0.5, 0.5])) * encoding["scale_factor"] + encoding.get(
            "add_offset", 0
        )
    return float(limits.min()), float(limits.max())


def _convert(
    values: np.ndarray,
    error: np.ndarray | None = None,
    *,
    factor: float,
    fills: tuple[int, ...],
    valid: tuple[float, float] | None = None,
) -> np.ndarray:
    converted = np.array(values, _dtype(values, factor))
    # Two quick passes show that most blocks hold nothing as large as a fill value.
    least = min(map(abs, fills))
    lowest, highest = (f.reduce(converted, axis=None, initial=0) for f in (np.fmin, np.fmax))
    if max(-lowest, highest) >= least:
        large = abs(converted) >= least
        suspects = converted[large]
        huge = (abs(suspects) >= _HUGE) & np.isfinite(suspects)
        converted[large] = np.where(huge | np.isin(suspects, fills), np.nan, suspects)
    if error is not None:
        np.copyto(converted, np.nan, where=error <= 0)
    if valid is not None:
        np.copyto(converted, np.nan, where=(converted < valid[0]) | (converted > valid[1]))
    if factor != 1:
        converted *= factor
    return converted


def _dtype(values: xr.Variable | np.ndarray, factor: float) -> np.dtype:
    return np.result_type(values.dtype, np.float32 if factor == 1 else np.float64)


def inspect(
    source: Source, roles: dict[str, str], factors: dict[str, float], reading: ReadOptions
) -> None:
    """Read a little of the file, to catch impossible units, gaps stored as zeros, and no data."""
    variables = {role: source.data.variables[name] for role, name in roles.items()}
    velocities = [role for role in roles if not role.endswith("_error")]
    first = variables[velocities[0]]
    if any(map(is_lazy, variables.values())):
        return
    windows, samples = _windows(first), []
    for role in velocities:
        pieces = []
        for window in windows:
            value, error = (
                None if v is None else v.isel(window, missing_dims="ignore").compute()
                for v in (variables[role], variables.get(f"{role}_error"))
            )
            assert value is not None
            value, _ = clean(value, error, variables[role], (factors[role], 1))
            pieces.append(value.transpose(*first.dims).values.ravel())
        samples.append(np.concatenate(pieces))
    sample = np.array(samples)[:, np.isfinite(samples).all(axis=0)]
    if sample.size:
        _judge(sample, source, reading.units or _units_of(first) or METRES_PER_YEAR, reading)
    elif windows == [{}]:
        _warn(f"{source.name} is empty: it holds no valid velocity.")


def _judge(sample: np.ndarray, source: Source, units: str, reading: ReadOptions) -> None:
    """Look over valid velocities, of shape (components, places)."""
    if len(sample) == 1 and not reading.names() and np.mean(sample < 0) > 0.1:
        _warn(
            f"{source.name} is read as a speed, but many of its values are negative. If it is a "
            f"component, name both: {reading.option('variables', 'vx=NAME,vy=NAME')}."
        )
    sample = abs(sample)
    speed = sample.max(axis=0)
    typical = np.quantile(speed, 0.9)
    too_slow = 0 < speed.max() < _TOO_SLOW and not (
        reading.is_model or reading.units or reading.var
    )
    if typical > _FASTEST or too_slow:
        message = (
            f"Read as {units}, {source.name} has speeds of {typical:.3g} m/yr, which is not "
            f"plausible. Give the true units, as in {reading.option('units', 'm/yr')}, or "
            "declare the file's fill value."
        )
        if typical > _TOO_FAST or too_slow:
            raise InputError(message)
        _warn(message)
    # Rounding makes zeros too, but then more often in one component than in both.
    zeros = np.count_nonzero(speed == 0)
    if len(sample) == 2:
        by_rounding = np.count_nonzero(sample.min(axis=0) == 0) - zeros
    else:
        by_rounding = 2 * np.unique_counts(speed[speed > 0]).counts.max(initial=0)
    if not reading.is_model and zeros > max(by_rounding, 0.01 * speed.size, 2):
        _warn(
            f"{zeros / speed.size:.0%} of the velocities sampled from {source.name} are exactly "
            "zero: gaps appear to be stored as zeros. If so, set them to NaN, or leave them out "
            "with mask= (--mask). In a model's output, zeros may well be meant."
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _windows(variable: xr.Variable) -> list[dict]:
    """All of a small variable; otherwise a few stored chunks along its diagonal."""
    if variable.size <= BLOCK_CELLS:
        return [{}]
    shape = {dim: max(size, 16) for dim, size in stored_chunks(variable).items()}
    if "preferred_chunks" in variable.encoding and variable.ndim == 3:
        shape = stored_chunks(variable)
    while np.prod(list(shape.values())) > BLOCK_CELLS // 16:
        longest = max(shape, key=lambda dim: shape[dim])
        shape[longest] //= 2
    return [
        {
            dim: slice(start := int(place * variable.sizes[dim]) // size * size, start + size)
            for dim, size in shape.items()
        }
        for place in (0.1, 0.5, 0.8)
    ]


def _units_of(variable: xr.DataArray | xr.Variable) -> str:
    attrs = {str(key).lower(): value for key, value in variable.attrs.items()}
    return str(attrs.get("units", attrs.get("unit", ""))).strip()
