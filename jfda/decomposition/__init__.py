"""Functional principal component analysis."""

from jfda.decomposition._fpca.api import fpca
from jfda.decomposition._fpca.derivative import derivative_fpca
from jfda.decomposition._fpca.multivariate import multivariate_fpca
from jfda.decomposition._joint.api import joint_fpca
from jfda.decomposition._joint.result import JointFPCAFit
from jfda.decomposition._penalized.api import penalized_fpca
from jfda.decomposition._shared.result import FPCAFit

__all__ = [
    "FPCAFit",
    "JointFPCAFit",
    "derivative_fpca",
    "fpca",
    "joint_fpca",
    "multivariate_fpca",
    "penalized_fpca",
]
