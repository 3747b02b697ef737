"""Kernels: functions from arrays to arrays, compiled once for each shape."""

import contextvars
import functools
import itertools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jfda._core.runtime import programs
from jfda._core.runtime.precision import F, T, precise

try:  # its public home imports Pallas, which adds a fifth to a stored first call
    from jax._src.core import get_opaque_trace_state
except ImportError:
    from jax.extend.core import get_opaque_trace_state

#: Kernels are many small steps around a few library calls. On the CPU these settings compile them
#: 2.5 times faster than XLA's defaults, and they run as fast.
_TIGHT = {"xla_cpu_use_fusion_emitters": False}
_QUICK = _TIGHT | {"xla_backend_optimization_level": 1}
#: These compile 4 times faster again. The loops then run several times slower, which for a brief
#: kernel on arrays of at most this many values is a millisecond or two.
_HASTY = _TIGHT | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
_SMALL = 2**16


def kernel(*static: str, tight_loops: bool = False, brief: bool = False) -> Callable[[F], F]:
    """Compile a function from arrays to arrays; `static` names its other arguments.

    `tight_loops` marks one whose time goes into XLA's own loops, which deserve full optimisation.
    `brief` marks one that passes over its arguments a few times at most, so that on small ones
    compiling is all of its cost.
    """

    def compiled(function: F) -> F:
        options = _TIGHT if tight_loops else _QUICK
        plain = jax.jit(_traced_as(False, function), static_argnames=static)
        outermost = _traced_as(True, function)
        names = function.__code__.co_varnames[: function.__code__.co_argcount]

        if "<" in function.__qualname__:
            raise TypeError(
                "programs are kept by their kernel's name, so it must be a module's own"
            )

        @functools.cache
        def placed_by_jax() -> Any:
            known = programs.accepted(programs.unset(options))
            return jax.jit(outermost, static_argnames=static, compiler_options=known)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            arrays = dict(zip(names, args, strict=False)) | kwargs
            fixed = {name: arrays.pop(name) for name in static if name in arrays}
            if not outside_transforms():
                arrays = jax.tree.map(_canonical, arrays)
                return _on_each_shard(lambda arrays: plain(**arrays, **fixed), arrays)
            leaves, structure = jax.tree.flatten(arrays)
            if (device := programs.sole_device(leaves)) is None:
                return placed_by_jax()(*args, **kwargs)

            def flat(*leaves: Any) -> Any:
                return outermost(**jax.tree.unflatten(structure, leaves), **fixed)

            flat.__name__ = function.__name__
            name = function.__module__, function.__qualname__, tuple(fixed.items()), structure
            small = brief and all(getattr(leaf, "size", 1) <= _SMALL for leaf in leaves)
            return programs.run(name, flat, leaves, _HASTY if small else options, device)

        return cast(F, call)

    return compiled


def _canonical(leaf: Any) -> Any:
    """JAX remembers how it took a NumPy array, which goes wrong once x64 has been switched."""
    if type(leaf) is not np.ndarray:
        return leaf
    with np.errstate(over="ignore"):
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)


def _on_each_shard(function: Callable[[Any], T], arrays: Any) -> T:
    """Call a kernel under a transform, which may be a `shard_map` that checks what varies.

    That check refuses a loop that starts from a constant, so such a kernel runs unchecked.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes
    try:
        return function(arrays)
    except (TypeError, ValueError):
        if not axes:
            raise

    @jax.custom_jvp
    def unchecked(arrays: Any) -> T:
        whole, cast = jax.sharding.PartitionSpec(), getattr(jax.lax, "pcast", None)
        found = jax.shard_map(
            function, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
        )(arrays)
        return cast(found, axes, to="varying") if cast else jax.lax.pvary(found, axes)  # type: ignore[attr-defined,unused-ignore]

    @unchecked.defjvp
    def refuse(*_: Any) -> Any:
        raise TypeError("to differentiate this fit inside shard_map, give that check_vma=False")

    return unchecked(arrays)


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


with jax.core.eval_context():  # this module may first be imported inside a transform
    _OUTSIDE_TRANSFORMS = get_opaque_trace_state()


def outside_transforms() -> bool:
    """Whether JAX calls made now run at once, rather than being traced."""
    return get_opaque_trace_state() == _OUTSIDE_TRANSFORMS


def on_device(tree: T) -> T:
    """NumPy leaves as JAX arrays."""
    leaves, structure = jax.tree.flatten(tree)
    on_host = [isinstance(x, np.ndarray | np.generic) for x in leaves]
    moved = iter(jax.device_put(list(itertools.compress(leaves, on_host))) if any(on_host) else ())
    pairs = zip(leaves, on_host, strict=True)
    return jax.tree.unflatten(structure, [next(moved) if move else x for x, move in pairs])
