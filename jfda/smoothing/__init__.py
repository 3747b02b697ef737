"""Smoothers and their criteria."""

import typing as _typing

from jfda import _lazy

if _typing.TYPE_CHECKING:
    from jfda.smoothing._local.api import local_polynomial
    from jfda.smoothing._local.result import LocalPolynomialFit
    from jfda.smoothing._mean.api import smooth_mean
    from jfda.smoothing._mean.result import MeanFit
    from jfda.smoothing._spline.api import smooth
    from jfda.smoothing._spline.bi_resolution import BiResolutionFit, bi_resolution
    from jfda.smoothing._spline.result import SmoothFit
else:
    __getattr__, __dir__ = _lazy.on_first_use(
        __name__,
        {
            "_local.api": "local_polynomial",
            "_local.result": "LocalPolynomialFit",
            "_mean.api": "smooth_mean",
            "_mean.result": "MeanFit",
            "_spline.api": "smooth",
            "_spline.bi_resolution": "BiResolutionFit bi_resolution",
            "_spline.result": "SmoothFit",
        },
    )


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
