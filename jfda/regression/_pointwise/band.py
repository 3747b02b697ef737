"""Bands from errors that few independent units have estimated.

The largest of a smooth curve of t statistics exceeds u about as often as

    P(|t| > u) + L / pi (1 + u^2 / df)^(-(df - 1) / 2)

where L is the length of the path that the normalised errors trace on their sphere (Worsley, 1994).
That holds for any degrees of freedom. Bonferroni's bound is taken where it is lower.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc
from jaxtyping import Array, Float

from jfda._core.results import bands
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio

#: The quantile is found by halving the range of its log, from the first of these to the second.
_LEAST, _MOST, _HALVINGS = 1e-2, 1e4, 30
#: Beyond this, t is all but normal, and the beta function loses digits in float32.
_MOST_DF = 300


@kernel("whole", brief=True)
def limits(
    estimate: Float[Array, "c T"],
    centre: Float[Array, "c T"],
    errors: Float[Array, "c r T"],
    df: Float[Array, "c T"],
    order: Any,
    level: Any,
    whole: bool,
) -> tuple[Array, Array]:
    """The band about `centre`, widened to hold the estimate. It has no end where df is 0."""
    stderr, known = bands.stderr(errors.mT), df > 0
    df = lax.stop_gradient(jnp.clip(df, 1, _MOST_DF))
    path = lax.stop_gradient(ratio(errors, stderr[:, None]))[..., order]
    chords = jnp.linalg.norm(jnp.diff(path), axis=1)
    length = 2 * jnp.arcsin(jnp.minimum(chords / 2, 1)).sum(axis=1, keepdims=True)

    def exceeds(u: Array) -> Array:
        one = betainc(df / 2, 0.5, df / (df + u**2))
        tube = one + length / jnp.pi * (1 + u**2 / df) ** ((1 - df) / 2)
        return jnp.minimum(tube, len(order) * one) if whole else one

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0] * ends[1])
        low = exceeds(middle) > 1 - level
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    quantile = lax.fori_loop(0, _HALVINGS, halve, (0 * df + _LEAST, 0 * df + _MOST))[1]
    half = jnp.where(known, lax.stop_gradient(quantile) * stderr, jnp.inf)
    return bands.holding(estimate, centre, half)


@kernel(brief=True)
def root_mean_square(estimate: Array, centre: Array, errors: Array, df: Array) -> Array:
    """The standard error of `centre`, together with the estimate's distance from it."""
    both = jnp.concatenate([errors, (estimate - centre)[:, None]], axis=1)
    return jnp.where(df > 0, bands.stderr(both.mT), jnp.inf)
