"""Functional data analysis in JAX."""

from jfda import datasets
from jfda._core.search import Path
from jfda._core.status import FitWarning, Status
from jfda.basis import (
    Basis,
    BSplineBasis,
    Curves,
    Derivative,
    Difference,
    DifferentialOperator,
    FourierBasis,
    HarmonicAcceleration,
    LegendreBasis,
    Penalty,
    PSplineBasis,
)
from jfda.decomposition import FPCAFit, fpca
from jfda.smoothing import SmoothFit, smooth

__version__ = "0.1.0"

__all__ = [
    "BSplineBasis",
    "Basis",
    "Curves",
    "Derivative",
    "Difference",
    "DifferentialOperator",
    "FPCAFit",
    "FitWarning",
    "FourierBasis",
    "HarmonicAcceleration",
    "LegendreBasis",
    "PSplineBasis",
    "Path",
    "Penalty",
    "SmoothFit",
    "Status",
    "datasets",
    "fpca",
    "smooth",
]
