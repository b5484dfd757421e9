"""Each region's bias, and whether it exceeds a tolerance."""

from typing import Any

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._roles import Roles, resolve
from xrsst.betting import RegionTotals, Rule
from xrsst.diagnostics import audit, doubts, noise_sample, stored
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.ledger import Ledger, is_record
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.lazy import Array, is_lazy
from xrsst.engine.noise_measures import Change, Totals
from xrsst.noise import AnyCorrelation, Noise
from xrsst.noise._null import Concern, needs_sigma, null_of, rule_of
from xrsst.regions import judgement, sums, table
from xrsst.regions.judgement import Judged
from xrsst.regions.scenes import RegionScenes
from xrsst.regions.sums import Regions

ERRATIC = Concern(
    "erratic",
    "Some regions stand out only through a few scenes, which differ from their other scenes by "
    "more than the errors allow. These may hold false matches, or σ may be too small there, or the "
    "model's error changes with time.",
    undermines=False,
)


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
        default is one region. Regions × scenes may be at most 10⁸. Each takes 200 bytes in each
        component, and together they may take half of the memory.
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
        ``log_e``, the current evidence of a bias beyond the tolerance; ``flagged``; and
        ``breakdown``, how many times too small σ would have to be for noise to explain the bias. A
        region with no observation was not tested, and has NaN. ``scene_bias`` and ``scene_error``
        are each scene's, and ``reliable`` is as for :func:`eprocess`. The coordinate ``note`` and
        the attribute ``comment`` say what became of faulty outlines. ``.sst.plot()`` draws the map.

    Examples
    --------
    >>> x, noise = np.linspace(0, 1.99, 200), np.random.default_rng(0).standard_normal((20, 200))
    >>> residual = xr.DataArray(noise + 5 * (x > 1), {"x": x}, ("time", "x"))
    >>> by_region(residual, 1, sigma=1, tolerance=2).flagged.values.tolist()
    [False, True]
    """
    alpha = _input.checked_alpha(alpha)
    noise = AnyCorrelation() if noise is None else noise
    rule = rule_of(null_of(noise), onset=onset)
    roles = resolve(data, var, sigma, needs_sigma=needs_sigma(noise)).one_sequence()
    roles = (roles.by_date(as_pairs=rule.replays) if rule.needs_dates else roles).as_scenes()
    doubts.refuse(doubts.about_the_layout(noise, roles))
    saved = None if resume is None else table.check_table(resume, "resume=")
    settings = table.settings(noise, rule, alpha)

    batch, rows, stats = _reduce(roles, regions, tolerance, noise, rule, saved)
    scenes = table.continued(saved, batch, settings, roles)
    judged = judgement.judge(scenes, rule, alpha)
    earlier = Ledger() if saved is None else stored.read_ledger(saved, roles)
    audited, zero = _audit(scenes, judged, rows, stats, noise, rule, alpha, earlier)
    if saved is not None:  # Nothing can be read until the batch is known to be new.
        judged = Judged(*(values + zero for values in judged))

    flagged = judgement.flags(scenes, judged, alpha)
    judged = judgement.with_only(judged, flagged) if rule.replays else judged
    erratic = judgement.is_erratic(judged, flagged)
    variables, attrs = stored.pack_ledger(audited.ledger, roles.tests)
    variables["reliable"] = roles.tests, audited.reliable & ~erratic
    shown = not is_lazy(erratic) and doubts.beyond_chance(np.asarray(erratic))
    doubts.warn(audited.concerns() + [ERRATIC] * shown)
    return table.pack(scenes, judged, flagged, settings, variables).assign_attrs(attrs)


def audit_of_whole_area(roles: Roles, noise: Noise, alpha: float) -> Audit:
    """Check the noise of these residuals as a table of one region does."""
    rule = rule_of(null_of(noise), onset=False)
    scenes, rows, stats = _reduce(roles, None, 0, noise, rule, None)
    judged = judgement.judge(scenes, rule, alpha)
    return _audit(scenes, judged, rows, stats, noise, rule, alpha, Ledger())[0]


def _reduce(
    roles: Roles, given: Any, tolerance: Any, noise: Noise, rule: Rule, saved: xr.Dataset | None
) -> tuple[RegionScenes, Array, SceneStats]:
    """Return a batch's scenes, the rows by which a stack's are known again, and its table."""
    earlier = 0 if saved is None else int(saved.attrs["scenes"])
    weighing = null_of(noise).weighing(noise)
    regions = Regions.of(
        roles, given, tolerance, weighing, earlier=earlier, for_robust=rule.replays
    )
    questions = [regions.question]
    if not is_record(roles):
        questions.append(noise_sample.question(roles, earlier, noise_sample.effort(rule)))
    stats = SceneStats.of(roles, roles.observations(), questions)
    terms = regions.terms(stats)
    scenes = RegionScenes.of(stats, regions, terms)
    return scenes, None if is_record(roles) else sums.scene_rows(terms, scenes.means), stats


def _audit(
    scenes: RegionScenes,
    judged: Judged,
    rows: Array,
    stats: SceneStats,
    noise: Noise,
    rule: Rule,
    alpha: float,
    earlier: Ledger,
) -> tuple[Audit, Array]:
    """Return the audit, with a zero that waits until the batch is known to be new."""
    roles, totals = stats.roles, _totals(scenes, judged)
    batch = Ledger.of_batch(roles, scene_table=rows)
    ledger, zero, concerns = audit.enter(earlier, batch, roles, stats, noise, totals.sigma)
    change = Change() if rule.onset is None or rule.replays else _change(judged)
    return Audit.of(ledger, roles, noise, rule, alpha, totals, change, concerns), zero


def _change(judged: Judged) -> Change:
    """Return the onset in the region with most evidence, if that is much."""
    log_e = np.where(judged.n_obs > 0, judged.log_e, -np.inf)
    leading = (log_e == log_e.max(axis=-1, keepdims=True)) & (log_e > 1)
    step = np.where(leading, judged.onset_step, np.inf).min(axis=-1)
    return Change((), np.where(np.isfinite(step), step, np.nan))


def _totals(scenes: RegionScenes, judged: Judged) -> Totals:
    whole = RegionTotals(
        *(scenes.totals[..., -1, term] for term in range(len(RegionTotals._fields)))
    )
    power: Array = np.where(judged.n_obs > 0, judged.bias**2 * judged.n_obs, 0)[..., :-1]
    sigma = np.sqrt(whole.count / np.where(whole.weight > 0, whole.weight, 1))
    steady = power.sum(axis=-1) / np.maximum(whole.count, 1)
    return Totals(whole.count, whole.weighted_squares, sigma, steady)
