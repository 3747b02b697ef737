"""Light steps over a design's rows, which on data of the usual size compile nothing."""

import functools
from typing import Any, cast

import jax

from jfda._core.runtime.compile import kernel, on_device, outside_transforms
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import F

#: On more values than this, NumPy's temporary arrays take longer than a few milliseconds.
_MOST_IN_NUMPY = 2**20


def light(function: F) -> F:
    """As `anywhere`, but large arguments get a kernel, and the results are always JAX arrays."""
    small, large = anywhere(function), kernel()(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        if outside_transforms() and size <= _MOST_IN_NUMPY:
            return on_device(small(*arguments))
        return large(*arguments)

    return cast(F, call)
