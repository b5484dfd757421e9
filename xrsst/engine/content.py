"""Knowing observations by what they hold, whatever their labels say."""

from typing import NamedTuple

import numpy as np

from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations
from xrsst.engine.scene_table import SceneTable

#: The accepted chance that a new batch is mistaken for a repeat.
_MISTAKE = 1e-4
#: Under one label, data are the same if they differ by less than this many standard errors.
_SAME = 0.1
#: Points are told apart by the values of this many separate tests.
_TESTS = 4
#: Repeats within a longer record are counted among about this many of its points.
_COUNTED = 2**14
#: A scene of fewer observations may equal another by chance.
_SMALL = 8
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Points(NamedTuple):
    """Arrays over (…, point). A gap's value is NaN, and one that was never stored is infinite."""

    value: Array
    place: Array


def mixed(keys: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """A hash of both. Stored results hold such keys, so the mixing must never change."""
    keys = (keys ^ bits ^ (bits >> np.uint64(32))) * _MIXER
    return keys ^ (keys >> np.uint64(29))


def points(observations: Observations, most: int) -> Points:
    """Of a record's first points, in single precision, so that re-encoding changes nothing."""
    head = observations.cut((*[slice(None)] * observations.tests, slice(most)))
    shape = head.residual.shape
    with np.errstate(over="ignore"):
        value = head.residual.astype(np.float32)
        if lazy.is_lazy(head.sigma) or np.isnan(head.sigma).any():
            value = np.where(np.isnan(head.sigma), np.float32("nan"), value)
        bits = [place.astype(np.float32).view(np.int32) for place in head.coordinates]
    place = bits[0] ^ bits[1] * np.int32(-1640531535) if len(bits) == 2 else next(iter(bits), 0)
    return Points(value, np.broadcast_to(place if bits else np.int32(0), shape))


def same_points(old: Points, new: Points, pairs: np.ndarray, sigma: float) -> np.ndarray:
    """For ``pairs`` (old or new, pair) of points that share a label: whether they agree."""
    before, after = (_flat(side.value)[:, at] for side, at in zip((old, new), pairs, strict=True))
    close = np.abs(before - after) <= _SAME * _spread(old.value, sigma) + 1e-6 * np.abs(before)
    return (close | np.isnan(after)).all(axis=0)


def repeated_points(old: Points, new: Points, sigma: float, *, roughly: bool) -> np.ndarray:
    """Which new points repeat old ones: exactly, or ``roughly``, as after a rounding.

    Coarse values also agree by chance, so those must agree in a row, long enough to rule it out.
    """
    spread = _spread(old.value, sigma)
    sides = []
    for side in (old, new):
        values, places = _flat(side.value)[:_TESTS], _flat(side.place)[:_TESTS]
        at = np.flatnonzero(np.isfinite(values).any(axis=0))
        values = np.nan_to_num(values[:, at]).astype(np.float64)
        # Off the round numbers, where a rounding would always change the cell.
        cells = np.floor(16 * values / spread + 0.318) if roughly else values
        sides.append((at, _keys(places[:, at]), _keys((cells + 0.0).view(np.int64))))
    (_, old_places, old_values), (at, new_places, new_values) = sides
    old_keys, new_keys = mixed(old_places, old_values), mixed(new_places, new_values)
    matches = np.isin(new_keys, old_keys)
    found = np.zeros(new.value.shape[-1], bool)
    if not matches.any():
        return found

    both = [np.concatenate([_flat(a)[0], _flat(b)[0]]) for a, b in zip(old, new, strict=True)]
    known = np.sort(old_places)
    pairs = (np.searchsorted(known, new_places, "right") - np.searchsorted(known, new_places)).sum()
    step = max(_step(*both), spread / 16 * roughly)
    chance = min(0.6 * step / spread, 0.7)
    length = max(1, int(np.ceil(np.log(_MISTAKE / pairs) / np.log(chance))))
    if matches.sum() > 5 * pairs * chance + 10:
        length = 1
    if length <= min(len(old_keys), len(new_keys)):
        starts = np.isin(_in_a_row(new_keys, length), _in_a_row(old_keys, length))
        found[at] = np.convolve(starts, np.ones(length, int)) > 0
    return found


def share_of_repeats(record: Points, times: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """For records (record, point): the share that repeats another point, beyond chance."""
    value, place = record.value, record.place.view(np.uint32)
    if len(times):
        place = place ^ (_keys(times.view(np.int64)[None]) >> np.uint64(32)).astype(np.uint32)
    shares = np.zeros(len(value))
    thinning = value.shape[-1] // _COUNTED
    for row in range(len(value)) if thinning > 1 else _revisiting(place):
        values, places = value[row], place[row]
        if thinning > 1:  # By place, so that a point and its repeats stay together.
            mixer, limit = np.uint32(2654435761), np.uint32(2**32 // thinning)
            parts = np.array_split(places, thinning)  # Their products stay in the cache.
            at = np.flatnonzero(np.concatenate([part * mixer < limit for part in parts]))
            values, places = values[at], places[at]
        values, places = values[np.isfinite(values)], places[np.isfinite(values)]
        keys = places.astype(np.uint64) << np.uint64(32) | values.view(np.uint32)
        if repeats := np.count_nonzero(np.diff(np.sort(keys)) == 0):
            visits = np.unique(places, return_counts=True)[1]
            chance = _step(values, places) / _spread(values, sigma[row])
            expected = 0.6 * chance * (visits * (visits - 1) / 2).sum()
            if repeats > expected + 4 * np.sqrt(expected):
                shares[row] = (repeats - expected) / len(values)
    return shares


def same_scenes(old: np.ndarray, new: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For ``pairs`` (old or new, pair) of rows that share a label: whether they agree."""
    return _distance(old[..., pairs[0], :], new[..., pairs[1], :]) <= _SAME


def repeated_scenes(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Which new rows (…, scene, term) of a scene table repeat old ones."""
    before, after = SceneTable.of(old), SceneTable.of(new)
    if old.size and _flat(after.count).max(initial=0) < _SMALL:
        # A few coarse values recur by chance, so such scenes are matched as a series of points is.
        series = (
            Points(
                np.where(t.count > 0, t.amplitude[..., 0], np.nan).astype(np.float32),
                t.count.astype(np.int32),
            )
            for t in (before, after)
        )
        return repeated_points(next(series), next(series), 0, roughly=False)
    old_sizes, (new_sizes, errors) = _flat(_size(before)[0]).sum(0), map(_flat, _size(after))
    new_sizes, errors = new_sizes.sum(axis=0), errors.sum(axis=0)
    # How many independent numbers tell two scenes apart, at the least.
    numbers = np.clip(np.minimum(after.count / 4, 1 + (after.precision > 0).sum(axis=-1)), 1, 3)
    tolerance = (_MISTAKE / max(len(old_sizes) * len(new_sizes), 1)) ** (1 / _flat(numbers).max(0))
    order = np.argsort(old_sizes)
    low = np.searchsorted(old_sizes[order], new_sizes - tolerance * errors, "left")
    high = np.searchsorted(old_sizes[order], new_sizes + tolerance * errors, "right")
    found = np.zeros(len(new_sizes), bool)
    for scene in np.flatnonzero((high > low) & (new_sizes > 0)).tolist():
        distances = _distance(old[..., order[low[scene] : high[scene]], :], new[..., [scene], :])
        found[scene] = distances.min() <= tolerance[scene]
    return found


def share_of_repeated_scenes(rows: np.ndarray) -> np.ndarray:
    """For tables (test, scene, term): the share of the filled scenes that repeats another."""
    table = SceneTable.of(rows)
    order = np.argsort(_size(table)[0], axis=-1)
    ranked = np.take_along_axis(rows, order[..., None], axis=-2)
    alike = _distances(ranked[:, 1:], ranked[:, :-1]) < 1e-6
    later = SceneTable.of(ranked[:, 1:])
    repeats = (alike & (later.squares > 0) & (later.count >= _SMALL)).sum(axis=-1)
    return repeats / np.maximum((table.count > 0).sum(axis=-1), 1)


def _size(table: SceneTable) -> tuple[np.ndarray, np.ndarray]:
    """Each scene's root mean square and its standard error, in the residual's units."""
    weight = np.where(table.weight > 0, table.weight, np.inf)
    size = np.sqrt(table.squares / weight)
    return size, np.minimum(weight**-0.5, size / np.sqrt(np.maximum(table.count, 1)))


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between rows, in standard errors. A common factor on σ does not count."""
    one, other = SceneTable.of(first), SceneTable.of(second)
    (size, error), other_size = _size(one), _size(other)[0]
    scaled = np.sqrt(one.precision / np.where(one.weight > 0, one.weight, 1)[..., None])
    gaps = (np.abs(one.amplitude - other.amplitude) * scaled).max(axis=-1)
    gaps = np.maximum(gaps, np.abs(size - other_size)) - 2e-7 * size
    distances = gaps / np.where(error > 0, error, np.finfo(np.float64).eps)
    return np.where(one.count == other.count, distances, np.inf)


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest over the separate tests."""
    return _flat(_distances(first, second)).max(axis=0, initial=0)


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1])


def _keys(columns: np.ndarray) -> np.ndarray:
    keys = np.zeros(columns.shape[-1], np.uint64)
    for column in columns:
        keys = mixed(keys + _MIXER, column.astype(np.int64).view(np.uint64))
    return keys


def _in_a_row(keys: np.ndarray, length: int) -> np.ndarray:
    return _keys(np.lib.stride_tricks.sliding_window_view(keys.view(np.int64), length).T)


def _revisiting(place: np.ndarray) -> list[int]:
    return np.flatnonzero((np.diff(np.sort(place)) == 0).any(axis=-1)).tolist()


def _step(values: np.ndarray, places: np.ndarray) -> float:
    """The step to which values were rounded. Less a model, it shows only at one place."""
    finite = np.isfinite(values)
    values, places = values[finite].astype(np.float64), places[finite]
    order = np.lexsort((values, places))
    at_one_place = np.diff(values[order])[np.diff(places[order]) == 0]
    step = 1e-7 * np.abs(values).max(initial=0)
    for gaps in (np.diff(np.sort(values)), at_one_place):
        smallest = np.unique(gaps[gaps > 4 * step].astype(np.float32))[:8]
        for candidate in smallest[:1] / np.arange(1, 5) if len(smallest) else ():
            if np.abs((smallest / candidate + 0.5) % 1 - 0.5).max() < 0.02:
                step = max(step, float(candidate))
                break
    return step if len(np.unique(values)) > 1 else np.inf


def _spread(values: np.ndarray, sigma: float) -> float:
    """The size of the noise, by the lesser of σ and the values' own scatter."""
    finite = values[np.isfinite(values)]
    sizes = (sigma, finite.std(dtype=np.float64) if finite.size else 0)
    return float(min((size for size in sizes if size > 0), default=1.0))
