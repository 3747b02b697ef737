"""The result of `robust_smooth`."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.results.summary import count
from jfda.smoothing._spline.result import SmoothFit


class RobustSmoothFit(SmoothFit):
    """The `SmoothFit` of curves without their outlying cells.

    Attributes:
        outliers: True at the cells that were left out, in the shape of `y`.
        robust_weights: The factor on each cell's weight: 0 at outliers and gaps, and 1 elsewhere.
    """

    outliers: Bool[Array, "... p"] = dataclasses.field(kw_only=True)
    robust_weights: Float[Array, "... p"] = dataclasses.field(kw_only=True)

    def _lines(self) -> list[str]:
        outliers = np.atleast_2d(jax.device_get(self.outliers))
        cells, curves = int(outliers.sum()), int(outliers.any(axis=1).sum())
        return [*super()._lines(), f"{count(cells, 'outlying cell')} in {count(curves, 'curve')}"]
