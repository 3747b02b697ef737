"""The result of `smooth`."""

from typing import Any

from jaxtyping import Array, Bool, Float

from jfda._core.pytree import static, thaw
from jfda._core.search import Path
from jfda._core.summary import Fit, count, figure
from jfda.basis import Curves


class SmoothFit(Fit):
    """Smoothed curves.

    With `per_curve=True`, each of `lam`, `df`, `gcv` and `noise_variance` has one value for each
    curve. Otherwise each is one number.

    Attributes:
        curves: The fitted `Curves`.
        lam: The smoothing parameter, in the units of `t`.
        df: The degrees of freedom of a curve: the trace of its smoothing matrix.
        gcv: The generalised cross-validation score, averaged over curves.
        noise_variance: The residual sum of squares over the residual degrees of freedom.
        path: The values of lambda that were tried, and the criterion at each.
        basis_limited: Whether the basis is too small for what the criterion wants to fit.
        status: A `Status`.
    """

    curves: Curves
    lam: Float[Array, "..."]
    df: Float[Array, "..."]
    gcv: Float[Array, "..."]
    noise_variance: Float[Array, "..."]
    path: Path
    basis_limited: Bool[Array, ""]
    _t: Any
    _method: str = static()

    @property
    def fitted(self) -> Float[Array, "... p"]:
        """The curves at the data's times, in the shape of `y`. Computed when asked for."""
        return self.curves(thaw(self._t))

    def _lines(self) -> list[str]:
        curves = count(self.curves.shape[0] if self.curves.shape else 1, "curve")
        return [
            f"{curves} of {count(thaw(self._t).shape[-1], 'point')} in {self.curves.basis!r}",
            f"lambda {figure(self.lam)} ({self._method}), df {figure(self.df)}",
            f"GCV {figure(self.gcv)}, noise variance {figure(self.noise_variance)}",
        ]
