"""Functional principal component analysis."""

from jfda.decomposition._derivative import derivative_fpca
from jfda.decomposition._fit import FPCAFit
from jfda.decomposition._fpca import fpca
from jfda.decomposition._joint import joint_fpca
from jfda.decomposition._joint_fit import JointFPCAFit
from jfda.decomposition._multivariate import multivariate_fpca
from jfda.decomposition._penalized import penalized_fpca

__all__ = [
    "FPCAFit",
    "JointFPCAFit",
    "derivative_fpca",
    "fpca",
    "joint_fpca",
    "multivariate_fpca",
    "penalized_fpca",
]
