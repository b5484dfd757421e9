"""Asking for each scene's sums over each region, and reading them from the table."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._memory import check_fits
from xrsst._roles import Roles
from xrsst.betting import RegionTotals, SceneMeans
from xrsst.diagnostics.stats import Question, SceneStats
from xrsst.engine import lazy, region_variance, scene_table
from xrsst.engine.lazy import BUDGET, Array
from xrsst.engine.observations import Observations
from xrsst.engine.regions import REGIONS, UNTURNED, RegionSums, RegionTerms, every_term
from xrsst.engine.scene_table import SceneTable
from xrsst.engine.spectrum import Covariance
from xrsst.engine.weighing import Weighing
from xrsst.regions import tolerance as tolerances
from xrsst.regions.tolerance import Tolerance

#: The limit on regions × scenes, and about how many bytes each takes in each separate test.
MOST_CELLS = 10**8
BYTES_A_CELL = 200
COMPONENT = "component"
#: The components of each table of sums, where the residuals are turned along the model's flow.
TURNED = {REGIONS: ["along", "across"], UNTURNED: ["vx", "vy"]}
_MANY = 20
_VARIANCES = "region variances"


@dataclass(frozen=True)
class Regions:
    """The regions of a test. In every table, the whole area follows them as one more."""

    map: products.RegionMap
    tolerance: Tolerance
    weighing: Weighing
    question: Question
    #: For a record of dated points, which is one step: the number of each point's date.
    dates: xr.Variable | None
    #: Whether the means include what only the robust test needs.
    for_robust: bool

    @classmethod
    def of(
        cls,
        roles: Roles,
        regions: Any,
        tolerance: Any,
        weighing: Weighing,
        *,
        earlier: int = 0,
        for_robust: bool = False,
        turn: bool = False,
    ) -> "Regions":
        """Place the regions on a batch that follows ``earlier`` scenes.

        With ``turn``, vx and vy become components along and across any modelled flow.
        """
        limit = tolerances.parse(tolerance, roles)
        dates = roles.point_scenes if roles.sequence is None else None
        scenes = roles.steps if dates is None else int(dates.values.max(initial=0)) + 1
        located = products.locate(roles.dataset(), regions, earlier + scenes, MOST_CELLS)
        size = len(located.table) + 1
        check_fits(
            BYTES_A_CELL * size * (earlier + scenes) * np.prod(roles.shape) / roles.runs,
            f"{size - 1:,} regions over {earlier + scenes:,} scenes",
            "Use fewer or larger regions, or test them in parts.",
        )
        extras = layers_of(located, "region")
        if dates is not None:  # One step holds every date, so a label tells the date too.
            extras = {
                n: (v + dates * size).where(v >= 0, -1).astype(np.int32) for n, v in extras.items()
            }
        part = RegionSums(size * (1 if dates is None else scenes), tuple(extras))
        extras["tolerance"] = limit.values
        labels = roles.residual.indexes.get(COMPONENT, ())
        if turn and "modelled" in roles.extras and list(labels) == TURNED[UNTURNED]:
            part = replace(part, turned_axis=roles.tests.index(COMPONENT))
            extras["flow"] = roles.extras["modelled"]
        elif (for_robust or limit.share) and (speed := roles.speed) is not None:
            extras["speed"] = speed
        elif not {*roles.sigma.dims, *limit.values.dims} & {*roles.pooled}:
            part = replace(part, plain=not turn)
        whole = weighing.covariance and partial(_variances, part, weighing.covariance)
        return cls(located, limit, weighing, Question(part, extras, whole), dates, for_robust)

    def components(self, stats: SceneStats) -> list[str] | None:
        """Return the components that hold any observation, if the residuals were turned."""
        if stats.part(REGIONS).turned_axis is None:
            return None
        held = [
            name for name in TURNED if stats.holds(name) and stats.table(name)[..., -1, 0].any()
        ]
        return [component for name in held for component in TURNED[name]]

    def information(self, stats: SceneStats) -> np.ndarray:
        """Return Σ1/σ² over each scene of a stack, in all its tests."""
        names = [name for name in TURNED if stats.holds(name)]
        weights = [RegionTerms.of(stats.table(name)).weight[..., -1] for name in names]
        return np.reshape(weights, (-1, stats.roles.steps)).sum(axis=0)

    def terms(self, stats: SceneStats, components: list[str] | None = None) -> Array:
        """Return ``RegionTerms`` over (tests…, scene, region, term), in these components."""
        table, roles = stats.table(REGIONS), stats.roles
        if components is not None:
            parts = [stats.table(name) for name, own in TURNED.items() if own[0] in components]
            axis = roles.tests.index(COMPONENT)
            table = np.concatenate(parts, axis) if len(parts) > 1 else (parts or [table])[0]
        elif stats.part(REGIONS).plain:
            table = self._completed(table, roles)
        return self._by_date(table, tail=1)

    def means(
        self, stats: SceneStats, terms: Array, components: list[str] | None = None
    ) -> tuple[SceneMeans, Array]:
        """Return the scenes' means (tests…, scene, region), and the regions' ``RegionTotals``."""
        arrays, tests = [terms], len(stats.roles.tests)
        if self.weighing.covariance is not None:
            variances = stats.table(_VARIANCES)
            if components is not None:
                every = [*TURNED[REGIONS], *TURNED[UNTURNED]]
                at = [every.index(component) for component in components]
                variances = np.take(variances, at, stats.roles.tests.index(COMPONENT))
            arrays.append(self._by_date(variances, tail=0))
        fields = len(SceneMeans._fields) - len(SceneMeans._field_defaults) * (not self.for_robust)
        of_rows = partial(_means, self.weighing.power, self.tolerance.share, fields)
        of_scenes = partial(lazy.in_stretches, of_rows, tests + 1)
        regions = terms.shape[-2]
        means = lazy.over_tests(of_scenes, tests + 1, (fields, regions), *arrays)
        totals = lazy.summed_over_steps(_totals, tests, (regions, len(RegionTotals._fields)), terms)
        return SceneMeans(*(means[..., field, :] for field in range(fields))), totals

    def _completed(self, table: Array, roles: Roles) -> Array:
        step = len(roles.tests)
        constants = [
            np.broadcast_to(array.reshape(array.shape[: step + 1]), table.shape[:-2])[..., None]
            for array in (roles.laid_out(v, "sigma") for v in (roles.sigma, self.tolerance.values))
        ]
        tail = (table.shape[-2], len(RegionTerms._fields))
        if lazy.is_lazy(table):
            each = np.prod(table.chunksize[:step], dtype=int) * tail[0] * tail[1]
            table = table.rechunk({step: min(max(1, 2 * BUDGET // each), table.chunksize[step])})
        return lazy.over_tests(every_term, step + 1, tail, table, *constants)

    def _by_date(self, table: Array, tail: int) -> Array:
        if self.dates is None:
            return table
        split, size = table.ndim - tail, len(self.map.table) + 1
        return table.reshape(*table.shape[: split - 2], -1, size, *table.shape[split:])


def layers_of(located: products.RegionMap, name: str) -> dict[str, xr.Variable]:
    """Return the layers of the regions as extras, with a last one for the whole area."""
    own = located.layers or [xr.Variable((), np.int32(0))]
    layers = [*own, xr.Variable((), np.int32(len(located.table)))]
    return {f"labels {name} {number}": layer for number, layer in enumerate(layers)}


def _variances(
    part: RegionSums, covariance: Covariance, observations: Observations
) -> dict[str, Array]:
    layers = [observations.extras[name] for name in part.layers]
    if part.turned_axis is not None:
        observations = region_variance.with_turned_errors(observations, part.turned_axis)
    return {_VARIANCES: region_variance.variances(observations, layers, part.regions, covariance)}


def _means(
    power: int, share: float, fields: int, table: np.ndarray, variances: Any = None
) -> np.ndarray:
    terms = RegionTerms.of(table)
    if variances is not None:
        error = np.sqrt(variances)
    else:
        error = terms.sigma if power == 1 else np.sqrt(terms.variance)
    count = np.where(terms.count > 0, terms.count, np.nan)
    tolerance = terms.tolerance + share * terms.speed if share else terms.tolerance
    sums = [terms.residual, error, terms.sigma, tolerance]
    if fields > len(sums):
        scatter = np.sqrt(np.maximum(terms.squares - terms.residual**2 / count, 0))
        # Among many observations, one that is alone in its region cannot be told from an outlier.
        is_alone = (count == 1) & (count[..., -1:] >= _MANY)
        sums += [count**2, terms.speed, np.where(is_alone, np.abs(terms.residual), scatter)]
    means = np.empty((*count.shape[:-1], fields, count.shape[-1]))
    for field, values in enumerate(sums):
        np.divide(values, count, out=means[..., field, :])
    return means


def _totals(table: np.ndarray) -> np.ndarray:
    sums = RegionTerms.of(table.sum(axis=-3))
    return np.stack([getattr(sums, name) for name in RegionTotals._fields], axis=-1)


def scene_rows(terms: Array, means: SceneMeans) -> Array:
    """Return the rows by which a table knows its scenes again, as ``scene_table`` lays them out."""
    step = terms.ndim - 3
    return lazy.over_tests(_scene_rows, step + 1, (scene_table.SIZE,), terms, means.error[..., -1])


def _scene_rows(table: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Its patterns are the whole area, and a few groups of successive regions."""
    edges = np.linspace(0, table.shape[-2] - 1, scene_table.PATTERNS).astype(int)
    groups = [table[..., low:high, :].sum(axis=-2) for low, high in pairwise(edges)]
    sums = RegionTerms.of(np.stack([table[..., -1, :], *groups], axis=-2))
    whole = RegionTerms.of(table[..., -1, :])
    # Only the whole area's variance is known, and a part's is taken as inflated no less.
    inflation = np.nan_to_num(
        (error * whole.count) ** 2 / np.maximum(whole.variance, 1e-300), nan=1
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
