"""The mean and the covariance together, from the sufficient statistics.

The mean is its least-squares fit plus a `move` along the mean basis's orthonormal columns. Given
the move, the curves' second moment in the covariance basis is their covariance plus dd', for the
part d of the average residual inside that basis. Its eigenpairs (l, u) are the R-step. The noise
variance v is the average variance outside the k leading directions.

The F-step is least squares with the weight w on each of those directions and 1 elsewhere. The
cyclic method has w = 0, and takes one gradient step, which is the thesis's (6.10). The likelihood
has w = v / l, which is generalised least squares under the covariance sum (l - v) uu' + vI.
Alternating those two steps crawls when the mean basis fits badly, so their fixed point is found by
Newton's method on the profile likelihood, damped by the F-step's own matrix.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.precision import epsilon, safe_sqrt
from jfda._core.runtime.pytree import Pytree, static
from jfda.decomposition._joint.setup import JointMoments

MOST_CYCLES = 2000
_MOST_NEWTON_STEPS = 200


class Spectrum(Pytree):
    """The R-step at one mean."""

    values: Float[Array, " q"]
    vectors: Float[Array, "q q"]
    noise: Float[Array, ""]
    #: The average residual along the vectors.
    misfit: Float[Array, " q"]


class JointSolution(Pytree):
    """A fit in the coordinates of the two sets of columns."""

    mean: Float[Array, " m"]
    directions: Float[Array, "q k"]
    factor: Float[Array, "q k"]
    #: The noise variance, and the least variance that rounding lets the fit resolve.
    noise: Float[Array, ""]
    floor: Float[Array, ""]
    #: The second moment about the mean, of all components.
    moment: Float[Array, "q q"]
    #: The root mean square distance from the least-squares mean.
    drift: Float[Array, ""]
    settled: Bool[Array, ""]


class _Problem(Pytree):
    """The statistics about the least-squares mean, scaled to a total variance near 1."""

    covariance: Float[Array, "q q"]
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

    def spectrum(self, move: Array) -> Spectrum:
        misfit = self.misfit - self.overlap @ move
        vectors = leading_eigh(self.covariance + jnp.outer(misfit, misfit))[1]
        misfit = misfit @ vectors
        # Rayleigh quotients are accurate for small eigenvalues too.
        values = jnp.maximum(jnp.sum(vectors * (self.covariance @ vectors), 0) + misfit**2, 0)
        outside = jnp.maximum(self.outside + move @ (self.curvature @ move - 2 * self.slope), 0)
        kept = jnp.arange(self.k + 1)
        left = outside + jnp.where(jnp.arange(len(values)) >= kept[:, None], values, 0).sum(1)
        noise = left / (self.p - kept).astype(left.dtype)
        # In the likelihood, a component that is weaker than the noise becomes part of it.
        return Spectrum(
            values=values,
            vectors=vectors,
            noise=noise[-1] if self.cyclic else noise.min(),
            misfit=misfit,
        )

    def weights(self, at: Spectrum) -> Float[Array, " q"]:
        kept = (at.noise + self.floor) / (jnp.maximum(at.values, at.noise) + self.floor)
        return jnp.where(jnp.arange(len(kept)) < self.k, 0 if self.cyclic else kept, 1)

    def pull(self, move: Array, at: Spectrum) -> Float[Array, " m"]:
        """The F-step's normal equations, which are zero at a solution."""
        inside = at.vectors @ (self.weights(at) * at.misfit)
        return inside @ self.overlap + self.slope - self.curvature @ move


def solve(
    moments: JointMoments, mean_columns: Float[Array, "p m"], k: int, cyclic: bool
) -> JointSolution:
    """Fit from the least-squares mean. Columns of zeros, in either basis, change nothing."""
    problem, start, unit = _about_least_squares(moments, mean_columns, k, cyclic)
    found, settled = (_cycle if cyclic else _newton)(lax.stop_gradient(problem))

    def equation(move: Array) -> Array:
        ridge = epsilon(move) / 256  # keeps the gradient finite where the mean is not determined
        return problem.pull(move, problem.spectrum(move)) - ridge * (move - found)

    # Cycles that never left their start have a whole family of solutions, and keep to that one.
    move = at_root(equation, found, settled & found.any() if cyclic else True)
    at = problem.spectrum(move)
    misfit, directions = at.vectors @ at.misfit, at.vectors[:, :k]
    variances = at.values[:k] - (0 if cyclic else at.noise)
    return JointSolution(
        mean=start + unit * move,
        directions=directions,
        factor=unit * directions * safe_sqrt(variances),
        noise=unit**2 * at.noise,
        floor=unit**2 * problem.floor,
        moment=unit**2 * (problem.covariance + jnp.outer(misfit, misfit)),
        drift=unit * jnp.sqrt(found @ found / problem.p),
        settled=settled,
    )


