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
from jax.extend.core import get_opaque_trace_state

#: A NumPy float64 array when its value is known, and a JAX tracer when it is not.
HostArray: TypeAlias = Any

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf's value is hidden by a JAX transform."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`numpy` if every leaf is concrete, else `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def on_host(x: Any) -> HostArray:
    """`x` as NumPy float64, or as the widest JAX float if it is traced."""
    return jnp.asarray(x, float) if is_traced(x) else np.asarray(x, np.float64)


def constant(x: T) -> T:
    """`x` with no gradient, in either namespace."""
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def working_dtype(*arrays: Any) -> np.dtype:
    """The float type that JAX gives these arrays, and never less than float32."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    wide = not floats or any(dtype.itemsize > 4 for dtype in floats)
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

    Custom derivative rules need it too, because JAX traces them after the caller has returned.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


#: Kernels are many small steps around a few library calls. On the CPU these settings compile them
#: 2.5 times faster than XLA's defaults, and they run as fast.
_QUICK_ON_CPU = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def kernel(*static: str, tight_loops: bool = False) -> Callable[[F], F]:
    """Compile a function from arrays to arrays; `static` names its other arguments.

    `tight_loops` marks one whose time goes into XLA's own loops, which deserve full optimisation.
    """

    def compiled(function: F) -> F:
        options = {"xla_cpu_use_fusion_emitters": False} if tight_loops else _QUICK_ON_CPU
        plain = jax.jit(_traced_as(False, function), static_argnames=static)
        quick = jax.jit(
            _traced_as(True, function), static_argnames=static, compiler_options=options
        )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # JAX takes compiler options only outside every transform.
            return (quick if outside_transforms() and _takes_options() else plain)(*args, **kwargs)

        return cast(F, call)

    return compiled


_outermost = contextvars.ContextVar("outermost", default=False)


def _traced_as(outermost: bool, function: F) -> F:
    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        token = _outermost.set(outermost)
        try:
            return precise(function)(*args, **kwargs)
        finally:
            _outermost.reset(token)

    return cast(F, wrapped)


def beyond_gradients() -> bool:
    """Whether the kernel being traced runs outside every transform, so needs no derivative rule."""
    return _outermost.get()


with jax.ensure_compile_time_eval():
    _OUTSIDE_TRANSFORMS = get_opaque_trace_state()


def outside_transforms() -> bool:
    """Whether JAX calls made now run at once, rather than being traced."""
    return get_opaque_trace_state() == _OUTSIDE_TRANSFORMS


@functools.cache
def _takes_options() -> bool:
    """Whether this is a CPU backend that knows the options."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_ON_CPU).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def ratio(numerator: Any, denominator: Any) -> jax.Array:
    """A quotient that is 0, with a finite gradient, where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def safe_sqrt(x: Any) -> jax.Array:
    """A square root that is 0, with a finite gradient, at and below 0."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


@kernel()
def product(rows: Any, matrix: Any) -> jax.Array:
    """Contract the last axes of both: `rows @ matrix.T`, for any leading axes."""
    return jnp.tensordot(rows, matrix.astype(rows.dtype), (-1, -1))


@kernel()
def on_device(tree: T) -> T:
    """NumPy leaves as JAX arrays. For small ones this is ten times quicker than `device_put`."""
    return tree
