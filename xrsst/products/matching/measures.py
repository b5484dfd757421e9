"""A model in the observations' own measure: their metres, their year, and their idea of north."""

import json
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._units import DAYS_IN_YEAR, METRES_PER_YEAR
from xrsst.products._blocks import apply
from xrsst.products._conventions import record_of
from xrsst.products._crs import Crs, Projection, can_project, is_geographic, projection
from xrsst.products._options import SAME
from xrsst.products._remarks import note
from xrsst.products._sampling import Places, at_places
from xrsst.products._scale import misplacement, stretch
from xrsst.products.reading.grids import compass, rotation, scaled_speed
from xrsst.products.reading.layout import EAST_NORTH, LANDMARKS

#: A smaller share of the speed is not worth a word. UTM stays below it throughout a zone.
_NEGLIGIBLE = 2e-3
_KINDS = ("map", "ground")


def check_assumed_crs(
    model: xr.Dataset, grid: Places, observed: xr.Dataset, places: Places
) -> None:
    """A side without a CRS is taken to share the other's, unless its latitudes say otherwise."""
    own, crs = grid.crs, places.crs
    known = own or crs
    if known is None or (own and crs):
        return
    lacking, words, flag = (
        (observed, "observations state no CRS, and were taken to share the model's", "--crs")
        if own
        else (model, "model states no CRS, and was taken to share the observations'", "--model-crs")
    )
    landmarks = lacking.attrs.get(LANDMARKS) if can_project() else None
    if landmarks and (distance := misplacement(landmarks, known)):
        raise InputError(
            f"The {words}. But that puts it {distance:,.0f} km from the latitudes and longitudes "
            f"in its own file. Give its CRS with open_velocity(..., crs=...) or {flag}."
        )
    evidence = (
        "The file's latitudes agree." if landmarks else f"If that is wrong, give it with {flag}."
    )
    # Overlap proves nothing: two UTM zones, or Greenland's two usual maps, give like numbers. But
    # two maps do not give the very same places by chance.
    is_sure = bool(landmarks) or all(
        np.array_equal(np.unique(ours.astype("f4")), np.unique(theirs.astype("f4")))
        for ours, theirs in ((places.x, grid.x), (places.y, grid.y))
    )
    cause = "" if is_sure else "the assumed CRS"
    note(f"assumed CRS {is_sure}", f"The {words}. {evidence}", cause=cause, is_quiet=True)


def converted(
    values: xr.Variable, model: xr.Dataset, own: Crs | None, observed: xr.Dataset, places: Places
) -> xr.Variable:
    """``values`` is the model, whose CRS is ``own``, at the places and along their axes."""
    if observed["vx" if "vx" in observed else "v"].attrs.get("units") != METRES_PER_YEAR:
        return values
    if "component" in values.dims and "vx" in observed:
        values = _with_same_north(values, model.attrs, observed.attrs, places.crs or own, places)
    if matrix := _metres(model.attrs, own, observed.attrs, places):
        values = _times(values, at_places(matrix, places, is_smooth=True))
    factor = _years(model.attrs.get("year_days"), observed.attrs.get("year_days"))
    return values if factor == 1 else values * np.float64(factor)


def _years(theirs: Any, ours: Any) -> float:
    if SAME in (theirs, ours) or theirs == ours:
        return 1.0
    if theirs and ours:
        return float(ours / theirs)
    whose, flag = ("model's", "--model-year-days") if ours else ("observations'", "--year-days")
    share = DAYS_IN_YEAR / 365 - 1
    note(
        "year",
        f"The {whose} year was taken to have {ours or theirs:g} days, as the other side's has. "
        f"A year of 365 days is {share:.2%} shorter than one of 365.25. Give its length "
        f"with {flag}.",
        share=share,
    )
    return 1.0


