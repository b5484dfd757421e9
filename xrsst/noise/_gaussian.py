"""The paper's null."""

from dataclasses import dataclass

from xrsst.noise._null import Noise, Null, register


@dataclass(frozen=True)
class Gaussian(Noise):
    """Independent Gaussian errors, with σ right or too large. The default, and the paper's.

    A σ that is too small, or errors that are correlated, make this null reject a correct model.
    A result's ``reliable`` says whether the residuals contradict it.
    """


#: What contradicts independent Gaussian errors of any size.
DEPENDENT_OR_HEAVY = ("correlated", "striped", "ordered", "scattered", "heavy_tailed", "outlier")

register(Null(Gaussian, "gaussian", contradicted_by=(*DEPENDENT_OR_HEAVY, "understated")))
