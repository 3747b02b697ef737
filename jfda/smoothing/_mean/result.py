"""The result of `smooth_mean`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.optimise.search import Path
from jfda._core.results import bands
from jfda._core.results.fit import Fit
from jfda._core.results.status import holds
from jfda._core.results.summary import count, figure
from jfda._core.runtime.precision import precise
from jfda._core.runtime.pytree import static
from jfda.basis import Curves


class MeanFit(Fit):
    """A smooth mean of curves.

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

    def stderr(self, t: Any, derivative: int = 0) -> Float[Array, "..."]:
        """The standard error of the mean, or of its derivative, at `t`.

        It is the jackknife over whole curves, so it allows any correlation within a curve. It
        takes lambda as given, and leaves out the bias of smoothing.
        """
        return bands.stderr(self._loadings(t, derivative))

    def band(
        self, t: Any, level: float = 0.95, derivative: int = 0, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Lower and upper normal limits, for each time in `t` or for all of them at once."""
        loadings = self._loadings(t, derivative)
        return bands.band(self.mean(t, derivative), loadings, level, simultaneous)

    @precise
    def _loadings(self, t: Any, derivative: int) -> Float[Array, "... r"]:
        if holds(~self._replicated):
            raise ValueError(
                "standard errors come from deleting each curve in turn, but without one of these "
                "curves the rest do not determine the mean. Use more curves, or a larger lam"
            )
        root = Curves(self.mean.basis, bands.compressed(self._deviations, self._replicated))
        return jnp.moveaxis(root(t, derivative), len(self.mean.shape), -1)

    def _lines(self) -> list[str]:
        return [
            f"the mean of {count(len(self._deviations), 'curve')} in {self.mean.basis!r}",
            f"lambda {figure(self.lam)} ({self._method}), df {figure(self.df)}",
        ]
