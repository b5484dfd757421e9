"""Banks of a user's own patterns."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.banks._bank import Bank, new_bank
from xrsst.banks._experts import Pattern
from xrsst.banks._fourier import PAPER_AMPLITUDES, fixed_experts
from xrsst.banks._options import check_size, checked_amplitudes, checked_coords

#: Where a function is probed, to recognise it on resume: irrational steps through [0, 1].
_PROBES = np.outer([5**0.5 - 2, 2**0.5 - 1], np.arange(1, 2**16)) % 1
#: The first of them make the fingerprint, which stored results hold.
_FIRST_PROBES = 257


def from_patterns(
    patterns: xr.DataArray | Mapping[str, Callable[..., Any]],
    amplitudes: Sequence[float] = PAPER_AMPLITUDES,
    *,
    coords: Sequence[str] | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
    scale: float | None = None,
) -> Bank:
    """Make a bank of your own patterns. Choose them before you look at the residuals.

    Parameters
    ----------
    patterns
        Either a mapping from names to NumPy functions, or a DataArray with a ``pattern``
        dimension. A function gets one array for each of ``coords``, mapped to [0, 1].

        A DataArray is loaded into memory, and NaN in it counts as 0. If it is a grid with one or
        two coordinates, it is interpolated linearly to the observations, which it must cover. If
        it lies along ``obs``, or along dimensions without coordinates, it is matched to the
        residuals one to one.
    amplitudes
        Each pattern gets an expert for each of these, with either sign. The prior is uniform.
    coords
        The arguments of the functions. The default is ``x``, or ``x`` and ``y`` if they take two.
    domain, scale
        These are as for :func:`smooth`.

    Examples
    --------
    >>> len(from_patterns({"front": lambda x: x**8}, amplitudes=[1, 2]))
    4
    """
    sizes, count = checked_amplitudes(amplitudes), 0
    if isinstance(patterns, xr.DataArray) and "pattern" in patterns.dims:
        count = patterns.sizes["pattern"]
    elif isinstance(patterns, Mapping) and all(map(callable, patterns.values())):
        count = len(patterns)
    if not count:
        raise InputError(
            "patterns must be a DataArray with a 'pattern' dimension, or a mapping from names to "
            'functions, as in {"ramp": lambda x: x}, with at least one pattern.'
        )
    check_size(count, 2 * len(sizes) * count)
    if isinstance(patterns, xr.DataArray):
        made = _from_array(patterns)
    else:
        names = checked_coords(coords) or ("x", "y")[: max(map(_arity, patterns.values()))]
        made = [_from_function(str(label), rule, names) for label, rule in patterns.items()]
    experts = fixed_experts(made, sizes)
    options = {"patterns": [pattern.label for pattern in made], "amplitudes": sizes}
    return new_bank("from_patterns", options, lambda _: experts, made[0].coords, domain, scale)


def _arity(function: Callable[..., Any]) -> int:
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return 1
    return max(
        1, sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    )


def _from_function(label: str, function: Callable[..., Any], coords: tuple[str, ...]) -> Pattern:
    call = partial(_call, function)
    try:
        probed = call([], list(_PROBES[: len(coords)]))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The pattern {label!r} must take NumPy arrays of {', '.join(coords)} and return an "
            f"array of their shape, but: {error}"
        ) from error
    first, detail = _fingerprint(probed[:_FIRST_PROBES]), _fingerprint(probed)
    return Pattern(label, coords, function=call, fingerprint=first, detail=detail)


def _call(
    function: Callable[..., Any], _: Sequence[np.ndarray], unit: Sequence[np.ndarray]
) -> np.ndarray:
    arrays = np.broadcast_arrays(*unit)
    return np.broadcast_to(np.asarray(function(*arrays), dtype=np.float64), arrays[0].shape)


def _from_array(patterns: xr.DataArray) -> list[Pattern]:
    labels = [str(label) for label in patterns["pattern"].values]
    if "pattern" not in patterns.coords:
        labels = [f"pattern {label}" for label in labels]
    patterns = patterns.astype(np.float64).compute().fillna(0)
    dims = tuple(sorted(str(dim) for dim in patterns.dims if dim != "pattern"))
    patterns = patterns.transpose("pattern", *dims)
    if "obs" in dims or len(dims) > 2 or not all(dim in patterns.indexes for dim in dims):
        return [
            Pattern(label, (), table=table, fingerprint=_fingerprint(table.values))
            for label, table in zip(labels, patterns, strict=True)
        ]
    patterns = patterns.sortby(list(dims))
    axes = [patterns[dim].to_numpy().astype(np.float64) for dim in dims]
    if not dims or any(len(axis) < 2 or not (np.diff(axis) > 0).all() for axis in axes):
        raise InputError(
            f"The patterns' coordinates {dims} must each hold two or more values, all different."
        )
    return [
        Pattern(
            label,
            dims,
            function=partial(_interpolate, axes, values),
            fingerprint=_fingerprint(values, *axes),
        )
        for label, values in zip(labels, patterns.values, strict=True)
    ]


def _interpolate(
    axes: list[np.ndarray], values: np.ndarray, raw: Sequence[np.ndarray], _: Sequence[np.ndarray]
) -> np.ndarray:
    from scipy.interpolate import RegularGridInterpolator

    places = []
    for axis, place in zip(axes, raw, strict=True):
        # The outermost cells reach half a step beyond their centres.
        low, high = 1.5 * axis[0] - 0.5 * axis[1], 1.5 * axis[-1] - 0.5 * axis[-2]
        inside = np.clip(place.astype(np.float64), axis[0], axis[-1])
        places.append(np.where((place >= low) & (place <= high), inside, np.nan))
    interpolator = RegularGridInterpolator(axes, values, bounds_error=False)
    return interpolator(np.stack(np.broadcast_arrays(*places), axis=-1))


def _fingerprint(*arrays: np.ndarray) -> str:
    # Rounded, so that another machine's last digits do not make it another pattern.
    rounded = (np.asarray(array, dtype=np.float32).tobytes() for array in arrays)
    return hashlib.sha256(b"".join(rounded)).hexdigest()[:16]
