"""What the results of linear smoothers share."""

from typing import Any

from jaxtyping import Array

from jfda._core.results import bands
from jfda._core.results.fit import Fit
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._types import Number
from jfda.basis import Curves
from jfda.basis._internal import TimePoints


class CurvesFit(Fit):
    """Estimated curves with Gaussian errors. A subclass gives `_estimate` and `_spread`."""

    def stderr(self, t: TimePoints, derivative: int = 0) -> Array:
        """The standard errors of the estimate, or of its derivative, at `t`."""
        return self._spread(t, derivative, None, False)

    def band(
        self, t: TimePoints, level: Number = 0.95, derivative: int = 0, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Lower and upper normal limits, for each time in `t` or for all of them at once."""
        return self._band(t, level, derivative, simultaneous)

    @property
    def _estimate(self) -> Curves:
        raise NotImplementedError

    def _spread(self, t: TimePoints, derivative: int, level: Any, whole: bool) -> Array:
        """As `bands.spread`: standard errors, or with a `level` the half-widths of a band."""
        raise NotImplementedError

    def _band(
        self, t: TimePoints, level: Number, derivative: int, whole: bool, **options: Any
    ) -> tuple[Array, Array]:
        half = self._spread(t, derivative, bands.read_level(level), bool(whole), **options)
        return on_device(_either_side(self._estimate(t, derivative), half))


@anywhere
def _either_side(estimate: Any, half: Any) -> tuple[Any, Any]:
    return estimate - half, estimate + half
