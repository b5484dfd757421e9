"""The one pass of a check: all that it asks of the observations, and the table of answers."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from xrsst import _pairs, products
from xrsst._roles import Roles
from xrsst.diagnostics import eprocess, mean_map
from xrsst.diagnostics.ledger import is_record
from xrsst.diagnostics.stats import Question, SceneStats, pairs_of
from xrsst.engine.pixels import Bounds
from xrsst.workflow.plan import Plan


def bets_on_the_table(plan: Plan) -> bool:
    """Tell whether each step is a scene. The bets on a record of points read the points instead."""
    roles = plan.roles
    is_scene_by_scene = roles.as_scenes().sequence == roles.sequence
    return is_scene_by_scene and plan.bettors.keeps_each_step(plan.start.placed.observations())


def questions(plan: Plan) -> list[Question]:
    """Ask for the regions, the patterns, a sample for the checks of the noise, and a map."""
    roles = plan.roles.as_scenes()
    asked = [plan.regions.question, *bounds(plan)]
    if bets_on_the_table(plan):
        candidates = in_order(plan) if may_set_scenes_aside(plan) else None
        observations = plan.start.placed.observations()
        asked += eprocess.questions(plan.bettors, plan.start, observations, candidates)
    is_grid = all(place.dims == (name,) for name, place in roles.places.items())
    spanned = plan.inputs.area.bounds
    if spanned and roles.pooled and (roles.residual.chunks or (is_grid and not is_record(roles))):
        asked.append(mean_map.question(roles, spanned, _kinds(roles)))
    return asked


def bounds(plan: Plan) -> list[Question]:
    """Ask where each scene lies, if the choice of scenes may depend on which of them overlap."""
    roles = plan.roles
    is_needed = may_set_scenes_aside(plan) and (plan.inputs.has_several_files or not plan.is_robust)
    if not (is_needed and roles.places and not is_record(roles)):
        return []
    places = {name: place.variable for name, place in roles.places.items()}
    return [Question(Bounds(tuple(places)), places)]


def reduce(plan: Plan, asked: list[Question]) -> SceneStats:
    """Return the table, lazily if the data are lazy."""
    placed = plan.start.placed.as_scenes()
    return SceneStats.of(counted(placed.roles), placed.observations(), asked)


def counted(roles: Roles) -> Roles:
    """Return the roles with what makes a pass count the observations that it reads."""
    if "observed" in roles.extras:
        return roles
    return replace(roles, extras={**roles.extras, "observed": roles.residual.variable})


def in_memory(plan: Plan, stats: SceneStats) -> SceneStats:
    """Compute the table. Of a stack, only the labels are kept beside it."""
    stats = stats.computed()
    if is_record(stats.roles) or plan.roles.fit is not None:
        return stats
    return replace(stats, roles=stats.roles.labels_at(np.arange(stats.roles.steps)))


def size(plan: Plan, asked: list[Question]) -> int:
    """Return about how many numbers the table would hold."""
    roles = plan.roles.as_scenes()
    return math.prod(roles.shape) * roles.steps * sum(question.row_size for question in asked)


def may_set_scenes_aside(plan: Plan) -> bool:
    roles = plan.roles
    is_dated = "time_start" in roles.residual.coords
    return roles.fit is None and (is_dated or plan.earlier.result is not None or plan.is_robust)


def in_order(plan: Plan) -> np.ndarray:
    """Return the positions of the steps in order of time, where the reader or an onset needs it."""
    roles = plan.roles
    if products.UNSORTED in plan.inputs.data.attrs:
        return products.time_order(roles.residual)
    dates = roles.spans()
    if plan.settings.onset and dates is not None and dates[0].dims == (roles.sequence,):
        return np.argsort(dates[0].values, kind="stable")
    return np.arange(roles.steps)


def _kinds(roles: Roles) -> np.ndarray:
    """Number the scenes by their mission and their class of lengths."""
    pairs = pairs_of(roles)
    lengths = _pairs.length_class((pairs.end - pairs.start) / _pairs.DAY)
    return pd.factorize(pairs.mission + 1j * lengths)[0]
