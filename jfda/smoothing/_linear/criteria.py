"""The criteria for lambda, written once for every way of solving the fit."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.optimise.search import Path
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda.smoothing._linear.ties import Ties

#: The least noise variance that REML sees in data of size 1, so that an exact fit has a logarithm.
_LEAST_VARIANCE = 1e-15


class GoodnessOfFit(Pytree):
    """SSE and degrees of freedom at one lambda, for a curve or on average over curves."""

    points: Array
    df: Array
    #: points - df, kept apart because the difference cancels near interpolation.
    residual_df: Array
    sse: Array

    def gcv(self, discount: Any = 1.0, ties: Ties | None = None) -> Array:
        """points * SSE / (points - discount * df)^2, or infinity once the discount uses them up."""
        points, left = self.points, self.residual_df - (discount - 1) * self.df
        if ties is not None:
            points, left = ties.discounted(points, left)
        return jnp.where(left <= 0, jnp.inf, points * ratio(self.sse, left**2))

    def noise_variance(self) -> Array:
        return ratio(self.sse, self.residual_df)


class SmoothSolution(Pytree):
    """A chosen lambda, in the kernel's units, and the figures of its fit."""

    lam: Array
    path: Path
    df: Array
    gcv: Array
    noise_variance: Array
    residual_df: Array
    basis_limited: Array
    status: Array


def reml(contrasts: Array, penalised_sse: Array, log_determinant: Array) -> Array:
    """Minus twice the restricted log-likelihood, with the noise variance profiled out.

    `log_determinant` is log|B'WB + lambda R| - log|lambda R|, up to a constant.
    """
    variance = jnp.maximum(ratio(penalised_sse, contrasts), _LEAST_VARIANCE)
    return contrasts * jnp.log(variance) + log_determinant


def goodness_of_fit(
    spectrum: Spectrum, lam: Array, squares: Array, outside: Array, points: Any
) -> GoodnessOfFit:
    """For a diagonalised fit, from its squared coordinates and what lies outside them."""
    kept, removed = spectrum.shrinkage(lam)
    spare = points - spectrum.seen.sum()
    sse = jnp.where(spare > 0, outside, 0) + jnp.sum(removed**2 * squares, axis=-1)
    return GoodnessOfFit(
        points=points, df=kept.sum(axis=-1), residual_df=spare + removed.sum(axis=-1), sse=sse
    )


def diagonal_reml(
    spectrum: Spectrum, lam: Array, squares: Array, outside: Array, points: Any, copies: Any = 0
) -> Array:
    """REML of a diagonalised fit, of whose points some may be `copies`."""
    removed = spectrum.shrinkage(lam)[1]
    penalised = (spectrum.roughness > 0) & (spectrum.seen > 0)
    rank = spectrum.seen.sum()
    penalised_sse = jnp.where(points > rank, outside, 0) + jnp.sum(removed * squares, axis=-1)
    log_determinant = -jnp.log(jnp.where(penalised, removed, 1)).sum(axis=-1)
    contrasts = points - copies - rank + penalised.sum()
    return reml(contrasts, penalised_sse, log_determinant)


def curve_deletion(
    spectrum: Spectrum, lam: Array, n: Array, average: Array, scatter: Array, size: Array
) -> Array:
    """The error of predicting each of n complete curves by the others' smoothed mean, over `size`.

    It leaves out what no lambda changes. `scatter` has each coordinate's squares about `average`.
    """
    kept, removed = spectrum.shrinkage(lam)
    bias = removed * average / jnp.sqrt(size)
    influence = kept / jnp.maximum(n - 1, 1)
    return jnp.sum(n * bias**2 + scatter / size * influence * (2 + influence))