def _metres(model: dict, own: Crs | None, observed: dict, places: Places) -> Any:
    """The function of place that converts the model's vectors, or None if they need nothing."""
    crs = places.crs or own
    if crs is None or observed.get("metres") == SAME or not can_project():
        return None
    own = own or crs
    ours = "ground" if is_geographic(crs) else observed.get("metres")
    stated = model.get("metres")
    theirs = "ground" if is_geographic(own) and stated != SAME else stated
    way = projection(crs, own, places.x, places.y)
    if way is None and (theirs == SAME or (ours and ours == theirs)):
        return None
    # On one map, and with nothing to suggest otherwise, a doubt is only worth a check's note.
    is_usual = way is None and ours != "ground" and not (ours and theirs)
    is_usual &= bool(ours) or not record_of(observed.get("product")).scenes

    between = partial(_between, way, crs, own)
    # Models are mostly fitted to such products, so one that does not say is taken to be like them.
    chosen = (ours, theirs or ours) if ours and theirs != SAME else None
    x, y = (tuple(axis.ravel()) for axis in np.broadcast_arrays(*places.sketch()))
    possible = {
        (a, b): _sketched(way, json.dumps([crs, own], default=str), a, b, x, y)
        for a in ([ours] if ours else _KINDS)
        for b in ([theirs] if theirs in _KINDS else _KINDS)
    }
    if chosen is None and theirs in _KINDS and _apart(*possible.values()) < _NEGLIGIBLE:
        chosen = ("ground", theirs)
    used = possible[chosen] if chosen else np.eye(2)
    share = max(_apart(used, matrix) for matrix in possible.values())
    if share >= _NEGLIGIBLE and (theirs != SAME or ours):
        note(
            "scale",
            _words(ours, theirs, share),
            cause="" if is_usual else "the map's scale",
            share=share,
        )
    is_needed = chosen and chosen != ("ground",) * 2 and (way or chosen[0] != chosen[1])
    return partial(between, *chosen) if chosen and is_needed else None


@lru_cache(maxsize=32)
def _sketched(
    way: Projection | None, maps: str, ours: str, theirs: str, x: tuple, y: tuple
) -> np.ndarray:
    """`_between` at a few places, which many runs share."""
    crs, own = json.loads(maps)
    return _between(way, crs, own, ours, theirs, np.array(x), np.array(y))


def _apart(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.nan_to_num(abs(first - second)).max())


def _words(ours: str | None, theirs: str | None, share: float) -> str:
    stake = f"The map's scale changes speeds here by up to {share:.1%}"
    if theirs == SAME:
        return (
            f"{stake}, and the model was not converted to the observations' {ours} metres. To "
            "convert it, start a new result without --model-metres same."
        )
    if ours:
        return (
            f"{stake}. The model was taken to be in {ours} metres, as the observations are. Say "
            "which it is in with --model-metres map or ground (open_velocity(model, metres=...))."
        )
    return (
        f"{stake}, and the observations do not say whether they are in map or in ground metres, so "
        "no speed was converted. Say so with --metres and --model-metres (open_velocity's metres=)."
    )


def _between(
    way: Projection | None, crs: Crs, own: Crs, ours: str, theirs: str, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """(…, 2, 2): from the model's metres to the observations', along the observations' axes."""
    matrix = np.broadcast_to(np.eye(2), (*np.broadcast_shapes(x.shape, y.shape), 2, 2))
    if theirs == "map":
        there = stretch(own, *(way(x, y) if way else (x, y)))
        turn = rotation(way.angle(x, y)) if way else matrix
        matrix = np.swapaxes(turn, -1, -2) @ np.linalg.inv(there) @ turn
    return np.asarray(stretch(crs, x, y) @ matrix if ours == "map" else matrix)


def _with_same_north(
    values: xr.Variable, model: dict, observed: dict, crs: Crs | None, places: Places
) -> xr.Variable:
    """For east and north in a file without a CRS, which could not be turned when it was read."""
    if (EAST_NORTH in model) == (EAST_NORTH in observed):
        return values
    if crs is None:
        text = (
            "Components that point east and north were taken to lie along x and y, since no file "
            "has a CRS. To have them rotated, give it with --crs (crs=)."
        )
        note("north", text, cause="the direction of north")
        return values
    entries = at_places(partial(compass, crs), places)
    return _times(values, entries if EAST_NORTH in model else entries[[0, 2, 1, 3]])


def _times(values: xr.Variable, entries: xr.Variable) -> xr.Variable:
    if "component" not in values.dims:
        return apply(scaled_speed, values, *entries, dims=values.dims, dtype=float)
    parts = values[0], values[1], *entries
    return apply(_product, *parts, dims=values.dims[1:], dtype=float, new={"component": 2})


def _product(x: np.ndarray, y: np.ndarray, *entries: np.ndarray) -> np.ndarray:
    return np.stack([entries[0] * x + entries[1] * y, entries[2] * x + entries[3] * y])
