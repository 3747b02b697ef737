"""Curves that are odd in magnitude or in shape."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jfda._core.algebra.quantiles import quantile
from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.fit import Fit
from jfda._core.results.status import Status
from jfda._core.results.summary import count
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import epsilon, namespace, ratio, unit
from jfda._core.runtime.pytree import freeze, thaw
from jfda._types import CurvesLike, Number, Times
from jfda.exploratory._depth import band_depth, require_company
from jfda.exploratory._grid import common_times, values_at, widths

#: Fewer curves than this have no central half to speak of.
_LEAST_CURVES = 5
#: Tukey's factor, which doubles at that many curves: the central band of a few is narrow by chance.
_FACTOR, _FEW = 1.5, 20
#: A time has fences if this many central curves are observed there, or else all of them.
_LEAST_CENTRAL = 8
#: The cube root of a mean square is nearly normal. A shape is odd if that root is this many times
#: as far above the median as the upper quartile is, and the mean square that many times the median.
_QUARTILES, _OVER_MEDIAN = 4.2, 2
#: Quartiles of few curves are uncertain, so the first limit grows by this number over theirs.
_SMALL_SAMPLE = 15
#: Each time's spread has this share of the average added, since curves may all meet at a time.
_LEAST_SPREAD = 0.25
#: Differences below this many epsilons of the values are rounding error.
_ROUNDING = 16


class OutlyingCurves(Fit):
    """The functional boxplot of some curves, and which of them are odd.

    Attributes:
        magnitude: (n,), True for a curve that crosses a fence.
        shape: (n,), True for a curve whose `shape_score` is above 1.
        shape_score: (n,), how far a curve, less its own level, is from the usual course or the
            usual steps, as a multiple of the limit.
        depth: (n,), each curve's modified band depth.
        median: (p,), the deepest curve's values at `t`.
        median_index: That curve's row.
        central_band: The lowest and the highest values of the deeper half, (p,) each.
        fences: That band, widened on each side by `factor` times its width. They are NaN at a
            time when too few central curves are observed, or when these all agree.
        status: A `Status`.
    """

    magnitude: Bool[Array, " n"]
    shape: Bool[Array, " n"]
    shape_score: Float[Array, " n"]
    depth: Float[Array, " n"]
    median: Float[Array, " p"]
    median_index: Int[Array, ""]
    central_band: tuple[Float[Array, " p"], Float[Array, " p"]]
    fences: tuple[Float[Array, " p"], Float[Array, " p"]]
    _t: Any
    #: The curves at those times, for the plot.
    _y: Float[Array, "n p"]

    @property
    def t(self) -> Float[np.ndarray, " p"]:
        """The times of the median and the bands: those of the data, if the curves share them."""
        return thaw(self._t)

    def _lines(self) -> list[str]:
        lines = [
            f"{count(len(self.depth), 'curve')}, of which curve {self.median_index} is deepest"
        ]
        for name, flags in ("magnitude", self.magnitude), ("shape", self.shape):
            rows = np.flatnonzero(jax.device_get(flags))
            lines.append(f"odd in {name}: {checks.listing(rows, 'curve') if len(rows) else 'none'}")
        return lines


@estimator
def outlying_curves(
    y: CurvesLike,
    t: Times | None = None,
    *,
    factor: Number | None = None,
    mask: ArrayLike | None = None,
) -> OutlyingCurves:
    """Find curves that are odd in magnitude, by the functional boxplot, or in shape.

    For shape, each curve loses its own level, and is compared with the median curve in units of the
    spread at each time. So are its steps, which show a curve that is rough or out of phase.

    Args:
        y: Curves in any form that `smooth` takes.
        t: Their times.
        factor: How many widths of the central band lie between it and each fence. The default is
            1.5 (1 + (20 / n)^2), since the usual 1.5 flags a third of ten ordinary curves.
        mask: True where `y` is observed. Under a transform, gaps have to be given this way.

    Reference: Sun and Genton (2011), Journal of Computational and Graphical Statistics 20.

    >>> import jfda
    >>> heights = jfda.datasets.growth().y.copy()
    >>> heights[5] += 60
    >>> bool(jfda.outlying_curves(heights).magnitude[5])
    True
    """
    sample = read_sample(y, t, mask).with_gaps()
    if len(sample.y) < _LEAST_CURVES:
        raise ValueError(
            f"it takes at least {_LEAST_CURVES} curves to tell which are odd, but y has "
            f"{len(sample.y)}. Curves are rows"
        )
    factor = _FACTOR * (1 + (_FEW / len(sample.y)) ** 2) if factor is None else factor
    factor = checks.positive(factor, "factor").astype(sample.dtype)
    times = common_times(sample)
    values, weights = values_at(sample, times), widths(times, sample.dtype)
    depths = band_depth(values, None, weights)
    require_company(depths)
    found = _boxplot(values, depths, factor)
    order = namespace(times).argsort(times)
    score = _shape_score(found["_y"], weights, order)
    status = _status(sample.y, sample.mask, depths, factor)
    fields = found | {"shape": _above_one(score), "shape_score": score, "status": status}
    return OutlyingCurves(**on_device(fields), depth=on_device(depths), _t=freeze(times))


@anywhere
def _boxplot(y: Any, depths: Any, factor: Any) -> dict[str, Any]:
    xp, y = namespace(y, depths, factor), y.astype(depths.dtype)
    # Equal depths must stay equal, in whatever order their terms were added.
    slack = _ROUNDING * epsilon(depths)
    central = (depths >= quantile(depths, 0.5) - slack)[:, None]
    deepest, counted = xp.argmax(depths >= depths.max() - slack), central & ~xp.isnan(y)
    low, high = xp.where(counted, y, np.inf).min(axis=0), xp.where(counted, y, -np.inf).max(axis=0)
    number = counted.sum(axis=0)
    low, high = (xp.where(number > 0, x, np.nan) for x in (low, high))
    reach = factor * (high - low) + slack * xp.maximum(abs(low), abs(high))
    # Where the central curves all agree, as on a count of zero, their band says nothing of spread.
    fenced = (number >= xp.minimum(_LEAST_CENTRAL, number.max())) & (
        (high > low) | ~(high > low).any()
    )
    reach = xp.where(fenced, reach, np.nan)
    return {
        "magnitude": xp.any((y < low - reach) | (y > high + reach), axis=1),
        "median": xp.asarray(y)[deepest],
        "median_index": deepest.astype(np.int32),
        "central_band": (low, high),
        "fences": (low - reach, high + reach),
        "_y": y,
    }


@anywhere
def _shape_score(y: Any, weights: Any, order: Any) -> Any:
    xp = namespace(y, weights, order)
    y, weights = xp.asarray(y)[:, order], xp.asarray(weights)[order]
    rounding = _ROUNDING * epsilon(y) * xp.nan_to_num(quantile(abs(y).T, 0.5))[:, None]

    def mean(x: Any, weights: Any) -> Any:
        seen = ~xp.isnan(x)
        return ratio(xp.where(seen, x, 0) @ weights, seen.astype(x.dtype) @ weights)

    def score(x: Any, weights: Any) -> Any:
        sizes, seen = abs(x - quantile(x, 0.5)), ~xp.isnan(x)
        spread = quantile(sizes, 0.5)
        spread = unit(spread + _LEAST_SPREAD * mean(spread, weights) + rounding)
        # The gaps go back in after squaring, so that they spoil no gradient.
        squares = mean(xp.where(seen, (xp.where(seen, sizes, 0) / spread) ** 2, np.nan), weights)
        roots = xp.cbrt(unit(squares)) * (squares > 0)
        middle, upper = quantile(roots, 0.5), quantile(roots, 0.75)
        limit = middle + _QUARTILES * (1 + _SMALL_SAMPLE / len(x)) * (upper - middle)
        # In units of the spread, a mean square below 1 is no departure at all.
        return roots / xp.maximum(xp.maximum(limit, _OVER_MEDIAN ** (1 / 3) * middle), 1)

    departure = y - quantile(y, 0.5)
    course = score(departure - mean(departure, weights)[:, None], weights)
    return xp.maximum(course, score(xp.diff(y, axis=1), weights[1:] + weights[:-1]))


@anywhere
def _above_one(score: Any) -> Any:
    return score > 1


@anywhere
def _status(y: Any, mask: Any, depths: Any, factor: Any) -> Any:
    xp = namespace(y, mask, depths, factor)
    finite = xp.isfinite(y) if mask is None else xp.isfinite(y) | ~mask
    status = xp.where(xp.isnan(depths).any(), int(Status.UNIDENTIFIED), int(Status.OK))
    status = xp.where(finite.all(), status, int(Status.NONFINITE))
    return xp.where(factor > 0, status, int(Status.INVALID)).astype(np.int32)
