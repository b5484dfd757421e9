"""How weighed sums become wealth. Private."""

from xrsst.betting._mixture import MIXTURE, SCALE_FREE
from xrsst.betting._onset import WITH_ONSETS
from xrsst.betting._rule import Onset, Projections, Rule
from xrsst.betting._series import RegionTotals, Series
from xrsst.betting._signs import SIGNS

#: Every rule, by the name that results record.
RULES: dict[str, Rule] = {rule.name: rule for rule in (MIXTURE, SCALE_FREE, SIGNS, *WITH_ONSETS)}

__all__ = ["RULES", "Onset", "Projections", "RegionTotals", "Rule", "Series"]
