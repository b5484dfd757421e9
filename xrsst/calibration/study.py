"""A calibration of runs in two halves: what it asks of the one pass, and what it makes of it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst.calibration import ensemble, local, misfits
from xrsst.calibration.answer import pack
from xrsst.calibration.misfits import Misfits
from xrsst.calibration.parameters import Design
from xrsst.diagnostics.ledger import is_record
from xrsst.diagnostics.stats import Question, SceneStats
from xrsst.noise import Gaussian, Noise, Robust
from xrsst.products._options import listing

_FAILED = "lacks much of the area that the others cover, as a failed run does"


def default_noise(roles: Roles) -> Noise:
    """Take the errors of one survey of points as stated, and trust those of no map or series."""
    return Gaussian() if is_survey(roles) and roles.has_sigma else Robust()


def tile_side(roles: Roles, side: float) -> float:
    """Return the side of the default tiles, given that of a check.

    A survey has so few points that its tiles are coarse, and would average a misfit away.
    """
    return side / 2 if is_survey(roles) else side


def is_survey(roles: Roles) -> bool:
    is_one_date = roles.point_scenes is None or not roles.point_scenes.values.any()
    return is_record(roles) and not roles.times and is_one_date


@dataclass(frozen=True)
class Study:
    design: Design
    regions: products.RegionMap
    question: Question

    @classmethod
    def of(cls, roles: Roles, design: Design, regions: products.RegionMap) -> "Study":
        """``roles`` have the runs as their last dimension of tests, and each scene as a step."""
        asked = misfits.question(roles, regions, design.runs, is_local=design.is_local)
        return cls(design, regions, asked)

    def failed(self, stats: SceneStats) -> np.ndarray:
        """Return the positions of the runs that have failed."""
        return np.flatnonzero(misfits.have_failed(stats))

    def surviving(self, stats: SceneStats) -> Design:
        """Return the design without the runs that have failed, if enough remain."""
        design = self.design
        has_failed = np.isin(design.runs, self.failed(stats))
        if design.is_local and has_failed.any():
            names = listing(design.labels[design.runs[has_failed]])
            raise InputError(
                f"The run {names} {_FAILED}. Run it again, or empty its row of parameters."
            )
        design = design.without(has_failed, _FAILED)
        if design.is_local != self.design.is_local:
            raise InputError(f"Too few runs remain for an emulator. {' '.join(design.caveats)}")
        return design

    def calibration(
        self, stats: SceneStats, noise: Noise, quantity: str, alpha: float
    ) -> xr.Dataset:
        """Calibrate on a table that is in memory."""
        design = self.surviving(stats)
        table = Misfits.of(stats, self.regions, design.runs, noise)
        solve = local.from_runs if design.is_local else ensemble.from_ensemble
        return pack(solve(table, design, alpha), table, stats.roles, design.labels, quantity, alpha)
