"""Data that float32 cannot hold are fitted in float64, though x64 is off.

Such a result holds NumPy arrays, since JAX would round its own, and its methods run in float64 too.
"""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import numpy as np

from jfda._core.runtime.compile import on_device, outside_transforms
from jfda._core.runtime.precision import T, widened
from jfda._core.runtime.pytree import Pytree

#: Whether a `NeedsFloat64` that is raised now will be caught, and the fit begun again.
can_restart = contextvars.ContextVar("can_restart", default=False)


class NeedsFloat64(Exception):
    """Raised by a reader. Its message, if it has one, is worth a warning."""


def holds_float64(*arguments: Any) -> bool:
    """Whether any is such a result, alone or in a container, and can be treated as one here."""
    if jax.config.jax_enable_x64 or not outside_transforms():  # type: ignore[attr-defined]
        return False
    return any(map(_holds, arguments))


def _holds(value: Any) -> bool:
    if isinstance(value, Pytree):
        return getattr(value, "_float64", False)
    if isinstance(value, dict):
        return any(map(_holds, value.values()))
    return isinstance(value, list | tuple) and any(
        isinstance(x, Pytree) and _holds(x) for x in value
    )


def in_float64(function: Callable[..., T], *args: Any, **options: Any) -> T:
    """Call a function with x64 on, for this thread and this call alone."""
    owner: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # before JAX 0.8
    token = widened.set(True)
    try:
        with owner.enable_x64(True):
            args = tuple(on_device(x) if isinstance(x, Pytree) else x for x in args)
            return _on_host(function(*args, **options))
    finally:
        widened.reset(token)


def _on_host(value: Any) -> Any:
    """NumPy arrays for JAX's, with a mark on each fit."""
    if isinstance(value, Pytree):
        fields = {name: _on_host(field) for name, field in vars(value).items()}
        return value._build(**fields | {"_float64": True} if "_float64" in fields else fields)
    if type(value) is dict:  # in its own order, which JAX would sort
        return {name: _on_host(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(_on_host, value))
    return np.asarray(jax.device_get(value)) if isinstance(value, jax.Array) else value
