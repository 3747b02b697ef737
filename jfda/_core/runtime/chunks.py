"""Work on many curves inside a kernel, a bounded number at a time.

A chunk takes every c-th curve rather than a run of them, so that curves sharded over devices all
stay where they are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def chunk_size(values_per_curve: int) -> int:
    """How many curves make a few megabytes on a CPU, or enough work to fill an accelerator."""
    budget = 2**20 if jax.default_backend() == "cpu" else 2**26
    return max(budget // values_per_curve, 1)


def in_chunks(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`function(rows)`, for a function that treats each row of a pytree of arrays separately."""
    n = len(jax.tree.leaves(rows)[0])
    if n <= most:
        return function(rows)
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
