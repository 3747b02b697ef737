"""The result of `smooth_mean`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.optimise.search import Path
from jfda._core.results import bands
from jfda._core.results.status import holds
from jfda._core.results.summary import count, figure
from jfda._core.runtime.pytree import static
from jfda.basis import Curves
from jfda.basis._internal import TimePoints
from jfda.smoothing._linear.result import CurvesFit


class MeanFit(CurvesFit):
    """A smooth mean of curves.

    Its standard errors are the jackknife over whole curves, so they allow any correlation within a
    curve. They take lambda as given, and leave out the bias of smoothing.

    Attributes:
        mean: The mean, as `Curves` of shape ().
        lam: The smoothing parameter, in the units of `t`.
        df: The degrees of freedom: the trace of the smoothing matrix of all the points.
        path: The values of lambda that were tried, and at each the summed squared error of
            predicting every curve from the others. It is infinite where they cannot.
        status: A `Status`.
    """

    mean: Curves
    lam: Float[Array, ""]
    df: Float[Array, ""]
    path: Path
    #: Their cross-product is the jackknife covariance of the coefficients.
    _deviations: Float[Array, "n K"]
    #: Whether the mean is still determined when any one curve is deleted.
    _replicated: Bool[Array, ""]
    _method: str = static()

    @property
    def _estimate(self) -> Curves:
        return self.mean

    def _spread(self, t: TimePoints, derivative: int, level: Any, whole: bool) -> Array:
        if holds(~self._replicated):
            raise ValueError(
                "standard errors come from deleting each curve in turn, but without one of these "
                "curves the rest do not determine the mean. Use more curves, or a larger lam"
            )
        root = Curves(self.mean.basis, bands.compressed(self._deviations, self._replicated))
        loadings = jnp.moveaxis(root(t, derivative), len(self.mean.shape), -1)
        return bands.spread(loadings, level, whole)

    def _lines(self) -> list[str]:
        return [
            f"the mean of {count(len(self._deviations), 'curve')} in {self.mean.basis!r}",
            f"lambda {figure(self.lam)} ({self._method}), df {figure(self.df)}",
        ]
