"""A check of several runs: they are ranked, and the best one is then checked as one run is."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xrsst import _memory, products
from xrsst._errors import InputError
from xrsst.calibration.misfits import in_use, whole_components
from xrsst.calibration.parameters import read_design
from xrsst.calibration.study import Study, default_noise, tile_side
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.robust_terms import UNDERSTATED
from xrsst.engine.runs import RUNS, RunTerms
from xrsst.ensembles import standings
from xrsst.ensembles.runs import Runs, as_runs, loss_name
from xrsst.ensembles.standings import Standings
from xrsst.noise import Robust
from xrsst.regions.sums import Regions
from xrsst.reporting.checked import Decision, Ranked
from xrsst.workflow import accounting, reduction, selection
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.plan import Plan
from xrsst.workflow.settings import READING

#: All the runs are tested in the pass that ranks them, if their table holds no more numbers.
_LARGEST_TABLE = 2**26


@dataclass(frozen=True)
class Contest:
    """The runs on the scenes that count, and how they stand under the check's noise model."""

    runs: Runs
    stats: SceneStats
    standings: Standings
    #: With parameters: their study, and its table. That still holds any runs that have failed.
    studied: tuple[Study, SceneStats] | None = None

    @property
    def best(self) -> int:
        return int(self.standings.loss[-1].argmin())


def is_wanted(plan: Plan) -> bool:
    """Tell whether there are runs to rank, and refuse what cannot go with that."""
    settings, data = plan.settings, plan.inputs.data
    if (dim := products.members_of(data)) is None:
        if settings.weights is not None:
            raise InputError("--weights is for ranking, and needs several runs after --model.")
        if settings.parameters is not None:
            raise InputError("--parameters needs several runs after --model, one for each row.")
        return False
    if settings.resume is not None:
        raise InputError(
            "--resume takes one run. Rank the runs afresh on all the scenes, without it; the "
            "ranking holds however often you do that."
        )
    if plan.inputs.is_fitted:
        raise InputError(
            "--jacobian takes one run. Rank fitted runs on data that no fit has used: on its "
            "own data, the run that fitted most of the noise would win."
        )
    if dim in data.indexes and not data.indexes[dim].is_unique:
        raise InputError(f"The names of the runs along {dim!r} repeat. Make them unique.")
    if others := [other for other in plan.roles.tests if other not in (dim, "component")]:
        raise InputError(f"Runs are ranked on one set of observations. Select along {others}.")
    return True


def best_of(plan: Plan) -> tuple[Contest, Plan, SceneStats]:
    """Rank the runs. Return the plan and the table of the best, on all that it covers.

    The same pass serves a calibration. If that finds failed runs, the others are ranked anew.
    """
    settings, data = plan.settings, plan.inputs.data
    dim = products.members_of(data)
    roles = as_runs(plan.roles, data, dim, settings.weights, plan.noise)
    every = plan.with_roles(roles if settings.parameters is None else whole_components(roles))
    loss = loss_name(data, settings.weights)
    runs = Runs.of(every.roles.as_scenes(), loss, plan.noise, settings.regions, robust_too=True)

    asked, regions = reduction.questions(every), every.regions
    size = reduction.size(every, asked)
    is_whole = size <= _LARGEST_TABLE and _memory.fits(64 * size)
    is_whole &= reduction.bets_on_the_table(every) and every.roles.dims[-2:] == plan.roles.dims[-2:]
    if not is_whole:
        regions = every.in_regions(None)
        asked = [regions.question, *reduction.bounds(every)]
    study = _study(every)
    asked = [*asked, runs.question, *([study.question] if study else [])]
    stats = reduction.in_memory(every, reduction.reduce(every, asked))
    if study and len(failed := study.failed(stats)):
        study.surviving(stats)  # This refuses too few runs before they are read again.
        roles = plan.roles.selected(lambda data: data.drop_isel({dim: failed}))
        rest = replace(plan, settings=replace(settings, parameters=None)).with_roles(roles)
        contest, one, best = best_of(rest)
        shared = replace(stats.at_scenes(contest.stats.scenes), suspect=contest.stats.suspect)
        return replace(contest, studied=(study, shared)), replace(one, settings=settings), best

    shared = _shared_scenes(every, stats, regions)
    stands = standings.standings(runs, shared, plan.noise)
    contest = Contest(runs, shared, stands, (study, shared) if study else None)
    one = plan.with_roles(plan.roles.selected(lambda d: d.isel({dim: contest.best}, drop=True)))
    if is_whole:
        return contest, one, stats.at_test(dim, contest.best)
    return contest, one, reduction.reduce(one, reduction.questions(one))


