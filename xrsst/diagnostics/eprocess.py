"""``eprocess``: the test of patterns, from a batch of residuals to a result."""

import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._input import checked_alpha
from xrsst._store import stamp
from xrsst.banks import Bank
from xrsst.diagnostics import (
    audit,
    doubts,
    fitted,
    noise_sample,
    regularised,
    repeats,
    replay,
    stored,
    verdict,
)
from xrsst.diagnostics import last_look as last_looks
from xrsst.diagnostics import resume as resuming
from xrsst.diagnostics.audit import Audit
from xrsst.diagnostics.bettors import Bettors, RunningSums
from xrsst.diagnostics.ledger import STEP, Ledger, is_record
from xrsst.diagnostics.placement import BankOnData, in_chunks, place
from xrsst.diagnostics.resume import Start
from xrsst.diagnostics.stats import Question, SceneStats
from xrsst.diagnostics.stored import BASIS
from xrsst.engine import scene_table
from xrsst.engine.lazy import BUDGET, Array, whole_last
from xrsst.engine.observations import Observations
from xrsst.engine.sums import Sums
from xrsst.noise import Gaussian, Noise
from xrsst.noise._null import Concern, needs_sigma, null_of, rule_of

_WITHOUT_REGIONS = Concern(
    "regions",
    "The earlier result came from check, and this one keeps neither its regions nor its options, "
    "such as the tolerance. Resume it with xrsst.check to keep them.",
)


class Outcome(NamedTuple):
    result: xr.Dataset
    audit: Audit
    #: Where steps have sums of their own: each one's n and Q, and the total of those as they were.
    scene_sums: tuple[Array, Array, Sums] | None

    def computed(self, **options: Any) -> "Outcome":
        import dask

        arrays = {name: getattr(self.audit, name) for name in ("count", "measures", "fit")}
        count, squares, total = self.scene_sums or (None, None, None)
        wanted = self.result, arrays, (count, squares, total and total.vectors)
        result, arrays, (count, squares, vectors) = dask.compute(*wanted, **options)
        scene_sums = None if total is None else (count, squares, replace(total, vectors=vectors))
        return Outcome(result, replace(self.audit, **arrays), scene_sums)


def eprocess(
    data: xr.Dataset | xr.DataArray,
    bank: Bank | None = None,
    *,
    var: str | None = None,
    sigma: float | str | xr.DataArray | None = None,
    alpha: float = 0.05,
    dim: Hashable | None = None,
    noise: Noise | None = None,
    jacobian: Any = None,
    penalty: Any = None,
    theta: Any = None,
    resume: xr.Dataset | None = None,
    onset: bool = False,
    last_look: bool = False,
) -> xr.Dataset:
    """Test whether residuals hold a spatial pattern, looking after every step.

    Each expert bets on a pattern, and E is their prior-weighted mean wealth. If the residuals
    are only noise, the chance that E ever reaches 1/α is at most α, however often you look.

    Parameters
    ----------
    data
        Residuals, observed minus modelled, with NaN for gaps. Dask in, Dask out.
    bank
        What to bet on, from :mod:`xrsst.banks`. The default is ``banks.smooth()``.
    var
        The residual's name in a Dataset. The default is ``residual``.
    sigma
        The noise level: a number, a variable's name, or a DataArray that broadcasts. The
        default is the variable ``sigma``, which only ``noise.Robust()`` can do without.
    alpha
        The false-alarm rate.
    dim
        The dimension of steps, which run in stored order. The default is time, or else the only
        space dimension; a map is one step. Other space dimensions are pooled into each step,
        and the remaining ones are independent tests.
    noise
        What "only noise" means, from :mod:`xrsst.noise`. The default is ``noise.Gaussian()``.
    jacobian
        For a model fitted to these same data: the derivative of its predictions with respect to
        its parameters, or that variable's name. It has one dimension that the residual lacks.
        The directions that the fit absorbed are left out of the bets. It may also be a 2-D array,
        a sparse matrix or a SciPy ``LinearOperator`` of tangent and adjoint solves, with a row for
        each element of the residual in C order. It is not divided by σ. Without ``penalty`` it
        has at most 1,000 columns; with it, an array holds at most 2²⁸ numbers a fit.
    penalty
        For a regularised fit: the matrix R, dense or sparse, or its variable's name, such that
        the fit minimised Σ(residual/σ)²/2 + (θ − θ₀)ᵀR(θ − θ₀)/2 over exactly these data. The
        null then includes that the truth is a draw from the prior that R states. The data are one
        step, and one fit covers every ``component``.
    theta
        The parameters at which these residuals were computed, or their variable's name. Give it
        with every batch, and the model may be refitted between batches. With ``penalty`` it is
        θ − θ₀, and allows for a fit that stopped short of its minimum.
    resume
        An earlier result to continue with these new steps. The bank, α and the noise model
        must be the same, and its domain is kept.
    onset
        Let bets begin at every step, so that a long quiet record hardly delays the alarm. The
        result gains ``onset``: if it is rejected, the step at which the error most likely began.
        Dated points are then taken date by date.
    last_look
        For data that are complete: stop early only at E = 20/α, and spend the other 95% of α
        once, on the final E. That finds fainter errors. The result gains ``last_p_value``, and
        cannot be resumed. It needs Gaussian noise, of any of the four kinds, and no onsets.

    Returns
    -------
    xarray.Dataset
        ``log_e`` after each step; ``rejected``; ``stop``, the steps used at the first crossing
        (NaN if none); ``p_value``; ``n_obs``; ``reliable``, which is false where the data
        contradict the noise model; each expert's ``log_wealth`` and share of the
        final ``wealth``; and the running sums behind ``resume=`` and :func:`attribute`.

    Warns
    -----
    ReliabilityWarning
        If the verdict cannot be trusted. A lazy call cannot know that yet: read ``reliable``.

    Examples
    --------
    >>> x = np.random.default_rng(0).uniform(size=500)
    >>> residual = xr.DataArray(np.cos(np.pi * x), dims="obs", coords={"x": ("obs", x)})
    >>> bool(eprocess(residual, sigma=1.0).rejected)
    True
    """
    alpha, noise = checked_alpha(alpha), Gaussian() if noise is None else noise
    fit = {"penalty": penalty, "theta": theta}
    placed = place(data, bank, var, sigma, dim, jacobian, **fit, needs_sigma=needs_sigma(noise))
    outcome = run(*prepare(placed, noise, alpha, onset, resume, last_look=last_look), noise)
    dropped = resume is not None and "regional" in resume.attrs
    doubts.warn(outcome.audit.concerns() + [_WITHOUT_REGIONS] * dropped)
    return outcome.result


