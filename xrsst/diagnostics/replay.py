"""Patterns under the robust rule, which plays the whole record again with each batch."""

from functools import partial

import numpy as np
import xarray as xr

from xrsst import _pairs
from xrsst._pairs import Pairs
from xrsst._roles import Roles
from xrsst.betting import robust
from xrsst.betting._rule import priors_of
from xrsst.diagnostics.bettors import Bettors
from xrsst.diagnostics.ledger import Ledger
from xrsst.diagnostics.stats import Question, SceneStats, pairs_of
from xrsst.engine import lazy
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations
from xrsst.engine.regions import REGIONS, UNTURNED, RegionSums, RegionTerms
from xrsst.engine.robust import Columns
from xrsst.engine.spec import SumSpec
from xrsst.engine.steps import Played
from xrsst.engine.sums import Sums


def question(roles: Roles) -> Question:
    """Ask for the modelled speed in each scene, where no regions are asked for."""
    extras = {"everywhere": xr.Variable((), np.int32(0))}
    if (speed := roles.speed) is not None:
        extras["speed"] = speed
    return Question(RegionSums(1, ("everywhere",)), extras)


def in_betting_order(stats: SceneStats) -> SceneStats:
    return stats.at_scenes(robust.betting_order(pairs_of(stats.roles)))


def play(
    bettors: Bettors, observations: Observations, stats: SceneStats, earlier: Ledger
) -> tuple[Played, dict[str, Array]]:
    """Bet on a batch, and return what the ledger must keep of it."""
    steps = bettors.steps(observations)
    weighed = bettors.weighed(observations, stats)
    sums = steps.estimates(weighed).sums
    step = observations.tests
    of_scenes = partial(lazy.in_stretches, partial(_columns, sums.spec), step + 1)
    size = 2 + 3 * sums.spec.patterns
    columns = lazy.over_tests(of_scenes, step + 1, (size,), sums.vectors, _speed(stats)[..., None])
    pairs = pairs_of(stats.roles).table()
    kept = {"scene_columns": columns}
    if earlier.steps:
        columns = np.concatenate([earlier.scene_columns, columns], axis=-2)
        pairs = _pairs.joined(earlier.scene_pairs, pairs)
    kept["scene_pairs"] = pairs[earlier.steps :]
    record = robust.Record.of(Pairs.of(pairs), has_sigma=stats.roles.has_sigma)
    priors = priors_of(bettors.experts).reshape(-1, 2).sum(axis=1)
    bet = partial(_bet, record, priors, bettors.alpha)
    both = lazy.over_tests(bet, observations.tests, (len(pairs) + bettors.state_size,), columns)
    log_e, state = both[..., earlier.steps : len(pairs)], both[..., len(pairs) :]
    return steps.played(log_e, state, weighed), kept


def _speed(stats: SceneStats) -> Array:
    """Return the sum of the modelled speed over each scene."""
    names = [name for name in (REGIONS, UNTURNED) if stats.holds(name)]
    speeds = (RegionTerms.of(stats.table(name)).speed[..., -1] for name in names)
    return sum(speeds, np.zeros((*stats.roles.shape, stats.roles.steps)))


def _columns(spec: SumSpec, vectors: np.ndarray, speed: np.ndarray) -> np.ndarray:
    """Return each scene's count and speed, and its patterns' amplitudes, errors and scatter."""
    sums = Sums(vectors, spec)
    count = np.maximum(sums.count[..., None], 1)
    information = np.where(sums.informed, sums.information, np.inf)
    amplitude = sums.score / information
    left = np.maximum(sums.squares[..., None] - amplitude * sums.score, 0)
    errors = np.sqrt(count / information), np.sqrt(left / count / information)
    return np.concatenate([count, speed / count, amplitude, *errors], axis=-1)


def _bet(record: robust.Record, priors: np.ndarray, alpha: float, kept: np.ndarray) -> np.ndarray:
    kept = np.swapaxes(kept, -1, -2)
    mean, error, scatter = np.split(kept[..., 2:, :], 3, axis=-2)
    columns = Columns(mean, error, kept[..., :1, :], kept[..., 1:2, :], np.zeros(()), scatter)
    wealth = record.wealth(columns)
    current = np.logaddexp.reduce(wealth.log_e + np.log(priors.clip(1e-300)), axis=-1)
    log_e = robust.at_a_look(robust.mixed(wealth, priors), current, record, alpha)
    return np.concatenate([log_e, robust.pattern_state(wealth)], axis=-1)
