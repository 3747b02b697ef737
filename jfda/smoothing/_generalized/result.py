"""The result of `generalized_smooth`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.inputs.families import Family
from jfda._core.optimise.search import with_slope
from jfda._core.results import bands
from jfda._core.results.summary import figure
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda._types import Number
from jfda.basis._internal import TimePoints
from jfda.smoothing._spline.result import SmoothFit


class GeneralizedSmoothFit(SmoothFit):
    """A `SmoothFit` of counts or proportions.

    `curves`, `stderr` and `probe` are on the link's scale. `fitted`, `mean` and `band` are on the
    mean's: a rate for one unit of exposure, or the chance of a success in one trial. The band of
    a derivative is for that of `curves`, and no band takes `error_covariance`.

    Attributes:
        dispersion: Pearson's estimate, over all curves, of the variance relative to the family's.
        noise_variance: The dispersion that the errors use, which is 1 unless the family is quasi.
        gcv: The generalised cross-validation score of the deviance.
    """

    dispersion: Float[Array, ""] = dataclasses.field(kw_only=True)
    _family: Family = dataclasses.field(kw_only=True)
    #: The exposure, or the trials, behind each degree of freedom of each curve.
    _support: Float[Array, "..."] = dataclasses.field(kw_only=True)

    @property
    def fitted(self) -> Float[Array, "... p"]:
        """The means at the data's times, gaps included, in the shape of `y`."""
        return _mean((super().fitted,), self._family)

    def mean(self, t: TimePoints, derivative: int = 0) -> Array:
        """Every curve's mean at every time in `t`, or its first or second derivative."""
        if checks.integer(derivative, "derivative") > 2:
            raise ValueError(f"the mean has derivatives 0, 1 and 2 here; got {derivative}")
        return _mean(tuple(self.curves(t, m) for m in range(derivative + 1)), self._family)

    def _band(
        self, t: TimePoints, level: Number, derivative: int, whole: bool, **options: Any
    ) -> tuple[Array, Array]:
        kind = options["kind"]
        if options["errors"] is not None:
            raise ValueError("the family sets the errors' variance, so leave out error_covariance")
        if derivative:
            return super()._band(t, level, derivative, whole, kind=kind)
        half = self._spread(t, 0, bands.read_level(level), bool(whole), kind)
        stderr = self.stderr(t, kind=kind)
        return _limits(self.curves(t), half, stderr, self._support, self._family)

    def _objection(self) -> str:
        return super()._objection() if self._family.quasi else ""

    def _lines(self) -> list[str]:
        family = f"{self._family.label}, {self._family.link} link"
        return [*super()._lines()[:2], f"{family}, dispersion {figure(self.dispersion)}"]


@kernel(brief=True)
def _mean(derivatives: tuple[Any, ...], family: Family) -> Array:
    """The mean's derivative of the highest order that the linear predictor's are given to."""
    eta, *rest = derivatives
    if not rest:
        return family.mean(eta)
    slope, bend = with_slope(family.information, eta)  # the link is canonical
    return slope * rest[0] if len(rest) == 1 else bend * rest[0] ** 2 + slope * rest[1]


@kernel(brief=True)
def _limits(
    eta: Array, half: Array, stderr: Array, support: Array, family: Family
) -> tuple[Array, Array]:
    """Normal limits on the link's scale, but no wider than the counts allow.

    Among zeros the normal limit grows without bound, though z^2 events would have been seen. So it
    stops at the mean that gives those, or at Wilson's score limit if that is further.
    """
    support = support.reshape(support.shape + (1,) * (eta.ndim - support.ndim))
    unseen = jnp.log(ratio(half, stderr) ** 2 / support)

    def reach(eta: Array) -> Array:
        wilson = 2 * jnp.arcsinh(half / 2)
        return jnp.minimum(half, jnp.maximum(wilson, jnp.logaddexp(0, unseen - eta)))

    down = reach(-eta) if family.name == "binomial" else half
    return family.mean(eta - down), family.mean(eta + reach(eta))
