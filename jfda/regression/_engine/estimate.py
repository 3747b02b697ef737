"""The kernel of a GLM: from the design's columns to a fit and its figures."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.families import Family
from jfda._core.optimise.many import ChosenLambdas, warm_scan
from jfda._core.results.status import Status, first_failure, known, nonfinite
from jfda._core.runtime import precision
from jfda._core.runtime.compile import beyond_gradients, kernel, outside_transforms
from jfda._core.runtime.padding import first_rows, pad_rows
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.sharding import is_sharded
from jfda.regression._engine.criteria import criterion
from jfda.regression._engine.leave_one_out import exact
from jfda.regression._engine.separation import Scanned, nearly_separated, short_of_separation
from jfda.regression._engine.smoothness import Smoothness
from jfda.regression._engine.solve import (
    GLMProblem,
    GLMSolution,
    explained,
    leverages,
    rounding_level,
    separated,
    solve,
)
from jfda.regression._engine.working import working_reml
from jfda.regression._terms.predictors import joined
from jfda.regression._terms.steps import training_size

#: The null model starts at its solution but for the offset, so a few Newton steps settle it. They
#: are kept short in place of a line search.
_NULL_STEPS, _LONGEST_NULL_STEP = 12, 2
#: About float32's smallest number: the root of a variance of zero has no derivative.
_LEAST_VARIANCE = 1e-37
#: From this many rows the deviance is so nearly quadratic that REML can search a working model.
MANY_ROWS = 50_000
#: A design of at most this many values is fitted in a twentieth of a second even by
#: unoptimised code, which compiles five times faster.
_FEW_VALUES = 2**15


class GLMRows(Pytree):
    """The response less an `origin`, and the weights and the offset if there are any."""

    y: Float[Array, " n"]
    origin: Any
    weights: Any
    offset: Any

    def padded(self, size: int) -> "GLMRows":
        """With copies of the first row that have no weight."""
        weights = np.ones((), self.y.dtype) if self.weights is None else self.weights
        if not weights.ndim:
            weights = np.full(len(self.y), jax.device_get(weights))
        offset = pad_rows(self.offset, size) if np.ndim(self.offset) else self.offset
        return self._replace(
            y=pad_rows(self.y, size), weights=pad_rows(weights, size, 0), offset=offset
        )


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
    #: The noise variance of a Gaussian response, Pearson's estimate if quasi, and otherwise 1.
    dispersion: Array
    status: Array

    def first_rows(self, n: int) -> "Estimate":
        """The same fit without the later rows, which must have no weight."""
        return self._with_rows(lambda rows, _: first_rows(rows, n))

    def padded(self, size: int | None = None) -> "Estimate":
        """The same fit with added rows of no weight, for a kernel that should not see n."""
        size = size or training_size(self.problem.whitened, _row_cost(len(self.theta)))
        return self._with_rows(lambda rows, fill: pad_rows(rows, size, fill))

    def _with_rows(self, change: Callable[[Array, Any], Array]) -> "Estimate":
        solved = self.solved._replace(eta=change(self.solved.eta, None))
        eta, y = change(self.eta, None), change(self.y, None)
        return self._replace(problem=self.problem.with_rows(change), solved=solved, eta=eta, y=y)


#: The fit; each curve's lambda, its lambdas tried and their scores; and the aliased columns.
Outcome: TypeAlias = tuple[Estimate, tuple[Any, ...], Bool[Array, " d"]]


def _row_cost(columns: int) -> int:
    """A row's share of a cross-product."""
    return columns**2


