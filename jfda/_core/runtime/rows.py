"""One pass over the rows of the data, without a copy of the whole array.

Data go through buffers of a few sizes, so that no program has the number of rows in its shapes.
That copy would slow the largest. JAX's CPU backend also copies a NumPy array, unless it is aligned
to 64 bytes, and NumPy's are not. But all except its first few values are, so a compiled loop can
cut cache-sized blocks out of those in place.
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
#: From this size, data are read in place, by a program for their own number of rows.
_IN_PLACE_BYTES = 2**25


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


@kernel(brief=True)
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
            return _in_blocks(reducer, y, valid, rows)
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
    dtype, margin = valid.dtype, ALIGNMENT // valid.dtype.itemsize
    plain = y.dtype == dtype and y.flags.c_contiguous and y.flags.aligned and valid.all()
    # Indices may be 32-bit.
    if not plain or y.nbytes < _IN_PLACE_BYTES or y.shape[1] < margin or y.size >= 2**31:
        return _through_buffers(on_device(reducer), y, valid, rows)
    skip = -y.ctypes.data % ALIGNMENT // dtype.itemsize
    body = y.reshape(-1)[skip : skip + y.size - margin]
    # Waiting keeps the caller from changing `y` while it is being read.
    return jax.block_until_ready(_in_place(reducer, y[:rows], body, y[-rows:], skip, len(y)))


@kernel("n")
def _in_place(reducer: Reducer, head: Any, body: Any, tail: Any, skip: Any, n: int) -> Any:
    """`body` is the flat array, less `skip` values at its start and a few at its end."""
    rows, p = head.shape
    blocks = -(-n // rows)

    def step(number: Any, state: Any) -> Any:
        start = jnp.minimum(number * rows, n - rows)  # the last block overlaps the one before
        block = lax.switch(
            jnp.int32(number > 0) + (number == blocks - 1),
            [
                lambda: head,
                lambda: lax.dynamic_slice(body, [start * p - skip], [rows * p]).reshape(rows, p),
                lambda: tail,
            ],
        )
        valid = (start + jnp.arange(rows) >= number * rows).astype(head.dtype)
        by_row, sums = reducer(block, valid)
        joined = jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            state[0],
            by_row,
        )
        return joined, add(state[1], sums)

    by_row, sums = jax.eval_shape(reducer, head, head[:, 0])
    empty = jax.tree.map(lambda x: jnp.zeros((n, *x.shape[1:]), x.dtype), by_row)
    return lax.fori_loop(0, blocks, step, (empty, jax.tree.map(jnp.zeros_like, sums)))


def _through_buffers(reducer: Reducer, y: np.ndarray, valid: np.ndarray, rows: int) -> Any:
    """Fill one buffer while the other is in use."""
    n, p = y.shape
    buffers = [aligned((rows, p), valid.dtype) for _ in range(2)]
    joined = sums = waiting = None
    for number, start in enumerate(range(0, n + rows, rows)):
        launched, block = None, slice(start, start + rows)
        if start < n:
            by_row, part = reducer(*_buffered(buffers[number % 2], y[block], valid[block]))
            sums = part if sums is None else add(sums, part)
            launched = start, by_row, part
        if waiting is not None:
            joined = _collect(joined, n, *waiting)
        waiting = launched
    return jax.device_put(joined), sums


def _collect(joined: Any, n: int, start: int, by_row: Any, part: Any) -> Any:
    """Wait for a block, which frees its buffer, and copy its rows into place."""
    jax.block_until_ready(part)
    if joined is None:
        joined = jax.tree.map(lambda x: aligned((n, *x.shape[1:]), x.dtype), by_row)
    for whole, block in zip(jax.tree.leaves(joined), jax.tree.leaves(by_row), strict=True):
        whole[start : start + len(block)] = np.asarray(block)[: n - start]
    return joined
