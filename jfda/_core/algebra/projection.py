"""Project curves on an orthonormal basis, and measure what is left outside it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import weigh
from jfda._core.algebra.panels import Panels
from jfda._core.runtime.precision import epsilon

_SMALL = 2**17
_COLUMNS = 64
#: Each panel is copied out of the rows, which is cheap only while they fit in the cache.
_CACHED_BYTES = 2**24


def project(
    y: Float[Array, "n p"],
    shift: Float[Array, "#n #p"],
    columns: Float[Array, "p K"],
    weights: Any = None,
    summed: Float[Array, " n"] | None = None,
    panels: Panels | None = None,
) -> tuple[Float[Array, "n K"], Float[Array, " n"], Any]:
    """The coordinates of `y - shift`, and each curve's squared distance from the columns' span.

    A third result is `summed @ (y - shift)`, if that is asked for. `panels` are the same
    columns and weights, factorised for a quicker product.

    The columns are orthonormal under the weights. One product and a difference of squared norms
    give both, unless the difference cancels. Then the residual itself is formed, a few columns at
    a time, so that nothing as large as `y` is held and sharded rows stay where they are.
    """
    dual, (n, p) = weigh(weights, columns), y.shape
    if y.size <= _SMALL or (weights is not None and weights.ndim == 2):
        z = (y - shift) @ dual
        residual = y - shift - z @ columns.T
        sums = None if summed is None else summed @ (y - shift)
        return z, jnp.sum(residual * weigh(weights, residual.T).T, axis=1), sums

    def weighted(rows: Array, take: Callable[..., Array] = lambda x, axis: x) -> Array:
        return squared_norms(rows, None if weights is None else take(weights, 0))

    def carefully() -> tuple[Array, Array, Any]:
        def centred(take: Callable[..., Array]) -> Array:
            return take(y, 1) - (shift if shift.shape[1] == 1 else take(shift, 1))

        if summed is None:
            z, sums = _sum_over_columns(lambda take: centred(take) @ take(dual, 0), n, p), None
        else:
            z, sums = centred_product(y, shift[0], dual, summed)
        outside = _sum_over_columns(
            lambda take: weighted(centred(take) - z @ take(columns, 0).T, take), n, p
        )
        return z, outside, sums

    if panels is not None and y.size * y.dtype.itemsize <= _CACHED_BYTES:
        z, total, sums = _by_panels(y, shift, panels, weights, summed)
        moved: Any = 0
    else:
        by_row = shift.shape[1] == 1
        direction = jnp.ones(p, y.dtype) @ dual if by_row else shift @ dual
        z = y @ dual - (shift * direction if by_row else direction)
        total = weighted(y - shift)
        moved = jnp.sum(direction**2) * (jnp.mean(shift**2) if by_row else 1)
        sums = None if summed is None else summed @ y - summed.sum() * shift[0]
    outside = total - squared_norms(z)
    rounding = jnp.sqrt(total.mean()) * jnp.sqrt(total.mean() + moved)
    cancels = outside.mean() < epsilon(y) ** 0.45 * rounding
    return lax.cond(cancels, carefully, lambda: (z, jnp.maximum(outside, 0), sums))


def _by_panels(
    y: Array, shift: Array, panels: Panels, weights: Any, summed: Array | None
) -> tuple[Array, Array, Any]:
    """The coordinates, squared norms and sums of `y - shift`, from one copy of each panel."""
    runs = panels.split(y - shift)
    each: list[Any] = [None] * len(runs) if weights is None else panels.split(weights)
    total = jnp.sum(jnp.stack(list(map(squared_norms, runs, each))), axis=0)
    sums = None if summed is None else jnp.concatenate([summed @ run for run in runs])
    return panels.product(runs), total, sums


def centred_product(
    y: Float[Array, "n p"], shift: Float[Array, " p"], matrix: Float[Array, "p K"], summed: Array
) -> tuple[Float[Array, "n K"], Float[Array, " p"]]:
    """`(y - shift) @ matrix` and `summed @ (y - shift)`, a few columns at a time."""
    n, p = y.shape

    def part(take: Callable[..., Array]) -> tuple[Array, Array]:
        block = take(y, 1) - take(shift, 0)
        sums = jnp.zeros(p, y.dtype).at[take(jnp.arange(p), 0)].set(summed @ block)
        return block @ take(matrix, 0), sums

    return _sum_over_columns(part, n, p)


def squared_norms(rows: Float[Array, "n p"], weights: Any = None) -> Float[Array, " n"]:
    """Each row's sum of squares, in one pass and with no temporary array."""
    norms = jnp.sum(rows**2 if weights is None else rows**2 * weights, axis=1)
    # XLA's CPU backend stores every square if it can merge this sum with a later one.
    return jnp.where(norms < 0, 0, norms)


def _sum_over_columns(term: Callable[[Callable[..., Array]], Any], n: int, p: int) -> Any:
    """Add up `term(take)`, where `take(x, axis)` cuts one run of the p columns out of `x`."""
    width = min(max(_COLUMNS, _SMALL // n), p)
    first = (p - 1) % width + 1

    def add(run: Any, total: Any) -> Any:
        start = first + run * width
        part = term(lambda x, axis: lax.dynamic_slice_in_dim(x, start, width, axis))
        return jax.tree.map(jnp.add, total, part)

    head = term(lambda x, axis: lax.slice_in_dim(x, 0, first, axis=axis))
    return head if first == p else lax.fori_loop(0, (p - first) // width, add, head)
