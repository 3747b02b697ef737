"""The result of `constrained_smooth`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.pytree import static
from jfda._types import Number
from jfda.basis._internal import TimePoints
from jfda.smoothing._constrained.setup import signs_of
from jfda.smoothing._spline.result import SmoothFit


class ConstrainedSmoothFit(SmoothFit):
    """A `SmoothFit` whose curves have a given shape.

    `lam`, `df`, `gcv`, `noise_variance` and the standard errors are those of the fit without
    constraints. Bands are centred on the constrained curves, and cut off at a constraint's zero.

    Attributes:
        constraint: The names of the constraints.
        binding: How many inequalities bind in each curve, (n,). With none, it is that of `smooth`.
    """

    constraint: tuple[str, ...] = static(kw_only=True)
    binding: Int[Array, "..."] = dataclasses.field(kw_only=True)

    def linear_filter(
        self, t: TimePoints, derivative: int = 0, *, curve: int = 0
    ) -> Float[Array, "... p"]:
        """Not available, since a constrained fit is not linear in the data."""
        raise TypeError("a constrained fit is not linear in the data. Use the filter of smooth")

    def _band(
        self, t: TimePoints, level: Number, derivative: int, whole: bool, **options: Any
    ) -> tuple[Array, Array]:
        limits = super()._band(t, level, derivative, whole, **options)
        sign = signs_of(self.constraint)[derivative] if derivative < 3 else 0
        return on_device(_with_sign(limits, sign=sign)) if sign else limits

    def _lines(self) -> list[str]:
        bound = count(int(np.count_nonzero(jax.device_get(self.binding))), "curve")
        return [*super()._lines(), f"{' and '.join(self.constraint)}, which binds in {bound}"]


@anywhere
def _with_sign(limits: Any, *, sign: int) -> Any:
    return tuple(sign * namespace(limits).maximum(sign * x, 0) for x in limits)
