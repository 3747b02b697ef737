"""Remember set-up for a concrete grid, so that a warm call on small data is quick."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jfda._core.runtime.precision import is_traced

F = TypeVar("F", bound=Callable[..., Any])

_BUDGET_BYTES = 2**28
_MAX_ENTRIES = 256
_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()


def _key(arguments: Any) -> Hashable | None:
    """A key by value, or None where an argument is traced or could change behind our back."""
    leaves, structure = jax.tree.flatten(arguments)
    parts: list[Any] = [structure]
    for leaf in leaves:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes < 2**24:
            parts.append((leaf.shape, leaf.dtype, leaf.tobytes()))
        elif isinstance(leaf, int | float | str | np.dtype):
            parts.append((type(leaf), leaf))
        else:
            return None
    return tuple(parts)


def remembered(function: F) -> F:
    """Memoise a pure NumPy function of pytrees, dropping the least recently used results."""

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        values = _key(arguments)
        if values is None:
            return function(*arguments)
        key = (function, values)
        with _lock:
            if key in _entries:
                _entries.move_to_end(key)
                return _entries[key][0]
        result = function(*arguments)
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves((result, arguments)))
        if size <= _BUDGET_BYTES and not is_traced(result):
            with _lock:
                _entries[key] = result, size
                while (
                    len(_entries) > _MAX_ENTRIES
                    or sum(held for _, held in _entries.values()) > _BUDGET_BYTES
                ):
                    _entries.popitem(last=False)
        return result

    return cast(F, wrapped)
