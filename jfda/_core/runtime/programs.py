"""The compiled programs of kernels that are called outside every transform.

JAX would keep each one for ever, with hundreds of memory maps, and Linux stops a process at 65,530
of those. So they are compiled ahead of time, and only the latest are held.
"""

import functools
import os
import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from jfda._core.runtime import store

#: Enough for a script that uses every estimator, and far from Linux's limit.
MOST_HELD = 192
_held: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
#: Under these settings JAX itself has to run the function.
_OVERRIDING = "jax_default_device", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"


def sole_device(leaves: list[Any]) -> Any:
    """The device on which a program for these arguments runs, or None if JAX has to place it."""
    if any(getattr(jax.config, name) for name in _OVERRIDING):
        return None
    device = jax.local_devices()[0]
    for leaf in leaves:
        if isinstance(leaf, jax.Array):
            if type(leaf.sharding) is not SingleDeviceSharding or leaf.device != device:
                return None
        elif not isinstance(leaf, np.ndarray | np.generic | int | float):
            return None
    return device if jax.sharding.get_abstract_mesh().empty else None


def run(
    name: Hashable,
    function: Callable[..., Any],
    leaves: list[Any],
    options: dict[str, Any],
    device: Any,
) -> Any:
    """`function(*leaves)`. With the leaves' types, `name` must tell it from every other."""
    signature = name, tuple(map(_type, leaves)), jax.dtypes.canonicalize_dtype(float)
    with _lock:
        if (program := _held.get(signature)) is not None:
            _held.move_to_end(signature)
    if program is None:
        path = store.entry(signature, device)
        if (program := store.load(path, device) if path else None) is None:
            if path:  # one that JAX's own cache has loaded is serialised without its code
                function.__name__ += f"_{secrets.token_hex(4)}"  # so no name may be found there
            program = _compiled(jax.jit(function).lower(*leaves), unset(options))
            if path:
                store.save(path, program)
        with _lock:
            _held[signature] = program
            while len(_held) > MOST_HELD:
                _held.popitem(last=False)
    return program(*leaves)


def _type(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    if isinstance(leaf, jax.Array):
        return leaf.shape, leaf.dtype, leaf.aval.weak_type
    return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False


def clear() -> None:
    """Let go of every program in memory."""
    with _lock:
        _held.clear()


def unset(options: dict[str, Any]) -> dict[str, Any]:
    """The CPU's options, less any in `XLA_FLAGS`: a user's own come first."""
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {name: value for name, value in options.items() if f"--{name}" not in flags}
    return wanted if jax.default_backend() == "cpu" else {}


def _compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA drops options over time, and refuses those that it does not know."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile(accepted(options))


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this XLA has."""
    return {name: value for name, value in options.items() if _has_option(name, value)}


@functools.cache
def _has_option(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
