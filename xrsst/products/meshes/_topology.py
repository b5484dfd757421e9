"""The one layout that every format of mesh is put into."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst.products._options import ReadOptions, fold, only_choice

LOCATIONS = ("node", "face")
#: With a role after it, the attribute that names the variable to read if the user names none.
DEFAULT = "default_"

MOST_CORNERS = 32  # of xugrid's search


def is_mesh(data: xr.Dataset) -> bool:
    return "face_nodes" in data.coords and data["face_nodes"].dims == ("face", "corner")


def topology(data: xr.Dataset) -> dict[str, xr.Variable]:
    """The coordinates, besides x and y, that make a mesh one. Other data have none."""
    names = ("face_nodes", "face_extra_nodes", *LOCATIONS) if is_mesh(data) else ()
    return {name: data.variables[name] for name in names if name in data.coords}


def location(data: xr.Dataset, name: Hashable) -> str | None:
    """``node`` or ``face`` for a field of a mesh, and None for anything else."""
    return next((dim for dim in LOCATIONS if is_mesh(data) and dim in data[name].dims), None)


def at_values(data: xr.Dataset) -> xr.Dataset:
    """With x and y at the faces' centres, if that is where the values are."""
    if location(data, next(iter(data))) != "face":
        return data
    corners = data["face_nodes"].variable
    centres = {a: data[a].variable[corners].where(corners >= 0).sum("corner") for a in "xy"}
    count = (corners >= 0).sum("corner").clip(1)
    return data.assign_coords({axis: sums / count for axis, sums in centres.items()})


def check_same(data: xr.Dataset, name: str, first: xr.Dataset, first_name: str) -> None:
    """Files that are joined in time must share their mesh, if either has one."""
    keys = ["x", "y", "face_nodes"] if is_mesh(data) or is_mesh(first) else []
    if not all(
        key in first and key in data and np.array_equal(first[key], data[key]) for key in keys
    ):
        raise InputError(f"{name} has another mesh than {first_name}. Give files of one mesh.")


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


def named_values(reading: ReadOptions) -> list[str]:
    """The variables that the user has asked for. ``var`` holds for a model unless others do."""
    roles = ("vx", "vy", "v", "east", "north")
    named = [reading.variables[role] for role in roles if role in reading.variables]
    return named if len(named) == 1 or not reading.var else [reading.var]


def only_velocity(
    pairs: Sequence[tuple[str, str]], name: str, reading: ReadOptions
) -> dict[str, str]:
    """The one pair of components among those that a format may hold, if the user names none."""
    choices = [] if named_values(reading) else [{"vx": x, "vy": y} for x, y in pairs]
    return only_choice(choices, name, reading)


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


def step_numbers(numbers: Sequence[int]) -> np.ndarray:
    """Labels for steps without times, from 0 if their own numbers would be taken for years."""
    like_years = min(numbers) >= 1800 and max(numbers) <= 2500
    return np.array(numbers) - like_years * min(numbers)
