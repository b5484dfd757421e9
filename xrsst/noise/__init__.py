"""What "only noise" means: the null hypotheses."""

from xrsst.noise._any_correlation import AnyCorrelation
from xrsst.noise._correlated import Correlated
from xrsst.noise._gaussian import Gaussian
from xrsst.noise._null import Noise
from xrsst.noise._robust import Robust
from xrsst.noise._symmetric import Symmetric
from xrsst.noise._unknown_scale import UnknownScale

__all__ = [
    "AnyCorrelation",
    "Correlated",
    "Gaussian",
    "Noise",
    "Robust",
    "Symmetric",
    "UnknownScale",
]
