"""Kernels: functions from arrays to arrays, compiled once for each shape."""

import contextvars
import functools
import os
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp

from jfda._core.runtime.precision import F, T, precise

try:
    from jax.extend.core import get_opaque_trace_state
except ImportError:  # older versions of JAX have it here
    from jax.core import get_opaque_trace_state  # type: ignore[attr-defined,no-redef,unused-ignore]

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
            _traced_as(True, function), static_argnames=static, compiler_options=_unset(options)
        )

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # JAX takes compiler options only outside every transform.
            return (quick if outside_transforms() and _takes_options() else plain)(*args, **kwargs)

        return cast(F, call)

    return compiled


def _unset(options: dict[str, Any]) -> dict[str, Any]:
    """The options that `XLA_FLAGS` does not name, since a user's own setting comes first."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if f"--{name}" not in flags}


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


@kernel()
def product(rows: Any, matrix: Any) -> jax.Array:
    """Contract the last axes of both: `rows @ matrix.T`, for any leading axes."""
    return jnp.tensordot(rows, matrix.astype(rows.dtype), (-1, -1))


@kernel()
def on_device(tree: T) -> T:
    """NumPy leaves as JAX arrays. For small ones this is ten times quicker than `device_put`."""
    return tree
