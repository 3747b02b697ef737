"""Rows padded to a few sizes, so that a new number of rows compiles nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfda._core.runtime.compile import kernel, outside_transforms
from jfda._core.runtime.precision import T, is_traced
from jfda._core.runtime.sharding import is_sharded

#: Padding may add this share of the rows, or else this many values' worth of a light kernel's work.
_MOST_SHARE, _FREE_VALUES = 1 / 8, 2**17
#: All smaller samples share one size.
_LEAST_ROWS = 32
#: Above this, copying costs a light kernel more than compiling it does.
_MOST_COPIED_BYTES = 2**23
ALIGNMENT = 64


def in_host_memory(x: Any) -> Any:
    """A NumPy view of an array that the host can read in place. Any other comes back as it is."""
    if not isinstance(x, jax.Array) or is_traced(x) or is_sharded(x):
        return x
    return np.asarray(x) if x.device.platform == "cpu" else x  # type: ignore[union-attr,unused-ignore]


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that the CPU backend can use in place."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def size_for(n: int, cost: int) -> int:
    """The rows to which n are padded, if each costs as much as a light kernel's `cost` values."""
    free = min(_FREE_VALUES / max(cost, 1), max(2 * n - 1, _LEAST_ROWS))
    step = 2 ** int(np.log2(max(n * _MOST_SHARE, free, 1)))
    return -(-n // step) * step


def padded_size(rows: Any, cost: int) -> int:
    """`size_for` a pytree of rows, or their own number if a transform or a mesh has fixed it."""
    leaves = jax.tree.leaves(rows)
    n = len(leaves[0])
    fixed = not outside_transforms() or any(map(is_sharded, leaves))
    return n if fixed or n == 0 else size_for(n, cost)


def pad_rows(rows: T, size: int, fill: Any = None) -> T:
    """Each leaf with `size` rows: the new ones hold `fill`, or else copy the first."""

    def pad(leaf: Any) -> Any:
        if len(leaf) == size:
            return leaf
        if not isinstance(host := in_host_memory(leaf), np.ndarray):
            return _pad_on_device(leaf, fill, size)
        padded = aligned((size, *host.shape[1:]), host.dtype)
        padded[: len(host)], padded[len(host) :] = host, host[0] if fill is None else fill
        return padded

    return jax.tree.map(pad, rows)


@kernel("size")
def _pad_on_device(rows: jax.Array, fill: Any, size: int) -> jax.Array:
    extra = rows[0] if fill is None else jnp.asarray(fill, rows.dtype)
    return jnp.concatenate([rows, jnp.broadcast_to(extra, (size - len(rows), *rows.shape[1:]))])


def first_rows(rows: T, n: int) -> T:
    """Undo `pad_rows` on a kernel's results."""

    def cut(leaf: Any) -> Any:
        if len(leaf) == n:
            return leaf
        host = in_host_memory(leaf)
        return jax.device_put(host[:n]) if isinstance(host, np.ndarray) else _cut_on_device(leaf, n)

    return jax.tree.map(cut, rows)


@kernel("n")
def _cut_on_device(rows: jax.Array, n: int) -> jax.Array:
    return rows[:n]


def by_row(function: Callable[..., T], rows: Any, *others: Any, cost: int | None = None) -> T:
    """`function(rows, *others)`, for a kernel that treats each row of a pytree separately.

    `cost` is that of a row, as in `size_for`, for a kernel that does more than read it.
    """
    leaves = jax.tree.leaves(rows)
    n, values = len(leaves[0]), sum(leaf.size for leaf in leaves)
    if n == 0 or (cost is None and values * leaves[0].dtype.itemsize > _MOST_COPIED_BYTES):
        return function(rows, *others)
    size = padded_size(rows, cost or values // n)
    return first_rows(function(pad_rows(rows, size), *others), n)
