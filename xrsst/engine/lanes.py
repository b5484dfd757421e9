"""Dealing steps out to the lanes of the compiled kernels, a few tiles at a time."""

from functools import lru_cache
from typing import Literal

import numpy as np

from xrsst.engine import kernel_points, kernel_wealth
from xrsst.engine.kernel_joint import COLUMNS, LANES, PANEL, SEEN, WEIGHTED, Z, joint_terms
from xrsst.engine.kernel_math import aligned
from xrsst.engine.kernel_points import Records
from xrsst.engine.observations import packed, raise_faults
from xrsst.engine.spec import JOINT, SCORE, SumSpec

#: The most points that a lane reaches from one factorisation.
_STRETCH = 32
#: About this many numbers are at hand at once, so that they stay in the processor's cache.
_AT_ONCE = 2**15
#: The experts who are left out hold less than this share of E together.
_NEGLIGIBLE = 1e-10
#: Those whose log-wealth is this near to mattering are followed, lest a tile be done twice.
_SLACK = 4.0
#: In a record of fewer tiles, hardly any expert falls so far behind.
_LONG = 8


@lru_cache(maxsize=16)
def operands(spec: SumSpec) -> np.ndarray:
    """For each sum, the two rows of a tile whose product it adds up."""
    scores = [(Z, COLUMNS + column) for column in range(spec.columns)]
    leading = [(SEEN, SEEN), (Z, Z), (WEIGHTED, WEIGHTED), *scores]
    return np.concatenate([leading, COLUMNS + spec.pattern_tables.pairs.reshape(-1, 2)])


