"""Compiling less: light steps over a design's rows, and the sizes to which rows are padded."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax

from jfda._core.runtime.compile import kernel, on_device, outside_transforms
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import padded_size, size_for
from jfda._core.runtime.precision import F
from jfda._core.runtime.sharding import is_sharded

#: On more values than this, NumPy's temporary arrays take longer than a few milliseconds.
MOST_IN_NUMPY = 2**20


def light(function: F) -> F:
    """As `anywhere`, but large arguments get a kernel, and the results are always JAX arrays."""
    small, large = anywhere(function), kernel()(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        if outside_transforms() and size <= MOST_IN_NUMPY:
            return on_device(small(*arguments))
        return large(*arguments)

    return cast(F, call)


class Room(NamedTuple):
    """The most rows, subjects and visits of a subject, in fits that are to share their programs."""

    rows: int = 0
    subjects: int = 0
    visits: int = 0


room = contextvars.ContextVar("room", default=Room())  # noqa: B039


@contextlib.contextmanager
def with_room(needed: Room) -> Iterator[None]:
    token = room.set(needed)
    try:
        yield
    finally:
        room.reset(token)


def training_size(rows: Any, cost: int) -> int:
    """As `padded_size`, with the room that other fits have asked for."""
    fixed = not outside_transforms() or any(map(is_sharded, jax.tree.leaves(rows)))
    return max(padded_size(rows, cost), 0 if fixed else size_for(room.get().rows, cost))
