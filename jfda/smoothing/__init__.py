"""Smoothers and their criteria."""

import typing as _typing

from jfda import _lazy

if _typing.TYPE_CHECKING:
    from jfda.smoothing._constrained.api import constrained_smooth
    from jfda.smoothing._constrained.result import ConstrainedSmoothFit
    from jfda.smoothing._generalized.api import generalized_smooth
    from jfda.smoothing._generalized.result import GeneralizedSmoothFit
    from jfda.smoothing._local.api import local_polynomial
    from jfda.smoothing._local.result import LocalPolynomialFit
    from jfda.smoothing._mean.api import smooth_mean
    from jfda.smoothing._mean.result import MeanFit
    from jfda.smoothing._robust.api import robust_smooth
    from jfda.smoothing._robust.result import RobustSmoothFit
    from jfda.smoothing._spline.api import smooth
    from jfda.smoothing._spline.bi_resolution import BiResolutionFit, bi_resolution
    from jfda.smoothing._spline.result import Probe, SmoothFit
else:
    __getattr__, __dir__ = _lazy.on_first_use(
        __name__,
        {
            "_constrained.api": "constrained_smooth",
            "_constrained.result": "ConstrainedSmoothFit",
            "_generalized.api": "generalized_smooth",
            "_generalized.result": "GeneralizedSmoothFit",
            "_local.api": "local_polynomial",
            "_local.result": "LocalPolynomialFit",
            "_mean.api": "smooth_mean",
            "_mean.result": "MeanFit",
            "_robust.api": "robust_smooth",
            "_robust.result": "RobustSmoothFit",
            "_spline.api": "smooth",
            "_spline.bi_resolution": "BiResolutionFit bi_resolution",
            "_spline.result": "Probe SmoothFit",
        },
    )


__all__ = [
    "BiResolutionFit",
    "ConstrainedSmoothFit",
    "GeneralizedSmoothFit",
    "LocalPolynomialFit",
    "MeanFit",
    "Probe",
    "RobustSmoothFit",
    "SmoothFit",
    "bi_resolution",
    "constrained_smooth",
    "generalized_smooth",
    "local_polynomial",
    "robust_smooth",
    "smooth",
    "smooth_mean",
]