def prepare(
    placed: BankOnData,
    noise: Noise,
    alpha: float,
    onset: bool,
    saved: xr.Dataset | None,
    *,
    last_look: bool = False,
) -> tuple[Bettors, Start]:
    """Refuse what cannot be tested or continued, before any value is read."""
    if onset and placed.roles.parameters:
        raise InputError(
            "onset=True cannot be combined with jacobian=: a fit couples all the steps. Test data "
            "that the fit did not use."
        )
    whole_scenes = null_of(noise).weighing(noise).whole_scenes or placed.roles.fit is not None
    rule = rule_of(null_of(noise), onset=onset)
    last_looks.refuse(rule, len(placed.bank.patterns), saved, wanted=last_look)
    placed = placed.by_date(as_pairs=rule.replays) if rule.needs_dates else placed
    placed = placed.as_scenes(whole_scenes)
    doubts.refuse(doubts.about_the_layout(noise, placed.roles))
    bettors = Bettors.of(
        placed.bank, noise, placed.roles.fitted, alpha, onset=onset, last_look=last_look
    )
    return bettors, resuming.start(saved, placed, noise, bettors)


def questions(
    bettors: Bettors, start: Start, observations: Observations, candidates: np.ndarray | None = None
) -> list[Question]:
    """Ask for all that the bets and the checks of the noise need of a batch's scenes."""
    roles = start.placed.roles
    asked = bettors.questions(observations)
    if not is_record(roles):
        effort = noise_sample.effort(bettors.rule)
        asked.append(noise_sample.question(roles, start.ledger.steps, effort, candidates))
    return asked


def run(bettors: Bettors, start: Start, noise: Noise) -> Outcome:
    """Reduce a batch, and test it."""
    given = start.placed.observations()
    if not bettors.keeps_each_step(given):
        return test(bettors, start, noise, None)
    width = max(bettors.spec.size, len(bettors.experts))
    observations = in_chunks(given, width)
    asked = questions(bettors, start, observations)
    asked += [replay.question(start.placed.roles)] * bettors.rule.replays
    outcome = test(bettors, start, noise, SceneStats.of(start.placed.roles, observations, asked))
    return outcome if observations is given else outcome.computed(scheduler="threads")


