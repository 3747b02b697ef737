"""Curves at times that are themselves being estimated. Time runs over [0, 1].

Curves are held as cubic P-splines, whose equal pieces need no search.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def derivatives(
    coefficients: Float[Array, "... V K"], u: Float[Array, "... m"]
) -> tuple[Array, Array, Array, Array]:
    """Each variable's value and first three derivatives at u, each (..., V, m)."""
    pieces = coefficients.shape[-1] - 3
    position = jnp.broadcast_to(u * pieces, (*coefficients.shape[:-2], u.shape[-1]))[..., None, :]
    first = jnp.clip(position.astype(jnp.int32), 0, pieces - 1)
    s = position - first
    a, b, c, d = (jnp.take_along_axis(coefficients, first + j, -1, mode="clip") for j in range(4))
    slope, second, third = (c - a) / 2, a - 2 * b + c, d - a + 3 * (b - c)
    return (
        b + second / 6 + s * (slope + s * (second / 2 + s * third / 6)),
        (slope + s * (second + s * third / 2)) * pieces,
        (second + s * third) * pieces**2,
        third * pieces**3,
    )


def at_knots(coefficients: Float[Array, "... K"]) -> Float[Array, "... K-2"]:
    """The values at the ends of the pieces."""
    return (coefficients[..., :-2] + 4 * coefficients[..., 1:-1] + coefficients[..., 2:]) / 6


def folded(u: Array, period: Any) -> Array:
    """Times outside [0, 1] moved to the nearer end, or by whole periods."""
    return jnp.where((u < 0) | (u > 1), jnp.clip(u, 0, 1) if period is None else u % period, u)


def continued(coefficients: Float[Array, "... V K"], u: Array, period: Any) -> Array:
    """Values at any time. If the period is over 1, a cubic joins the end to the next start."""
    u = folded(u, period)
    values = derivatives(coefficients, u)[0]
    if period is None:
        return values
    seam = jnp.where(period > 1, period - 1, 1)
    ends, slopes, *_ = derivatives(coefficients, jnp.array([1, 0], u.dtype))
    s = (u[..., None, :] - 1) / seam
    rises = seam * slopes[..., :1], seam * slopes[..., 1:]
    return jnp.where(s > 0, hermite(s, ends[..., :1], ends[..., 1:], *rises), values)


def hermite(s: Array, start: Array, end: Array, first: Array, last: Array) -> Array:
    """The cubic on [0, 1] with these values at its ends, and these slopes there."""
    rise = end - start
    return start + s * (rise + (1 - s) * ((1 - s) * (first - rise) - s * (last - rise)))


def locate(at: Array, knots: Float[Array, " g"]) -> tuple[Array, Array]:
    """The piece that holds each time, and how far along it that is. The end pieces continue."""
    left = jnp.clip(jnp.searchsorted(knots, at, "right") - 1, 0, len(knots) - 2)
    width = knots[left + 1] - knots[left]
    return left, (at - knots[left]) / jnp.where(width > 0, width, 1)


def linear(at: Array, knots: Float[Array, " g"], values: Float[Array, "... g"]) -> Array:
    """The broken line through the values."""
    left, s = locate(at, knots)
    return values[..., left] + s * (values[..., left + 1] - values[..., left])


def in_order(u: Array, y: Array, seen: Array) -> tuple[Array, Array]:
    """One curve's times, sorted, and its values with replicates averaged. Unseen ones are 0."""
    order = jnp.argsort(u)
    u, y, seen = u[order], jnp.where(seen, y, 0)[order], seen[order].astype(y.dtype)
    first = jnp.searchsorted(u, u)
    sums, counts = (jnp.zeros_like(y).at[first].add(x) for x in (y, seen))
    return u, (sums / jnp.maximum(counts, 1))[first]


def cubic(at: Array, u: Float[Array, " p"], y: Float[Array, " p"]) -> Array:
    """Interpolate sorted points, with the slope at each from the chord between its neighbours.

    A broken line would have no derivative in `at` at the points, and a spline would swing between
    noisy ones that are close in time.
    """
    before = jnp.maximum(jnp.searchsorted(u, u, "left") - 1, 0)
    after = jnp.minimum(jnp.searchsorted(u, u, "right"), len(u) - 1)
    slopes = (y[after] - y[before]) / (u[after] - u[before])
    left, s = locate(at, u)
    width = u[left + 1] - u[left]
    s = jnp.where((s < 0) | (s > 1), jnp.clip(s, 0, 1), s)
    return hermite(s, y[left], y[left + 1], width * slopes[left], width * slopes[left + 1])


def weighted_mean(x: Array, weights: Float[Array, " n"]) -> Array:
    """The mean of the rows, for weights of 0 or 1."""
    return jnp.tensordot(weights, x, 1) / jnp.maximum(weights.sum(), 1)


def most_typical(features: Array, weights: Float[Array, " n"]) -> Array:
    """The index of the row that is most like the mean. A blurred mean is a poor first template."""
    rows = features.reshape(len(features), -1)
    rows = rows / jnp.sqrt(jnp.sum(rows**2, 1, keepdims=True) + jnp.finfo(rows.dtype).eps)
    return jnp.argmax(jnp.where(weights > 0, rows @ weighted_mean(rows, weights), -jnp.inf))
