"""Smoothers and their criteria."""

from jfda.smoothing._local.api import local_polynomial
from jfda.smoothing._local.result import LocalPolynomialFit
from jfda.smoothing._mean.api import smooth_mean
from jfda.smoothing._mean.result import MeanFit
from jfda.smoothing._spline.api import smooth
from jfda.smoothing._spline.bi_resolution import BiResolutionFit, bi_resolution
from jfda.smoothing._spline.result import SmoothFit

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