def test(bettors: Bettors, start: Start, noise: Noise, stats: SceneStats | None) -> Outcome:
    """Weigh a batch's table, bet on it, and add it to what came before."""
    history: dict[str, Array] = {}
    if stats is not None:
        stats = replay.in_betting_order(stats) if bettors.rule.replays else stats
        start = start._replace(placed=replace(start.placed, roles=stats.roles))
    roles, observations = start.placed.roles, start.placed.observations()
    adjusted = None if roles.fit is None else regularised.adjusted(roles, observations, bettors)
    if stats is not None and bettors.rule.replays:
        played, history = replay.play(bettors, observations, stats, start.ledger)
    else:
        played = bettors.play(observations, stats, start.sums)

    table = None
    if played.each is not None and not is_record(roles):
        table = scene_table.rows(played.each.raw, played.each.inflation)
    opening = repeats.trace(played.opening, played.estimates)
    batch = Ledger.of_batch(roles, opening=opening, scene_table=table, **history)
    sums = start.sums.then(played)
    totals = sums.totals  # The noise is measured on the residuals as they are.
    if adjusted is not None:
        played = regularised.in_one_step(played, adjusted)
        sums = start.sums.then(played)
    ledger, zero, concerns = audit.enter(start.ledger, batch, roles, stats, noise, sums.first_sigma)
    concerns += regularised.about_the_data(roles)

    log_e = verdict.mean_evidence(xr.Variable((*roles.tests, STEP), played.log_e), start.combined)
    if start.log_e is not None:
        # Nothing can be read from the result until the batch is known to be new.
        log_e = xr.Variable.concat([start.log_e, log_e], STEP) + zero
        if log_e.size <= BUDGET:  # Else each batch would add a chunk to every later graph.
            log_e = log_e.copy(data=whole_last(log_e.data))
        estimates = replace(sums.estimates, vectors=sums.estimates.vectors + zero)
        sums = sums._replace(bets=sums.bets + zero, estimates=estimates)
        totals = sums.totals
    onset = bettors.onset(sums)
    change = bettors.change(start.placed.bank.timings, sums)
    audited = Audit.of(ledger, roles, noise, bettors.rule, bettors.alpha, totals, change, concerns)
    audited = audited.of_a_fit(adjusted)
    raw = played.raw
    scene_sums = None if raw is None else (raw.count, raw.squares, raw.total())
    return Outcome(_result(start, bettors, log_e, sums, onset, audited), audited, scene_sums)


def _result(
    start: Start,
    bettors: Bettors,
    log_e: xr.Variable,
    sums: RunningSums,
    onset: Array,
    audited: Audit,
) -> xr.Dataset:
    placed, ledger = start.placed, audited.ledger
    tests, bank = placed.roles.tests, placed.bank
    if ledger.sequence is None:
        log_e = log_e.isel({STEP: 0})
    else:
        log_e = xr.Variable((*log_e.dims[:-1], ledger.sequence), log_e.data)
    standing = bettors.standing(sums)._asdict()
    remembered, ledger_attrs = stored.pack_ledger(ledger, tests)
    of_the_fit, fit_attrs = fitted.recorded(placed.roles)
    last = None
    if bettors.last_look:
        ceiling = regularised.ceiling(audited.fit)
        last = xr.Variable(tests, last_looks.p_value(Sums(sums.bets, bettors.spec), ceiling))
    variables = {
        **verdict.verdict(log_e, ledger.sequence, bettors.alpha, last),
        "reliable": (tests, audited.reliable, {"long_name": "whether the noise fits the null"}),
        "n_obs": (tests, sums.estimates.count.astype(np.int64)),
        **{name: ((*tests, "expert"), standing.pop(name)) for name in ("log_wealth", "wealth")},
        **{f"{BASIS}_{name}": ((*tests, BASIS), values) for name, values in standing.items()},
        "sums": ((*tests, "term"), stored.pack_sums(sums)),
        "domain": (("coordinate", "bound"), placed.domain),
        **({} if onset is None else {"onset_step": (tests, onset)}),
        **remembered,
        **of_the_fit,
    }
    names = placed.pattern_names()
    coords: dict[Hashable, Any] = {
        **{name: ("expert", values) for name, values in bank.table(bettors.experts, names).items()},
        BASIS: (BASIS, np.array(list(names.values()), dtype=object)),
        "coordinate": ("coordinate", np.array(bank.coords, dtype=object)),
    }
    single = np.array([columns[0] if len(columns) == 1 else -1 for columns in bettors.columns])
    for name, (values, units) in placed.bump_places().items():
        coords[name] = "expert", np.where(single < 0, np.nan, values[single]), units
        coords[f"{BASIS}_{name}"] = BASIS, values, units
    if bank.timings:
        coords[f"{BASIS}_timing"] = BASIS, np.array([p.timing or "steady" for p in names], object)
        coords[f"{BASIS}_steady"] = BASIS, np.array([names[p.steady] for p in names], object)
    taken = {*variables, *coords, *stored.LEDGER_DIMS, "term", "bound"}
    if clashes := [str(dim) for dim in (*tests, ledger.sequence) if dim in taken]:
        raise InputError(f"Results use the names {clashes} themselves. Rename those dimensions.")
    kept = {k: v for k, v in stored.labels(ledger, placed.roles).items() if k not in taken}
    attrs = {
        **stamp("result"),
        **resuming.settings(placed, audited.noise, bettors),
        **ledger_attrs,
        **fit_attrs,
        "domain": json.dumps(placed.known),
        **({"time_origin": placed.origin} if bank.timings else {}),
    }
    result = stored.dataset(variables, kept | coords, attrs)
    if start.combined:
        result = verdict.sharing_wealth(result, start.combined)
    changed = start.combined or onset is not None
    return stored.storable(verdict.with_onset(result)) if changed else result
