"""The stages of a check, from its settings to all that it found."""

from dataclasses import replace

from xrsst._errors import naming_damage
from xrsst.reporting.checked import Checked
from xrsst.workflow import betting, decision, ranking, reduction, resuming, selection, telling
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.inputs import at_hand, open_inputs
from xrsst.workflow.plan import make_plan
from xrsst.workflow.settings import Settings


@naming_damage()
def run(settings: Settings) -> Checked:
    caveats = Caveats()
    settings = replace(settings, model=at_hand(settings.model), mask=at_hand(settings.mask))

    # Read and match. Nothing is summed yet.
    settings, earlier = resuming.restore(settings, caveats)
    inputs = open_inputs(settings, earlier, caveats)
    plan = make_plan(settings, earlier, inputs, caveats)
    has_runs = ranking.is_wanted(plan)

    # Reduce to one table, and select from it.
    contest = stats = regions = None
    if (chosen := selection.of_points(plan, caveats)) is not None:
        plan = chosen
        if has_runs:
            contest, plan, stats = ranking.best_of(plan)
        else:
            stats = reduction.reduce(plan, reduction.questions(plan))
        regions = plan.regions
        if reduction.bets_on_the_table(plan):
            stats = selection.of_scenes(plan, reduction.in_memory(plan, stats), regions, caveats)

    # Weigh and bet.
    if stats is None:
        patterns = betting.as_they_were(plan)
    else:
        patterns, stats = betting.on_patterns(plan, stats)
    scenes = betting.in_regions(plan, stats, regions)
    telling.remark_on(plan, stats, patterns, scenes, caveats)

    # Decide, store and tell.
    decided = decision.decide(plan, patterns, scenes, caveats)
    ranked = None if contest is None else ranking.ranked(contest, plan, decided.decision)
    return telling.checked(plan, stats, patterns, scenes, decided, ranked, caveats)