def _study(plan: Plan) -> Study | None:
    settings, roles = plan.settings, plan.roles.as_scenes()
    if settings.parameters is None:
        return None
    reading = products.read_options(settings.of_group(READING))[0]
    design = read_design(settings.parameters, roles.residual[roles.ranked], reading)
    regions = plan.regions
    if settings.regions is None and plan.default_side and not plan.is_robust:
        regions = plan.in_regions(tile_side(roles, plan.default_side))
    return Study.of(roles, design, regions.map)


def _shared_scenes(plan: Plan, stats: SceneStats, regions: Regions) -> SceneStats:
    """Choose the scenes as for one run. Those that some run lacks stay, to be counted as lost."""
    whole = RunTerms.of(stats.table(RUNS)[..., -1, :])
    if not np.any(whole.count + whole.missing):
        raise accounting.nothing_valid()
    is_shared = whole.count.any(axis=tuple(range(whole.count.ndim - 1)))
    if is_shared.all() or not is_shared.any():
        return selection.of_scenes(plan, stats, regions, Caveats()) or stats
    kept = [
        selection.of_scenes(plan, part, regions, Caveats())
        for part in map(stats.at_scenes, map(np.flatnonzero, (is_shared, ~is_shared)))
        if accounting.is_filled(part).any()
    ]
    scenes = np.concatenate([part.scenes for part in kept if part is not None])
    return stats.at_scenes(scenes)


def ranked(contest: Contest, plan: Plan, decision: Decision) -> Ranked:
    """Return the ranking, which falls back on the robust test if the best run's verdict does."""
    noise, stands = plan.noise, contest.standings
    if decision.fell_back:
        noise = Robust()
        stands = standings.standings(contest.runs, contest.stats, noise, typical=False)
    is_sound = np.array(decision.can_decide)
    if not is_sound:
        stands = stands._replace(log_e=0 * stands.log_e)
    table = standings.table(contest.runs, contest.stats, stands, noise, plan.alpha, is_sound)
    factor = UNDERSTATED if decision.fell_back and decision.is_short else 1.0
    best = contest.runs.names[contest.best]
    return Ranked(table, best, decision.fell_back, factor, _calibration(contest, plan, decision))


def _calibration(contest: Contest, plan: Plan, decision: Decision) -> xr.Dataset | None:
    """Calibrate under the user's noise model, unless the best run's residuals contradict it."""
    if contest.studied is None:
        return None
    study, stats = contest.studied
    noise = plan.noise if plan.is_noise_chosen or plan.is_robust else default_noise(stats.roles)
    noise = Robust() if decision.fell_back else in_use(noise)
    return study.calibration(
        stats, noise, str(plan.inputs.data.attrs.get("quantity", "")), plan.alpha
    )


def with_best_runs(table: xr.Dataset, ranking: Ranked | None) -> xr.Dataset:
    """Return a table of regions with each one's best run as a column."""
    if ranking is None or "region_best" not in ranking.table:
        return table
    best = ranking.table["region_best"].to_series().reindex(table["region"], fill_value="")
    return table.assign_coords(best_run=("region", best.to_numpy(object)))
