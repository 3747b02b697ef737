"""F and FQ are the same model for any rotation Q. These two functions settle which is meant."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.algebra.eigen import leading_eigh
from jfda.decomposition._sparse.likelihood import SecondOrder, pack
from jfda.decomposition._sparse.objective import SparseProblem


def rotation_curvature(problem: SparseProblem, x: Array, at: SecondOrder) -> Float[Array, "x x"]:
    """A term for the Hessian, which has no curvature of its own along rotations of F.

    With C the sum of B'V^-1 B, its quadratic form in a step D is |F'CD - D'CF|^2 / 2n.
    """
    cf = at.precision @ problem.columns(x).at[:, 0].set(0)
    in_factor = jnp.diag(jnp.ones_like(cf[0]).at[0].set(0))
    form = jnp.einsum("kl,ij->kilj", cf @ cf.T, in_factor) - jnp.einsum("kj,li->kilj", cf, cf)
    return jnp.pad(form.reshape(cf.size, -1), (0, 1)) / problem.data.counted.sum()


def with_orthogonal_columns(problem: SparseProblem, x: Array) -> Array:
    """The same model with F'F diagonal, so that rounding in large columns spares the small."""
    columns = problem.columns(x)
    factor = columns[:, 1:]
    rotation = leading_eigh(factor.T @ factor)[1]
    return pack(columns.at[:, 1:].set(factor @ rotation), x[-1])
