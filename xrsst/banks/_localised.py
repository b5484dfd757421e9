"""Bumps, for errors that are confined to a place."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial

from xrsst.banks._bank import BUILDERS, Bank, new_bank
from xrsst.banks._experts import Expert, Pattern
from xrsst.banks._options import check_size, checked_amplitudes, whole
from xrsst.engine.factors import Factor

_COARSEST = 3
#: Centres lie this many widths apart, so a bump between two still correlates 0.87 with each.
_SPACING = 1.5


def localised(
    *,
    coords: Sequence[str] | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
    levels: int = 4,
    amplitudes: Sequence[float] = (0.5, 2.0),
    scale: float | None = None,
) -> Bank:
    """Make a bank of Gaussian bumps of several widths, for errors that are confined to a place.

    The coarsest level has 3 bumps along each coordinate, and each further level has twice as
    many. A bump's standard deviation is two thirds of their spacing. Every level gets the same
    share of the prior. :func:`xrsst.attribute` gives each bump's place and size in the data's
    coordinates, with names such as ``centre_x`` and ``width_x``.

    Parameters
    ----------
    coords, domain, scale
        These are as for :func:`smooth`.
    levels
        The number of different widths. With 4, widths run from 2/9 to 1/36 of the domain.
    amplitudes
        The typical heights of a bump. Each is the standard deviation of a normal distribution
        from which the height is drawn.

    Examples
    --------
    >>> len(localised(coords=["x"], levels=2))
    18
    """
    levels, sizes = whole("levels", levels, 1), checked_amplitudes(amplitudes)
    options = {"levels": levels, "amplitudes": sizes}
    return new_bank("localised", options, partial(_experts, levels, sizes), coords, domain, scale)


def _experts(levels: int, sizes: list[float], coords: tuple[str, ...]) -> list[Expert]:
    experts: list[Expert] = []
    for level in range(levels):
        along = _COARSEST * 2**level
        count = along ** len(coords)
        check_size(len(experts) // len(sizes) + count, len(experts) + count * len(sizes))
        width = 1 / (_SPACING * along)
        bumps = [Factor(centre=(place + 0.5) / along, width=width) for place in range(along)]
        for parts in itertools.product(bumps, repeat=len(coords)):
            pattern = Pattern.product(coords, parts)
            experts += [Expert("normal", (pattern,), size, 1 / count) for size in sizes]
    return experts


BUILDERS["localised"] = localised
