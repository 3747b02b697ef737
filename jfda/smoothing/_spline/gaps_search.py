"""The choice of lambda for curves that each have their own gaps, weights or times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path, solve_decreasing, with_slope
from jfda._core.runtime.precision import epsilon, unit
from jfda.smoothing._linear.criteria import SmoothSolution, reml
from jfda.smoothing._spline.gaps_problem import GapsProblem, appended

#: Each lambda costs a solve of every curve, so searches are short: a grid for a shared lambda or
#: for one each, and then this many steps to the minimum.
_GRID, _GRID_PER_CURVE, _STEPS = 16, 24, 8
#: The search starts where a curve's roughest direction loses a hundredth, and ends where the
#: smoothest penalised one keeps a ten-thousandth.
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 0.01, 1e4
#: A curve with more points than functions cannot interpolate, so may want less penalty still. Its
#: search starts lower by this power of functions over points, but by no more than that factor.
_SURPLUS_POWER, _SURPLUS_FACTOR = 8, 1e-4
#: Near interpolation GCV and leave-one-out are ratios of rounding errors. They are held flat below
#: this many sqrt(eps) times the start of a curve's own search.
_FLAT_BELOW = 1e3
#: A df target is sought this much further in log lambda.
_DF_MARGIN = 5
#: The secant method converges faster than linearly, so after a step in log lambda below the first
#: it is a hundred times closer still. It gives up after that many steps, or that far away.
_SETTLED, _MOST_STEPS, _FARTHEST = 1e-2, 8, 1.0


def search(
    problem: GapsProblem, choice: Choice, survey: SmoothSolution | None
) -> tuple[Array, Path]:
    """The lambda that the criterion prefers, and the path in the data's units."""
    identifiable, informative, mean = problem.identifiable, problem.informative, problem.mean
    (starts, bounds), ties = _range(problem), problem.rows.ties
    # Criteria see data of size 1, whatever their units.
    variation = problem.by_chunk(lambda chunk, _: jnp.sum(chunk.weights * chunk.y**2, axis=1))
    if problem.complete is not None:
        variation = appended(variation, problem.complete.variation() / problem.typical_weight)
        ties = ties and appended(ties, problem.complete.ties)
    size = unit(jax.lax.stop_gradient(mean(variation, identifiable)))
    contrasts = mean(problem.points - (ties.copies if ties else 0) - problem.nullity, identifiable)
    penalty_rank = len(problem.reference.one) - problem.nullity

    def restricted_likelihood(lam: Array) -> Array:
        sse, log_det = problem.measure(lam, lambda m: (m.penalised_sse, m.log_determinant))
        log_det = log_det - penalty_rank * jnp.log(lam / problem.typical_weight)
        return reml(contrasts, mean(sse / size, identifiable), mean(log_det, identifiable))

    def prediction_error(lam: Array) -> Array:
        lam = jnp.maximum(lam, starts * min(_FLAT_BELOW * epsilon(starts) ** 0.5, 1))
        if choice.method == "loo":
            scores = problem.measure(lam, lambda m: m.leave_one_out)
        else:
            scores = problem.measure(lam, lambda m: m.goodness).gcv(problem.discount, ties)
        return mean(scores, informative) / size

    criterion = restricted_likelihood if choice.method == "reml" else prediction_error
    scale = (size * problem.typical_weight)[..., None]
    if survey is not None:
        scores = survey.path.scores / (1 if choice.method == "reml" else scale)
        return _polish(criterion, bounds, survey.lam, survey.path.lams, scores), survey.path
    lam, path = choice.select(
        criterion,
        bounds,
        shape=problem.lam_shape,
        batch=1,
        points=_GRID_PER_CURVE if problem.per_curve else _GRID,
        steps=_STEPS,
    )
    if choice.method == "reml":
        return lam, Path(path.lams, path.scores + contrasts[..., None] * jnp.log(scale))
    return lam, Path(path.lams, path.scores * scale)


def _polish(
    criterion: Callable[[Array], Array], bounds: Array, lam: Array, lams: Array, scores: Array
) -> Array:
    """The minimum near `lam`, or NaN if there is none. A path gives the first curvature."""
    start, grid = jnp.clip(jnp.log(lam), *bounds), jnp.log(lams)
    nearest = jnp.argmin(abs(grid[1:-1] - start))
    bend = jnp.diff(scores, 2)[nearest] / (grid[1] - grid[0]) ** 2

    def step(state: Any) -> Any:
        count, x, moved, before = state
        slope = with_slope(lambda x: criterion(jnp.exp(x)), x)[1]
        curvature = jnp.where(count == 0, abs(bend), (slope - before) / moved)
        new = jnp.clip(x - slope / curvature, *bounds)
        new = jnp.where((curvature > 0) & (abs(new - start) < _FARTHEST), new, jnp.nan)
        return count + 1, new, new - x, slope

    def unsettled(state: Any) -> Array:
        count, _, moved, _ = state
        # The first step is as rough as its curvature, so it settles only by not moving at all.
        return (count < _MOST_STEPS) & (abs(moved) > _SETTLED * (count > 1))

    one = jnp.ones_like(start)
    _, x, moved, _ = jax.lax.while_loop(unsettled, step, (0, start, one, one))
    return jnp.where(abs(moved) <= _SETTLED, jnp.exp(x), jnp.nan)


def lam_for_df(problem: GapsProblem, target: Array) -> Array:
    def df(lam: Array) -> Array:
        return problem.mean(problem.measure(lam, lambda m: m.goodness.df), problem.identifiable)

    low, high = _range(problem)[1]
    bounds = jnp.stack([low - _DF_MARGIN, high + _DF_MARGIN])
    return solve_decreasing(df, target, bounds, points=_GRID, batch=1, shape=problem.lam_shape)


def _range(problem: GapsProblem) -> tuple[Float[Array, " n"], Float[Array, "2 ..."]]:
    """The lambda at which each curve's fit nears interpolation, and the bounds of log lambda."""
    roughness = jax.lax.stop_gradient(problem.reference.spectrum.roughness)
    points, size, informative = problem.points, len(roughness), problem.informative
    smoothest = jnp.where(roughness > 0, roughness, jnp.maximum(roughness.max(), 1)).min()
    roughest = jnp.maximum(roughness[jnp.clip(points, 1, size).astype(int) - 1], smoothest)
    surplus = jnp.clip((size / jnp.maximum(points, 1)) ** _SURPLUS_POWER, _SURPLUS_FACTOR, 1)
    # The roughness is that of a curve of total weight 1.
    totals, typical = problem.total_weight, problem.typical_weight
    starts = _LEAST_SHRINKAGE * surplus / roughest * jnp.where(informative, totals, typical)
    if problem.per_curve:
        low, heaviest = starts, jnp.maximum(totals, typical)
    else:
        low, heaviest = jnp.where(informative, starts, starts.max()).min(), typical
    return starts, jnp.log(jnp.stack([low, _MOST_SHRINKAGE / smoothest * heaviest]))
