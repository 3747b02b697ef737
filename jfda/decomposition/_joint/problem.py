"""The two steps that fit the mean and the covariance together, from the sufficient statistics.

The mean is its least-squares fit plus a `move` along the mean basis's orthonormal columns. Given
the move, the curves' second moment in the covariance basis is their covariance plus dd', for the
part d of the average residual inside that basis. Its eigenpairs (l, u) are the R-step. The noise
variance v is the average variance outside the k leading directions.

The F-step is least squares with the weight w on each of those directions and 1 elsewhere. The
cyclic method has w = 0. The likelihood has w = v / l, which is generalised least squares under the
covariance sum (l - v) uu' + vI.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra.eigen import leading_eigh
from jfda._core.runtime.precision import epsilon
from jfda._core.runtime.pytree import Pytree, static
from jfda.decomposition._joint.moments import JointMoments

#: A variance or a ridge that keeps a division finite, in roundings: too small to move a result.
NEGLIGIBLE = 1 / 256


class RStep(Pytree):
    """The eigenpairs and the noise variance at one mean."""

    values: Float[Array, " q"]
    vectors: Float[Array, "q q"]
    noise: Float[Array, ""]
    #: The average residual along the vectors.
    misfit: Float[Array, " q"]


class JointProblem(Pytree):
    """The statistics about the least-squares mean, scaled to a total variance near 1."""

    covariance: Float[Array, "q q"]
    #: The average residual inside the covariance basis is misfit - overlap move.
    misfit: Float[Array, " q"]
    overlap: Float[Array, "q m"]
    #: The variance outside the covariance basis is outside - 2 slope'move + move'curvature move.
    outside: Float[Array, ""]
    slope: Float[Array, " m"]
    curvature: Float[Array, "m m"]
    #: Added to every variance in the likelihood, which is otherwise unbounded without noise.
    floor: Float[Array, ""]
    p: int = static()
    k: int = static()
    cyclic: bool = static()

    def r_step(self, move: Array) -> RStep:
        misfit = self.misfit - self.overlap @ move
        vectors = leading_eigh(self.covariance + jnp.outer(misfit, misfit))[1]
        misfit = misfit @ vectors
        # Rayleigh quotients are accurate for small eigenvalues too.
        values = jnp.maximum(jnp.sum(vectors * (self.covariance @ vectors), 0) + misfit**2, 0)
        outside = jnp.maximum(self.outside + move @ (self.curvature @ move - 2 * self.slope), 0)
        ranks = jnp.arange(self.k + 1)
        left = outside + jnp.where(jnp.arange(len(values)) >= ranks[:, None], values, 0).sum(1)
        noises = left / (self.p - ranks).astype(left.dtype)
        # In the likelihood, a component that is weaker than the noise becomes part of it.
        noise = noises[-1] if self.cyclic else noises.min()
        return RStep(values=values, vectors=vectors, noise=noise, misfit=misfit)

    def weights(self, at: RStep) -> Float[Array, " q"]:
        w = (at.noise + self.floor) / (jnp.maximum(at.values, at.noise) + self.floor)
        return jnp.where(jnp.arange(len(w)) < self.k, 0 if self.cyclic else w, 1)

    def normal_equations(self, move: Array, at: RStep) -> Float[Array, " m"]:
        """The F-step's weighted residual along the mean basis, which is zero at a solution."""
        inside = at.vectors @ (self.weights(at) * at.misfit)
        return inside @ self.overlap + self.slope - self.curvature @ move

    def normal_matrix(self, at: RStep) -> Float[Array, "m m"]:
        """The F-step's X'WX."""
        along = at.vectors.T @ self.overlap
        return along.T @ (self.weights(at)[:, None] * along) + self.curvature

    def deviance(self, at: RStep) -> Float[Array, ""]:
        """The profile deviance of one curve, up to a constant: the covariance's log determinant."""
        leading = jnp.log(jnp.maximum(at.values[: self.k], at.noise) + self.floor)
        return leading.sum() + (self.p - self.k) * jnp.log(at.noise + self.floor)


def about_least_squares(
    moments: JointMoments, mean_columns: Array, k: int, cyclic: bool
) -> tuple[JointProblem, Float[Array, " m"], Float[Array, ""]]:
    """The problem, the least-squares mean from which it moves, and its scale."""
    columns, eps = moments.columns, epsilon(moments.mean)
    start = moments.mean @ mean_columns
    residual = moments.mean - mean_columns @ start
    again = residual @ mean_columns  # what rounding left behind of a large mean
    start, residual = start + again, residual - mean_columns @ again
    covariance, spread = moments.scatter / moments.n, jnp.maximum(moments.outside, 0) / moments.n
    rounding = lax.stop_gradient(2 * eps * abs(moments.mean).max()) ** 2
    total = lax.stop_gradient(jnp.trace(covariance) + spread + residual @ residual + rounding)
    scale = jnp.sqrt(jnp.where(total == 0, 1, total))  # a NaN must reach `floor`, to stop the loop
    residual = residual / scale
    misfit, overlap = residual @ columns, columns.T @ mean_columns
    residual, beyond = residual - columns @ misfit, mean_columns - columns @ overlap
    problem = JointProblem(
        covariance=covariance / scale / scale,
        misfit=misfit,
        overlap=overlap,
        outside=spread / scale / scale + residual @ residual,
        slope=residual @ beyond,
        curvature=beyond.T @ beyond,
        floor=NEGLIGIBLE * eps + rounding / scale / scale,
        p=len(columns),
        k=k,
        cyclic=cyclic,
    )
    return problem, start, scale
