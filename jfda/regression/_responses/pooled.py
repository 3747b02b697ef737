"""Errors and tests for complete curves that share one covariance, at the fit's own lambdas."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.results.bands import compressed, student_half_width
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt
from jfda.regression._responses.solve import ResponseSolution

#: The most numbers that one batch of permuted designs may hold.
_BATCH = 2**21


class PermutationTest(NamedTuple):
    """The outcome of a test on whole curves.

    Attributes:
        statistic: F, from sums of squares added over time.
        p_value: The chance of a statistic at least as large, if there is no effect.
        null: (n_permutations,), the statistic in each draw.
    """

    statistic: Array
    p_value: Array
    null: Float[Array, " n_permutations"]


@kernel()
def error_curves(
    found: ResponseSolution, transform: Array, contrasts: Float[Array, "c D"]
) -> Float[Array, "c r K"]:
    """Coefficients of curves that, times standard normals, add up to each contrast's error.

    With the residual covariance V and a_k = A_k^-1 c, coordinates k and l have the sampling
    covariance V_kl a_k'X'X a_l / n^2. Reading the penalty as a prior adds V_kk a_k'S_k a_k / n to
    each variance, for the bias of smoothing.
    """
    (n, d), whole = found.design.shape, jnp.array(True)
    q, r = linalg.qr(found.design / n**0.5)
    size = jax.lax.stop_gradient(abs(found.centred).max())
    z = ratio(found.centred, size)
    noise = compressed(z - q @ (q.T @ z), whole) / (float(n) * (n - d)) ** 0.5
    length = jax.lax.stop_gradient(abs(contrasts).max())
    contrasts, size = contrasts / length, size * length
    solved = jnp.einsum("kij,cj->cik", found.inverses, contrasts)
    sampling = r @ solved
    prior = jnp.einsum("cik,ci->ck", solved, contrasts) - jnp.sum(sampling**2, axis=1)
    bias = jax.vmap(jnp.diag)(safe_sqrt(prior * jnp.sum(noise**2, axis=0)))
    rows = (sampling[:, :, None] * noise).reshape(len(contrasts), -1, len(transform))
    return size * compressed(jnp.concatenate([rows, bias], axis=1), whole) @ transform.T


@kernel("whole", brief=True)
def band(estimate: Array, loadings: Array, level: Any, df: int, whole: bool) -> tuple[Array, Array]:
    half = student_half_width(loadings, df, level, whole)
    return estimate - half, estimate + half


@kernel("start", "stop", "count")
def permute(
    design: Array, centred: Array, key: Array, start: int, stop: int, count: int
) -> PermutationTest:
    """Test the columns from `start` to `stop`, by permuting the residuals of the other columns."""
    design, centred = jax.lax.stop_gradient((design, centred))
    (n, d), tested = design.shape, stop - start
    q, _ = linalg.qr(design[:, np.r_[:start, stop:d, start:stop]])
    z, kept = ratio(centred, abs(centred).max()), q[:, :-tested]
    residual = z - kept @ (kept.T @ z)
    total, eps = jnp.sum(residual**2), epsilon(z)

    def statistic(rows: Array) -> Array:
        explained = jnp.sum((rows.T @ residual) ** 2, axis=1)
        return ratio(explained[-tested:].sum(), jnp.maximum(total - explained.sum(), eps * total))

    null = jax.lax.map(
        lambda key: statistic(jax.random.permutation(key, q)),
        jax.random.split(key, count),
        batch_size=min(count, max(_BATCH // q.size, 1)),
    )
    # Permutations within groups tie with the data, whatever the rounding.
    extreme = jnp.sum(null >= statistic(q) * (1 - 100 * eps), dtype=z.dtype)
    # For a close fit the difference of sums cancels, so the reported value uses the residual.
    effects = q.T @ residual
    observed = ratio(jnp.sum(effects[-tested:] ** 2), jnp.sum((residual - q @ effects) ** 2))
    p_value = jnp.where(jnp.isfinite(observed), (1 + extreme) / (1 + count), jnp.nan)
    return PermutationTest(
        statistic=observed * (n - d) / tested, p_value=p_value, null=null * (n - d) / tested
    )
