"""The `noise` argument of `smooth`: estimate the noise from some curves, as weights."""

from typing import Any

import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import holds, warn
from jfda._core.runtime.compile import outside_transforms
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import pad_rows
from jfda._core.runtime.precision import constant, fetched, is_traced, namespace
from jfda._core.runtime.rows import spread_rows
from jfda.basis._internal import place
from jfda.smoothing._linear import markov, systems
from jfda.smoothing._spline.correlation import Group, best_correlation
from jfda.smoothing._spline.options import SmoothOptions
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.variance import KNOTS, log_variances
from jfda.smoothing._spline.weights import Weights, zero_at_gaps

#: The noise is estimated from about this many values, which place a correlation within 0.01.
_VALUES = 2**15
#: Curves with gaps or times of their own each cost the cube of the basis. This bounds the sum, but
#: that many are always used.
_WORK, _LEAST_CURVES = 2**25, 8
#: Noise is a drift if its correlation is the highest that is tried, or if the times span less than
#: this many of the distances at which that falls to 1 / e.
_NEARLY_ONE, _RANGES = 0.985, 4
#: Knots of the variance go this share of the way from equal steps to the quantiles of the times.
_TO_QUANTILES = 0.9


def with_correlation(sample: Sample, weights: Weights, options: SmoothOptions) -> Weights:
    """The weights, with the correlation that REML chooses."""
    steps, (n, p) = _in_steps(sample.t, sample.dtype), sample.y.shape
    shared = sample.shared_columns() is not None and weights.each is None
    most = max(_VALUES // p, 1)
    if not shared:
        most = max(min(most, _WORK // options.basis.n_basis**3), _LEAST_CURVES)
    placement, u = place(options.basis, sample.t, sample.dtype)
    rows = spread_rows(n, most)
    y, each = _some(sample, weights, rows)
    times, u = take_rows((steps, u), rows) if sample.t.ndim == 2 else (steps, None)
    size = _size(len(rows), most)
    if shared:
        y, each = _as_one_group(pad_rows(y, size, 0), each)
        count = np.full(1, len(rows), sample.dtype)
    else:
        y, count = _as_groups(y), np.ones(len(rows), sample.dtype)
    links = markov.neighbours(times, _positive(each))
    groups = Group(y=y, count=count, weights=each, u=u, links=links)
    reference = systems.reference(options.basis, options.penalty, sample.dtype)[0]
    if not shared:
        groups = pad_rows(groups, size)._replace(count=pad_rows(count, size, 0))
    xp = namespace(steps)
    drift = xp.minimum(_NEARLY_ONE, xp.exp(-_RANGES / xp.maximum(xp.nanmax(steps), 1)))
    rho = fetched(best_correlation(groups, placement, reference))
    if holds(rho > drift):
        warn(
            f"with a correlation of {rho:.2f} the noise is a slow drift, which can hardly be told "
            "from the curves themselves, so the fit and its errors are doubtful. If the drift is "
            'signal, use noise="white"; if the times are very dense, thin them'
        )
    return weights._replace(correlation=rho, steps=steps)


def with_variance(sample: Sample, weights: Weights, pilot: SmoothFit) -> tuple[Weights, Any]:
    """The weights over a smooth variance from a pilot fit's residuals, and that variance."""
    t, dtype, most = sample.t, sample.dtype, max(_VALUES // sample.y.shape[1], 1)
    xp, (start, end), even = namespace(t), sample.domain, np.linspace(0, 1, KNOTS)
    elapsed = xp.where(xp.isnan(t), 0, t - start) / (end - start)
    quantiles = xp.nanquantile(xp.where(xp.isnan(t), np.nan, elapsed), even)
    position = xp.interp(elapsed, even + _TO_QUANTILES * (quantiles - even), even * (KNOTS - 1))
    position = position.astype(dtype)

    placement, u = place(pilot.curves.basis, t, dtype)
    rows = spread_rows(len(sample.y), most)
    y, each = _some(sample, weights, rows)
    some = xp.broadcast_to(position, sample.y.shape)[rows]
    coefficients = pilot.curves.coefficients
    u, coefficients = take_rows((u, _as_rows(coefficients)), rows)
    given, some = pad_rows(((y, each, u, coefficients), some), _size(len(rows), most), 0)
    links = markov.neighbours(some, _positive(given[1]))
    variance = _at(log_variances(given, some, links, placement), position)
    if t.ndim == 1 and weights.each is None:
        variance = fetched(variance)  # set-up for one grid runs on the host
        return Weights(
            shared=(1.0 if weights.shared is None else weights.shared) / variance
        ), variance
    given = weights.shared if weights.each is None else weights.each
    return Weights(each=_divided(1.0 if given is None else given, variance)), variance


def _size(rows: int, most: int) -> int:
    """A power of two, so that nearby numbers of curves share a program."""
    return min(2 ** (rows - 1).bit_length(), most) if outside_transforms() else rows


def _in_steps(t: Any, dtype: np.dtype) -> Any:
    """The times, in units of the median step between distinct ones."""
    xp = namespace(t)
    gaps = xp.diff(xp.sort(t, axis=-1), axis=-1)
    step = xp.nanmedian(xp.where(gaps > 0, gaps, np.nan)) if is_traced(t) or (gaps > 0).any() else 1
    return ((t - constant(xp.nanmin(t))) / step).astype(dtype)


def _some(sample: Sample, weights: Weights, rows: np.ndarray) -> tuple[Any, Any]:
    """Those curves' values and weights, both 0 at gaps."""
    y, mask, each = take_rows((sample.y, sample.mask, weights.each), rows)
    return zero_at_gaps(y, mask, weights.shared if each is None else each, dtype=sample.dtype)


@anywhere
def _as_one_group(y: Any, weights: Any) -> tuple[Any, Any]:
    return y.T[None], weights[:1]


@anywhere
def _as_groups(y: Any) -> Any:
    return y[..., None]


@anywhere
def _as_rows(x: Any) -> Any:
    return x.reshape(-1, x.shape[-1])


@anywhere
def _positive(weights: Any) -> Any:
    return weights > 0


@anywhere
def _at(logs: Any, position: Any) -> Any:
    xp = namespace(logs, position)
    return xp.exp(xp.interp(position, np.arange(KNOTS, dtype=logs.dtype), logs)).astype(logs.dtype)


@anywhere
def _divided(weights: Any, variance: Any) -> Any:
    return weights / variance
