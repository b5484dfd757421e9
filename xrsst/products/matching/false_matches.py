"""Finding the lengths of pair whose matches are false, from the observations alone.

On fast ice, long pairs lock on to features that do not move, and they state the smallest errors.
So in each region, each class of lengths is compared with the shortest pairs of the same year.
"""

import numpy as np

from xrsst._pairs import DAY, LENGTHS, length_class

#: The class from which on pairs are dropped, where none is.
NONE = len(LENGTHS) + 1
#: So many pairs make a class, and so many a year of it, fit to compare others with.
_FEWEST, _FEWEST_IN_A_YEAR = 10, 3
#: A class is false if it shows less than this share of the short pairs' speed, as seasons and
#: sensors can explain more. The second share is for a class of few pairs.
_SLOWER, _FAR_SLOWER = 0.75, 0.5
#: In m/yr. On slower ice the long pairs are the good ones, and shadows make short ones too fast.
_SLOWEST = 100.0


def first_false_class(
    velocity: np.ndarray, start: np.ndarray, end: np.ndarray, missions: np.ndarray
) -> dict[object, np.ndarray]:
    """Return, for each mission and region, the shortest class of lengths that holds false matches.

    ``velocity`` is each pair's mean over (pair, region, component), with NaN where it saw nothing.
    The dates are in seconds.
    """
    classes = length_class((end - start) / DAY)
    if len(np.unique(classes)) < 2:
        return {}
    seen = np.isfinite(velocity).all(axis=-1)
    enough = np.array([seen[classes == number].sum(axis=0) >= _FEWEST for number in range(NONE)])
    shortest = np.where(enough.any(axis=0), enough.argmax(axis=0), NONE)
    is_short = classes[:, None] == shortest
    shares = _shares(velocity, is_short, np.nan_to_num((start + end) / 2 // (365.25 * DAY)))
    _, short, short_reach = _band(_only(shares, is_short))
    first = {}
    for mission in dict.fromkeys(missions.tolist()):
        first[mission] = np.full(len(shortest), NONE)
        for number in range(NONE - 1, shortest.min(), -1):
            count, share, reach = _band(shares[(missions == mission) & (classes == number)])
            apart = share + reach < short - short_reach
            slower = share < np.where(count >= _FEWEST, _SLOWER, _FAR_SLOWER)
            first[mission][apart & slower & (number > shortest)] = number
    return first


def is_false(
    first: dict[object, np.ndarray],
    start: np.ndarray,
    end: np.ndarray,
    missions: np.ndarray,
    regions: int,
) -> np.ndarray:
    """Tell for each (pair, region) whether its length is among those that are dropped."""
    flags = np.zeros((len(start), regions), bool)
    for mission, classes in first.items():
        own = missions == mission
        flags[own] = length_class((end - start)[own] / DAY)[:, None] >= classes
    return flags


def named(mission: object, first_class: int) -> str:
    """Return words for a mission's pairs from this class of lengths on."""
    return f"{mission} pairs of over {LENGTHS[first_class - 1]} days".strip()


def _shares(velocity: np.ndarray, is_short: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Return each pair's speed along the short pairs' flow, as a share of theirs at that time."""
    overall = _median(_only(velocity, is_short))
    shares = np.full(is_short.shape, np.nan)
    if not (np.linalg.norm(overall, axis=-1) > _SLOWEST / 2).any():
        return shares
    for year in np.unique(years):
        own = years == year
        short = _only(velocity[own], is_short[own])
        is_known = np.isfinite(short).all(axis=-1).sum(axis=0) >= _FEWEST_IN_A_YEAR
        flow = np.where(is_known[:, None], _median(short), overall)
        squares = (flow**2).sum(axis=-1)
        squares[~(squares > _SLOWEST**2)] = np.nan
        shares[own] = np.einsum("prc,rc->pr", velocity[own], flow) / squares
    return shares


def _only(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the values (pair, region, …) of the chosen (pair, region), with NaN for the others."""
    rows = chosen.any(axis=1)
    return np.where(
        chosen[rows].reshape(-1, chosen.shape[1], *[1] * (values.ndim - 2)), values[rows], np.nan
    )


def _band(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a class's count and median, and how far its band reaches.

    The band holds half of the pairs, and is widened by one standard error of their median.
    """
    count, middle = np.isfinite(shares).sum(axis=0), _median(shares)
    return count, middle, _median(np.abs(shares - middle)) * (1 + 1.86 / np.sqrt(count.clip(1)))


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median along the first axis, passing over NaN far faster than NumPy does."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    count = np.isfinite(values).sum(axis=0, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2]).clip(max=len(values) - 1)
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0).mean(axis=0)
