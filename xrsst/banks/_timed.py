"""Banks for errors that change with time: smooth patterns times a season or a trend."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial

from xrsst.banks._bank import BUILDERS, Bank, Maker, new_bank
from xrsst.banks._experts import Expert, cosines
from xrsst.banks._options import check_size, checked_amplitudes, whole
from xrsst.engine.time_factors import SEASON


def seasonal(
    *,
    coords: Sequence[str] | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
    frequencies: int = 2,
    amplitudes: Sequence[float] = (0.1, 0.5, 2.5),
    scale: float | None = None,
) -> Bank:
    """Make a bank of smooth patterns that come and go once a year, with their peak on any date.

    Each pattern is multiplied by cos(2πt) and sin(2πt), where t is in years. These are averaged
    from a scene's ``time_start`` to its ``time_end``, so an image pair that spans a whole year
    says nothing about the season. This bank does not bet on a steady error, so add :func:`smooth`
    for that. :func:`xrsst.attribute` gives the season's amplitude and the date of its peak.

    Parameters
    ----------
    coords, domain, scale
        These are as for :func:`smooth`. A series at one place needs no coordinates.
    frequencies
        The highest order of the cosines in space. With 0, the error is the same everywhere.
    amplitudes
        The typical sizes of the season, in multiples of ``scale`` or σ.

    Examples
    --------
    >>> len(seasonal(frequencies=0))
    9
    """
    return new_bank("seasonal", *_recipe(SEASON, frequencies, amplitudes), coords, domain, scale)


def trend(
    *,
    coords: Sequence[str] | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
    frequencies: int = 2,
    amplitudes: Sequence[float] = (0.02, 0.15, 1.0),
    scale: float | None = None,
) -> Bank:
    """Make a bank of smooth patterns that grow steadily, from zero at the first scene.

    Each pattern is multiplied by the years from the first scene to the middle of a scene's span.
    :func:`xrsst.attribute` gives the change per year, fitted together with a steady error.

    Parameters
    ----------
    coords, domain, scale
        These are as for :func:`smooth`. A series at one place needs no coordinates.
    frequencies
        The highest order of the cosines in space. With 0, the error is the same everywhere.
    amplitudes
        The typical sizes of the change in one year, in multiples of ``scale`` or σ.

    Examples
    --------
    >>> len(trend(frequencies=0))
    6
    """
    return new_bank("trend", *_recipe(("trend",), frequencies, amplitudes), coords, domain, scale)


def _recipe(
    factors: tuple[str, ...], frequencies: int, amplitudes: Sequence[float]
) -> tuple[dict[str, object], Maker]:
    frequencies, sizes = whole("frequencies", frequencies, 0), checked_amplitudes(amplitudes)
    options = {"frequencies": frequencies, "amplitudes": sizes}
    return options, partial(_experts, factors, frequencies, sizes)


def _experts(
    factors: tuple[str, ...], frequencies: int, sizes: list[float], coords: tuple[str, ...]
) -> list[Expert]:
    check_size(3 * (frequencies + 1) ** len(coords), 0)
    shapes, experts = cosines(frequencies, coords), []
    for (order, steady), size in itertools.product(shapes.items(), sizes):
        timed = tuple(steady.times(factor) for factor in factors)
        # Most of a glacier speeds up at once, so the constant gets half of the prior.
        prior = 1 / (len(shapes) - 1) if any(order) else 1.0
        # Together, a season's two parts allow any peak, and a trend may cross zero at any time.
        together = timed if len(timed) > 1 else (steady, *timed)
        spectrum = (1.0, 1.0) if len(timed) > 1 else (2.0, 1.0)
        experts += [Expert("normal", (pattern,), size, prior / len(timed)) for pattern in timed]
        experts.append(Expert("joint", together, size, 2 * prior, spectrum))
    return experts


BUILDERS |= {"seasonal": seasonal, "trend": trend}