def _about_least_squares(
    moments: JointMoments, mean_columns: Array, k: int, cyclic: bool
) -> tuple[_Problem, Array, Array]:
    columns, eps = moments.columns, epsilon(moments.mean)
    start = moments.mean @ mean_columns
    residual = moments.mean - mean_columns @ start
    again = residual @ mean_columns  # what rounding left behind of a large mean
    start, residual = start + again, residual - mean_columns @ again
    covariance, spread = moments.scatter / moments.n, jnp.maximum(moments.outside, 0) / moments.n
    rounding = lax.stop_gradient(2 * eps * abs(moments.mean).max()) ** 2
    total = lax.stop_gradient(jnp.trace(covariance) + spread + residual @ residual + rounding)
    unit = jnp.sqrt(jnp.where(total == 0, 1, total))
    residual = residual / unit
    misfit, overlap = residual @ columns, columns.T @ mean_columns
    residual, beyond = residual - columns @ misfit, mean_columns - columns @ overlap
    problem = _Problem(
        covariance=covariance / unit / unit,
        misfit=misfit,
        overlap=overlap,
        outside=spread / unit / unit + residual @ residual,
        slope=residual @ beyond,
        curvature=beyond.T @ beyond,
        floor=eps / 256 + rounding / unit / unit,
        p=len(columns),
        k=k,
        cyclic=cyclic,
    )
    return problem, start, unit


def _cycle(problem: _Problem) -> tuple[Array, Array]:
    """The thesis's iteration, until the mean stops moving."""

    def cycle(state: Any) -> Any:
        move, _, number = state
        step = problem.pull(move, problem.spectrum(move))
        moving = jnp.sqrt(step @ step) > epsilon(step) ** 0.8
        return jnp.where(moving, move + step, move), moving, number + 1

    start = jnp.zeros_like(problem.slope), jnp.bool_(True), 0
    move, moving, _ = lax.while_loop(lambda s: s[1] & (s[2] < MOST_CYCLES), cycle, start)
    return move, ~moving


def _newton(problem: _Problem) -> tuple[Array, Array]:
    """Minimise the profile deviance, until four steps gain no more than its rounding error."""
    eps, k, zero = epsilon(problem.slope), problem.k, jnp.zeros_like(problem.slope)

    def descent(move: Array) -> tuple[Array, Any]:
        at = problem.spectrum(move)
        downhill = problem.pull(move, at) / (at.noise + problem.floor)
        return downhill, (downhill, at)

    def attempt(state: Any) -> Any:
        best, step, damping, quiet, number = state
        move = best[0] + step
        jacobian, (downhill, at) = jax.jacfwd(descent, has_aux=True)(move)
        noise, along = at.noise + problem.floor, at.vectors.T @ problem.overlap
        logs = jnp.log(jnp.maximum(at.values[:k], at.noise) + problem.floor)
        deviance = logs.sum() + (problem.p - k) * jnp.log(noise)
        metric = along.T @ (problem.weights(at)[:, None] * along) + problem.curvature
        metric += 16 * eps * jnp.eye(len(zero), dtype=zero.dtype)
        trial = move, deviance, downhill, -(jacobian + jacobian.T) / 2, metric / noise

        slack = 8 * eps * (problem.p + abs(deviance) + problem.outside / noise + noise**-0.5)
        better = deviance <= best[1] + slack  # false too after a matrix that was not positive
        quiet += better & (number > 0) & (best[2] @ step <= slack)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        damping = jnp.where(better, jnp.maximum(damping / 8, 1e-12), damping * 4)
        lower = linalg.cholesky(best[3] + damping * best[4])
        step = linalg.solve_triangular(lower.T, linalg.solve_triangular(lower, best[2], lower=True))
        return best, step, damping, quiet, number + 1

    def unfinished(state: Any) -> Array:
        return (state[3] < 4) & (state[4] < _MOST_NEWTON_STEPS) & ~jnp.isnan(problem.floor)

    one, square = jnp.ones((), zero.dtype), jnp.zeros_like(problem.curvature)
    start = (zero, jnp.inf * one, zero, square, square), zero, 8 * one, jnp.int32(0), 0
    best, _, _, quiet, _ = lax.while_loop(unfinished, attempt, start)
    return best[0], quiet >= 4
