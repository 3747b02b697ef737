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
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import HostArray, constant, namespace, on_host
from jfda._core.runtime.pytree import Pytree

#: Stands for the time of an absent point, and sorts after every real one.
ABSENT = 8.0
#: Weights are made for this many points at once, so that they stay in the cache.
TILE = 512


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
    #: 1 for a curve, and 0 for a copy that pads them.
    real: Float[HostArray, " curves"]
    #: Cleveland's weight of each point, once there are residuals to go by.
    robustness: Float[Array, " p"] | None = None


def arrange(sample: Sample, u: HostArray, targets: HostArray, robust: bool) -> tuple[Design, Any]:
    """Group and sort a sample whose times on [0, 1] are `u`, and give the order of its points.

    `robust` curves each have weights of their own. Copies of the first pad the curves.
    """
    shared = sample.shared_columns() if targets.ndim == 1 and not robust else None
    (n, p), dtype = sample.y.shape, sample.dtype
    # A curve of its own costs a weight for each pair of points, and in a group only a product.
    size = padded_size(sample.y, p * (min(p, TILE) if shared is None else 1))
    y, mask = pad_rows(
        (sample.y, np.ones((n, p), bool) if sample.mask is None else sample.mask), size
    )
    u, targets = (x if x.ndim == 1 else pad_rows(x, size) for x in (u, targets))
    mask = mask if shared is None else shared[None]
    times, order = _sorted(u, len(mask), dtype)
    targets, by_time = _sorted(targets, len(mask), dtype)
    times, distinct, count, order = _observed_first(times, order, mask)
    y, level = _centred(y, order, count, grouped=shared is not None, robust=robust, dtype=dtype)
    design = Design(
        times=times,
        distinct=distinct,
        count=count,
        y=y,
        level=level,
        targets=targets,
        unsort=namespace(by_time).argsort(by_time, axis=1),
        real=(np.arange(size) < n).astype(dtype).reshape(level.shape),
    )
    return design, order


@anywhere
def _observed_first(times: Any, order: Any, mask: Any) -> tuple[Any, Any, Any, Any]:
    xp = namespace(times, order, mask)
    mask = xp.take_along_axis(mask, order, axis=1)
    times, front = _to_front(times, mask)
    order = xp.take_along_axis(order, front, axis=1)
    fresh = (times != xp.roll(times, 1, axis=1)).any(axis=-1) | (np.arange(times.shape[1]) == 0)
    return times, _to_front(times, fresh)[0], mask.sum(axis=1), order


@anywhere
def _centred(
    y: Any, order: Any, count: Any, *, grouped: bool, robust: bool, dtype: np.dtype
) -> tuple[Any, Any]:
    xp = namespace(y, order, count)
    seen = np.arange(y.shape[1]) < count[:, None]
    y = xp.where(seen, xp.take_along_axis(on_host(y), order, axis=1), 0)
    level = y.sum(axis=1) / xp.maximum(count, 1)
    if robust:  # a wild value must not cost the others their digits
        middle = xp.sort(xp.where(seen, y, np.inf), axis=1)[np.arange(len(y)), count // 2]
        level = xp.where(count > 0, middle, 0)
    y, level = xp.where(seen, y - level[:, None], 0).astype(dtype), level.astype(dtype)
    return (y.T[None], level[None]) if grouped else (y[..., None], level[:, None])


@anywhere
def in_given_order(values: Any, order: Any) -> Any:
    """Undo the order of `arrange`, for one value at each point."""
    xp = namespace(values, order)
    return xp.take_along_axis(values, xp.argsort(order, axis=1), axis=1)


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
