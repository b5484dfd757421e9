"""Each scene's mean residual in each region, with its standard error."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from xrsst._input import loaded
from xrsst._roles import Roles
from xrsst.betting import RegionTotals
from xrsst.diagnostics.ledger import STEP, is_record, step_labels
from xrsst.engine import lazy, regions, scene_table
from xrsst.engine.lazy import Array
from xrsst.engine.regions import Regioned, RegionSums, Unturned
from xrsst.engine.scene_table import SceneTable
from xrsst.engine.weighing import Weighing


class SceneMeans(NamedTuple):
    """Over (…, scene, region), with NaN where a scene saw nothing. The last is everywhere."""

    mean: Array
    error: Array
    #: The means of σ and of the tolerance.
    sigma: Array
    tolerance: Array


@dataclass(frozen=True)
class RegionScenes:
    """All that a table of regions rests on."""

    means: SceneMeans
    #: (…, region, term) of ``RegionTotals``.
    totals: Array
    #: The dimension of scenes, if they have one, and their labels.
    sequence: str | None
    labels: dict[str, xr.Variable]
    #: For bets that begin at every step: their state (…, region, term), after this many scenes.
    onset_state: Array = None
    onset_scenes: int = 0

    def then(self, later: "RegionScenes") -> "RegionScenes":
        dated = "time" in self.labels and "time" in later.labels
        labels = {
            name: xr.Variable.concat([self.labels[name], values], STEP)
            for name, values in later.labels.items()
            if name in self.labels
        }
        return RegionScenes(
            SceneMeans(
                *(
                    np.concatenate(both, axis=-2)
                    for both in zip(self.means, later.means, strict=True)
                )
            ),
            self.totals + later.totals,
            self.sequence or later.sequence or ("time" if dated else "step"),
            labels,
            self.onset_state,
            self.onset_scenes,
        )

    def on_regions(self, rows: np.ndarray) -> "RegionScenes":
        """With these of its regions, where −1 stands for one that it has not seen."""
        if np.array_equal(rows, np.arange(self.totals.shape[-2] - 1)):
            return self
        known, at = np.append(rows >= 0, True), np.append(rows, -1)
        means = SceneMeans(*(np.where(known, values[..., at], np.nan) for values in self.means))
        state = self.onset_state
        if state is not None:  # A new region has let the earlier steps go by.
            fresh = self.onset_scenes * (np.arange(state.shape[-1]) == 0)
            state = np.where(known[:, None], state[..., at, :], fresh)
        totals = self.totals[..., at, :] * known[:, None]
        return replace(self, means=means, totals=totals, onset_state=state)


def count(roles: Roles) -> int:
    dates = _dates(roles)
    return roles.steps if dates is None else int(dates.values.max(initial=0)) + 1


def reduce(
    roles: Roles,
    layers: list[xr.Variable],
    regions_count: int,
    tolerance: xr.Variable,
    weighing: Weighing,
    unturned: Roles | None,
) -> tuple[RegionScenes, Array]:
    """The batch's scenes, and for a stack its undated scene table. A record is one step."""
    size, scenes, dates = regions_count + 1, count(roles), _dates(roles)
    layers = [*layers, xr.Variable((), np.int32(regions_count))]
    if dates is not None:  # One step holds every date, so a label tells the date too.
        offsets = dates * size
        layers = [(layer + offsets).where(layer >= 0, -1).astype(np.int32) for layer in layers]
    given = Regioned(
        roles.observations(),
        roles.laid_out(tolerance, "The tolerance"),
        tuple(roles.laid_out(layer, "The labels of the regions") for layer in layers),
        size * (1 if dates is None else scenes),
    )
    if unturned is not None:
        model = unturned.laid_out(unturned.extras["modelled"], "The model")
        source = Unturned(unturned.observations(), model, unturned.tests.index("component"))
        given = given._replace(unturned=source)
    sums, variances = regions.sums(given), weighing.region_variances(given)
    tests = len(roles.tests)
    constants = [
        np.broadcast_to(
            a.reshape(a.shape[: tests + 1]) if given.by_scene else np.nan, sums.shape[:-2]
        )[..., None]
        for a in (given.observations.sigma, given.tolerance)
    ]
    arrays = [sums, *constants, *([] if variances is None else [variances])]
    means = lazy.over_tests(partial(_means, weighing), tests + 1, (4, given.regions), *arrays)
    totals = lazy.summed_over_steps(
        _totals, tests, (given.regions, len(RegionTotals._fields)), *arrays[:3]
    )
    table = None
    if dates is not None:
        means = np.moveaxis(means.reshape(*roles.shape, 4, scenes, size), -3, -2)
        totals = totals.reshape(*roles.shape, scenes, size, -1).sum(axis=-3)
    elif not is_record(roles):
        table = lazy.over_tests(_table, tests + 1, (scene_table.SIZE,), *arrays[:3], means)
    found = SceneMeans(*(means[..., field, :] for field in range(4)))
    return RegionScenes(found, totals, *_labels(roles, dates)), table


def _dates(roles: Roles) -> xr.Variable | None:
    return roles.point_scenes if roles.sequence is None else None


def _labels(roles: Roles, dates: xr.Variable | None) -> tuple[str | None, dict[str, xr.Variable]]:
    if dates is None:
        sequence = None if roles.sequence is None else str(roles.sequence)
        return sequence, step_labels(roles.residual.coords, sequence)
    first = np.unique(dates.values, return_index=True)[1]
    coords = roles.residual.coords
    names = [
        n for n in ("time", "time_start", "time_end") if n in coords and coords[n].dims == ("obs",)
    ]
    return "time", {name: xr.Variable(STEP, loaded(coords[name]).values[first]) for name in names}


def _means(
    weighing: Weighing,
    terms: np.ndarray,
    sigma: np.ndarray,
    tolerance: np.ndarray,
    variances: np.ndarray | None = None,
) -> np.ndarray:
    sums = RegionSums.of(terms, sigma, tolerance)
    fields = (sums.residual, weighing.region_error(sums, variances), sums.sigma, sums.tolerance)
    means = np.stack(fields, axis=-2)
    means /= np.where(sums.count > 0, sums.count, np.nan)[..., None, :]
    return means


def _totals(*arrays: np.ndarray) -> np.ndarray:
    sums = RegionSums.of(*arrays)
    return np.stack([getattr(sums, name).sum(axis=-2) for name in RegionTotals._fields], axis=-1)


def _table(
    terms: np.ndarray, sigma: np.ndarray, tolerance: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Its patterns are the whole area, and a few groups of successive regions."""
    edges = np.linspace(0, terms.shape[-2] - 1, scene_table.PATTERNS).astype(int)
    groups = [terms[..., low:high, :].sum(axis=-2) for low, high in pairwise(edges)]
    sums = RegionSums.of(np.stack([terms[..., -1, :], *groups], axis=-2), sigma, tolerance)
    whole = RegionSums(*(values[..., 0] for values in sums))
    # Only the whole area's variance is known, and a part's is taken as inflated no less.
    inflation = np.nan_to_num(
        (means[..., 1, -1] * whole.count) ** 2 / np.maximum(whole.variance, 1e-300), nan=1
    )
    return SceneTable(
        0,
        0,
        whole.count,
        whole.weighted_squares,
        whole.weight,
        sums.weighted / np.where(sums.weight > 0, sums.weight, 1),
        sums.weight,
        np.broadcast_to(np.maximum(inflation, 1)[..., None], sums.weight.shape),
    ).packed()
