"""Sequential, structure-sensitive tests of a fitted model's residuals.

Importing xrsst adds the ``.sst`` accessor to Datasets and DataArrays. The method is that of
I. Kazlauskaite, "Sequential Structure-Sensitive Residual Diagnostics for PDE Inverse Problems".
"""

from xrsst import (
    _accessor,  # noqa: F401
    banks,
    models,
    noise,
)
from xrsst._errors import InputError, MissingPackageError, ReliabilityWarning
from xrsst._version import __version__
from xrsst.calibration.calibrate import calibrate
from xrsst.diagnostics.attribute import attribute
from xrsst.diagnostics.check_noise import check_noise
from xrsst.diagnostics.combine import combine
from xrsst.diagnostics.compare import compare
from xrsst.diagnostics.correct import correct
from xrsst.diagnostics.eprocess import eprocess
from xrsst.diagnostics.sample import sample
from xrsst.ensembles.rank import rank
from xrsst.products import independent_pairs, open_its_live, open_velocity, residuals
from xrsst.regions.by_region import by_region
from xrsst.regions.export import save_regions
from xrsst.reporting.findings import Findings
from xrsst.workflow.check import check

__all__ = [
    "Findings",
    "InputError",
    "MissingPackageError",
    "ReliabilityWarning",
    "__version__",
    "attribute",
    "banks",
    "by_region",
    "calibrate",
    "check",
    "check_noise",
    "combine",
    "compare",
    "correct",
    "eprocess",
    "independent_pairs",
    "models",
    "noise",
    "open_its_live",
    "open_velocity",
    "rank",
    "residuals",
    "sample",
    "save_regions",
]
