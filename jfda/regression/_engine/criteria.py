"""The criteria for a regression's lambdas. Each is minimised."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.runtime.precision import epsilon, ratio
from jfda.regression._engine.leave_one_out import exact, one_step
from jfda.regression._engine.solve import GLMProblem, GLMSolution

#: Residual degrees of freedom below this many epsilons for each row are rounding.
_LEAST_RESIDUAL_DF = 1e3


def criterion(
    method: str,
    problem: GLMProblem,
    solved: GLMSolution,
    penalty: Float[Array, " d"],
    penalised: Bool[Array, " d"],
) -> Array:
    """A fit's score, or infinity if it did not converge. Gaussian data have variance 1."""
    usable = solved.converged
    if method == "reml":
        score = _reml(problem, solved, penalty, penalised)
    elif method == "alo":
        score = problem.deviance(one_step(problem, solved))
    elif method == "loo":
        eta, refitted = exact(problem, solved, penalty)
        score, usable = problem.deviance(eta), usable & refitted
    else:
        n = problem.count
        residual_df = n - solved.df.sum()
        score = n * ratio(solved.deviance, residual_df**2)
        usable = usable & (residual_df > _LEAST_RESIDUAL_DF * n * epsilon(n))
    return jnp.where(usable & ~jnp.isnan(score), score, jnp.inf)


def _reml(problem: GLMProblem, solved: GLMSolution, penalty: Array, penalised: Array) -> Array:
    """Laplace's -2 log restricted likelihood: D + theta'S theta + log|Z'WZ + S| - log|S|+."""
    misfit = solved.deviance + penalty @ solved.theta**2
    if problem.family.dispersed:  # with the dispersion profiled out
        contrasts = problem.count - jnp.sum(~penalised)
        rounding = epsilon(misfit) ** 2 * problem.weights.sum()
        misfit = contrasts * jnp.log((misfit + rounding) / problem.count)
    return misfit + log_determinant(solved.factor, penalty, penalised)


def log_determinant(factor: Array, penalty: Array, penalised: Array) -> Array:
    """log|Z'WZ + S| - log|S|+, from the triangle of the first."""
    return jnp.log(jnp.diagonal(factor) ** 2 / jnp.where(penalised, penalty, 1)).sum()
