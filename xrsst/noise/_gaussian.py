"""The paper's null."""

from dataclasses import dataclass

from xrsst.noise._null import Noise, Null, register


@dataclass(frozen=True)
class Gaussian(Noise):
    """Independent Gaussian errors, whose stated σ is right or too large. This is the default.

    If σ is too small, or the errors are correlated, a correct model may be rejected. A result's
    ``reliable`` is False where the residuals contradict these assumptions.
    """


#: What contradicts independent Gaussian errors of any size.
DEPENDENT_OR_HEAVY = ("correlated", "striped", "ordered", "scattered", "heavy_tailed", "outlier")

register(Null(Gaussian, "gaussian", contradicted_by=(*DEPENDENT_OR_HEAVY, "understated")))
