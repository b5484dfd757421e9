"""What became of each observation that a check read: it was tested, or set aside for a reason."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from xrsst._errors import InputError
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.reduce import COUNTS, REASONS

#: For a scene or a point: it is kept; it is not to be counted yet; it holds nothing to be counted.
KEPT, LATER, EMPTY = "", "later", "empty"
SEEN, VERSION, FALSE_MATCH, DEPENDENT = "seen_before", "other_version", "false_match", "dependent"


@dataclass
class Account:
    """Each component of a velocity counts as one observation, as it does in ``n_obs``."""

    tested: int = 0
    set_aside: Counter[str] = field(default_factory=Counter)

    @property
    def read(self) -> int:
        return self.tested + self.set_aside.total()

    def enter(self, stats: SceneStats, reasons: np.ndarray) -> None:
        """Enter a table's scenes under their reasons."""
        for reason in dict.fromkeys(reasons.tolist()).keys() - {LATER}:
            read, *lost = by_scene(stats)[reasons == reason].sum(axis=0).astype(int).tolist()
            self.set_aside += Counter(dict(zip(REASONS, lost, strict=True)))
            if reason == KEPT:
                self.tested += read - sum(lost)
            else:
                self.set_aside += Counter({reason: read - sum(lost)})

    def move(self, count: int, reason: str) -> None:
        """Set aside some observations of the scenes that are tested."""
        self.tested -= count
        self.set_aside += Counter({reason: count})

    def facts(self) -> dict[str, object]:
        reasons = dict(sorted(self.set_aside.items()))
        return {"read": self.read, "tested": self.tested, "set_aside": reasons}


def by_scene(stats: SceneStats) -> np.ndarray:
    """Return, for each scene, how many observations were read and were lost for each reason."""
    counts = stats.table(COUNTS)
    return counts.sum(axis=tuple(range(counts.ndim - 2)))


def is_filled(stats: SceneStats) -> np.ndarray:
    counts = by_scene(stats)
    return counts[:, 0] > counts[:, 1:].sum(axis=1)


def nothing_valid() -> InputError:
    return InputError(
        "There is no valid observation, so nothing was tested. Check that the data are not all "
        "gaps, that they have errors above 0, and that the model and any mask overlap them."
    )
