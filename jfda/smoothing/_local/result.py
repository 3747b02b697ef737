"""The result of `local_polynomial`."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jfda._core.optimise.search import Path
from jfda._core.results.fit import Fit
from jfda._core.results.summary import count, figure
from jfda._core.runtime.pytree import static


class LocalPolynomialFit(Fit):
    """Curves smoothed by local polynomials.

    Attributes:
        fitted: The curves, or their derivative, at `at`.
        bandwidth: The window's half-width in the units of `t`, or None if a span was used.
        span: The share of a curve's points in each window, or None if a bandwidth was used.
        df: The trace of a curve's smoother matrix S, averaged over curves.
        noise_variance: The residual sum of squares over points - 2 tr S + tr S'S.
        path: The bandwidths or spans tried, as `.lams`, and the criterion at each, as `.scores`.
            One that leaves a window too few points scores infinity. A fixed one has its GCV.
        subset: The number of each curve's points behind `path`, `df` and `noise_variance`, or
            None if they use all.
        robust_weights: With `robust_iterations`, each value's last weight in the shape of `y`,
            from 0 for an outlier or a gap to 1; else None.
        status: A `Status`.
    """

    fitted: Float[Array, "... m"]
    bandwidth: Float[Array, ""] | None
    span: Float[Array, ""] | None
    df: Float[Array, ""]
    noise_variance: Float[Array, ""]
    path: Path
    subset: int | None = static()
    _model: str = static()
    _method: str = static()
    robust_weights: Float[Array, "... p"] | None = None
    #: The times of `fitted`. Files of version 1 have none.
    _at: Any = None
    _derivative: int = static(default=0)

    def _lines(self) -> list[str]:
        name, width = ("bandwidth", self.bandwidth) if self.span is None else ("span", self.span)
        curves = count(len(np.atleast_2d(self.fitted)), "curve")
        lines = [
            f"{curves} at {count(self.fitted.shape[-1], 'time')}, {self._model}",
            f"{name} {figure(width)} ({self._method}), df {figure(self.df)}, "
            f"noise variance {figure(self.noise_variance)}",
        ]
        return [*lines, f"scored at {self.subset:,} points of each curve"] if self.subset else lines
