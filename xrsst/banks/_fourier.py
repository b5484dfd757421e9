"""The paper's bank."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from xrsst._errors import InputError
from xrsst.banks._bank import BUILDERS, Bank, new_bank
from xrsst.banks._experts import Expert, Pattern
from xrsst.banks._options import check_size, checked_amplitudes, whole
from xrsst.engine.factors import ONE, Factor

PAPER_AMPLITUDES = (0.5, 1, 2, 3, 5, 8)


def fourier_polynomial(
    frequencies: int = 5,
    degrees: int = 3,
    amplitudes: Sequence[float] = PAPER_AMPLITUDES,
    *,
    coords: Sequence[str] | None = ("x",),
    domain: Mapping[str, tuple[float, float]] | None = None,
    scale: float | None = None,
) -> Bank:
    """Make the bank of Kazlauskaite's paper, with fixed amplitudes on sines, cosines and powers.

    The patterns are sin(jπx), cos(jπx) and (x − ½)^d, with x mapped to [0, 1]. With two
    coordinates they are those of x, those of y, and every product of the two.

    Parameters
    ----------
    frequencies
        The highest j, which is the number of half-waves across the domain.
    degrees
        The highest power d.
    amplitudes
        Each pattern gets an expert for each of these, with either sign. The prior is uniform.
    coords
        The one or two coordinates along which the patterns vary.
    domain, scale
        These are as for :func:`smooth`.

    Examples
    --------
    >>> len(fourier_polynomial())
    156
    """
    frequencies, degrees = whole("frequencies", frequencies, 0), whole("degrees", degrees, 0)
    if not frequencies and not degrees:
        raise InputError("frequencies and degrees are both 0, which leaves no pattern. Raise one.")
    sizes = checked_amplitudes(amplitudes)
    options = {"frequencies": frequencies, "degrees": degrees, "amplitudes": sizes}
    make = partial(_experts, frequencies, degrees, sizes)
    return new_bank("fourier_polynomial", options, make, coords, domain, scale)


def fixed_experts(patterns: Iterable[Pattern], sizes: list[float]) -> list[Expert]:
    return [
        Expert("fixed", (pattern,), sign * size)
        for pattern, size, sign in itertools.product(patterns, sizes, (1, -1))
    ]


def _experts(
    frequencies: int, degrees: int, sizes: list[float], coords: tuple[str, ...]
) -> list[Expert]:
    count = (2 * frequencies + degrees + 1) ** len(coords) - 1
    check_size(count, 2 * len(sizes) * count)
    waves = [Factor(j, sine) for j in range(1, frequencies + 1) for sine in (True, False)]
    factors = [ONE, *waves, *(Factor(degree=d) for d in range(1, degrees + 1))]
    products = list(itertools.product(factors, repeat=len(coords)))[1:]
    return fixed_experts((Pattern.product(coords, parts[::-1]) for parts in products), sizes)


BUILDERS["fourier_polynomial"] = fourier_polynomial
