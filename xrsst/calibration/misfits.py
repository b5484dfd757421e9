"""Each run's mean misfit in each region and scene, and how far noise may have moved it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._memory import check_fits
from xrsst._pairs import Pairs
from xrsst._roles import Roles
from xrsst._units import velocity_factor
from xrsst.betting import RegionTotals, SceneMeans, Series, robust
from xrsst.betting._series import RegionEvidence
from xrsst.diagnostics.stats import Question, SceneStats, pairs_of
from xrsst.engine.run_misfits import MISFITS, MODELLED, MisfitSums, MisfitTerms
from xrsst.noise import Noise, Robust
from xrsst.noise._null import null_of, rule_of
from xrsst.regions.sums import COMPONENT, layers_of

#: In m/yr: speeds are compared by their ratio above about this, and by their difference below it.
_SLOW = 10.0
_MOST_REGIONS = 1000
_BYTES_A_CELL = 200
#: A run has failed if it covers less than this share of what most runs cover.
_LEAST_COVER = 0.8


def in_use(noise: Noise) -> Noise:
    """Return the noise model, or ``Robust`` in place of one that does not take σ as stated."""
    return noise if rule_of(null_of(noise), onset=False).trusts_errors else Robust()


def whole_components(roles: Roles) -> Roles:
    """Return the roles with all the components of an observation in one block."""

    def joined(data: xr.Dataset) -> xr.Dataset:
        split = [
            name for name in data if len(data[name].variable.chunksizes.get(COMPONENT, ())) > 1
        ]
        return data.assign({name: data[name].variable.chunk({COMPONENT: -1}) for name in split})

    return roles.selected(joined)


def question(
    roles: Roles, regions: products.RegionMap, runs: np.ndarray, *, is_local: bool
) -> Question:
    """Ask for the misfits of the runs at these positions.

    A local answer needs plain differences, on the observations that every run covers.
    """
    check_fits(
        _BYTES_A_CELL * math.prod(roles.shape) * roles.steps * (len(regions.table) + 1),
        f"{roles.runs:,} runs over {roles.steps:,} scenes and {len(regions.table):,} regions",
        "Calibrate on fewer or larger regions, or on fewer scenes.",
    )
    extras = layers_of(regions, "calibration")
    layers = tuple(extras)
    is_modelled = "modelled" in roles.extras
    if is_modelled:
        extras[MODELLED] = roles.extras["modelled"]
    is_turned = is_modelled and list(roles.residual.indexes.get(COMPONENT, ())) == ["vx", "vy"]
    is_one_flow = is_turned or roles.residual.sizes.get(COMPONENT, 1) == 1
    factor = velocity_factor(roles.units)
    slow = _SLOW / factor if factor and is_modelled and is_one_flow and not is_local else None
    quorum = len(runs) if is_local else (len(runs) + 1) // 2
    part = MisfitSums(len(regions.table) + 1, layers, tuple(runs.tolist()), quorum, is_turned, slow)
    return Question(part, extras)


def have_failed(stats: SceneStats) -> np.ndarray:
    """Tell for each run whether it lacks much that the others cover."""
    covered = _terms(stats, slice(None)).covered[..., -1].sum(axis=(0, 2))
    return covered < _LEAST_COVER * np.quantile(covered, 0.75, method="higher")


def _terms(stats: SceneStats, runs: np.ndarray | slice) -> MisfitTerms:
    """Return the sums over (component, run, scene, region)."""
    table = stats.table(MISFITS)
    table = table.reshape(-1, *table.shape[-4:])
    return MisfitTerms.of(table[:, runs])


@dataclass(frozen=True)
class Misfits:
    """A column is one component in one region. It is NaN in the scenes that did not see it."""

    #: Observed minus modelled in the residual's units, over (run, column, scene).
    values: np.ndarray
    #: What is known of the noise and the speed, over (column, scene). Its mean is the first run's.
    scenes: SceneMeans
    #: For each column, the misfit that is 1 on the scale of comparison.
    unit: np.ndarray
    is_relative: bool
    #: Which of (component, region) are columns, and the names of the components.
    is_seen: np.ndarray
    components: list[str]
    regions: products.RegionMap
    noise: Noise
    pairs: Pairs
    has_sigma: bool

    @classmethod
    def of(
        cls, stats: SceneStats, regions: products.RegionMap, runs: np.ndarray, noise: Noise
    ) -> "Misfits":
        """Read the runs at these positions from the table."""
        roles = stats.roles
        part = stats.part(MISFITS)
        every = _terms(stats, runs)
        terms = MisfitTerms(*(np.moveaxis(sums[..., :-1], (1, 2), (0, -1)) for sums in every))
        count = terms.count[0] if stats.suspect is None else terms.count[0] * ~stats.suspect.T
        is_seen = count.any(axis=-1)
        _check_count(int(is_seen.any(axis=0).sum()))

        count = np.where(count > 0, count, np.nan)[is_seen]
        slope = np.where(count > 0, terms.slope[0, is_seen], np.nan)
        values = terms.misfit[:, is_seen] / slope
        sigma = terms.sigma[0, is_seen] / slope
        is_independent = not null_of(noise).weighing(noise).whole_scenes
        error = np.sqrt(terms.variance[0, is_seen]) / slope if is_independent else sigma
        scatter = np.maximum(terms.squares - terms.misfit**2 / terms.count.clip(1), 0).min(axis=0)
        scatter = np.sqrt(scatter[is_seen]) / slope
        speed = terms.speed[0, is_seen] / slope

        has_components = COMPONENT in (*roles.residual.coords, *roles.tests)
        labels = roles.residual[COMPONENT].values if has_components else ""
        misfits = cls(
            values,
            SceneMeans(values[0], error, sigma, np.zeros_like(sigma), count, speed, scatter),
            np.nansum(count, axis=-1) / np.nansum(slope, axis=-1),
            part.slow is not None,
            is_seen,
            ["along", "across"] if part.is_turned else list(map(str, np.ravel(labels))),
            regions,
            noise,
            pairs_of(roles),
            roles.has_sigma,
        )
        if not roles.has_sigma and (not misfits.is_robust or misfits.record.is_short):
            raise InputError(
                "A calibration needs the size of the noise, and the data state no errors. Give it "
                "with --sigma NUMBER, or as the variable 'sigma'."
            )
        return misfits

    @property
    def is_robust(self) -> bool:
        return rule_of(null_of(self.noise), onset=False).replays

    @cached_property
    def record(self) -> robust.Record:
        return robust.Record.of(self.pairs, has_sigma=self.has_sigma)

    def series(self, scenes: SceneMeans) -> Series:
        """Return columns as a rule that trusts their errors takes them, which needs no totals."""
        totals = RegionTotals(*[np.zeros(())] * len(RegionTotals._fields))
        return Series(scenes, totals, self.pairs, self.has_sigma)

    def judged(self, scenes: SceneMeans, alpha: float) -> RegionEvidence:
        """Bet on some columns. Their evidence and intervals hold at every look."""
        rule = rule_of(null_of(self.noise), onset=False)
        assert rule.regions is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            return rule.regions(self.series(scenes), alpha)

    def average(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of (…, column, scene) over the scenes, weighted by their precision."""
        return self.series(self.scenes).average(values)

    def separations(self) -> np.ndarray:
        """Return the distances between the columns, as shares of the largest.

        Two components lie infinitely far apart, and so do regions that have no place.
        """
        component, region = np.nonzero(self.is_seen)
        table = self.regions.table
        places = table[[axis for axis in "xy" if axis in table]].to_numpy(float)[region]
        distances = np.linalg.norm(places[:, None] - places, axis=-1)
        is_known = (distances > 0) & (component[:, None] == component)
        shares = np.where(is_known, distances / distances[is_known].max(initial=1e-300), np.inf)
        np.fill_diagonal(shares, 0)
        return shares


def _check_count(regions: int) -> None:
    if not regions:
        raise InputError(
            "No region holds an observation that the runs cover. Check that the runs, the regions "
            "and any mask overlap the data."
        )
    if regions > _MOST_REGIONS:
        raise InputError(
            f"{regions:,} regions hold observations, and a calibration takes at most "
            f"{_MOST_REGIONS:,}. Give fewer or larger regions."
        )
