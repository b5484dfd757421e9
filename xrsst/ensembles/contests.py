"""The evidence that another run is better than each, in each region and over the whole area.

The functions take ``RunTerms`` over (component, run, scene, region, term), and distances over
(component, run, scene, region, other run). They return the losses and log E, over (2, region, run).

A run's E is its mean wealth against all the others. Where it meets only the leader, that one bet is
its share of the mean, so the set of plausible runs is a little wider.
"""

import math

import numpy as np

from xrsst.betting import Contest, Rule, robust
from xrsst.engine.lazy import BUDGET
from xrsst.engine.robust import Columns
from xrsst.engine.runs import ROUNDING, RunTerms


def by_rule(
    rule: Rule,
    power: int,
    table: np.ndarray,
    distances: np.ndarray,
    first: np.ndarray | None = None,
) -> np.ndarray:
    """Compare the runs by errors that add up in this power. ``first`` is for single points."""
    from scipy.special import logsumexp

    terms = RunTerms.of(table.sum(axis=0))
    runs, _, regions = terms.loss.shape
    loss, chi2, count = (values.sum(axis=1) for values in (terms.loss, terms.chi2, terms.count))
    assert rule.pairs is not None

    leader, each = loss.argmin(axis=0), np.arange(regions)
    to_leader = distances[:, :, :, each, leader]
    contest = _contest(terms.loss, terms.loss[leader, :, each].T, to_leader, power)
    log_e = rule.pairs(contest, count, (chi2 + chi2[leader, each]) / 2) - math.log(max(runs - 1, 1))

    whole = terms.loss[..., -1:]
    contest = _contest(whole, whole[..., 0].T, distances[..., -1, :], power)
    if first is not None:
        contest = contest._replace(first_variance=_first((2 * np.sqrt(first).sum(axis=0)) ** 2))
    wealth = rule.pairs(contest, count[:, -1:], (chi2[:, -1:] + chi2[:, -1]) / 2)
    others = 1 - np.eye(runs) if runs > 1 else np.ones((1, 1))
    log_e[:, -1] = logsumexp(wealth, b=others / others.sum(axis=-1), axis=-1)
    return np.stack([loss.T, log_e.T])


def _contest(own: np.ndarray, rival: np.ndarray, distances: np.ndarray, power: int) -> Contest:
    """Add up (run, scene, any) a few scenes at a time. The components' standard errors add."""
    shape = distances.shape[1], distances.shape[-1]
    sums, firsts = np.zeros((5, *shape)), np.zeros((2, *shape))
    length = max(1, BUDGET // 8 // math.prod(shape))
    for start in range(0, own.shape[1], length):
        scenes = slice(start, start + length)
        difference = own[:, scenes] - rival[scenes]
        difference *= np.abs(difference) > ROUNDING * own[:, scenes]
        variance = (2 * (distances[:, :, scenes] ** (1 / power)).sum(axis=0)) ** 2
        terms = difference, variance, difference**2, difference > 0, difference < 0
        sums += [values.sum(axis=1) for values in terms]
        firsts = np.where(firsts > 0, firsts, [_first(terms[1]), _first(terms[2])])
    return Contest(*sums, *firsts)


def _first(values: np.ndarray) -> np.ndarray:
    """Return the first value above 0 along the scenes of (run, scene, any)."""
    return np.take_along_axis(values, np.argmax(values > 0, axis=1, keepdims=True), axis=1)[:, 0]


def robustly(
    record: robust.Record, typical: bool, table: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Compare the runs by the robust rule. With ``typical``, a few wild scenes move no loss."""
    terms = RunTerms.of(table.sum(axis=0).transpose(2, 0, 1, 3))
    regions, runs, _ = terms.loss.shape
    loss, each = terms.loss.sum(axis=-1), np.arange(regions)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The distance between two runs, for each unit of Σwσ that a scene has.
        total = distances.sum(axis=0)[:, 0].swapaxes(0, 1)
        apart = total / np.diagonal(total, axis1=1, axis2=2)[..., None] * (1 - np.eye(runs))
        sigma = terms.sigma / terms.count

        def against(leader: np.ndarray) -> tuple[Columns, np.ndarray]:
            """Return D as the residual that would have caused it, and the factor between them."""
            factor = 2 * apart[each, :, leader][..., None] * terms.spread / sigma
            difference = terms.loss - terms.loss[each, leader][:, None]
            scatter = (np.sqrt(terms.squares) / terms.count)[each, leader][:, None]
            seen = np.where(factor > 0, sigma, np.nan)
            zero = np.zeros(())
            return Columns(difference / factor, seen, terms.count, zero, zero, scatter), factor

        if typical:
            plain, loss = loss, np.nansum(terms.loss / sigma**2, axis=-1)
            for _ in range(2):
                leader = loss.argmin(axis=-1)
                columns, factor = against(leader)
                excess = np.nan_to_num(record.estimates(columns))
                loss = plain[each, leader][:, None] + excess * np.nansum(factor, axis=-1)
        wealth = record.wealth(against(loss.argmin(axis=-1))[0], onsets=False)
    return np.stack([loss, wealth.sides[..., 0] - math.log(max(runs - 1, 1))])
