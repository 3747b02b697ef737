"""The kernel of a GLM: from the design's columns to a fit and its figures."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine.families import Family
from jfda.regression._engine.smoothness import Smoothness, choose, criterion
from jfda.regression._engine.solve import GLMProblem, GLMSolution, explained, separated, solve
from jfda.regression._terms.predictors import joined


class GLMRows(Pytree):
    """The response less an `origin`, and the weights and the offset if there are any."""

    y: Float[Array, " n"]
    origin: Any
    weights: Any
    offset: Any


class Estimate(Pytree):
    """A fit. `problem` holds a Gaussian response as (y - offset - level) / unit."""

    problem: GLMProblem
    stiffness: Float[Array, " d"]
    solved: GLMSolution
    level: Array
    unit: Array
    #: In the response's units: the columns' coefficients, and loadings L with covariance LL'.
    theta: Float[Array, " d"]
    loadings: Float[Array, "d d"]
    eta: Float[Array, " n"]
    y: Float[Array, " n"]
    df: Array
    deviance: Array
    null_deviance: Array
    #: The noise variance of a Gaussian response, and otherwise 1.
    dispersion: Array
    status: Array


@kernel(tight_loops=True)
def estimate(
    blocks: list[Float[Array, "n width"]], rows: GLMRows, family: Family, smoothness: Smoothness
) -> tuple[Estimate, tuple[Any, ...], Bool[Array, " d"]]:
    """The fit; each curve's lambda, its lambdas tried and their scores; and the aliased columns."""
    problem, level, unit = scaled_problem(joined(blocks, rows.y), rows, family)
    smoothness = smoothness.anchored(problem)
    lam, warm, path, settled = choose(problem, smoothness)
    stiffness = smoothness.diagonal(lam)
    solved = solve(problem, stiffness, warm, expected=True)
    held = lam @ smoothness.roughness > 0
    aliased = explained(problem, stiffness > 0)

    df, null = solved.df.sum(), _null_deviance(problem)
    variance = ratio(solved.deviance, jnp.maximum(problem.count - df, 0)) if family.gaussian else 1
    inverse = linalg.solve_triangular(solved.factor, jnp.eye(len(warm), dtype=warm.dtype))
    status = first_failure(
        INVALID=family.refuses(rows.y).any()
        | jnp.any(problem.weights < 0)
        | jnp.any(smoothness.candidates < 0),
        NONFINITE=nonfinite(problem.root, problem.y, problem.offset, lam),
        UNIDENTIFIED=aliased.any(),
        SEPARATED=separated(problem, solved, stiffness, null),
        NOT_CONVERGED=~(solved.converged & settled) | nonfinite(solved.theta),
    )
    offset = 0 if rows.offset is None or not family.gaussian else rows.offset
    found = Estimate(
        problem=problem,
        stiffness=stiffness,
        solved=solved,
        level=level,
        unit=unit,
        theta=(unit * solved.theta).at[0].add(level),
        loadings=unit * jnp.sqrt(jnp.maximum(variance, 1e-37)) * inverse,
        eta=level + unit * solved.eta + offset,
        y=rows.y + rows.origin,
        df=df,
        deviance=unit**2 * solved.deviance,
        null_deviance=unit**2 * null,
        dispersion=unit**2 * variance,
        status=status,
    )
    if smoothness.method == "fixed":
        scores = criterion("gcv", problem, solved, stiffness, held)[None] * unit**2
    else:
        scores = path.scores * (1 if smoothness.method == "reml" else unit**2)
    return found, (list(lam), list(path.lams.T), scores), aliased


def scaled_problem(design: Array, rows: GLMRows, family: Family) -> tuple[GLMProblem, Array, Array]:
    y, zeros = rows.y, jnp.zeros_like(rows.y)
    weights = zeros + (1 if rows.weights is None else rows.weights)
    offset = zeros if rows.offset is None else zeros + rows.offset
    level, unit = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    if family.gaussian:
        level = lax.stop_gradient(weights @ (y - offset) / weights.sum())
        y, offset = y - offset - level, zeros
        size = lax.stop_gradient(abs(y).max())
        unit = jnp.where(size > 0, size, 1)
    return GLMProblem.of(family, design, y / unit, weights, offset), level + rows.origin, unit


def _null_deviance(problem: GLMProblem) -> Array:
    """The deviance with an intercept and the offset alone."""
    if problem.family.gaussian:
        return problem.deviance(problem.weights @ problem.y / problem.weights.sum())
    family, weights = problem.family, problem.weights

    def step(_: Any, level: Array) -> Array:
        eta = level + problem.offset
        slope = ratio(weights @ family.slope(problem.y, eta), weights @ family.information(eta))
        return level - jnp.clip(slope, -2, 2)

    level = lax.stop_gradient(lax.fori_loop(0, 12, step, problem.start()[0]))
    return problem.deviance(level + problem.offset)


@kernel("method", tight_loops=True)
def score(found: Estimate, method: str) -> Array:
    """The fit's "gcv", "loo" or "alo" score, in the response's units."""
    problem, stiffness = found.problem, found.stiffness
    solved = solve(problem, stiffness, found.solved.theta)
    return found.unit**2 * criterion(method, problem, solved, stiffness, stiffness > 0)
