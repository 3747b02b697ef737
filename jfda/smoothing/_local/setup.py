"""Set-up for local polynomials: sorted times on [0, 1], and the neighbours of a point.

A time is held as a pair, its rounded value and what rounding lost, so that float32 keeps the
distance between close neighbours.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.inputs.sample import Sample
from jfda._core.runtime.precision import HostArray, constant, namespace, on_host, to_dtype
from jfda._core.runtime.pytree import Pytree

#: Stands for the time of an absent point, and sorts after every real one.
ABSENT = 8.0


class Design(Pytree):
    """The curves that share a set of times. Observed points come first, in order of time.

    Every field has a leading axis of such groups: one for a shared grid, else one for each curve.
    """

    times: Float[Array, "p 2"]
    #: The times without repeats.
    distinct: Float[Array, "p 2"]
    count: Array
    #: The values less `level`, and zero where absent.
    y: Float[Array, "p curves"]
    level: Float[Array, " curves"]
    #: The sorted times to evaluate at, and the index that restores the caller's order.
    targets: Float[Array, "m 2"]
    unsort: Array


def arrange(sample: Sample, u: HostArray, targets: HostArray) -> Design:
    """Group and sort a sample whose times on [0, 1] are `u`."""
    shared = sample.shared_columns() if targets.ndim == 1 else None
    mask = np.ones(sample.y.shape, bool) if sample.mask is None else sample.mask
    mask = mask if shared is None else shared[None]
    times, order = _sorted(u, mask.shape[0], sample.dtype)
    xp = namespace(times, mask)
    mask = xp.take_along_axis(mask, order, axis=1)
    times, front = _to_front(times, mask)
    order = xp.take_along_axis(order, front, axis=1)
    fresh = (times != xp.roll(times, 1, axis=1)).any(axis=-1) | (np.arange(times.shape[1]) == 0)
    distinct = _to_front(times, fresh)[0]
    count = mask.sum(axis=1)

    xp = namespace(sample.y, order)
    seen = np.arange(times.shape[1]) < count[:, None]
    y = xp.where(seen, xp.take_along_axis(on_host(sample.y), order, axis=1), 0)
    level = y.sum(axis=1) / xp.maximum(count, 1)
    y = xp.where(seen, y - level[:, None], 0)
    y, level = (y[..., None], level[:, None]) if shared is None else (y.T[None], level[None])
    targets, order = _sorted(targets, len(times), sample.dtype)
    unsort = namespace(order).argsort(order, axis=1)
    design = Design(
        times=times,
        distinct=distinct,
        count=count,
        y=y,
        level=level,
        targets=targets,
        unsort=unsort,
    )
    return to_dtype(design, sample.dtype)


def _sorted(u: HostArray, groups: int, dtype: Any) -> tuple[Any, Any]:
    xp = namespace(u)
    u = xp.atleast_2d(xp.where(xp.isfinite(u), u, ABSENT))
    order = xp.argsort(u, axis=1, stable=True)
    u = xp.take_along_axis(u, order, axis=1)
    rounded = u.astype(dtype)
    pairs = xp.stack([rounded, constant(u - rounded).astype(dtype)], axis=-1)
    shape = (groups, u.shape[1])
    return xp.broadcast_to(pairs, (*shape, 2)), xp.broadcast_to(order, shape)


def _to_front(times: Any, keep: Any) -> tuple[Any, Any]:
    xp = namespace(times, keep)
    order = xp.argsort(~keep, axis=1, stable=True)
    times = xp.where(keep[..., None], times, np.array([ABSENT, 0], times.dtype))
    return xp.take_along_axis(times, order[..., None], axis=1), order


def present(times: Array) -> Array:
    return times[..., 0] < ABSENT


def minus(a: Array, b: Array) -> Array:
    """The difference of two times."""
    return (a[..., 0] - b[..., 0]) + (a[..., 1] - b[..., 1])


def neighbour_distance(times: Array, targets: Array, rank: Any) -> Float[Array, " m"]:
    """How far each target is from its `rank`-th nearest time; infinite if there are too few.

    The nearest times are consecutive, so bisection finds where their run starts.
    """
    spare = present(times).sum() - rank

    def offset(index: Array) -> Array:
        return minus(jnp.take(times, index, axis=0, mode="clip"), targets)

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        later = (low < high) & (offset(middle + rank) < -offset(middle))
        return jnp.where(later, middle + 1, low), jnp.where(later, high, middle)

    zero = jnp.zeros(len(targets), int)
    bracket = (zero, zero + jnp.maximum(spare, 0))
    start = lax.fori_loop(0, len(times).bit_length(), halve, bracket)[0]
    distance = jnp.maximum(abs(offset(start)), abs(offset(start + rank - 1)))
    return jnp.where(spare < 0, jnp.inf, distance)


def farther_side(times: Array, targets: Array) -> Float[Array, " m"]:
    """How far each target is from the farther of the two times that it lies between."""
    after = jnp.searchsorted(times[:, 0], targets[:, 0])
    sides = jnp.take(times, jnp.stack([jnp.maximum(after - 1, 0), after]), axis=0, mode="clip")
    return abs(minus(sides, targets)).max(axis=0)
