"""The mean of the residuals over time, on a map that is small enough to keep and to draw."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrsst._roles import Roles
from xrsst.diagnostics.stats import Question, SceneStats
from xrsst.diagnostics.stored import kept_coords
from xrsst.engine.pixels import MAP, Map

#: The map's table holds about so many numbers, and its sides lie within these lengths.
_NUMBERS, _SHORTEST, _LONGEST = 2**22, 16, 400


@dataclass(frozen=True)
class PlannedMap(Map):
    centres: dict[str, np.ndarray]
    #: The group of each scene of the pass.
    members: np.ndarray


def question(roles: Roles, bounds: dict[str, tuple[float, float]], groups: np.ndarray) -> Question:
    """Ask for a map of each group of scenes, so that some groups can be left out afterwards."""
    count = int(groups.max(initial=0)) + 1
    cells = _NUMBERS / (3 * count * math.prod(roles.shape))
    side = int(np.clip(cells ** (1 / len(bounds)), _SHORTEST, _LONGEST))
    centres = {name: _centres(roles.places[name], ends, side) for name, ends in bounds.items()}
    edges = {name: (middle[1:] + middle[:-1]) / 2 for name, middle in centres.items()}
    extras = {name: roles.places[name].variable for name in bounds}
    extras[MAP] = xr.Variable([roles.sequence], groups) if roles.sequence else xr.Variable((), 0)
    if "modelled" in roles.extras:
        extras["flow"] = roles.extras["modelled"]
    return Question(PlannedMap(count, edges, centres, groups), extras)


def _centres(place: xr.DataArray, ends: tuple[float, float], side: int) -> np.ndarray:
    """Return the centres of the cells. On a grid, each cell holds equally many pixels."""
    if place.dims != (place.name,):
        return ends[0] + (ends[1] - ends[0]) * (np.arange(side // 4) + 0.5) / (side // 4)
    pixels = np.unique(place.values[(place.values >= ends[0]) & (place.values <= ends[1])])
    starts = np.arange(0, len(pixels), math.ceil(len(pixels) / side))
    return np.add.reduceat(pixels.astype(np.float64), starts) / np.diff(starts, append=len(pixels))


def mean_map(stats: SceneStats) -> xr.Dataset:
    """Return ``residual``, ``sigma`` and ``modelled``, from the groups of the table's scenes.

    A group that holds false matches anywhere is left out, unless no other remains.
    """
    roles, plan = stats.roles, stats.part(MAP)
    members = plan.members[stats.scenes]
    groups = np.unique(members)
    if stats.suspect is not None:
        sound = np.setdiff1d(groups, members[stats.suspect.any(axis=-1)])
        groups = sound if len(sound) else groups
    step = len(roles.tests)
    total, weight, model = np.moveaxis(stats.table(MAP).take(groups, step).sum(axis=step), -1, 0)
    weight = np.where(weight > 0, weight, np.nan)
    dims, units = (*roles.tests, *plan.centres), roles.residual.attrs
    arrays = {"residual": total / weight, "sigma": weight**-0.5, "modelled": model / weight}
    places = {name: (name, own, roles.places[name].attrs) for name, own in plan.centres.items()}
    coords = kept_coords(roles.residual, roles.tests) | places
    return xr.Dataset({name: (dims, values, units) for name, values in arrays.items()}, coords)
