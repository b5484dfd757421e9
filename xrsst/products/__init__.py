"""Velocity products and model output, read as they come and turned into residuals.

Only the names below are public. The subpackages are the stages of the work, and may change.
"""

from xrsst.products._blocks import take
from xrsst.products._conventions import is_velocity
from xrsst.products._crs import as_text, find_crs
from xrsst.products._load import FORMED, load, read_options
from xrsst.products._options import parse_variables
from xrsst.products._period import between
from xrsst.products._remarks import Remark, gathered
from xrsst.products.areas.masks import contents_at, inside
from xrsst.products.areas.regions import EVERYWHERE, RegionMap, locate, tile_side
from xrsst.products.areas.tiling import default_side
from xrsst.products.its_live.joining import ITS_LIVE, cubes_for_a_check, open_its_live
from xrsst.products.matching import false_matches
from xrsst.products.matching.ensemble import members_of
from xrsst.products.matching.independent import (
    bounds_of,
    choose_independent,
    independent_pairs,
    without_false_matches,
)
from xrsst.products.matching.model import as_constant
from xrsst.products.matching.pairs import (
    BOUNDS,
    choose,
    from_images,
    overlap,
    overlapping_at_one_place,
)
from xrsst.products.matching.pairs import Selection as Selection
from xrsst.products.matching.residuals import residuals, turned
from xrsst.products.matching.review import reviewed
from xrsst.products.reading.spans import UNSORTED, time_order
from xrsst.products.reading.velocity import open_velocity

__all__ = [
    "BOUNDS",
    "EVERYWHERE",
    "FORMED",
    "ITS_LIVE",
    "UNSORTED",
    "RegionMap",
    "Remark",
    "as_constant",
    "as_text",
    "between",
    "bounds_of",
    "choose",
    "choose_independent",
    "contents_at",
    "cubes_for_a_check",
    "default_side",
    "false_matches",
    "find_crs",
    "from_images",
    "gathered",
    "independent_pairs",
    "inside",
    "is_velocity",
    "load",
    "locate",
    "members_of",
    "open_its_live",
    "open_velocity",
    "overlap",
    "overlapping_at_one_place",
    "parse_variables",
    "read_options",
    "residuals",
    "reviewed",
    "take",
    "tile_side",
    "time_order",
    "turned",
    "without_false_matches",
]
