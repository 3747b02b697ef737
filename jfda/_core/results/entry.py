"""What every public call does around its own work, so that none has to think of it."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jfda._core.results.status import warn
from jfda._core.runtime.compile import outside_transforms
from jfda._core.runtime.float64 import NeedsFloat64, can_restart, holds_float64, in_float64
from jfda._core.runtime.precision import F, precise

Class = TypeVar("Class", bound=type)

_entered = contextvars.ContextVar("entered", default=False)
_NEED_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[bool]) -> Iterator[None]:
    token = variable.set(True)
    try:
        yield
    finally:
        variable.reset(token)


def entry(function: F) -> F:
    """Run a public function under jfda's own modes, and in float64 if an argument holds that."""
    function = precise(function)

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        if holds_float64(*args, options):
            return in_float64(wrapped, *args, **options)
        if _entered.get():
            return function(*args, **options)
        # Set-up is uploaded on purpose. NaN marks gaps, and a status reports any other.
        with (
            _setting(_entered),
            jax.transfer_guard_host_to_device("allow"),
            jax.debug_nans(False),
            jax.debug_infs(False),
        ):
            result = function(*args, **options)
        # JAX reads NumPy arrays in place, and the caller is free to change them once we return.
        return jax.block_until_ready(result) if outside_transforms() else result

    return cast(F, wrapped)


def estimator(fit: F) -> F:
    """As `entry`, and begin again in float64 if a reader finds that the data need it."""
    fit = entry(fit)

    @functools.wraps(fit)
    def wrapped(*args: Any, **options: Any) -> Any:
        if can_restart.get() or not outside_transforms():
            return fit(*args, **options)
        try:
            with _setting(can_restart):
                return fit(*args, **options)
        except NeedsFloat64 as need:
            reason = str(need)
        if reason:
            warn(
                f"{reason}. So the fit ran in float64, and holds NumPy arrays. JAX will round "
                "them, unless jax_enable_x64 is on"
            )
        return in_float64(fit, *args, **options)

    return cast(F, wrapped)


def over_batches(method: F) -> F:
    """Apply a method to each of the fits that `vmap` returned as one."""

    @functools.wraps(method)
    def wrapped(fit: Any, *args: Any, **options: Any) -> Any:
        if not getattr(fit.status, "ndim", 0):
            return method(fit, *args, **options)
        try:
            return _mapped(lambda one: wrapped(one, *args, **options), fit)
        except _NEED_VALUES:
            raise TypeError(
                f"{method.__name__} needs one fit's values, but this is a batch of shape "
                f"{fit.status.shape}. Take one with jax.tree.map(lambda x: x[0], fits)"
            ) from None

    return cast(F, wrapped)


def _mapped(function: Callable[[Any], Any], batch: Any) -> Any:
    """`vmap`, for a result that may hold counts and names beside its arrays."""
    found = []

    def is_array(x: Any) -> bool:
        return isinstance(x, jax.Array | np.ndarray) and x.dtype.kind not in "USOM"

    def arrays(one: Any) -> list[Any]:
        leaves, structure = jax.tree.flatten(function(one))
        found.append((structure, [None if is_array(x) else x for x in leaves]))
        return list(filter(is_array, leaves))

    mapped = iter(jax.vmap(arrays)(batch))
    ((structure, others),) = found
    return jax.tree.unflatten(structure, [next(mapped) if x is None else x for x in others])


def wrap_methods(
    cls: Class, wrap: Callable[[Any], Any] = entry, also: tuple[str, ...] = ()
) -> Class:
    """Wrap the public methods and properties that a class defines, and those named."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in also:
            continue
        if inspect.isfunction(member):
            setattr(cls, name, wrap(member))
        elif isinstance(member, property):
            setattr(cls, name, property(wrap(member.fget)))
    return cls
