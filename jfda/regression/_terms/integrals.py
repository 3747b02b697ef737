"""Integrals of observed curves against basis functions, by the trapezoid rule.

Gaps and other times are first brought to the training grid: a curve's departure from the training
mean is interpolated linearly, and held constant past its first and last points.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra.projection import centred_product
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel, outside_transforms
from jfda._core.runtime.padding import first_rows, in_host_memory, pad_rows
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.rows import Reducer, reduce_rows
from jfda.regression._terms.steps import MOST_IN_NUMPY, training_size

#: Sorting and interpolating a value costs about as much as reading this many.
_INTERPOLATING = 4


@kernel(brief=True)
def of_complete(
    x: Float[Array, "n p"], valid: Any, shift: Float[Array, " p"], functionals: Float[Array, "p K"]
) -> tuple[Float[Array, "n K"], Float[Array, " p"]]:
    """The integrals of `x - shift`, and its sum over rows."""
    return centred_product(
        x, shift, functionals, jnp.ones(len(x), x.dtype) if valid is None else valid
    )


def complete(x: Any, shift: Any, functionals: Any) -> tuple[Any, Any]:
    """Those for all of x. NumPy has a small x done before XLA could have loaded its program."""
    arrays = x, shift, functionals = tuple(map(in_host_memory, (x, shift, functionals)))
    small = outside_transforms() and x.size <= MOST_IN_NUMPY
    if not (small and all(isinstance(each, np.ndarray) for each in arrays)):
        return reduce_rows(Reducer(of_complete, (shift, functionals)), x, functionals.dtype)
    with np.errstate(all="ignore"):  # the fit's status reports it
        centred = x.astype(functionals.dtype) - shift
        return centred @ functionals, centred.sum(axis=0, dtype=float).astype(centred.dtype)


def _interpolated(x: Array, mask: Array, u: Array, grid: Array) -> Array:
    """One curve on the grid. It is NaN if it has no points."""
    order = jnp.argsort(jnp.where(mask, u, jnp.inf))
    order = order[jnp.minimum(jnp.arange(len(u)), mask.sum() - 1)]  # repeat the last point
    return jnp.where(mask.any(), jnp.interp(grid, u[order], x[order]), jnp.nan)


def _padded(x: Any, mask: Any, u: Any) -> tuple[Any, Any, Any]:
    """With added curves that have no points."""
    size = training_size((x, mask), _INTERPOLATING * x.shape[1])
    return pad_rows(x, size), pad_rows(mask, size, False), pad_rows(u, size) if u.ndim == 2 else u


def of_gappy(
    x: Any, mask: Any, u: Any, grid: Any, mean: Array, functionals: Array, same_grid: bool
) -> Float[Array, "n K"]:
    """The integrals of departures from the mean, for curves observed at the times `u`."""
    return first_rows(_of_gappy(*_padded(x, mask, u), grid, mean, functionals, same_grid), len(x))


def gappy_mean(x: Any, mask: Any, u: Any, grid: Any) -> Float[Array, " p"]:
    """At each time of the grid, the mean of the curves observed there, or on both sides."""
    return _gappy_mean(*_padded(x, mask, u), grid)


@kernel("same_grid", brief=True)
def _of_gappy(
    x: Float[Array, "n q"],
    mask: Array,
    u: Float[Array, "*n q"],
    grid: Float[Array, " p"],
    mean: Float[Array, " p"],
    functionals: Float[Array, "p K"],
    same_grid: bool,
) -> Float[Array, "n K"]:
    order = jnp.argsort(grid)

    def one(x: Array, mask: Array, own: Any) -> Array:
        at = u if own is None else own
        departure = jnp.where(
            mask, x - (mean if same_grid else jnp.interp(at, grid[order], mean[order])), 0
        )
        filled = _interpolated(departure, mask, at, grid)
        return (jnp.where(mask, departure, filled) if same_grid else filled) @ functionals

    rows = x, mask, u if u.ndim == 2 else None
    return in_chunks(lambda rows: jax.vmap(one)(*rows), rows, chunk_size(x.shape[1] + len(grid)))


@kernel(brief=True)
def _gappy_mean(x: Float[Array, "n q"], mask: Array, u: Array, grid: Array) -> Float[Array, " p"]:
    level = jax.lax.stop_gradient(jnp.where(mask, x, -jnp.inf).max())
    x = jnp.where(mask, x - level, 0)
    if u.ndim == 2:
        first, last = jnp.where(mask, u, 2).min(axis=1), jnp.where(mask, u, -1).max(axis=1)
        x = jax.vmap(_interpolated, (0, 0, 0, None))(x, mask, u, grid)
        mask = (first[:, None] <= grid) & (grid <= last[:, None])
    counts = mask.sum(axis=0, dtype=x.dtype)
    mean = ratio(jnp.where(mask, x, 0).sum(axis=0), counts)
    overall = jnp.where(counts.any(), _interpolated(mean, counts > 0, grid, grid), 0)
    return level + jnp.where(counts > 0, mean, overall)
