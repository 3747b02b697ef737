"""EM for streamed curves with gaps: the in-memory steps, with a pass for each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jfda._core.inputs.sample import Sample
from jfda._core.optimise.fixed_point import Anderson
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.pytree import thaw
from jfda._core.runtime.rows import Reducer
from jfda.decomposition._face import gaps
from jfda.decomposition._face.moments import Moments
from jfda.decomposition._face.plan import FacePlan
from jfda.decomposition._shared.model import Model
from jfda.streaming._run import Run
from jfda.streaming._source import Source


def completed(
    run: Run,
    incomplete: Source,
    plan: FacePlan,
    complete: Moments,
    shift: Any,
    counts: np.ndarray,
    squares: Any,
    n: int,
    label: str,
) -> tuple[Moments, Any, int]:
    """The moments of all n curves, the size of EM's last step, and its number of modes."""
    grid, dtype = plan.face_grid.grid, plan.dtype
    tolerance, rank = gaps.effort(n, grid)
    problem = gaps.pose(grid, complete, counts.astype(dtype), squares, plan.options.center)
    state = _start(problem)
    while jax.device_get(state.error) > tolerance and jax.device_get(state.steps) < gaps.MOST_STEPS:
        model = _model(problem, state, rank)
        step = Reducer(_expected, (shift, problem.scale, model, grid.columns))
        sums, _ = run.sums(incomplete, step, f"step {jax.device_get(state.steps) + 1}{label}")
        state = _advanced(problem, state, model, sums)
    return _moments(problem, state, np.asarray(n, dtype)), state.error * (problem.scale > 0), rank


@kernel()
def coverage(y: Array, valid: Array, shift: Array) -> tuple[None, tuple[Array, Array]]:
    """The observed values at each time, and their sum of squares about the shift."""
    mask = ~jnp.isnan(y)
    return None, (valid @ mask, valid @ jnp.sum(jnp.where(mask, y - shift, 0) ** 2, axis=1))


@kernel(tight_loops=True)
def _expected(
    y: Array, valid: Array, shift: Array, scale: Array, model: gaps.WorkingModel, columns: Array
) -> tuple[None, Moments]:
    mask = ~jnp.isnan(y)
    centred = gaps.standardised(y, mask, shift, scale)
    return None, gaps.expected(centred, mask, valid * mask.any(axis=1), model, columns)


def _estimate(problem: gaps.Problem, x: Array) -> gaps.Estimate:
    return ravel_pytree(problem.start)[1](x)


@kernel()
def _start(problem: gaps.Problem) -> Anderson:
    return Anderson.at(ravel_pytree(problem.start)[0])


@kernel("rank")
def _model(problem: gaps.Problem, state: Anderson, rank: int) -> gaps.WorkingModel:
    return problem.model(_estimate(problem, state.x), rank)


@kernel()
def _advanced(
    problem: gaps.Problem, state: Anderson, model: gaps.WorkingModel, sums: Moments
) -> Anderson:
    return state.advanced(ravel_pytree(problem.updated(model, sums))[0])


@kernel()
def _moments(problem: gaps.Problem, state: Anderson, n: Any) -> Moments:
    return problem.moments(_estimate(problem, state.result), n)


@kernel("width")
def scored(y: Array, _: Any, model: Model, width: int) -> tuple[Array, None]:
    """The first `width` of each curve's scores and the entries of their covariance."""
    sample = Sample(y=y, t=thaw(model.t), mask=~jnp.isnan(y), single=False, dtype=y.dtype)
    scores, covariance = model.score(sample)
    return jnp.hstack([scores, covariance.reshape(len(y), -1)])[:, :width], None
