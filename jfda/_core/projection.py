"""Project curves on an orthonormal basis, and measure what is left outside it."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.diagonalise import weigh
from jfda._core.precision import epsilon

_SMALL = 2**17
_COLUMNS = 128


def project(
    y: Float[Array, "n p"],
    shift: Float[Array, "#n #p"],
    columns: Float[Array, "p K"],
    weights: Any = None,
    summed: Float[Array, " n"] | None = None,
) -> tuple[Float[Array, "n K"], Float[Array, " n"], Any]:
    """The coordinates of `y - shift`, and each curve's squared distance from the columns' span.

    A third result is `summed @ (y - shift)`, if that is asked for.

    The columns are orthonormal under the weights. One product and a difference of squared norms
    give both, unless the difference cancels. Then the residual itself is formed, a few columns at
    a time, so that nothing as large as `y` is held and sharded rows stay where they are.
    """
    dual = weigh(weights, columns)

    def exact_sum() -> Any:
        return None if summed is None else jnp.sum(summed[:, None] * (y - shift), axis=0)

    if y.size <= _SMALL or (weights is not None and weights.ndim == 2):
        z = (y - shift) @ dual
        residual = y - shift - z @ columns.T
        return z, jnp.sum(residual * weigh(weights, residual.T).T, axis=1), exact_sum()

    def norms(rows: Array, take: Callable[..., Array] = lambda x, axis: x) -> Array:
        return jnp.sum(rows**2 if weights is None else rows**2 * take(weights, 0), axis=1)

    def carefully() -> tuple[Array, Array, Any]:
        def centred(take: Callable[..., Array]) -> Array:
            return take(y, 1) - (shift if shift.shape[1] == 1 else take(shift, 1))

        z = _sum_over_columns(lambda take: centred(take) @ take(dual, 0), y.shape[1])
        outside = _sum_over_columns(
            lambda take: norms(centred(take) - z @ take(columns, 0).T, take), y.shape[1]
        )
        return z, outside, exact_sum()

    moved = shift * dual.sum(axis=0) if shift.shape[1] == 1 else shift @ dual
    z = y @ dual - moved
    total = norms(y - shift)
    outside = total - jnp.sum(z**2, axis=1)
    rounding = jnp.sqrt(total.mean()) * jnp.sqrt(total.mean() + jnp.sum(moved**2, axis=1).mean())
    cancels = outside.mean() < epsilon(y) ** 0.45 * rounding
    sums = None if summed is None else summed @ y - summed.sum() * shift[0]
    return lax.cond(cancels, carefully, lambda: (z, jnp.maximum(outside, 0), sums))


def _sum_over_columns(term: Callable[[Callable[..., Array]], Array], p: int) -> Array:
    """Add up `term(take)`, where `take(x, axis)` cuts one run of the p columns out of `x`."""
    width = min(_COLUMNS, p)
    first = (p - 1) % width + 1

    def add(run: Any, total: Array) -> Array:
        start = first + run * width
        return total + term(lambda x, axis: lax.dynamic_slice_in_dim(x, start, width, axis))

    head = term(lambda x, axis: lax.slice_in_dim(x, 0, first, axis=axis))
    return lax.fori_loop(0, (p - first) // width, add, head)
