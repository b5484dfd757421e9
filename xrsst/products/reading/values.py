"""The units of the stored numbers, and a first look at them for signs of a misread."""

import re

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import DAYS_IN_YEAR, METRES_PER_YEAR, conversion, is_per_year, velocity_factor
from xrsst.products._blocks import BLOCK_CELLS, stored_chunks
from xrsst.products._conventions import Convention, is_velocity
from xrsst.products._options import SAME, ReadOptions, Source
from xrsst.products._remarks import ZEROS, doubt
from xrsst.products.reading.decoding import decoded, gaps_of

# In m/yr. Only the peak of a surge comes near _FASTEST.
_TOO_SLOW, _FASTEST, _TOO_FAST = 1e-3, 3e4, 1e5
#: The attribute of data whose first look is left to the pass that reads them.
UNINSPECTED = "uninspected"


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


def measures(
    source: Source, name: str, row: Convention, reading: ReadOptions
) -> dict[str, str | float]:
    """``metres`` and ``year_days`` of the values: the user's, the file's or its product's."""
    attrs = source.data.attrs
    metres = reading.metres or attrs.get("metres")
    metres = metres if str(metres) in ("map", "ground", SAME) else row.metres
    metres = metres or ("ground" if row.east_north == "always" else None)
    days = reading.year_days or attrs.get("year_days", row.year_days)
    days = days if re.fullmatch(rf"\d+\.?\d*(e[-+]\d+)?|{SAME}", str(days)) else row.year_days
    units = reading.units or _units_of(source.data.variables[name]) or row.units
    if days != SAME and velocity_factor(units) and not is_per_year(units):
        days = DAYS_IN_YEAR
    found = {
        "metres": metres if is_velocity(reading.var) else SAME,
        "year_days": days if days in (None, SAME) else float(days),
    }
    return {key: value for key, value in found.items() if value is not None}


def inspect(
    source: Source, roles: dict[str, str], factors: dict[str, float], reading: ReadOptions
) -> None:
    """Read a little of the file, to catch impossible units, gaps stored as zeros, and no data."""
    variables = {role: source.data.variables[name] for role, name in roles.items()}
    velocities = [role for role in roles if not role.endswith("_error")]
    first = variables[velocities[0]]
    windows, samples = _windows(first), []
    for role in velocities:
        pieces, gaps = [], gaps_of(variables[role], is_velocity=True)
        for window in windows:
            value, error = (
                None if v is None else v.isel(window, missing_dims="ignore").compute()
                for v in (variables[role], variables.get(f"{role}_error"))
            )
            assert value is not None
            value = decoded(value, gaps, factors[role], error)
            pieces.append(value.transpose(*first.dims).values.ravel())
        samples.append(np.concatenate(pieces))
    sample = np.array(samples)[:, np.isfinite(samples).all(axis=0)]
    if sample.size:
        judge(sample, source.name, reading.units or _units_of(first), reading)
    elif windows == [{}]:
        doubt("empty", f"{source.name} is empty: it holds no valid velocity.")


def judge(sample: np.ndarray, name: str, units: str, reading: ReadOptions) -> None:
    """Look over valid velocities, of shape (components, places)."""
    if len(sample) == 1 and not reading.names() and np.mean(sample < 0) > 0.1:
        doubt(
            "negative",
            f"{name} is read as a speed, but many of its values are negative. If it is a "
            f"component, name both: {reading.option('variables', 'vx=NAME,vy=NAME')}.",
        )
    speed = abs(sample).max(axis=0)
    typical = np.quantile(speed, 0.9)
    # A model may be nearly at rest, so it is only doubted.
    too_slow = 0 < speed.max() < _TOO_SLOW and not reading.var
    too_slow &= reading.is_model or not reading.units
    if typical > _FASTEST or too_slow:
        message = (
            f"Read as {units or METRES_PER_YEAR}, {name} has speeds of {typical:.3g} m/yr, "
            "which is not plausible. Give the true units, as in "
            f"{reading.option('units', 'm/yr')}, or declare the file's fill value."
        )
        if typical > _TOO_FAST or (too_slow and not reading.is_model):
            raise InputError(message)
        doubt(f"speeds{' of the model' * reading.is_model}", message)
    if not reading.is_model:
        judge_zeros(sample, name)


def judge_zeros(sample: np.ndarray, name: str) -> None:
    """Whether valid velocities, of shape (components, places), have gaps stored as zeros."""
    sample = abs(sample)
    speed = sample.max(axis=0)
    # Rounding makes zeros too, but then more often in one component than in both.
    zeros = np.count_nonzero(speed == 0)
    if len(sample) == 2:
        by_rounding = np.count_nonzero(sample.min(axis=0) == 0) - zeros
    else:
        by_rounding = 2 * np.unique_counts(speed[speed > 0]).counts.max(initial=0)
    if zeros > max(by_rounding, 0.01 * speed.size, 2):
        doubt(
            ZEROS,
            f"{zeros / speed.size:.0%} of the velocities sampled from {name} are exactly "
            "zero: gaps appear to be stored as zeros. If so, set them to NaN, or leave them out "
            "with mask= (--mask). In a model's output, zeros may well be meant.",
        )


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
