"""Penalised components, one after another, in coordinates where the penalty R is diagonal.

A component is the leading eigenvector of G - lambda R among the directions that are still free.
An eigen-solve of that matrix would lose G beside the largest roughness. So it is scaled until G
is at most 1/2, and the solve is of M = (I + lambda R - G)^-1, which has the same eigenvectors in
the same order. With S = (I + lambda R)^(-1/2), M = S (I - SGS)^-1 S, and the matrix that is
inverted has a condition number of at most 2.

Deleting a curve x takes xx'/n from G, and so takes (Mx)(Mx)' / (n + x'Mx) from M. One eigen-solve
for each lambda therefore serves every deletion.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda.decomposition._penalized.secular import downdated

#: Lambda times roughness at the ends of the search. At the first the roughest function is all but
#: free, and at the second the smoothest penalised one is all but gone.
_LEAST_SMOOTHING, _MOST_SMOOTHING = 1e-3, 1e3
#: Roughness beyond this multiple of the least does not widen the search, which keeps its scan fine.
_WIDEST_ROUGHNESS = 1e12
#: A limit on lambda times roughness, which keeps float32 finite.
MOST_PENALTY = 1e18
#: The points of the scan, and the steps that refine it. Few, since each costs an eigen-solve.
_SCAN_POINTS, _REFINEMENTS = 32, 8


def search_bounds(roughness: Float[Array, " K"]) -> tuple[Float[Array, " 2"], Array]:
    """The range of log lambda, and the least roughness that is not zero."""
    positive = lax.stop_gradient(jnp.where(roughness > 0, roughness, jnp.inf))
    least = jnp.where(jnp.any(roughness > 0), positive.min(), 1)
    most = jnp.clip(roughness.max(), least, _WIDEST_ROUGHNESS * least)
    return jnp.log(jnp.stack([_LEAST_SMOOTHING / most, _MOST_SMOOTHING / least])), least


def penalized_components(
    x: Float[Array, "n K"],
    n: Array,
    unknown: Float[Array, "K K"],
    roughness: Float[Array, " K"],
    choice: Choice,
    k: int,
) -> tuple[Float[Array, "k K"], Float[Array, " k"], Path]:
    """The components of centred coordinates of size about 1, each with its lambda and path.

    Rows past the first n are zero. `unknown` is what their covariance lacks, because of gaps.
    """
    eps, (bounds, least) = epsilon(x), search_bounds(roughness)

    def one(found: Array, number: Array) -> tuple[Array, tuple[Array, Path]]:
        free = np.eye(x.shape[1], dtype=x.dtype) - found.T @ found
        left = x - x @ found.T @ found
        covariance = left.T @ left / n + free @ unknown @ free
        scale = 2 * safe_sqrt(jnp.sum(covariance**2)) + eps**2
        left, covariance = left / jnp.sqrt(scale), covariance / scale
        # The range of a search follows the variance that is left. Given values do not.
        unit = scale if choice.values is None else 1

        def spectrum(lam: Array) -> tuple[Array, Array]:
            # Past this lambda, every penalised direction is lost in rounding.
            penalty = jnp.minimum(lam * unit, scale / (eps * least)) / scale * roughness
            return leading_eigh(_resolvent(covariance, penalty, found))

        def criterion(lam: Array) -> Array:
            return deletion_score(left, n, *spectrum(lam))

        own = Choice("fixed", choice.values[number]) if choice.method == "fixed" else choice
        lam, path = own.select(criterion, bounds, batch=1, points=_SCAN_POINTS, steps=_REFINEMENTS)
        found = extend(found, number, spectrum(lam)[1][:, 0])
        return found, (lam * unit, Path(path.lams * unit, path.scores * scale))

    found, searches = lax.scan(one, jnp.zeros((k, x.shape[1]), x.dtype), jnp.arange(k))
    return found, *searches


def extend(rows: Float[Array, "k K"], number: Array, vector: Float[Array, " K"]) -> Array:
    """Put `vector` among orthonormal or zero rows, by Gram-Schmidt done twice."""
    for _ in range(2):
        vector = vector - rows @ vector @ rows
        vector = ratio(vector, safe_sqrt(vector @ vector))
    return rows.at[number].set(vector)


def _resolvent(covariance: Array, penalty: Array, found: Float[Array, "k K"]) -> Array:
    """M among the directions orthogonal to the rows of `found`, and zero along them.

    `penalty` is the diagonal of lambda R.
    """
    s, identity = lax.rsqrt(1 + penalty), np.eye(len(penalty), dtype=penalty.dtype)
    taken = lax.fori_loop(
        0, len(found) - 1, lambda i, rows: extend(rows, i, s * found[i]), 0 * found
    )
    free = (identity - taken.T @ taken) * s
    lower = linalg.cholesky(identity - free @ covariance @ free.T)
    half = linalg.solve_triangular(lower, free, lower=True)
    return half.T @ half


def deletion_score(x: Float[Array, "n K"], n: Array, values: Array, vectors: Array) -> Array:
    """The squared distances of the curves from the components fitted without them, summed."""
    top = values[0]
    squares, values = (vectors.T @ x.T) ** 2, values / top
    divisor = n / top + values @ squares
    value, product = downdated(values, values[:, None] ** 2 * squares / divisor)
    # An eigenvector v of the downdated M has x'v = n (Mx)'v / (its eigenvalue (n + x'Mx)).
    explained = product / value**2 * (n / top) * (n / top / divisor)
    return jnp.sum(x**2) - explained.sum()
