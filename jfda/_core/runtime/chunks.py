"""Work on many curves inside a kernel, a bounded number at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

#: How many numbers a chunk holds: a few megabytes on a CPU, or enough to fill an accelerator.
_CPU_VALUES, _ACCELERATOR_VALUES = 2**20, 2**26


def chunk_size(values_per_curve: int) -> int:
    """How many curves make a chunk."""
    budget = _CPU_VALUES if jax.default_backend() == "cpu" else _ACCELERATOR_VALUES
    return max(budget // values_per_curve, 1)


def in_chunks(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`function(rows)`, for a function that treats each row of a pytree of arrays separately.

    A chunk takes every c-th row rather than a run of them, so that rows sharded over devices all
    stay where they are.
    """
    n = len(jax.tree.leaves(rows)[0])
    if n <= most:
        return function(rows)
    # Prefer a count that needs no padding, and a size that up to 8 devices share equally.
    least, multiple = -(-n // most), 8 if most >= 64 else 1
    count = next((c for c in range(least, 2 * least) if n % (multiple * c) == 0), least)
    size = -(-n // (multiple * count)) * multiple

    def split(x: Any) -> Any:
        padding = [(0, size * count - n)] + [(0, 0)] * (x.ndim - 1)
        padded = jnp.pad(x, padding, "edge") if size * count > n else x
        return padded.reshape(size, count, *x.shape[1:])

    parts = jax.tree.map(split, rows)

    def one(number: Any) -> Any:
        return function(
            jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, number, 1, False), parts)
        )

    results = lax.map(one, jnp.arange(count))
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:n], results)


def sum_in_chunks(function: Callable[[Any, jax.Array], Any], rows: Any, most: int) -> Any:
    """`function(rows, weights)` with weights of 1, for a function that is a weighted sum of rows.

    No row is copied: the last chunk overlaps the one before it, with weights of 0 there.
    """
    leaves = jax.tree.leaves(rows)
    n, dtype = len(leaves[0]), jnp.result_type(*leaves)
    if n <= most:
        return function(rows, jnp.ones(n, dtype))
    count = -(-n // most)
    size = -(-n // count)

    @jax.checkpoint
    def one(number: Any) -> Any:
        first = jnp.minimum(number * size, n - size)
        chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), rows)
        return function(chunk, (first + jnp.arange(size) >= number * size).astype(dtype))

    def add(total: Any, number: jax.Array) -> Any:
        return jax.tree.map(jnp.add, total, one(number)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, 0))
    return lax.scan(add, zero, jnp.arange(count))[0]
