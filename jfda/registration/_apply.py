"""What follows from the warps, whichever method found them.

A warp is a broken line on [0, 1]: its `values` at `knots` that all curves share. So its inverse is
exact. With the mean of the values as the knots, the warps average to the identity.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import constant, namespace, unit
from jfda.registration._elastic import karcher_mean
from jfda.registration._interpolate import (
    continued,
    cubic,
    folded,
    in_order,
    linear,
    weighted_mean,
)

#: Padding is moved to this time, out of the way of any that a warp can reach.
_FAR = 1e3
#: A cycle's next start is put at least this far after its end, so that the two are no replicates.
_SEAM = 1e-4


@anywhere
def scale_of(x: Float[Any, "n V K"]) -> Float[Any, " V"]:
    """How much each variable moves along its curves, which puts variables on an equal footing."""
    xp, centred = namespace(x), x - x.mean(-1, keepdims=True)
    size = constant(unit(abs(centred).max((0, 2))))
    return size * xp.sqrt(unit(xp.mean((centred / size[:, None]) ** 2, (0, 2))))


@anywhere
def standardised(x: Float[Any, "... V K"], scale: Any) -> Any:
    return (x - x.mean(-1, keepdims=True)) / scale[:, None]


@anywhere
def settled(values: Any, moves: Any, knots: Any) -> tuple[Any, Any]:
    """The values, with the identity for curves that stay, and the knots: if None, the centre."""
    xp = namespace(values, moves, knots)
    if knots is None:
        first = values[moves.argmax()]  # sums of differences keep the ends, and small steps, exact
        count = xp.maximum(moves.sum(), 1).astype(values.dtype)
        knots = first + xp.where(moves[:, None], values - first, 0).sum(0) / count
    return xp.where(moves[:, None], values, knots), knots


@kernel("inverse", brief=True)
def evaluate(rows: tuple[Array, Any], u: Any, knots: Array, inverse: bool) -> Array:
    """The warps or their inverses, at each row's own times or else at the shared u."""

    def one(values: Array, own: Any) -> Array:
        at = u if own is None else own
        return linear(at, values, knots) if inverse else linear(at, knots, values)

    return jax.vmap(one)(*rows)


@kernel()
def aligned(rows: dict[str, Any], u: Any, at: Array, knots: Array, period: Any) -> Array:
    """One variable's data at the warped times: the smooth, plus its interpolated residuals."""

    def one(row: dict[str, Any]) -> Array:
        x, times = row["coefficients"][None], row["u"] if u is None else u
        padding = jnp.isnan(times)
        seen = ~padding if row["mask"] is None else row["mask"]
        residuals = row["y"].astype(x.dtype) - continued(x, jnp.where(padding, 0, times), None)[0]
        times, residuals = in_order(jnp.where(padding, _FAR, times), residuals, seen)
        if period is not None:
            times = jnp.append(times, jnp.maximum(times[-1] + _SEAM, times[0] + period))
            residuals = jnp.append(residuals, residuals[0])
        h = linear(at, knots, row["values"])
        return continued(x, h, period)[0] + cubic(folded(h, period), times, residuals)

    return in_chunks(jax.vmap(one), rows, chunk_size(4 * len(at)))


@kernel("elastic")
def summarise(
    x: Float[Array, "n V K"],
    values: Array,
    weights: Any,
    knots: Array,
    given: Any,
    period: Any,
    through_knots: Any,
    elastic: bool,
) -> tuple[Array, Array, Array, Array]:
    """The coefficients of the aligned smooths and of the template, and the two variances.

    Amplitude is the variance of the aligned curves, and phase is that of the template when it is
    given each curve's timing (Tucker, Wu and Srivastava 2013).
    """
    u = jnp.linspace(0, 1, x.shape[-1] - 2, dtype=x.dtype)

    def spline(values: Array) -> Array:
        level = values.mean(-1, keepdims=True)
        return (values - level) @ through_knots + level

    def variance(curves: Array) -> Array:
        squares = weighted_mean((curves - weighted_mean(curves, weights)) ** 2, weights)
        return jnp.trapezoid(squares, u)

    curves = continued(x, linear(u, knots, values), period)
    if given is None:
        given = spline((karcher_mean if elastic else weighted_mean)(curves, weights))
    timed = jax.vmap(lambda row: continued(given, linear(u, row, knots), period))(values)
    return spline(curves), given, variance(curves), variance(timed)
