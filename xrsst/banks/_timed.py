"""Banks for errors that change with time: smooth patterns times a season or a trend."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial

from xrsst.banks._bank import BUILDERS, Bank, new_bank
from xrsst.banks._experts import Expert, Pattern
from xrsst.banks._options import check_size, checked_amplitudes, whole
from xrsst.engine.factors import Factor
from xrsst.engine.time_factors import SEASON


def seasonal(
    *,
    coords: Sequence[str] | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
    frequencies: int = 2,
    amplitudes: Sequence[float] = (0.1, 0.5, 2.5),
    scale: float | None = None,
) -> Bank:
    """Smooth patterns that come and go once a year, with their peak on any date.

    Each is multiplied by cos(2πt) and sin(2πt), averaged from a scene's ``time_start`` to its
    ``time_end``, so a pair that spans a whole year says nothing. It does not bet on a steady
    error: add ``smooth()`` for that. :func:`xrsst.attribute` gives the amplitude and the peak.

    Parameters
    ----------
    coords, domain, scale
        As for :func:`smooth`. A series at one place needs no coordinates.
    frequencies
        The highest order of the cosines in space; 0 leaves only the constant.
    amplitudes
        Typical sizes of the season.

    Examples
    --------
    >>> len(seasonal(frequencies=0))
    9
    """
    return _bank("seasonal", SEASON, coords, domain, frequencies, amplitudes, scale)


def trend(
    *,
    coords: Sequence[str] | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
    frequencies: int = 2,
    amplitudes: Sequence[float] = (0.02, 0.15, 1.0),
    scale: float | None = None,
) -> Bank:
    """Smooth patterns that grow steadily, from zero at the first scene.

    Each is multiplied by the years from the first scene to the middle of a scene's span.
    :func:`xrsst.attribute` gives the change per year, fitted together with a steady error.

    Parameters
    ----------
    coords, domain, scale
        As for :func:`smooth`. A series at one place needs no coordinates.
    frequencies
        The highest order of the cosines in space; 0 leaves only the constant.
    amplitudes
        Typical sizes of the change in one year.

    Examples
    --------
    >>> len(trend(frequencies=0))
    6
    """
    return _bank("trend", ("trend",), coords, domain, frequencies, amplitudes, scale)


def _bank(
    builder: str,
    factors: tuple[str, ...],
    coords: Sequence[str] | None,
    domain: Mapping[str, tuple[float, float]] | None,
    frequencies: int,
    amplitudes: Sequence[float],
    scale: float | None,
) -> Bank:
    frequencies, sizes = whole("frequencies", frequencies, 0), checked_amplitudes(amplitudes)
    options = {"frequencies": frequencies, "amplitudes": sizes}
    return new_bank(
        builder, options, partial(_experts, factors, frequencies, sizes), coords, domain, scale
    )


def _experts(
    factors: tuple[str, ...], frequencies: int, sizes: list[float], coords: tuple[str, ...]
) -> list[Expert]:
    check_size(3 * (frequencies + 1) ** len(coords), 0)
    every = itertools.product(range(frequencies + 1), repeat=len(coords))
    orders = sorted((order[::-1] for order in every if sum(order) <= frequencies), key=sum)
    experts = []
    for order, size in itertools.product(orders, sizes):
        steady = Pattern.product(coords, tuple(map(Factor, order)))
        timed = tuple(steady.times(factor) for factor in factors)
        # Most of a glacier speeds up at once, so the constant gets half of the prior.
        prior = 1 / (len(orders) - 1) if any(order) else 1.0
        # Together, a season's two parts allow any peak, and a trend may cross zero at any time.
        together = timed if len(timed) > 1 else (steady, *timed)
        spectrum = (1.0, 1.0) if len(timed) > 1 else (2.0, 1.0)
        experts += [Expert("normal", (pattern,), size, prior / len(timed)) for pattern in timed]
        experts.append(Expert("joint", together, size, 2 * prior, spectrum))
    return experts


BUILDERS |= {"seasonal": seasonal, "trend": trend}
