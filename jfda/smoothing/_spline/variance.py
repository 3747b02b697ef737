"""A noise variance that changes smoothly along the curves.

The differences between neighbouring residuals hold almost none of a fit's bias. Their squares get a
gamma regression with a log link on a broken line, whose second differences are penalised. Each step
of Fisher scoring also updates that penalty by Fellner and Schall's rule.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio, safe_sqrt
from jfda.basis._internal import Placement
from jfda.smoothing._linear.markov import Chain

KNOTS = 24
#: A step lowers a log variance by at most 1, so these leave most of them for the penalty to settle.
_STEPS = 40
#: A squared normal has variance 2, and neighbouring differences share a residual, which adds half.
_DISPERSION = 3.0
#: A square counts as at most this many times its mean, so that a wild one cannot overshoot.
_MOST_RATIO = 10
#: No variance is below this share of the average, so that exact stretches keep a finite weight.
_LEAST_VARIANCE = 1e-4
#: The penalty's weight at the start, and its limits.
_START, _LIGHTEST, _HEAVIEST = 10.0, 0.1, 1e7


@kernel()
def log_variances(
    rows: tuple[Array, Array, Array | None, Array],
    position: Float[Array, "m p"],
    links: Chain,
    placement: Placement,
) -> Float[Array, " knots"]:
    """At the knots, relative to the mean variance of the points.

    `rows` are some curves' values, weights, times and fitted coefficients. `position` is each time
    in units of the knots.
    """
    y, weights, u, coefficients = rows
    residual = jnp.where(weights > 0, y - placement.values(coefficients, u), 0) * safe_sqrt(weights)
    residual = ratio(residual, jax.lax.stop_gradient(abs(residual).max()))
    counted = (links[2] < jnp.inf).astype(y.dtype).reshape(-1)

    def before(x: Array) -> Array:
        return jnp.take_along_axis(x, links[0], axis=1)

    squares = counted * ((residual - before(residual)) ** 2).reshape(-1)
    squares = ratio(squares * counted.sum(), squares.sum()) + _LEAST_VARIANCE
    middles = (position + before(position)).reshape(-1, 1) / 2
    _, roots, turn = np.linalg.svd(np.diff(np.eye(KNOTS), 2, axis=0))
    roughness, turn = np.pad(roots**2, (0, 2)).astype(y.dtype), turn.astype(y.dtype)
    design = jnp.maximum(1 - abs(middles - np.arange(KNOTS, dtype=y.dtype)), 0) @ turn.T
    gram = design.T @ (counted[:, None] * design)

    def step(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        c, lam = state
        working = counted * (jnp.minimum(squares * jnp.exp(-design @ c), _MOST_RATIO) - 1)
        inverse = linalg.inverse(gram + jnp.diag(lam * roughness + _LEAST_VARIANCE))
        c = c + inverse @ (working @ design - lam * roughness * c)
        penalised_df = jnp.sum(jnp.sum(inverse * gram, axis=1) * (roughness > 0))
        wanted = _DISPERSION * penalised_df
        lam = wanted / jnp.maximum(
            roughness @ c**2, wanted / _HEAVIEST + jnp.finfo(y.dtype).eps ** 2
        )
        return c, jnp.maximum(lam, _LIGHTEST)

    start = jnp.zeros(KNOTS, y.dtype), jnp.asarray(_START, y.dtype)
    c = jax.lax.fori_loop(0, _STEPS, step, start)[0]
    mean = ratio(counted @ jnp.exp(design @ c), counted.sum())
    return c @ turn - jnp.log(jnp.where(mean > 0, mean, 1))
