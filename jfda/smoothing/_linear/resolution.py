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

#: How many curves are inspected. A few show a coarse basis, and all would cost another pass.
INSPECTED = 16
#: Residuals are signal if their squared steps are below this share of white noise's. Noise can be
#: correlated too, so it takes the stronger evidence unless the basis is suspect already.
_SLOW, _SLOW_IF_SUSPECT = 0.4, 0.85
#: That share must be missed by this many of its standard errors.
_STANDARD_ERRORS = 3
#: A basis is suspect if the fit uses this share of it, or misses that share of the variation.
_MOST_USED, _MOST_MISSED = 0.9, 0.5
#: Residuals below this share of the variation do not matter, however smooth they are.
_NEGLIGIBLE = 1e-4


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
    rows = spread_rows(len(y), INSPECTED)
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
    residuals = Residuals(
        count=seen.any(axis=1).sum(),
        squares=jnp.sum(residual**2),
        steps=jnp.sum(jnp.diff(residual, axis=1, prepend=0, append=0) ** 2),
        variation=jnp.sum(weights * (chunk.y - level) ** 2),
    )
    return _slow(residuals, seen.sum(), used, white_steps=2)


def _slow(residuals: Residuals, df: Array, used: Array, white_steps: Any) -> Bool[Array, ""]:
    """Whether the residuals change too slowly to be noise: a test of von Neumann's ratio."""
    suspect = (used > _MOST_USED) | (residuals.squares > _MOST_MISSED * residuals.variation)
    margin = _STANDARD_ERRORS / jnp.sqrt(jnp.maximum(df, 1))
    threshold = jnp.where(suspect, _SLOW_IF_SUSPECT, _SLOW) - margin
    slow = residuals.steps < threshold * white_steps * residuals.squares
    return slow & (residuals.squares > _NEGLIGIBLE * residuals.variation)
