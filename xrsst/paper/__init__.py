"""The published experiments, behind ``xrsst reproduce``. Nothing here is public API.

They are those of I. Kazlauskaite, "Sequential Structure-Sensitive Residual Diagnostics for PDE
Inverse Problems".
"""

from xrsst.paper._published import RULES, Cell, decimals, published
from xrsst.paper._reproduce import STUDIES, prepare, reproduce

__all__ = ["RULES", "STUDIES", "Cell", "decimals", "prepare", "published", "reproduce"]
