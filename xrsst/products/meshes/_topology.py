"""The one layout that every format of mesh is put into."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._options import ReadOptions, fold

LOCATIONS = ("node", "face")
TOPOLOGY = ("face_nodes", "face_extra_nodes", *LOCATIONS)
#: With a role after it, the attribute that names the variable to read if the user names none.
DEFAULT = "default_"

MOST_CORNERS = 32  # of xugrid's search
_CALENDAR_YEARS = (1800, 3000)


def is_mesh(data: xr.Dataset) -> bool:
    return "face_nodes" in data.coords and data["face_nodes"].dims == ("face", "corner")


def new_mesh(
    name: str,
    x: xr.Variable | np.ndarray,
    y: xr.Variable | np.ndarray,
    corners: np.ndarray,
    extra: np.ndarray | None = None,
) -> xr.Dataset:
    """A mesh without fields. ``corners`` counts from 0, and is padded with -1 or with repeats."""
    repeats = corners == np.roll(corners, 1, axis=1)
    repeats[:, 0] = False
    repeats[:, 1:] |= corners[:, 1:] == corners[:, :1]
    if repeats.any() or ((corners[:, :-1] < 0) & (corners[:, 1:] >= 0)).any():
        corners = np.where(repeats, -1, corners)
        corners = np.take_along_axis(corners, np.argsort(corners < 0, axis=1, kind="stable"), 1)
    corners = corners[:, : (corners >= 0).any(axis=0).sum()]
    if corners.shape[1] < 3:
        raise InputError(f"{name} has no faces, so it covers no area. Export the mesh's cells too.")
    if corners.max() >= x.size or corners.min() < -1:
        raise InputError(
            f"The faces of {name} refer to nodes that it does not have. Check the file, and "
            "whether it counts nodes from 0 or from 1 (start_index)."
        )
    if corners.shape[1] > MOST_CORNERS:
        raise InputError(f"{name} has faces of over {MOST_CORNERS} corners. Divide them.")
    coords: dict[str, Any] = {
        axis: ("node", np.asarray(values, float), getattr(values, "attrs", {}))
        for axis, values in (("x", x), ("y", y))
    }
    # The numbers show later whether nodes were dropped or reordered under the faces.
    coords |= {"node": np.arange(x.size), "face": np.arange(len(corners))}
    coords["face_nodes"] = ("face", "corner"), corners.astype("i4")
    if extra is not None and extra.size:
        coords["face_extra_nodes"] = ("face", "extra"), extra.astype("i4")
    return xr.Dataset(coords=coords)


def padded(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Tables of nodes, of different widths, as one."""
    width = max(block.shape[1] for block in blocks)
    return np.concatenate(
        [np.pad(b, ((0, 0), (0, width - b.shape[1])), constant_values=-1) for b in blocks]
    )


def plan_areas(x: np.ndarray, y: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Each face's area as seen from above: positive if its corners run anticlockwise."""
    first = corners[:, 0]
    areas = np.zeros(len(corners))
    for one, other in zip(corners.T[1:-1], corners.T[2:], strict=True):
        twice = (x[one] - x[first]) * (y[other] - y[first])
        twice -= (x[other] - x[first]) * (y[one] - y[first])
        areas += np.where(other >= 0, twice / 2, 0)
    return areas


def with_default(data: xr.Dataset, product: str, roles: Mapping[str, str]) -> xr.Dataset:
    return data.assign_attrs({DEFAULT + k: v for k, v in roles.items()}, product=product)


def names_values(reading: ReadOptions) -> bool:
    """Whether the user has said which variable to read."""
    return bool(reading.var or {"vx", "vy", "v"} & set(reading.variables))


def only_velocity(
    pairs: Sequence[tuple[str, str]], name: str, reading: ReadOptions
) -> dict[str, str]:
    """The one pair of components among those that a format may hold, if the user names none."""
    if names_values(reading) or not pairs:
        return {}
    choices = [f"vx={x},vy={y}" for x, y in pairs]
    if len(pairs) > 1:
        raise InputError(
            f"{name} holds several velocities: {' or '.join(choices)}. "
            f"Choose one, as in {reading.option('variables', choices[0])}."
        )
    return dict(zip(("vx", "vy"), pairs[0], strict=True))


def velocities(fields: Sequence[Any]) -> list[tuple[str, str]]:
    """Components of the vectors that Elmer/Ice, icepack and their users take for the velocity."""
    present = {fold(name): str(name) for name in fields}
    stems = ("surfacevelocity", "velocity", "ssavelocity", "siavelocity", "flowsolution", "u")
    return [
        (present[stem + x], present[stem + y])
        for stem in stems
        for x, y in ("xy", "12")
        if stem + x in present and stem + y in present
        # Elmer's flow solution repeats the velocity, with the pressure after it.
        if stem != "flowsolution" or not {"velocityx", "velocity1"} & set(present)
    ]


def model_times(times: Sequence[float] | np.ndarray) -> xr.Variable:
    """Times without units are calendar years if they all could be, and otherwise only labels."""
    times = np.asarray(times, float)
    dated = ((times >= _CALENDAR_YEARS[0]) & (times <= _CALENDAR_YEARS[1])).all()
    return xr.Variable("time", times, {"units": "years"} if dated else {})
