"""Elementary functions that the compiler can vectorise, which it cannot do with libm's.

Each is a range reduction and a Taylor series carried past float64's precision.
"""

import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from xrsst.engine.observations import BAD_RESIDUAL, BAD_SIGMA

#: What kernels take from other files. Numba's cache watches only a kernel's own, and fails to
#: load an entry whose types have moved, so these files' checksum is part of each entry's name.
_SHARED = (
    "kernel_math.py",
    "kernel_joint.py",
    "kernel_wealth.py",
    "spec.py",
    "patches.py",
    "robust_terms.py",
)
_EDITION = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED))


def _compiler(*fastmath: str, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    # Serial and without the GIL: Dask's threads are the parallelism. Kernels allocate nothing,
    # so they need not count references to their slices.
    options |= {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    options["fastmath"] = {"contract", *fastmath}

    def compiled(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_EDITION:08x}"
        try:
            return numba.njit(**options)(function)
        except RuntimeError:  # There is nowhere to write a cache, so each process compiles.
            uncached: dict[str, Any] = options | {"cache": False}
            return numba.njit(**uncached)(function)

    return compiled


# A kernel is optimised again within each one that calls it, so deep nesting makes a first run slow.
#: For kernels that Python calls, and for those that only other kernels call.
jit, jit_inner = _compiler(cache=True), _compiler(no_cpython_wrapper=True)
#: The same, where sums may be taken in any order. NaN and infinity keep their meaning.
jit_sums = _compiler("reassoc", "nsz", cache=True)
jit_inner_sums = _compiler("reassoc", "nsz", no_cpython_wrapper=True)
inline = _compiler(no_cpython_wrapper=True, forceinline=True)
#: For one that returns a slice, which only its caller's own code can hold.
spliced = _compiler(no_cpython_wrapper=True, inline="always")

#: Beyond this, squares and their sums overflow.
LARGEST = 1e140

_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
#: Adding this rounds to a whole number, and leaves that as an exponent in the lowest bits.
_ROUNDING = 1.5 * 2.0**52 + 1023
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_ATANH = tuple(2 / (2 * k + 1) for k in range(10, -1, -1))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that begin on a line of the processor's cache. Loads that straddle two are slower."""
    room = np.zeros(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _reinterpret(target: Any) -> Any:
    @intrinsic
    def cast(_: Any, source: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), build

    return cast


_as_float, _as_bits = _reinterpret(numba.float64), _reinterpret(numba.int64)


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """As two chains in x², which the processor works on side by side."""
    square, first, second = x * x, coefficients[0], coefficients[1]
    for k in range(2, len(coefficients) - 1, 2):
        first, second = first * square + coefficients[k], second * square + coefficients[k + 1]
    total = first * x + second
    return total * x + coefficients[-1] if len(coefficients) % 2 else total


@inline
def exp(x: float) -> float:
    """e^x for x ≤ 0. It stops falling at e^−300, to keep products out of the subnormals."""
    x = x if x > -300.0 else -300.0
    shifted = x * (1 / math.log(2)) + _ROUNDING
    power = shifted - _ROUNDING
    rest = (x - power * _LOG2_HIGH) - power * _LOG2_LOW
    return _polynomial(_EXP, rest) * _as_float(_as_bits(shifted) << 52)


@inline
def log(x: float) -> float:
    """The logarithm of a positive, normal number."""
    power = (_as_bits(x) - _ROOT_HALF_BITS) >> 52
    mantissa = _as_float(_as_bits(x) - (power << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return np.int32(power) * math.log(2) + ratio * _polynomial(_ATANH, ratio * ratio)


@inline
def log1p(x: float) -> float:
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inline
def sincospi(x: float) -> tuple[float, float]:
    """sin(πx) and cos(πx)."""
    quarters = np.floor(2.0 * x + 0.5)
    angle = (x - 0.5 * quarters) * math.pi
    sine, cosine = angle * _polynomial(_SIN, angle * angle), _polynomial(_COS, angle * angle)
    quarter = quarters - 4.0 * np.floor(0.25 * quarters)
    odd = (quarter == 1.0) | (quarter == 3.0)
    sign = -1.0 if quarter >= 2.0 else 1.0
    return sign * (cosine if odd else sine), sign * (-sine if odd else cosine)


@inline
def standardise(residual: float, sigma: float, seen: bool, clip: float) -> tuple[float, float, int]:
    """z and 1/σ, both zero for a gap, and any fault."""
    inverse = 1.0 / sigma if seen else 0.0
    z = residual * inverse if seen else 0.0
    if seen & (not 0.0 < inverse < LARGEST):
        fault = BAD_SIGMA
    else:
        fault = 0 if abs(z) < LARGEST else BAD_RESIDUAL
    z = z if z < clip else clip
    return z if z > -clip else -clip, inverse, fault


@jit_inner_sums
def dot(first: np.ndarray, i: int, second: np.ndarray, j: int, count: int) -> float:
    """Row i of one matrix times row j of another, over their first ``count`` entries."""
    total = 0.0
    for k in range(count):
        total += first[i, k] * second[j, k]
    return total
