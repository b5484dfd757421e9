"""How weighed sums become wealth. Private."""

from xrsst.betting import _robust as robust
from xrsst.betting._mixture import MIXTURE, SCALE_FREE
from xrsst.betting._onset import WITH_ONSETS
from xrsst.betting._pairs import Contest
from xrsst.betting._rule import Projections, Rule
from xrsst.betting._series import RegionTotals, SceneMeans, Series
from xrsst.betting._signs import SIGNS

#: Every rule, by the name that results record.
RULES: dict[str, Rule] = {
    rule.name: rule for rule in (MIXTURE, SCALE_FREE, SIGNS, *WITH_ONSETS, robust.ROBUST)
}

__all__ = [
    "RULES",
    "Contest",
    "Projections",
    "RegionTotals",
    "Rule",
    "SceneMeans",
    "Series",
    "robust",
]
