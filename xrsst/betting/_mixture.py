"""The bank's own experts, each betting its Gaussian likelihood ratio."""

from dataclasses import replace

import numpy as np

from xrsst.betting._rule import Projections, Rule
from xrsst.engine.steps import accumulate
from xrsst.engine.sums import Sums


def _margin(sums: Projections) -> np.ndarray:
    radius = (1 + 1 / sums.spread) * (np.log1p(sums.spread) + 2 * sums.level)
    return np.sqrt(radius / sums.information)


def _scale_free_margin(sums: Projections) -> np.ndarray:
    # The amplitudes that, once subtracted, leave an expert's wealth below M/α.
    needed = -np.expm1(-(np.log1p(sums.spread) + 2 * sums.level) / sums.freedom)
    room = sums.spread / (1 + sums.spread) - needed
    unexplained = np.maximum(sums.squares - sums.score**2 / sums.information, 0)
    return np.where(room > 0, np.sqrt(needed * unexplained / (room * sums.information)), np.inf)


MIXTURE = Rule(
    "mixture",
    experts=lambda bank: bank.experts,
    state_size=lambda spec: spec.size,
    advance=lambda _: accumulate,
    log_wealth=lambda spec, state: Sums(state, spec).log_wealth(),
    margin=_margin,
)
#: The same bets on the direction of residual/σ alone, so that its size does not matter.
SCALE_FREE = replace(
    MIXTURE,
    name="scale-free mixture",
    margin=_scale_free_margin,
    spec_options={"known_scale": False},
    signed=False,
)
