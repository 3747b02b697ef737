"""Small steps that NumPy does at once, where XLA would first have to compile them."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np
import threadpoolctl

from jfda._core.runtime.compile import kernel, on_device, outside_transforms
from jfda._core.runtime.padding import by_row, in_host_memory
from jfda._core.runtime.precision import F, T, is_traced, namespace

#: Up to this many multiplications, a product takes NumPy about a millisecond.
_SMALL_PRODUCT = 2**24
#: BLAS may start threads on arrays of more values than this.
_THREADED = 4096
_limiting = threading.Lock()
_libraries = functools.cache(threadpoolctl.ThreadpoolController)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """BLAS's threads spin for a while after a call, and take the cores that XLA needs next."""
    if not _limiting.acquire(blocking=False):  # whoever holds it will restore the setting
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


def anywhere(function: F) -> F:
    """Run a function that is written against `namespace`: in NumPy, or else as a kernel.

    NumPy gets the arrays that lie in the host's memory, so nothing leaves an accelerator.
    Keyword-only arguments are static.
    """
    code = function.__code__
    compiled = kernel(*code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount], brief=True)(
        function
    )

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        viewed = jax.tree.map(in_host_memory, arguments)
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(viewed)):
            if is_traced(arguments) or outside_transforms():
                return compiled(*arguments, **static)
            with jax.core.eval_context():  # known values stay known inside a transform
                return compiled(*arguments, **static)
        large = any(np.size(leaf) > _THREADED for leaf in jax.tree.leaves(viewed))
        threads = _one_thread() if large else contextlib.nullcontext()
        with threads, np.errstate(all="ignore"):  # as in XLA, and a fit's status reports it
            return function(*viewed, **static)

    return cast(F, call)


def repeat(step: Callable[[T], T], times: int, state: T) -> T:
    """A loop in either namespace."""
    if is_traced(state):
        return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(times):
        state = step(state)
    return state


@anywhere
def take_rows(rows: T, index: Any) -> T:
    """`leaf[index]` for each leaf."""
    return jax.tree.map(lambda leaf: namespace(leaf, index).asarray(leaf)[index], rows)


@anywhere
def with_rows(whole: Any, index: Any, rows: Any) -> Any:
    """A copy of `whole` with these rows at `index`."""
    if (xp := namespace(whole, index, rows)) is not np:
        return xp.asarray(whole).at[index].set(rows)
    whole = whole.copy()
    whole[index] = rows
    return whole


@anywhere
def transposed(matrix: Any) -> Any:
    return matrix.T


def product(rows: Any, matrix: Any) -> jax.Array:
    """Contract the last axes of both: `rows @ matrix.T`, for any leading axes."""
    if outside_transforms() and rows.size * matrix.size <= _SMALL_PRODUCT * rows.shape[-1]:
        return on_device(_small_product(rows, matrix))
    return by_row(_large_product, rows, matrix) if rows.ndim > 1 else _large_product(rows, matrix)


def _product(rows: Any, matrix: Any) -> Any:
    return namespace(rows, matrix).tensordot(rows, matrix.astype(rows.dtype), (-1, -1))


_small_product, _large_product = anywhere(_product), kernel()(_product)


def group_sums(rows: Any, codes: Any, groups: int) -> Any:
    """The sum of the rows with each code, in either namespace."""
    if namespace(rows, codes) is not np:
        return jax.ops.segment_sum(rows, codes, groups)
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes, minlength=groups)
    sums = np.zeros((groups, *rows.shape[1:]), rows.dtype)
    if len(rows):
        sums[counts > 0] = np.add.reduceat(rows[order], (counts.cumsum() - counts)[counts > 0])
    return sums
