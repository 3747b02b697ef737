"""One pass over the rows of the data, without a copy of the whole array.

JAX's CPU backend copies a NumPy array unless it is aligned to 64 bytes, and NumPy's are not. So a
large one goes through two small aligned buffers: one is filled while the other is in use.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfda._core.precision import constant, is_traced, kernel

_BLOCK_BYTES = 2**22
_LEAST_ROWS = 128

#: Maps a block of rows, and a vector that is 0 on padding, to (results by row, a summary).
Reducer = Callable[[Any, Any], tuple[Any, Any]]


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that the CPU backend can use in place."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def spread_rows(n: int, most: int) -> np.ndarray:
    """The indices of a few rows, evenly spread."""
    return np.linspace(0, n - 1, min(n, most)).astype(int)


def near_mean(y: Any, dtype: np.dtype) -> Any:
    """The mean of a few rows, with no gradient. It is exact if they are all the same."""
    if not isinstance(y, np.ndarray):
        return _near_mean_on_device(y, dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        return _near_mean(y, dtype)


def _near_mean(y: Any, dtype: np.dtype) -> Any:
    rows = constant(y[spread_rows(len(y), 32)].astype(dtype))
    return rows[0] + (rows - rows[0]).mean(axis=0)


_near_mean_on_device = kernel("dtype")(_near_mean)


def reduce_rows(
    reducer: Reducer, y: Any, dtype: Any, merge: Callable[[Any, Any], Any] | None = None
) -> tuple[Any, Any]:
    """Apply `reducer` to all of `y`, joining its results by row and merging its summaries."""
    n, p = y.shape
    rows = max(_BLOCK_BYTES // (p * dtype.itemsize), _LEAST_ROWS)
    if not isinstance(y, np.ndarray) or n <= 2 * rows or jax.default_backend() != "cpu":
        return reducer(y if y.dtype == dtype else y.astype(dtype), None)

    buffers = [aligned((rows, p), dtype) for _ in range(2)]
    joined = summary = waiting = None
    for number, start in enumerate(range(0, n + rows, rows)):
        launched = None
        if start < n:
            buffer, count = buffers[number % 2], min(rows, n - start)
            np.copyto(buffer[:count], y[start : start + rows], casting="unsafe")
            buffer[count:] = buffer[0]
            by_row, part = reducer(buffer, (np.arange(rows) < count).astype(dtype))
            if is_traced(by_row, part):  # a trace would keep the buffers, which we overwrite
                return reducer(y.astype(dtype, copy=False), None)
            summary = part if summary is None or merge is None else merge(summary, part)
            launched = start, count, by_row, part
        if waiting is not None:
            joined = _collect(joined, n, *waiting)
        waiting = launched
    return jax.device_put(joined), summary


def _collect(joined: Any, n: int, start: int, count: int, by_row: Any, part: Any) -> Any:
    """Wait for a block, which frees its buffer, and copy its rows into place."""
    jax.block_until_ready(part)
    if joined is None:
        joined = jax.tree.map(lambda x: aligned((n, *x.shape[1:]), x.dtype), by_row)
    for whole, block in zip(jax.tree.leaves(joined), jax.tree.leaves(by_row), strict=True):
        whole[start : start + count] = np.asarray(block)[:count]
    return joined
