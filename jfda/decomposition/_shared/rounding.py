"""Curves on their own times, as curves with gaps on one grid."""

import dataclasses
from typing import Any

import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import constant, namespace, unit

#: The grid has this many times for each point of a curve, so that about half are observed, and
#: at least that many, so that rounding moves no time far.
_TIMES_PER_POINT, _LEAST_TIMES = 1.5, 41


def on_grid(sample: Sample) -> Sample:
    """Each value at the nearest of some times, which are denser where the data are."""
    (n, p), times, xp = sample.y.shape, constant(sample.observed_times), namespace(sample.t)
    points = p if sample.coverage is None else sample.coverage.counts.sum() / n
    shares = np.linspace(0, 1, max(round(_TIMES_PER_POINT * points), _LEAST_TIMES))
    grid = xp.nanquantile(times, shares)
    if xp is np:  # and evenly spread as well, so that no cell is wide
        grid = np.unique(np.interp(shares, (shares + (grid - grid[0]) / np.ptp(grid)) / 2, grid))
    cells = xp.searchsorted((grid[1:] + grid[:-1]) / 2, xp.where(xp.isnan(sample.t), 0, sample.t))
    y, mask = _averaged(sample.y, sample.mask, cells, size=len(grid))
    return dataclasses.replace(sample, y=y, t=grid, mask=mask)


@anywhere
def _averaged(y: Any, mask: Any, cells: Any, *, size: int) -> tuple[Any, Any]:
    xp, n = namespace(y, mask, cells), len(y)
    index = (size * np.arange(n)[:, None] + cells).ravel()
    length = {"minlength" if xp is np else "length": n * size}
    sums, counts = (
        xp.bincount(index, x.ravel(), **length) for x in (xp.where(mask, y, 0), 1.0 * mask)
    )
    return (sums / unit(counts)).reshape(n, size), counts.reshape(n, size) > 0
