"""Silverman's (1996) components, in coordinates where the penalty R is diagonal.

They solve G u = rho (I + lambda R) u. With S = (I + lambda R)^(-1/2), u is S times an eigenvector
of SGS, and so has unit length in the norm that includes the penalty.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path
from jfda.decomposition._penalized.deflation import MOST_PENALTY, extend, search_bounds

#: Each fold costs an eigen-solve for each lambda, so there are few of either.
_FOLDS, _SCAN_POINTS, _REFINEMENTS = 5, 20, 6


def norm_components(
    x: Float[Array, "n K"],
    n: Array,
    unknown: Float[Array, "K K"],
    roughness: Float[Array, " K"],
    choice: Choice,
    k: int,
) -> tuple[Float[Array, "k K"], Float[Array, " k"], Path]:
    """As `penalized_components`, but all share one lambda."""
    in_fold = np.arange(len(x)) % _FOLDS == np.arange(_FOLDS)[:, None]
    scatters = (in_fold[:, None] * x.T) @ x
    total = scatters.sum(axis=0) + n * unknown

    def components(scatter: Array, lam: Array) -> Float[Array, "k K"]:
        s = lax.rsqrt(1 + jnp.minimum(jnp.minimum(lam, MOST_PENALTY) * roughness, MOST_PENALTY))
        return s * leading_eigh(s[:, None] * scatter * s / n, k)[1].T

    def criterion(lam: Array) -> Array:
        def missed(held_out: Array) -> Array:
            """The fold's squared distance from the span of 1, 2, ... k components, summed."""
            found = components(total - held_out, lam)
            axes = lax.fori_loop(0, k, lambda i, rows: extend(rows, i, found[i]), 0 * found)
            explained = jnp.sum(axes @ held_out * axes, axis=1)
            return jnp.sum(jnp.trace(held_out) - jnp.cumsum(explained))

        return lax.map(missed, scatters).sum()

    own = Choice("fixed", choice.values[0]) if choice.method == "fixed" else choice
    bounds = search_bounds(roughness)[0]
    lam, path = own.select(criterion, bounds, batch=1, points=_SCAN_POINTS, steps=_REFINEMENTS)
    each = (jnp.broadcast_to(part, (k, *part.shape)) for part in (path.lams, path.scores))
    return components(total, lam), jnp.full(k, lam), Path(*each)
