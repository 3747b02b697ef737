"""Curves on one grid, where they can be compared time by time."""

from typing import Any

import jax
import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import HostArray, is_traced, namespace

#: Curves on their own times are compared at this many times for each point of the longest.
_TIMES_PER_POINT = 2


def common_times(sample: Sample) -> HostArray:
    """The shared times, or else equal steps across all the curves."""
    if sample.t.ndim == 1:
        return sample.t
    start, end = sample.domain
    return namespace(start).linspace(start, end, _TIMES_PER_POINT * sample.t.shape[1] - 1)


def values_at(sample: Sample, times: HostArray) -> Any:
    """The curves with NaN at gaps. At times not their own, straight lines join the points."""
    sample.require_points()
    y = sample.y if sample.mask is None else _with_nan(sample.y, sample.mask)
    if sample.t is times or (not is_traced(sample.t, times) and np.array_equal(sample.t, times)):
        return y
    origin = times[0]  # float32 may not hold the times themselves
    return _joined(y, sample.t - origin, times - origin)


@anywhere
def _with_nan(y: Any, mask: Any) -> Any:
    return namespace(y, mask).where(mask, y, np.nan)


@anywhere
def _joined(y: Any, t: Any, times: Any) -> Any:
    xp = namespace(y, t, times)

    def one(y: Any, t: Any) -> Any:
        t = xp.where(xp.isnan(y), np.inf, t)
        order, last = xp.argsort(t), xp.where(xp.isfinite(t), t, -np.inf).argmax()
        y, t = (xp.where(xp.isfinite(t), x, x[last])[order] for x in (y, t))
        return xp.interp(times, t, y, left=np.nan, right=np.nan)

    t = xp.broadcast_to(t, y.shape)
    return np.stack(list(map(one, y, t))) if xp is np else jax.vmap(one)(y, t)


def widths(times: HostArray, dtype: np.dtype) -> HostArray:
    """The share of the domain that each time stands for. Equal steps give equal shares."""
    xp = namespace(times)
    if len(times) == 1:
        return np.ones(1, dtype)
    order = xp.argsort(times)
    steps = xp.gradient(times[order])[xp.argsort(order)]
    steps = xp.where(steps.any(), steps, 1)
    return (steps / steps.sum()).astype(dtype)
