"""A symmetric eigen-solve whose gradient survives rank deficiency.

The derivative of eigenvector j has a term v_i (v_i' dA v_j) / (e_j - e_i) for every other i. JAX's
rule is infinite where eigenvalues tie, and a covariance of low rank has many zeros. Inside a tie
any rotation is as good as another, so that term is dropped. An eigenvector whose own eigenvalue
is distinct keeps its exact derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.precision import epsilon, precise


@jax.custom_jvp
@precise
def _descending(matrix: Float[Array, "K K"]) -> tuple[Array, Array]:
    values, vectors = linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


@_descending.defjvp
@precise
def _descending_jvp(primals: Any, tangents: Any) -> Any:
    values, vectors = _descending(*primals)
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gap = values - values[:, None]
    tied = abs(gap) <= 4 * epsilon(values) * abs(values).max()
    rotation = jnp.where(tied, 0, change / jnp.where(tied, 1, gap))
    return (values, vectors), (jnp.diagonal(change), vectors @ rotation)


def leading_eigh(
    matrix: Float[Array, "K K"], k: int | None = None
) -> tuple[Float[Array, " k"], Float[Array, "K k"]]:
    """The `k` largest eigenvalues, largest first, with their eigenvectors as columns."""
    if isinstance(matrix, np.ndarray):  # LAPACK would raise at a NaN, which a status reports
        finite = np.isfinite(matrix).all()
        values, vectors = _descending.fun(matrix) if finite else (matrix[0] * np.nan, matrix)
    else:
        values, vectors = _descending(matrix)
    return values[:k], vectors[:, :k]