def estimate(
    blocks: list[Float[Array, "n width"]], rows: GLMRows, family: Family, smoothness: Smoothness
) -> Outcome:
    """Fit by the kernel that suits the size, on rows padded so that it serves nearby sizes too."""
    if not outside_transforms():
        return _tight(blocks, rows, family, smoothness)
    n, columns = len(rows.y), 1 + sum(block.shape[1] for block in blocks)
    each = [x for x in (rows.y, rows.weights, rows.offset) if np.ndim(x)]
    size = training_size([blocks, each], _row_cost(columns))
    if not any(map(is_sharded, [*blocks, *each])):
        blocks, rows = pad_rows(blocks, size), rows.padded(size)
    arguments = blocks, rows, family, smoothness
    refits = smoothness.method == "loo" and not family.gaussian
    outcome = None
    if n >= MANY_ROWS and not family.dispersed and smoothness.method == "reml":
        outcome = _tight(*arguments, working=True) if any(smoothness.free) else None
    if outcome is None or known(outcome[0].status) is not Status.OK:
        outcome = (_tight if refits or size * columns > _FEW_VALUES else _quick)(*arguments)
    return outcome[0].first_rows(n), *outcome[1:]


def _estimate(
    blocks: list[Array],
    rows: GLMRows,
    family: Family,
    smoothness: Smoothness,
    working: bool = False,
) -> Outcome:
    problem, level, unit = scaled_problem(joined(blocks, rows.y), rows, family)
    smoothness = smoothness.anchored(problem)
    if working:
        lam, warm, path, settled = working_reml(problem, smoothness)
    else:
        lam, warm, path, settled = _search(problem, smoothness)
    penalty = smoothness.diagonal(lam)
    solved = solve(problem, penalty, warm, expected=True, differentiable=not beyond_gradients())
    too_many = (penalty == 0) & (jnp.cumsum(penalty == 0) > problem.count)
    aliased = explained(problem, penalty > 0) | too_many

    df, null = solved.df.sum(), _null_deviance(problem)
    squares = problem.pearson(solved.eta) if family.quasi else solved.deviance
    variance = ratio(squares, jnp.maximum(problem.count - df, 0)) if family.dispersed else 1
    inverse = linalg.solve_triangular(solved.factor, jnp.eye(len(warm), dtype=warm.dtype))
    # Without noise the criterion is rounding, and every small lambda gives the same fit.
    settled |= family.gaussian & (solved.deviance <= precision.epsilon(null) ** 1.5 * null)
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


_tight = kernel("working", tight_loops=True)(_estimate)
_quick = kernel(brief=True)(_estimate)


def _search(problem: GLMProblem, smoothness: Smoothness) -> ChosenLambdas:
    score, start = Partial(_scored_fit, problem, smoothness), Scanned.at(problem.start())
    if problem.family.name == "binomial" and smoothness.method == "reml" and any(smoothness.free):
        chosen = short_of_separation(score, smoothness.lambdas(problem), start)
    else:
        chosen = smoothness.select(score, problem, warm_scan, start)
    return chosen._replace(warm=chosen.warm.theta)


def _scored_fit(
    problem: GLMProblem, smoothness: Smoothness, lam: Array, start: Scanned
) -> tuple[Array, Scanned]:
    """The criterion at these lambdas, and their coefficients if those converged."""
    penalty = smoothness.diagonal(lam)
    solved = solve(problem, penalty, start.theta)
    score = criterion(smoothness.method, problem, solved, penalty, smoothness.penalises(lam))
    theta = jnp.where(solved.converged, solved.theta, start.theta)
    return score, lax.stop_gradient(Scanned(theta, nearly_separated(problem, solved)))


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


@kernel(tight_loops=True)
def left_out(found: Estimate) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Each row's eta from the fit without it, and whether every refit settled."""
    problem, penalty = found.problem, found.stiffness
    solved = solve(problem, penalty, found.solved.theta)
    eta, settled = exact(problem, solved, penalty)
    leverage = problem.weights * problem.family.curvature(problem.y, solved.eta)
    leverage *= leverages(problem, solved.factor)[1]
    alone = 1 - leverage < rounding_level(problem.root)  # no other row informs its coefficient
    return jnp.where(alone, jnp.nan, found.eta + found.unit * (eta - found.solved.eta)), settled
