"""Velocity products and model output, read as they come and turned into residuals.

Only the names below are public. The subpackages are the stages of the work, and may change.
"""

from xrsst.products._blocks import take
from xrsst.products._conventions import is_velocity
from xrsst.products._crs import as_text, find_crs
from xrsst.products._load import load
from xrsst.products._options import parse_variables
from xrsst.products._remarks import Remark, gathered
from xrsst.products.areas.masks import inside
from xrsst.products.areas.regions import EVERYWHERE, RegionMap, locate, tile_side
from xrsst.products.matching.coverage import reviewed
from xrsst.products.matching.ensemble import members_of
from xrsst.products.matching.model import as_constant
from xrsst.products.matching.pairs import Selection as Selection
from xrsst.products.matching.pairs import (
    choose_independent,
    from_images,
    independent_pairs,
    overlapping_at_one_place,
)
from xrsst.products.matching.residuals import residuals, turned
from xrsst.products.reading.velocity import open_velocity

__all__ = [
    "EVERYWHERE",
    "RegionMap",
    "Remark",
    "as_constant",
    "as_text",
    "choose_independent",
    "find_crs",
    "from_images",
    "gathered",
    "independent_pairs",
    "inside",
    "is_velocity",
    "load",
    "locate",
    "members_of",
    "open_velocity",
    "overlapping_at_one_place",
    "parse_variables",
    "residuals",
    "reviewed",
    "take",
    "tile_side",
    "turned",
]
