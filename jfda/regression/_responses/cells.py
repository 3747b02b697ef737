"""Least squares on the observed cells of curves with gaps, or with their own times.

Curve i has the basis A_i at its times, in coordinates where the A_i'A_i average to the identity.
With x_i a row of the design, the normal equations are

    (sum_i x_i x_i' (x) A_i'A_i / n + S) theta = sum_i x_i (x) A_i'y_i / n

They no longer fall apart by coordinate. But those of complete curves differ only by having the
identity for each A_i'A_i, so their factors leave a system near the identity, as float32 needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.chunks import chunk_size, sum_in_chunks
from jfda._core.runtime.precision import epsilon
from jfda.regression._responses.ridges import RidgeRegressions, with_mean

#: A ridge of this many epsilons outweighs rounding where neither data nor penalty fix the fit.
_JITTER_UNITS = 64


class Cells(NamedTuple):
    """Values, which count where they are `seen`, and the basis at shared or at own times."""

    values: Float[Array, "n m"]
    seen: Bool[Array, "n m"]
    table: Float[Array, "*n m K"]

    def at(self, z: Float[Array, "n K"]) -> Float[Array, "n m"]:
        """Each A_i z_i."""
        shared = self.table.ndim == 2
        return jnp.where(self.seen, jnp.einsum(f"nk,{'n' * (not shared)}mk->nm", z, self.table), 0)

    def sums(self, values: Float[Array, "n m"]) -> Float[Array, "n K"]:
        """Each A_i' values_i."""
        shared, values = self.table.ndim == 2, jnp.where(self.seen, values, 0)
        return jnp.einsum(f"nm,{'n' * (not shared)}mk->nk", values, self.table)

    def gram(self, x: Float[Array, "n a"], w: Float[Array, "n b"]) -> Float[Array, "K K a b"]:
        """The sum of x_i w_i' (x) A_i'A_i: over the times if they are shared, else the curves."""
        pairs, (m, k) = (x[:, :, None] * w[:, None]).reshape(len(x), -1), self.table.shape[-2:]
        seen = self.seen.astype(x.dtype)
        if self.table.ndim == 2:
            rows, each = (self.table[:, None], seen.T @ pairs), k * k
        else:
            rows, each = (self.table * seen[..., None], pairs), k * (k + m)

        def total(rows: tuple[Array, Array], weights: Array) -> Array:
            return jnp.einsum("ikl,i,ij->klj", rows[0].mT @ rows[0], weights, rows[1])

        return sum_in_chunks(total, rows, chunk_size(each)).reshape(k, k, x.shape[1], w.shape[1])


class CellSystem(NamedTuple):
    """The normal equations' matrix H, factorised. The mean is not penalised in it."""

    factors: Float[Array, "K D D"]
    lower: Float[Array, "KD KD"]

    def solve(self, right: Float[Array, "c K D"]) -> Float[Array, "c K D"]:
        """H^-1 times each of c right-hand sides."""
        whitened = jnp.einsum("kda,ckd->kac", self.factors, right)
        solved = linalg.cho_solve(self.lower, whitened.reshape(len(self.lower), -1))
        return jnp.einsum("kda,kac->ckd", self.factors, solved.reshape(whitened.shape))


class CellRegression(NamedTuple):
    """The cells, a design with the mean's column first, and what of H is free of the lambdas."""

    cells: Cells
    design: Float[Array, "n D"]
    #: What the gaps change in H, for the design times the inverse of `triangle`.
    change: Float[Array, "K K D D"]
    triangle: Float[Array, "D D"]

    def system(self, factors: Float[Array, "K d d"]) -> CellSystem:
        factors = with_mean(jnp.ones_like(factors[:, 0, 0]), factors)
        turned, size = self.triangle @ factors, factors[..., 0].size
        change = jnp.einsum("kia,klij,ljb->kalb", turned, self.change, turned).reshape(size, size)
        ridge = (1 + _JITTER_UNITS * epsilon(change)) * jnp.eye(size, dtype=change.dtype)
        return CellSystem(factors=factors, lower=linalg.cholesky(ridge + change))

    def fit(self, system: CellSystem) -> tuple[Float[Array, "K D"], Float[Array, "n m"]]:
        """The coefficients and the residuals."""
        cells, design = self.cells, self.design
        theta = system.solve((cells.sums(cells.values).T @ design / design[:, 0].sum())[None])[0]
        return theta, cells.values - cells.at(design @ theta.T)


def on_cells(cells: Cells, ones: Array, ridges: RidgeRegressions, seen: Array) -> CellRegression:
    """`seen` is 1 for each coordinate that some cell bears on."""
    x = jnp.column_stack([ones / ridges.n**0.5, ridges.x])
    # Any triangle would do. This one makes the columns orthonormal before they are squared.
    floor = epsilon(x) ** 0.5 * jnp.eye(x.shape[1], dtype=x.dtype)
    triangle = linalg.qr_triangle(lax.stop_gradient(jnp.vstack([x, floor])))
    q = linalg.solve_triangular(triangle.T, x.T, lower=True).T
    change = cells.gram(q, q) - jnp.diag(seen)[..., None, None] * (q.T @ q)[None, None]
    return CellRegression(cells=cells, design=x * ridges.n**0.5, change=change, triangle=triangle)
