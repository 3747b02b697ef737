"""Put curves of unequal lengths into one array."""

from collections.abc import Sequence

import numpy as np

from jfda.io._options import require_fill

#: Curves share a grid if their readings fill at least this much of it.
SHARED_FILL = 0.5


def ordered(t: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The readings that have a time, by curve and time; and where the next has the same of both."""
    order = np.lexsort((t, curve)).astype(np.int32)
    order = order[~np.isnan(t)[order]]
    t, curve = t[order], curve[order]
    return order, np.flatnonzero((curve[1:] == curve[:-1]) & (t[1:] == t[:-1]))


def spread(
    y: np.ndarray, t: np.ndarray, curve: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Readings as `n` rows: on one grid, or on their own times, padded with NaN."""
    order, repeats = ordered(t, curve)
    if not len(order):
        raise ValueError("no curves: every value is missing")
    counts, grid = np.bincount(curve[order], minlength=n), np.unique(t[order])
    # Any two curves fill half of their grid, so some time must also be common.
    filled = len(order) >= SHARED_FILL * n * len(grid) and (n == 1 or len(grid) < len(order))
    if filled and not len(repeats):
        require_fill(n, len(grid), len(order))
        values = np.full((n, len(grid)), np.nan)
        for part in np.array_split(order, len(order) // 100_000 + 1):
            values[curve[part], np.searchsorted(grid, t[part])] = y[part]
        return values, grid
    require_fill(n, counts.max(), len(order), arrays=2)
    used = np.arange(counts.max()) < counts[:, None]
    own = np.full((2, *used.shape), np.nan)
    own[0][used], own[1][used] = y[order], t[order]
    return own[0], own[1]


def padded(curves: Sequence[np.ndarray]) -> np.ndarray:
    lengths = np.array(list(map(len, curves)))
    require_fill(len(curves), lengths.max(), lengths.sum())
    values = np.full((len(curves), lengths.max()), np.nan)
    values[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(curves)
    return values
