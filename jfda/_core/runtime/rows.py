"""One pass over the rows of the data, without a copy of the whole array.

JAX's CPU backend copies a NumPy array unless it is aligned to 64 bytes, and NumPy's are not. But
all except its first few values are, so a compiled loop can cut cache-sized blocks out of those in
place. An array that needs converting goes through two small buffers instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfda._core.runtime.compile import kernel, on_device, outside_transforms
from jfda._core.runtime.precision import constant
from jfda._core.runtime.pytree import Pytree, static

_BLOCK_BYTES = 2**22
_LEAST_ROWS = 128
_ALIGNMENT = 64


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


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that the CPU backend can use in place."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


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
    if not isinstance(y, np.ndarray):
        return _near_mean_on_device(y, dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        return _near_mean(y, dtype)


def _near_mean(y: Any, dtype: np.dtype) -> Any:
    rows = constant(y[spread_rows(len(y), 32)].astype(dtype))
    return rows[0] + (rows - rows[0]).mean(axis=0)


_near_mean_on_device = kernel("dtype")(_near_mean)


def reduce_rows(reducer: Reducer, y: Any, dtype: np.dtype, valid: Any = None) -> tuple[Any, Any]:
    """Apply `reducer` to all of `y`, joining its results by row and adding its sums."""
    n, p = y.shape
    rows = max(_BLOCK_BYTES // (p * dtype.itemsize), _LEAST_ROWS)
    large = isinstance(y, np.ndarray) and n > 2 * rows
    if not (large and jax.default_backend() == "cpu" and outside_transforms()):
        return reducer(y if y.dtype == dtype else y.astype(dtype), valid)
    margin = _ALIGNMENT // dtype.itemsize
    plain = y.dtype == dtype and y.flags.c_contiguous and y.flags.aligned
    if not plain or p < margin or y.size >= 2**31:  # indices may be 32-bit
        return _through_buffers(on_device(reducer), y, dtype, rows)
    skip = -y.ctypes.data % _ALIGNMENT // dtype.itemsize
    body = y.reshape(-1)[skip : skip + y.size - margin]
    # Waiting keeps the caller from changing `y` while it is being read.
    return jax.block_until_ready(_in_place(reducer, y[:rows], body, y[-rows:], skip, n))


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


def _through_buffers(reducer: Reducer, y: np.ndarray, dtype: np.dtype, rows: int) -> Any:
    """Fill one buffer while the other is in use."""
    n, p = y.shape
    buffers = [aligned((rows, p), dtype) for _ in range(2)]
    joined = sums = waiting = None
    for number, start in enumerate(range(0, n + rows, rows)):
        launched = None
        if start < n:
            buffer, count = buffers[number % 2], min(rows, n - start)
            with np.errstate(over="ignore"):  # the fit's status reports it
                np.copyto(buffer[:count], y[start : start + rows], casting="unsafe")
            buffer[count:] = buffer[0]
            by_row, part = reducer(buffer, (np.arange(rows) < count).astype(dtype))
            sums = part if sums is None else add(sums, part)
            launched = start, count, by_row, part
        if waiting is not None:
            joined = _collect(joined, n, *waiting)
        waiting = launched
    return jax.device_put(joined), sums


def _collect(joined: Any, n: int, start: int, count: int, by_row: Any, part: Any) -> Any:
    """Wait for a block, which frees its buffer, and copy its rows into place."""
    jax.block_until_ready(part)
    if joined is None:
        joined = jax.tree.map(lambda x: aligned((n, *x.shape[1:]), x.dtype), by_row)
    for whole, block in zip(jax.tree.leaves(joined), jax.tree.leaves(by_row), strict=True):
        whole[start : start + count] = np.asarray(block)[:count]
    return joined
