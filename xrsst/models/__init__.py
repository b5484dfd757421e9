"""Forward models, least-squares fits, and simulated experiments."""

from xrsst.models._experiment import Experiment
from xrsst.models._fit import fit
from xrsst.models._icestream import IceStream
from xrsst.models._linearise import Linearisation, linearise
from xrsst.models._model import ConvergenceError, Model
from xrsst.models._poisson import Poisson
from xrsst.models._simulate import simulate
from xrsst.models._stokes import Stokes

__all__ = [
    "ConvergenceError",
    "Experiment",
    "IceStream",
    "Linearisation",
    "Model",
    "Poisson",
    "Stokes",
    "fit",
    "linearise",
    "simulate",
]
