"""Quantiles of data with gaps, in either namespace."""

from typing import Any

from jfda._core.runtime.precision import namespace


def quantile(x: Any, share: float) -> Any:
    """Along the first axis, without the NaN. Unlike NumPy's, it is silent where all are NaN."""
    xp = namespace(x)
    ordered, last = xp.sort(x, axis=0), xp.maximum((~xp.isnan(x)).sum(axis=0) - 1, 0)
    place = share * last.astype(x.dtype)
    below = xp.floor(place)
    low, high = (
        xp.take_along_axis(ordered, xp.minimum(below.astype(int) + step, last)[None], axis=0)[0]
        for step in (0, 1)
    )
    return low + (place - below) * (high - low)
