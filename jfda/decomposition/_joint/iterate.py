"""Two routes to the fixed point of the R-step and the F-step.

The cyclic method alternates them, with one gradient step for the F-step, which is the thesis's
(6.10). Alternating crawls when the mean basis fits badly, so the likelihood uses Newton's method
on the profile deviance, damped by the F-step's own matrix.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfda._core.algebra import linalg
from jfda._core.runtime.precision import epsilon
from jfda._core.runtime.pytree import Pytree
from jfda.decomposition._joint.problem import JointProblem, RStep

#: Cycles converge linearly, if at all, so they get ten times the steps of Newton's method.
MOST_CYCLES, _MOST_NEWTON_STEPS = 2000, 200
#: Cycles stop at a step of eps to this power, which is safely above the step's own rounding.
_CYCLE_TOLERANCE_POWER = 0.8

#: Damping falls after a step that is kept and rises after one that is not.
_DAMPING_FALL, _DAMPING_RISE = 8, 4
#: The start is always kept, so the first step has a damping of 1: no longer than an F-step.
_START_DAMPING = _DAMPING_FALL
#: The least damping: too little to slow the last steps, and enough to grow back from.
_LEAST_DAMPING = 1e-12
#: Roundings added to the F-step's matrix, which is singular along a column of zeros.
_RIDGE_ROUNDINGS = 16
#: Roundings in each term of the deviance.
_DEVIANCE_ROUNDINGS = 8
#: Steps that promise no more than that. The deviance is flat while the mean has half of its digits,
#: and these supply the rest.
_FLAT_STEPS = 4


class _CycleState(Pytree):
    move: Float[Array, " m"]
    moving: Bool[Array, ""]
    cycles: Int[Array, ""]


class _ProfilePoint(Pytree):
    """The profile deviance at one move. The other three are halves of its derivatives."""

    move: Float[Array, " m"]
    deviance: Float[Array, ""]
    downhill: Float[Array, " m"]
    hessian: Float[Array, "m m"]
    #: The Hessian with the covariance held fixed, which is always positive.
    metric: Float[Array, "m m"]


class _ProfileSearch(Pytree):
    best: _ProfilePoint
    #: The step from `best` to try next.
    step: Float[Array, " m"]
    damping: Float[Array, ""]
    flat_steps: Int[Array, ""]
    steps: Int[Array, ""]


def by_cycles(problem: JointProblem) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """The move at which the thesis's iteration stops, and whether it settled."""

    def cycle(now: _CycleState) -> _CycleState:
        step = problem.normal_equations(now.move, problem.r_step(now.move))
        moving = jnp.sqrt(step @ step) > epsilon(step) ** _CYCLE_TOLERANCE_POWER
        move = jnp.where(moving, now.move + step, now.move)
        return _CycleState(move=move, moving=moving, cycles=now.cycles + 1)

    first = _CycleState(
        move=jnp.zeros_like(problem.slope), moving=jnp.bool(True), cycles=jnp.int32(0)
    )
    last = lax.while_loop(lambda now: now.moving & (now.cycles < MOST_CYCLES), cycle, first)
    return last.move, ~last.moving


def by_newton(problem: JointProblem) -> tuple[Float[Array, " m"], Bool[Array, ""]]:
    """The move that minimises the profile deviance, and whether the steps settled."""

    def going(now: _ProfileSearch) -> Array:
        unsettled = (now.flat_steps < _FLAT_STEPS) & (now.steps < _MOST_NEWTON_STEPS)
        return unsettled & ~jnp.isnan(problem.floor)

    zero, square = jnp.zeros_like(problem.slope), jnp.zeros_like(problem.curvature)
    one = jnp.ones((), zero.dtype)
    untried = _ProfilePoint(
        move=zero, deviance=jnp.inf * one, downhill=zero, hessian=square, metric=square
    )
    first = _ProfileSearch(
        best=untried,
        step=zero,
        damping=_START_DAMPING * one,
        flat_steps=jnp.int32(0),
        steps=jnp.int32(0),
    )
    last = lax.while_loop(going, lambda now: _newton_step(problem, now), first)
    return last.best.move, last.flat_steps >= _FLAT_STEPS


def _newton_step(problem: JointProblem, now: _ProfileSearch) -> _ProfileSearch:
    trial, rounding = _evaluate(problem, now.best.move + now.step)
    # This is false too after a matrix that was not positive, whose step is NaN.
    accepted = trial.deviance <= now.best.deviance + rounding
    flat = accepted & (now.steps > 0) & (now.best.downhill @ now.step <= rounding)
    best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, now.best)
    lowered = jnp.maximum(now.damping / _DAMPING_FALL, _LEAST_DAMPING)
    damping = jnp.where(accepted, lowered, now.damping * _DAMPING_RISE)
    step = linalg.cho_solve(linalg.cholesky(best.hessian + damping * best.metric), best.downhill)
    return _ProfileSearch(
        best=best, step=step, damping=damping, flat_steps=now.flat_steps + flat, steps=now.steps + 1
    )


def _evaluate(problem: JointProblem, move: Array) -> tuple[_ProfilePoint, Array]:
    """The deviance near `move`, and its rounding error."""

    def descent(move: Array) -> tuple[Array, tuple[Array, RStep]]:
        at = problem.r_step(move)
        downhill = problem.normal_equations(move, at) / (at.noise + problem.floor)
        return downhill, (downhill, at)

    jacobian, (downhill, at) = jax.jacfwd(descent, has_aux=True)(move)
    eps, noise = epsilon(move), at.noise + problem.floor
    ridge = _RIDGE_ROUNDINGS * eps * jnp.eye(len(move), dtype=move.dtype)
    point = _ProfilePoint(
        move=move,
        deviance=problem.deviance(at),
        downhill=downhill,
        hessian=-(jacobian + jacobian.T) / 2,
        metric=(problem.normal_matrix(at) + ridge) / noise,
    )
    terms = problem.p + abs(point.deviance) + problem.outside / noise + noise**-0.5
    return point, _DEVIANCE_ROUNDINGS * eps * terms
