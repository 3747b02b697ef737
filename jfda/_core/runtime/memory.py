"""Refuse at once what could never fit, before the operating system kills the process."""

import functools
import math
import os

import jax

from jfda._core.runtime.compile import outside_transforms


@functools.cache
def _installed() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows, where allocation itself fails cleanly
        return math.inf


def require_memory(size: float, request: str, remedy: str) -> None:
    """Raise if this many bytes exceed the machine's memory."""
    if size > _installed():
        raise MemoryError(
            f"{request} would take about {size / 1e9:,.0f} GB, but this machine has "
            f"{_installed() / 1e9:,.0f} GB. {remedy}"
        )


def require_result(shape: tuple[int, ...], itemsize: int, remedy: str) -> None:
    """The same for an array that JAX is about to make in the host's memory."""
    size = math.prod(shape) * itemsize
    if size > _installed() and outside_transforms() and jax.default_backend() == "cpu":
        require_memory(size, f"a result of shape {shape}", remedy)
