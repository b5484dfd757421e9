"""The default bank: smooth errors of any size."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from xrsst.banks._bank import BUILDERS, Bank, new_bank
from xrsst.banks._experts import Expert, cosines
from xrsst.banks._options import check_size, checked_amplitudes, whole

#: The share of the prior on joint experts: few errors are one pure pattern.
_JOINT_SHARE = 0.85
#: Gaussian spectra, by centre and width as shares of the highest frequency. The first is that of
#: a very smooth error; the second is what is left of one when a fit absorbs its lowest orders.
_BANDS = ((0.0, 0.25), (0.5, 0.25))
#: A band ends this many widths above its centre.
_REACH = 2.5
#: Smaller sizes get less of the prior, in proportion. They take thousands of observations to
#: see, and then a low prior is soon made up; a short record has nothing to spare.
_FAINT = 0.15


def smooth(
    *,
    coords: Sequence[str] | None = None,
    domain: Mapping[str, tuple[float, float]] | None = None,
    frequencies: int = 8,
    amplitudes: Sequence[float] = (0.04, 0.15, 0.6),
    scale: float | None = None,
) -> Bank:
    """Make the default bank, which bets on smooth errors of any size.

    The patterns are cos(iπx)·cos(jπy) with i + j ≤ ``frequencies``. They include a constant.
    Experts bet on them singly and jointly, with amplitudes that are drawn from normal
    distributions, so any sum of these patterns is found once there are enough data.

    Parameters
    ----------
    coords
        The one or two coordinates along which the patterns vary. The default is ``x``, and ``y``
        too where the data have it.
    domain
        Bounds that map a coordinate to [0, 1], as in ``{"x": (0, 50e3)}``. The default is the
        coordinate's ``domain`` attribute, or else its range.
    frequencies
        The highest order: the finest pattern has this many half-waves across the domain.
    amplitudes
        Typical root-mean-square sizes of the error. Each gives two experts on many patterns
        jointly, and one on each pattern alone. Sizes below 0.15 get less of the prior.
    scale
        Amplitudes are multiples of this value, in the residual's units. By default they are
        multiples of each observation's own σ.

    Examples
    --------
    >>> len(smooth(coords=["x"]))
    33
    """
    frequencies, sizes = whole("frequencies", frequencies, 1), checked_amplitudes(amplitudes)
    options = {"frequencies": frequencies, "amplitudes": sizes}
    return new_bank("smooth", options, partial(_experts, frequencies, sizes), coords, domain, scale)


def _experts(frequencies: int, sizes: list[float], coords: tuple[str, ...]) -> list[Expert]:
    count = math.comb(frequencies + len(coords), len(coords))
    check_size(count, (count + len(_BANDS)) * len(sizes), joint=count)
    by_order = cosines(frequencies, coords)
    orders, patterns = list(by_order), list(by_order.values())
    # The amplitude at which a pattern's root mean square is 1. A stationary field's power goes
    # with its square too: an order of 0 gets half as much as its neighbours.
    peaks = np.sqrt(2.0 ** np.count_nonzero(orders, axis=1))
    priors = {size: min(size / _FAINT, 1.0) for size in sizes}

    alone, joint = np.zeros(count), []
    for centre, width in _BANDS:
        offsets = (np.linalg.norm(orders, axis=1) / frequencies - centre) / width
        power = peaks**2 * np.exp(-0.5 * offsets**2)
        alone += (1 - _JOINT_SHARE) * power / power.sum()
        inside = np.flatnonzero(offsets <= _REACH)
        spectrum = tuple((peaks[inside] * np.sqrt(power[inside] / power[inside].sum())).tolist())
        members = tuple(patterns[place] for place in inside)
        joint += [
            Expert("joint", members, size, _JOINT_SHARE * priors[size], spectrum) for size in sizes
        ]
    return [
        Expert("normal", (pattern,), float(f"{peak * size:.2g}"), float(share * priors[size]))
        for pattern, peak, share in zip(patterns, peaks, alone, strict=True)
        for size in sizes
    ] + joint


BUILDERS["smooth"] = smooth