class _Tiles:
    """Room for some tiles, each of whose lanes holds sums and goes on for some ``steps``."""

    def __init__(self, spec: SumSpec, needed: int, steps: int) -> None:
        self.spec, experts = spec, spec.expert_tables
        joints = int(np.count_nonzero(experts.kinds == JOINT))
        each = spec.size + len(spec.bets) + (COLUMNS + spec.columns + 2 * joints) * (steps + 1)
        self.count = count = max(1, min(needed, _AT_ONCE // (LANES * each)))
        side = _widest(spec) + PANEL + steps + 1
        self.work = aligned((max(side**2, (spec.columns + 1) * spec.fitted) + 4, LANES))
        self.sums = aligned((count, spec.size, LANES))
        self.terms = aligned((count, joints, steps + 1, 2, LANES))
        self.wealth = aligned((count, len(spec.bets), LANES))
        self.no_points = np.empty((0, 0, 0, LANES))
        self.everyone = self.followed = np.ones(len(spec.bets), bool)

    def remove_fit(self, count: int) -> None:
        spec = self.spec
        for tile in self.sums[: count if spec.fitted else 0]:
            kernel_wealth.remove_fit(tile, self.work, spec.pattern_tables, spec.expert_tables)

    def bet(self, points: np.ndarray, log_e: np.ndarray) -> None:
        self._factorise(points, len(log_e), self.everyone)
        self._mix(points, log_e, self.everyone)

    def bet_on_leaders(self, points: np.ndarray, log_e: np.ndarray) -> None:
        """The same log E, from the experts who can matter. σ must be known.

        No point adds more than z²/2 to a log-wealth. So the others are evaluated only at the start
        of each lane, and that shows whether they have stayed negligible along it.
        """
        count, priors = len(log_e), self.spec.expert_tables.log_priors
        limit = np.log(_NEGLIGIBLE / len(priors))
        moving = self.sums[:count, : SCORE + 2 * self.spec.columns]
        before, most = moving.copy(), 0.5 * np.square(points[Z, :count]).cumsum(axis=1)
        while True:
            self._factorise(points, count, self.followed)
            self._mix(self.no_points, np.empty((count, 1, LANES)), self.everyone)
            start = self.wealth[:count].copy()
            self._mix(points, log_e, self.followed)
            share = (start + (most - log_e).max(axis=1, keepdims=True)).max(axis=(0, 2)) + priors
            # Written so that NaN leaves nobody out.
            near = ~(share < limit - _SLACK)
            if (self.followed | (share < limit)).all():
                self.followed = near
                return
            self.followed, moving[...] = self.followed | near, before

    def _factorise(self, points: np.ndarray, count: int, followed: np.ndarray) -> None:
        if self.terms.size:
            experts, work = self.spec.expert_tables, self.work.reshape(-1)
            joint_terms(self.sums[:count], points, experts, followed, work, self.terms)

    def _mix(self, points: np.ndarray, log_e: np.ndarray, followed: np.ndarray) -> None:
        sums, spec = self.sums[: len(log_e)], self.spec
        changing, experts = operands(spec)[: SCORE + 2 * spec.columns], spec.expert_tables
        kernel_wealth.bet(
            sums, points, changing, self.terms, experts, followed, self.work, self.wealth, log_e
        )


def evaluate(
    spec: SumSpec, rows: np.ndarray, wanted: Literal["log_e", "log_wealth", "sums"]
) -> np.ndarray:
    """For each row of sums: log E, each expert's log-wealth, or the sums with the fit removed."""
    tiles = _Tiles(spec, -(-len(rows) // LANES), 0)
    log_e = np.empty((tiles.count, 1, LANES))
    found = {"log_e": log_e, "log_wealth": tiles.wealth, "sums": tiles.sums}[wanted]
    out = np.empty((len(rows), found.shape[1]))
    for start in range(0, len(rows), tiles.count * LANES):
        part = rows[start : start + tiles.count * LANES]
        size, count = len(part), -(-len(part) // LANES)
        if size % LANES:
            part = np.concatenate([part, np.zeros((-size % LANES, spec.size))])
        tiles.sums[:count] = part.reshape(count, LANES, spec.size).mT
        tiles.remove_fit(count)
        if wanted != "sums":
            tiles.bet(tiles.no_points, log_e[:count])
        out[start : start + size] = found[:count].mT.reshape(count * LANES, -1)[:size]
    return out


def trajectory(spec: SumSpec, records: Records, sums: np.ndarray, log_e: np.ndarray) -> None:
    """Add each record's sums to its row of ``sums``, and fill ``log_e`` after every point."""
    number, length = log_e.shape
    if not log_e.size:
        return
    # A fit must be taken out of each point's own sums.
    longest = 1 if spec.fitted else min(PANEL * max(_widest(spec) // PANEL, 1), _STRETCH)
    each = -(-length // (LANES * longest))
    stretch = -(-length // (LANES * each))
    stretch += -stretch % PANEL if stretch > 1 else 0

    def dealt(array: np.ndarray) -> np.ndarray:
        """(…, record, point) as one record, in the order of tile, step and lane."""
        padded = np.full((*array.shape[:-2], number, each * LANES * stretch), np.nan)
        padded[..., :length] = array
        tiled = padded.reshape(*array.shape[:-2], number * each, LANES, stretch).mT
        return packed(tiled).reshape(*array.shape[:-2], 1, number * each * LANES * stretch)

    records, owners = Records(*map(dealt, records)), np.arange(number).repeat(each)
    tiles, width = _Tiles(spec, len(owners), stretch * (stretch > 1)), LANES * stretch
    room = kernel_points.room(spec.pattern_tables, tiles.count * width)
    flat = room[0].reshape(-1, tiles.count, width)
    points = flat.reshape(-1, tiles.count, stretch, LANES) if stretch > 1 else tiles.no_points
    found = np.empty((len(owners), stretch, LANES))
    # A bank so small that several tiles fit at once would gain less than the bounds cost.
    bounded = spec.known_scale and stretch > 1 and each >= _LONG and tiles.count == 1
    bet = tiles.bet_on_leaders if bounded else tiles.bet
    for first in range(0, len(owners), tiles.count):
        count = min(tiles.count, len(owners) - first)
        place = (0, first * width, count * width)
        raise_faults(kernel_points.load(records, *place, spec.pattern_tables, room))
        kernel_points.sums_in_lanes(flat, operands(spec), owners[first:], sums, tiles.sums[:count])
        tiles.remove_fit(count)
        bet(points, found[first : first + count])
    log_e[...] = found.mT.reshape(number, -1)[:, :length]


def _widest(spec: SumSpec) -> int:
    return int(np.diff(spec.expert_tables.starts).max(initial=1))
