"""Each region's bias, and whether it exceeds a tolerance."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import _input, products
from xrsst._errors import InputError
from xrsst._roles import Roles, resolve
from xrsst.betting import RULES, RegionTotals, Rule
from xrsst.diagnostics import audit, doubts, stored
from xrsst.diagnostics import resume as resuming
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.ledger import Ledger
from xrsst.engine.lazy import Array, is_lazy
from xrsst.engine.noise_measures import Change, Totals
from xrsst.noise import AnyCorrelation, Noise
from xrsst.noise._null import Concern, null_of, recorded, rule_of
from xrsst.regions import judgement, scenes, table
from xrsst.regions import tolerance as tolerances
from xrsst.regions.judgement import Judged
from xrsst.regions.scenes import RegionScenes, SceneMeans

#: The limit on regions × scenes.
MOST_CELLS = 10**8
ERRATIC = Concern(
    "erratic",
    "Some regions stand out only through a few scenes, which differ from their other scenes by "
    "more than the errors allow. These may hold false matches, or σ may be too small there, or the "
    "model's error changes with time.",
    undermines=False,
)
_FIXED = {
    "alpha": ("alpha", "alpha"),
    "noise": ("noise model", "noise"),
    "rule": ("betting rule (onset=)", "rule"),
    "regions": ("set of regions", "regions"),
    "tolerance": ("tolerance", "tolerance"),
}


def by_region(
    data: xr.Dataset | xr.DataArray,
    regions: Any = None,
    *,
    var: str | None = None,
    sigma: float | str | xr.DataArray | None = None,
    tolerance: float | str | xr.DataArray = 0,
    alpha: float = 0.05,
    noise: Noise | None = None,
    onset: bool = False,
    resume: xr.Dataset | None = None,
) -> xr.Dataset:
    """Find where a model is wrong, by how much, and whether that exceeds a tolerance.

    In each scene a region's residuals are averaged plainly. Its bias is the mean of those means,
    weighted by their precision. Intervals and flags hold however often you look.

    Parameters
    ----------
    data, var, sigma
        As for :func:`eprocess`. Dask in, Dask out; only coordinates and labels are read at once.
    regions
        A file of outlines with its name column, as in ``"basins.shp:NAME"``; a GeoDataFrame; a
        DataArray of labels; or the side of square tiles, in the units of ``x`` and ``y``. The
        default is one region. Regions × scenes may be at most 10⁸.
    tolerance
        The bias that does not matter: a number or a DataArray in the residual's units, or text
        such as ``"10%"`` or ``"20+10%"`` of the modelled speed.
    alpha
        The chance that a region's interval ever misses, and the false discovery rate of the
        flags over all regions and components.
    noise
        From :mod:`xrsst.noise`. The default is ``noise.AnyCorrelation()``.
    onset
        Let bets begin at every scene, to find the regions that have changed. A flagged region
        then has its ``onset``, and ``bias_since``, the mean residual from there on.
    resume
        An earlier table to continue with these new scenes, under the same options.

    Returns
    -------
    xarray.Dataset
        Along ``region``: ``bias`` with ``lower`` and ``upper``; ``rmse``, ``chi2`` and ``n_obs``;
        ``log_e``, the current evidence of a bias beyond the tolerance; and ``flagged``. A region
        with no observation was not tested, and has NaN. ``scene_bias`` and ``scene_error`` are
        each scene's, and ``reliable`` is as for :func:`eprocess`. The coordinate ``note`` and the
        attribute ``comment`` say what became of faulty outlines. ``.sst.plot()`` draws the map.

    Examples
    --------
    >>> x, noise = np.linspace(0, 1.99, 200), np.random.default_rng(0).standard_normal((20, 200))
    >>> residual = xr.DataArray(noise + 5 * (x > 1), {"x": x}, ("time", "x"))
    >>> by_region(residual, 1, sigma=1, tolerance=2).flagged.values.tolist()
    [False, True]
    """
    alpha, noise = _input.checked_alpha(alpha), AnyCorrelation() if noise is None else noise
    roles = with_model(resolve(data, var, sigma).one_sequence(), data)
    roles, earlier = (roles.by_date() if onset else roles).as_scenes(), Ledger()
    doubts.refuse(doubts.about_the_layout(noise, roles))
    if resume is not None:
        resume = table.check_table(resume, "resume=")
    survey, rows = Survey.of(roles, regions, tolerance, noise, alpha, onset, resume)
    if resume is not None:
        earlier = stored.read_ledger(resume, roles)

    survey = survey.advanced()
    judged = survey.judged()
    audited, zero = survey.audited(judged, rows, roles, noise, earlier)
    if resume is not None:  # Nothing can be read until the batch is known to be new.
        judged = Judged(*(values + zero for values in judged))
    variables, attrs = stored.pack_ledger(audited.ledger, roles.tests)
    erratic = survey.erratic(judged)
    variables["reliable"] = roles.tests, audited.reliable & ~erratic
    result = survey.table(judged, variables).assign_attrs(attrs)
    shown = not is_lazy(erratic) and doubts.beyond_chance(np.asarray(erratic))
    doubts.warn(audited.concerns() + [ERRATIC] * shown)
    return result


def with_model(roles: Roles, data: xr.Dataset | xr.DataArray) -> Roles:
    known = isinstance(data, xr.Dataset) and "modelled" in data
    return replace(roles, extras={"modelled": data["modelled"].variable}) if known else roles


@dataclass(frozen=True)
class Survey:
    """The scenes of all batches in their regions, and how they are to be judged."""

    scenes: RegionScenes
    regions: pd.DataFrame
    rule: Rule
    attrs: dict[str, Any]
    #: The dimensions of tests, and their labels.
    tests: tuple[Hashable, ...]
    labels: dict[Hashable, xr.Variable]

    @classmethod
    def of(
        cls,
        roles: Roles,
        regions: Any,
        tolerance: Any,
        noise: Noise,
        alpha: float,
        onset: bool,
        saved: xr.Dataset | None,
        unturned: Roles | None = None,
    ) -> tuple["Survey", Array]:
        """With the batch's scene table, if it is a stack.

        ``unturned`` holds vx, vy and the model, if ``roles`` were turned along its flow.
        """
        null, limit = null_of(noise), tolerances.parse(tolerance, roles)
        rule = rule_of(null, onset=onset)
        before = 0 if saved is None else saved.sizes.get(saved.attrs["scene_dim"], 1)
        found = products.locate(roles.dataset(), regions, before + scenes.count(roles), MOST_CELLS)
        attrs = {
            "alpha": alpha,
            "noise": recorded(noise),
            "rule": rule.name,
            "tolerance": limit.text,
        }
        attrs |= table.describe(found, roles)
        layers = found.layers or [xr.Variable((), np.int32(0))]
        batch, rows = scenes.reduce(
            roles, layers, len(found.table), limit.values, null.weighing(noise), unturned
        )
        listed = found.table
        if saved is not None:
            tests = [dim for dim in saved["overall_sums"].dims if dim != "region_term"]
            resuming.check_same(saved, attrs, _FIXED, tests, roles)
            earlier, known = table.read(saved, roles)
            if (
                earlier.means.mean.shape[-2] != saved.attrs["scenes"]
                or len(known) != saved.attrs["region_count"]
            ):
                raise InputError(
                    "resume= needs a whole table, but this one was cut. Cut the data instead."
                )
            # Later points may fall in tiles that had none.
            listed = pd.concat([known, listed[~listed.index.isin(known.index)]])
            earlier = earlier.on_regions(known.index.get_indexer(listed.index))
            batch = earlier.then(batch.on_regions(found.table.index.get_indexer(listed.index)))
        attrs |= {"scenes": batch.means.mean.shape[-2], "region_count": len(listed)}
        labels = stored.kept_coords(roles.residual, roles.tests)
        return cls(batch, listed, rule, attrs, roles.tests, labels), rows

    @classmethod
    def stored(cls, saved: xr.Dataset, roles: Roles) -> "Survey":
        """That of a table in memory. ``roles`` are of data with its dimensions of tests."""
        own = replace(
            roles,
            residual=saved["overall_sums"].isel(region_term=0).transpose(*roles.tests),
            chosen=None,
        )
        labels = stored.kept_coords(own.residual, roles.tests)
        return cls(
            *table.read(saved, own), RULES[saved.attrs["rule"]], saved.attrs, roles.tests, labels
        )

    def computed(self) -> "Survey":
        import dask

        return self.with_arrays(*dask.compute(*self.arrays))

    @property
    def arrays(self) -> tuple[Array, ...]:
        return (self.scenes.totals, *self.scenes.means)

    def with_arrays(self, totals: Array, *means: Array) -> "Survey":
        return replace(self, scenes=replace(self.scenes, means=SceneMeans(*means), totals=totals))

    def overall(self, judged: Judged) -> pd.DataFrame:
        """A row for each test, over all its observations."""
        frame = pd.DataFrame(
            {name: values[..., -1].ravel() for name, values in judged._asdict().items()}
        )
        shape = dict(zip(self.tests, judged.bias.shape, strict=False))
        names = self.labels.get("component", xr.Variable((), "")).set_dims(shape)
        return frame.assign(component=names.transpose(*shape).values.ravel().astype(str))

    @property
    def has_onset(self) -> bool:
        return self.rule.onset is not None

    def advanced(self) -> "Survey":
        """With any bets that begin at every scene brought up to date."""
        if self.rule.onset is None:
            return self
        return replace(self, scenes=judgement.advanced(self.scenes, self.rule.onset))

    def judged(self) -> Judged:
        return judgement.judge(self.scenes, self.rule, self.attrs["alpha"])

    def audited(
        self, judged: Judged, rows: Array, roles: Roles, noise: Noise, earlier: Ledger
    ) -> tuple[Audit, Array]:
        """With a zero that waits until the batch is known to be new."""
        totals, batch = _totals(self.scenes, judged), Ledger.of_batch(roles, scene_table=rows)
        ledger, zero, concerns = audit.enter(earlier, batch, roles, noise, totals.sigma)
        alpha, change = self.attrs["alpha"], _change(self, judged)
        return Audit.of(ledger, roles, noise, self.rule, alpha, totals, change, concerns), zero

    def flags(self, judged: Judged) -> Array:
        shared = self.tests.index("component") if "component" in self.tests else None
        return judgement.flags(judged, self.attrs["alpha"], shared)

    def erratic(self, judged: Judged) -> Array:
        """For each test, whether a flag may be due to the scatter of its region's scenes."""
        return (self.flags(judged) & (judged.scatter[..., :-1] > 1)).any(axis=-1)

    def table(self, judged: Judged, more: dict[Any, Any]) -> xr.Dataset:
        flagged = self.flags(judged)
        return table.pack(
            self.scenes, judged, flagged, self.regions, self.labels, self.tests, self.attrs, more
        )


def _change(survey: Survey, judged: Judged) -> Change:
    """The onset in the region with most evidence, if that is much."""
    if not survey.has_onset:
        return Change()
    log_e = np.where(judged.n_obs > 0, judged.log_e, -np.inf)
    leading = (log_e == log_e.max(axis=-1, keepdims=True)) & (log_e > 1)
    step = np.where(leading, judged.onset_step, np.inf).min(axis=-1)
    return Change((), np.where(np.isfinite(step), step, np.nan))


def _totals(found: RegionScenes, judged: Judged) -> Totals:
    sums = RegionTotals(*(found.totals[..., term] for term in range(len(RegionTotals._fields))))
    count, weight = sums.count[..., -1], sums.weight[..., -1]
    power: Array = np.where(judged.n_obs > 0, judged.bias**2 * judged.n_obs, 0)[..., :-1].sum(
        axis=-1
    )
    sigma = np.sqrt(count / np.where(weight > 0, weight, 1))
    return Totals(count, sums.weighted_squares[..., -1], sigma, power / np.maximum(count, 1))
