"""Smoothers and their criteria."""

from jfda.smoothing._bi_resolution import BiResolutionFit, bi_resolution
from jfda.smoothing._fit import SmoothFit
from jfda.smoothing._local import LocalPolynomialFit, local_polynomial
from jfda.smoothing._mean import smooth_mean
from jfda.smoothing._mean_fit import MeanFit
from jfda.smoothing._smooth import smooth

__all__ = [
    "BiResolutionFit",
    "LocalPolynomialFit",
    "MeanFit",
    "SmoothFit",
    "bi_resolution",
    "local_polynomial",
    "smooth",
    "smooth_mean",
]
