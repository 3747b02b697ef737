"""Tell when the basis, not the penalty, limits a fit.

What lies outside a rich enough basis is noise, whose neighbouring values are unrelated. Signal
that the basis misses changes slowly, so its steps are smaller than those of white noise.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra.diagonalise import weigh
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import spread_rows
from jfda.smoothing._linear.grid import Grid
from jfda.smoothing._linear.systems import Chunk


class Residuals(Pytree):
    """Sums over a few curves' residuals outside the basis."""

    count: Array
    squares: Array
    steps: Array
    #: The same curves' variation about their own means.
    variation: Array


def inspect(y: Float[Array, "n p"], valid: Float[Array, " n"], grid: Grid) -> Residuals:
    """Sum over some curves, spread through the batch."""
    y, grid = jax.lax.stop_gradient((y, grid))
    rows = spread_rows(len(y), 16)
    y = (y[rows] - y[rows].mean(axis=1, keepdims=True)) * valid[rows, None]
    residual = y - y @ weigh(grid.weights, grid.columns) @ grid.columns.T
    if grid.weights is not None:
        root = jnp.sqrt(grid.weights) if grid.weights.ndim == 1 else np.zeros((), y.dtype)
        y, residual = y * root, residual * root  # correlated errors are not white: no verdict
    steps = jnp.diff(residual[:, grid.order], axis=1)
    return Residuals(
        count=valid[rows].sum(),
        squares=jnp.sum(residual**2),
        steps=jnp.sum(steps**2),
        variation=jnp.sum(y**2),
    )


def limited(residuals: Residuals, df: Array, grid: Grid) -> Bool[Array, ""]:
    """Whether signal is left outside the basis."""
    rank = grid.spectrum.seen.sum()
    return _slow(residuals, residuals.count * (grid.points - rank), df / rank, grid.white_steps)


def limited_with_gaps(chunk: Chunk, fitted: Array, times: Any, used: Array) -> Bool[Array, ""]:
    """The same from a fit's own residuals, when it uses this share of the basis."""
    seen, weights = chunk.weights > 0, chunk.weights
    order = jnp.argsort(jnp.where(seen, times, 2), axis=1)
    residual = jnp.take_along_axis(jnp.sqrt(weights) * (chunk.y - fitted), order, axis=1)
    level = ratio(jnp.sum(weights * chunk.y, axis=1), weights.sum(axis=1))[:, None]
    steps = jnp.sum(jnp.diff(residual, axis=1, prepend=0, append=0) ** 2)
    sums = jnp.sum(residual**2), steps, jnp.sum(weights * (chunk.y - level) ** 2)
    return _slow(Residuals(seen.any(axis=1).sum(), *sums), seen.sum(), used, 2)


def _slow(residuals: Residuals, freedom: Array, used: Array, white_steps: Any) -> Bool[Array, ""]:
    """Whether the residuals change too slowly to be noise.

    Noise can be correlated too, so it takes strong evidence, unless the penalty is idle or most of
    the variation was missed.
    """
    suspect = (used > 0.9) | (residuals.squares > 0.5 * residuals.variation)
    threshold = jnp.where(suspect, 0.85, 0.4) - 3 / jnp.sqrt(jnp.maximum(freedom, 1))
    slow = residuals.steps < threshold * white_steps * residuals.squares
    return slow & (residuals.squares > 1e-4 * residuals.variation)
