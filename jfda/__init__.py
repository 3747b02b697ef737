"""Functional data analysis in JAX."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jfda import datasets, streaming
from jfda._core.search import Path
from jfda._core.sharding import shard
from jfda._core.status import FitWarning, Status
from jfda._saving import load, save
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
from jfda.decomposition import (
    FPCAFit,
    derivative_fpca,
    fpca,
    joint_fpca,
    multivariate_fpca,
    penalized_fpca,
)
from jfda.regression import GLMFit, glm
from jfda.smoothing import (
    BiResolutionFit,
    LocalPolynomialFit,
    MeanFit,
    SmoothFit,
    bi_resolution,
    local_polynomial,
    smooth,
    smooth_mean,
)

__version__ = "0.1.0"

__all__ = [
    "BSplineBasis",
    "Basis",
    "BiResolutionFit",
    "Curves",
    "Derivative",
    "Difference",
    "DifferentialOperator",
    "FPCAFit",
    "FitWarning",
    "FourierBasis",
    "GLMFit",
    "HarmonicAcceleration",
    "LegendreBasis",
    "LocalPolynomialFit",
    "MeanFit",
    "PSplineBasis",
    "Path",
    "Penalty",
    "SmoothFit",
    "Status",
    "bi_resolution",
    "datasets",
    "derivative_fpca",
    "fpca",
    "glm",
    "joint_fpca",
    "load",
    "local_polynomial",
    "multivariate_fpca",
    "penalized_fpca",
    "save",
    "shard",
    "smooth",
    "streaming",
    "smooth_mean",
]


def __getattr__(name: str) -> _ModuleType:
    """These need extras, so they are imported when they are first used."""
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"jfda.{name}")
    raise AttributeError(f"module 'jfda' has no attribute {name!r}")
