"""The kernel of a GLM: from the design's columns to a fit and its figures."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.many import warm_scan
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime import precision
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine.criteria import criterion
from jfda.regression._engine.families import Family
from jfda.regression._engine.smoothness import Smoothness
from jfda.regression._engine.solve import GLMProblem, GLMSolution, explained, separated, solve
from jfda.regression._terms.predictors import joined

#: The null model starts at its solution but for the offset, so a few Newton steps settle it. They
#: are kept short in place of a line search.
_NULL_STEPS, _LONGEST_NULL_STEP = 12, 2
#: About float32's smallest number: the root of a variance of zero has no derivative.
_LEAST_VARIANCE = 1e-37


class GLMRows(Pytree):
    """The response less an `origin`, and the weights and the offset if there are any."""

    y: Float[Array, " n"]
    origin: Any
    weights: Any
    offset: Any


class Estimate(Pytree):
    """A fit. `problem` holds a Gaussian response as (y - offset - level) / unit."""

    problem: GLMProblem
    #: The diagonal of lambda S.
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

    def first_rows(self, n: int) -> "Estimate":
        """The same fit without the later rows, which must have no weight."""

        def cut(rows: Array) -> Array:  # on the host, where slicing compiles nothing
            return jax.device_put(np.asarray(rows)[:n])

        problem = self.problem._replace(
            whitened=cut(self.problem.whitened),
            y=cut(self.problem.y),
            weights=cut(self.problem.weights),
            offset=cut(self.problem.offset),
        )
        solved = self.solved._replace(eta=cut(self.solved.eta))
        return self._replace(problem=problem, solved=solved, eta=cut(self.eta), y=cut(self.y))


@kernel(tight_loops=True)
def estimate(
    blocks: list[Float[Array, "n width"]], rows: GLMRows, family: Family, smoothness: Smoothness
) -> tuple[Estimate, tuple[Any, ...], Bool[Array, " d"]]:
    """The fit; each curve's lambda, its lambdas tried and their scores; and the aliased columns."""
    problem, level, unit = scaled_problem(joined(blocks, rows.y), rows, family)
    smoothness = smoothness.anchored(problem)
    lam, warm, path, settled = smoothness.select(
        Partial(_scored_fit, problem, smoothness), problem, warm_scan, problem.start()
    )
    penalty = smoothness.diagonal(lam)
    solved = solve(problem, penalty, warm, expected=True)
    aliased = explained(problem, penalty > 0)

    df, null = solved.df.sum(), _null_deviance(problem)
    variance = ratio(solved.deviance, jnp.maximum(problem.count - df, 0)) if family.gaussian else 1
    inverse = linalg.solve_triangular(solved.factor, jnp.eye(len(warm), dtype=warm.dtype))
    status = first_failure(
        INVALID=family.refuses(rows.y).any()
        | jnp.any(problem.weights < 0)
        | jnp.any(smoothness.candidates < 0),
        NONFINITE=nonfinite(problem.root, problem.y, problem.offset, lam),
        UNIDENTIFIED=aliased.any(),
        SEPARATED=separated(problem, solved, penalty, null),
        NOT_CONVERGED=~(solved.converged & settled) | nonfinite(solved.theta),
    )
    offset = 0 if rows.offset is None or not family.gaussian else rows.offset
    found = Estimate(
        problem=problem,
        stiffness=penalty,
        solved=solved,
        level=level,
        unit=unit,
        theta=(unit * solved.theta).at[0].add(level),
        loadings=unit * jnp.sqrt(jnp.maximum(variance, _LEAST_VARIANCE)) * inverse,
        eta=level + unit * solved.eta + offset,
        y=rows.y + rows.origin,
        df=df,
        deviance=unit**2 * solved.deviance,
        null_deviance=unit**2 * null,
        dispersion=unit**2 * variance,
        status=status,
    )
    if smoothness.method == "fixed":
        scores = criterion("gcv", problem, solved, penalty, smoothness.penalises(lam))[None]
    else:
        scores = path.scores
    return found, (list(lam), list(path.lams.T), smoothness.in_units(scores, unit)), aliased


def _scored_fit(
    problem: GLMProblem, smoothness: Smoothness, lam: Array, start: Array
) -> tuple[Array, Array]:
    """The criterion at these lambdas, and their coefficients if those converged."""
    penalty = smoothness.diagonal(lam)
    solved = solve(problem, penalty, start)
    score = criterion(smoothness.method, problem, solved, penalty, smoothness.penalises(lam))
    return score, lax.stop_gradient(jnp.where(solved.converged, solved.theta, start))


def scaled_problem(design: Array, rows: GLMRows, family: Family) -> tuple[GLMProblem, Array, Array]:
    """The problem, and the level and the unit that a Gaussian response has lost in it."""
    y, zeros = rows.y, jnp.zeros_like(rows.y)
    weights = zeros + (1 if rows.weights is None else rows.weights)
    offset = zeros if rows.offset is None else zeros + rows.offset
    level, unit = jnp.zeros((), y.dtype), jnp.ones((), y.dtype)
    if family.gaussian:
        level = lax.stop_gradient(weights @ (y - offset) / weights.sum())
        y, offset = y - offset - level, zeros
        unit = precision.unit(lax.stop_gradient(abs(y).max()))
    return GLMProblem.of(family, design, y / unit, weights, offset), level + rows.origin, unit


def _null_deviance(problem: GLMProblem) -> Array:
    """The deviance with an intercept and the offset alone."""
    if problem.family.gaussian:
        return problem.deviance(problem.weights @ problem.y / problem.weights.sum())
    family, weights = problem.family, problem.weights

    def step(_: Any, level: Array) -> Array:
        eta = level + problem.offset
        scoring = ratio(weights @ family.slope(problem.y, eta), weights @ family.information(eta))
        return level - jnp.clip(scoring, -_LONGEST_NULL_STEP, _LONGEST_NULL_STEP)

    level = lax.stop_gradient(lax.fori_loop(0, _NULL_STEPS, step, problem.start()[0]))
    return problem.deviance(level + problem.offset)


@kernel("method", tight_loops=True)
def score(found: Estimate, method: str) -> Array:
    """The fit's "gcv", "loo" or "alo" score, in the response's units."""
    problem, penalty = found.problem, found.stiffness
    solved = solve(problem, penalty, found.solved.theta)
    return found.unit**2 * criterion(method, problem, solved, penalty, penalty > 0)
