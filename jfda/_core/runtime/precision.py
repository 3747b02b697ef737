"""The precision rules.

Set-up is written against an array namespace. On concrete values it runs in NumPy float64, with no
compile time, and only its well-conditioned output is cast. On tracers the same code runs in JAX.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

#: A NumPy float64 array when its value is known, and a JAX tracer when it is not.
HostArray: TypeAlias = Any

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

#: Whether data that float32 cannot hold are being fitted, whatever their own type.
widened = contextvars.ContextVar("widened", default=False)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf's value is hidden by a JAX transform."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`numpy` if every leaf is concrete, else `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def fetched(summary: T) -> T:
    """A few numbers, brought to the host on purpose unless they are traced."""
    return summary if is_traced(summary) else jax.device_get(summary)


def on_host(x: Any) -> HostArray:
    """`x` as NumPy float64, or as the widest JAX float if it is traced."""
    return jnp.asarray(x, float) if is_traced(x) else np.asarray(fetched(x), np.float64)


def constant(x: T) -> T:
    """`x` with no gradient, in either namespace."""
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def working_dtype(*arrays: Any) -> np.dtype:
    """The float type that JAX gives these arrays, and never less than float32."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    wide = widened.get() or not floats or any(dtype.itemsize > 4 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def to_dtype(tree: T, dtype: Any) -> T:
    """Cast the floating leaves, leaving each on the host or the device where it is."""

    def convert(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(dtype) if floating and leaf.dtype != dtype else leaf

    return jax.tree.map(convert, tree)


def epsilon(x: Any) -> float:
    """The spacing of `x`'s float type at 1."""
    return float(jnp.finfo(x.dtype).eps)


def precise(function: F) -> F:
    """Run `function` with full-precision products: GPUs otherwise multiply float32 in TF32.

    It also gets the usual rules of promotion, which a caller may have made strict for their own
    code. Custom derivative rules need it too, because JAX traces them after the caller has
    returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return cast(F, wrapped)


def like(*arrays: Any) -> Any:
    """`numpy` for its own arrays and numbers alone, else `jax.numpy`."""
    return np if all(isinstance(x, np.ndarray | np.generic) for x in arrays) else jnp


def ratio(numerator: Any, denominator: Any) -> jax.Array:
    """A quotient that is 0, with a finite gradient, where the denominator is 0."""
    xp, zero = like(numerator, denominator), denominator == 0
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


def safe_sqrt(x: Any) -> jax.Array:
    """A square root that is 0, with a finite gradient, at and below 0."""
    xp = like(x)
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def unit(size: Any) -> Any:
    """A size to divide by: itself where it is positive, and 1 elsewhere. In either namespace."""
    return namespace(size).where(size > 0, size, 1)
