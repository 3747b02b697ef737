"""One pass over the rows of the data, without a copy of the whole array.

JAX's CPU backend copies a NumPy array unless it is aligned to 64 bytes, and NumPy's are not. But
a run of its values that starts a little earlier is, so a kernel can cut a cache-sized block out of
that in place. A block that needs converting or padding goes through a small buffer instead. Either
way, no program has the number of rows in its shapes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfda._core.runtime.compile import kernel, on_device, outside_transforms
from jfda._core.runtime.padding import (
    ALIGNMENT,
    aligned,
    first_rows,
    in_host_memory,
    pad_rows,
    size_for,
)
from jfda._core.runtime.precision import constant
from jfda._core.runtime.pytree import Pytree, static

_BLOCK_BYTES = 2**22
_LEAST_ROWS = 128


class Reducer(Pytree):
    """A kernel `function(rows, valid, *arrays, *options)`, with all but the first two given.

    `valid` is None, or a vector that is 0 for rows that must not count. The kernel returns its
    results by row, and sums over the rows.
    """

    function: Callable[..., tuple[Any, Any]] = static()
    arrays: tuple[Any, ...]
    options: tuple[Any, ...] = static(default=())

    def __call__(self, rows: Any, valid: Any = None) -> tuple[Any, Any]:
        return self.function(rows, valid, *self.arrays, *self.options)


@kernel()
def add(first: Any, second: Any) -> Any:
    """Merge the sums of two batches."""
    return jax.tree.map(jnp.add, first, second)


def as_input(y: Any, dtype: np.dtype) -> Any:
    """The whole of `y` in this type, for a kernel that needs all of it at once."""
    if not isinstance(y, np.ndarray) or y.nbytes < _BLOCK_BYTES or not outside_transforms():
        return y if y.dtype == dtype else y.astype(dtype)
    copy = aligned(y.shape, dtype)  # NumPy gets huge pages, which makes its copy the quicker one
    np.copyto(copy, y, casting="unsafe")
    return copy


def spread_rows(n: int, most: int) -> np.ndarray:
    """The indices of a few rows, evenly spread."""
    return np.linspace(0, n - 1, min(n, most)).astype(int)


def near_mean(y: Any, dtype: np.dtype) -> Any:
    """The mean of a few rows, with no gradient. It is exact if they are all the same."""
    if not isinstance(y := in_host_memory(y), np.ndarray):
        return _near_mean_on_device(y, dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        return _near_mean(y, dtype)


def _near_mean(y: Any, dtype: np.dtype) -> Any:
    rows = constant(y[spread_rows(len(y), 32)].astype(dtype))
    return rows[0] + (rows - rows[0]).mean(axis=0)


_near_mean_on_device = kernel("dtype")(_near_mean)


def reduce_rows(reducer: Reducer, y: Any, dtype: np.dtype, valid: Any = None) -> tuple[Any, Any]:
    """Apply `reducer` to all of `y`, joining its results by row and adding its sums.

    Rows that are not `valid` may hold anything, NaN included.
    """
    (n, p), y = y.shape, in_host_memory(y)
    rows = max(_BLOCK_BYTES // (p * dtype.itemsize), _LEAST_ROWS)
    if isinstance(y, np.ndarray) and outside_transforms():
        valid = np.ones(n, dtype) if valid is None else np.asarray(valid, dtype)
        if n > 2 * rows and jax.default_backend() == "cpu":
            return _in_blocks(on_device(reducer), y, valid, rows)
        buffer = aligned((size_for(n, p), p), dtype)
        by_row, sums = reducer(*_buffered(buffer, y, valid))
        return first_rows(by_row, n), sums
    if valid is not None:
        return _without_invalid(reducer, y, valid, dtype)
    return reducer(y if y.dtype == dtype else y.astype(dtype), None)


@kernel("dtype")
def _without_invalid(reducer: Reducer, y: Any, valid: Any, dtype: np.dtype) -> Any:
    first = (jnp.arange(len(y)) == jnp.argmax(valid))[:, None]
    stand_in = jnp.where(first, constant(y), 0).sum(axis=0)  # a sum leaves sharded rows in place
    return reducer(jnp.where(valid[:, None] > 0, y, stand_in).astype(dtype), valid.astype(dtype))


def _buffered(buffer: np.ndarray, y: np.ndarray, valid: np.ndarray) -> tuple[Any, Any]:
    """Some rows at the start of the buffer, with a valid one in the place of every other."""
    with np.errstate(over="ignore"):  # the fit's status reports it
        np.copyto(buffer[: len(y)], y, casting="unsafe")
    valid = pad_rows(valid, len(buffer), 0)
    buffer[valid == 0] = buffer[valid.argmax()] if valid.any() else 0
    return buffer, valid


def _in_blocks(reducer: Reducer, y: np.ndarray, valid: np.ndarray, rows: int) -> Any:
    """Start each block before the last one's rows are collected, so that the two overlap."""
    (n, p), dtype = y.shape, valid.dtype
    margin, flat = ALIGNMENT // dtype.itemsize, None
    if y.dtype == dtype and y.flags.c_contiguous and y.flags.aligned:
        flat = y.reshape(-1)
    buffers = [aligned((rows * p + margin,), dtype) for _ in range(2)]
    shapes = _zeros(reducer, (rows, p), dtype)
    joined = jax.tree.map(lambda x: aligned((n, *x.shape), x.dtype), shapes[0])
    sums, waiting = shapes[1], None
    for number, start in enumerate(range(0, n, rows)):
        counted = valid[start : start + rows]
        skip = y[start:].ctypes.data % ALIGNMENT // dtype.itemsize
        first = start * p - skip
        run = None if flat is None or first < 0 else flat[first : first + rows * p + margin]
        if run is None or len(run) < rows * p + margin or not counted.all():
            run, skip = buffers[number % 2], 0
            _, counted = _buffered(run[:-margin].reshape(rows, p), y[start : start + rows], counted)
        by_row, sums = _block(reducer, run, skip, counted, sums)
        if waiting:
            _collect(joined, *waiting)
        waiting = start, by_row, sums
    assert waiting
    _collect(joined, *waiting)
    return jax.device_put(joined), sums


@kernel("shape", "dtype")
def _zeros(reducer: Reducer, shape: tuple[int, int], dtype: np.dtype) -> Any:
    """Zeros like one row's results, and like the sums."""
    by_row, sums = jax.eval_shape(reducer, jnp.zeros(shape, dtype), jnp.zeros(shape[0], dtype))
    return jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), by_row), jax.tree.map(
        jnp.zeros_like, sums
    )


@kernel()
def _block(reducer: Reducer, run: Any, skip: Any, valid: Any, sums: Any) -> Any:
    """Reduce the rows that start `skip` values into a flat run of them, and add to the sums."""
    size = len(run) - ALIGNMENT // run.dtype.itemsize
    by_row, part = reducer(lax.dynamic_slice(run, [skip], [size]).reshape(len(valid), -1), valid)
    return by_row, add(sums, part)


def _collect(joined: Any, start: int, by_row: Any, sums: Any) -> None:
    """Wait for a block, which frees its buffer, and copy its rows into place."""
    jax.block_until_ready(sums)
    for whole, block in zip(jax.tree.leaves(joined), jax.tree.leaves(by_row), strict=True):
        whole[start : start + len(block)] = np.asarray(block)[: len(whole) - start]
