"""Maximise the penalised likelihood by damped Newton steps, and choose lambda on the way.

Each iteration makes one pass over the curves. It takes a Levenberg-Marquardt step in the
parameters x, a Newton step in log lambda that x follows to first order, and a push if x sits on a
saddle. It then fixes the rotation of F, and keeps the trial if the objective has not risen.

The data have a mean square of 1, and objectives are in units of log-likelihood. The constants under
"Convergence" set the accuracy. The others set the route: how many passes it takes and, where there
are several maxima, which one it reaches.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.runtime.precision import epsilon, ratio
from jfda._core.runtime.pytree import Pytree
from jfda.decomposition._sparse.gauge import rotation_curvature, with_orthogonal_columns
from jfda.decomposition._sparse.likelihood import SecondOrder, pack, second_order
from jfda.decomposition._sparse.objective import SparseProblem

# The start
#: The rough fits absorb some noise, so their residual variance is raised by this factor.
_START_NOISE_FACTOR = 1.5
#: With few points they absorb nearly all. This, over the points in a curve, is added as well.
_START_NOISE_ADDED = 0.3

# Damping, as a multiple of the metric
#: The start is far from the optimum, where the Hessian is seldom positive.
_START_DAMPING = 0.3
#: The least damping: too little to slow the last steps, and enough to grow back from.
_LEAST_DAMPING = 1e-6
#: A step is good if it gains this share of the decrement, half of what a quadratic promises.
_GOOD_GAIN = 0.25
#: Damping falls after a good step and rises after a failed one. Unequal factors cannot cycle.
_DAMPING_FALL, _DAMPING_RISE = 5, 6
#: A failed step costs a pass, so the next has at least enough damping to differ from it.
_DAMPING_AFTER_FAILURE = 1e-3
#: A failed factorisation costs no pass, so its damping rises more gently, and from less.
_INDEFINITE_RISE, _DAMPING_IF_INDEFINITE = 3, 1e-4
#: A matrix that this does not make positive holds NaN.
_MOST_DAMPING = 1e8
#: The longest step in log v. The objective is exponential in it, so a longer one overshoots.
_LONGEST_NOISE_STEP = 1.5
#: Roundings for each observation, in the objective and in the Hessian.
_ROUNDINGS = 10
#: Residuals are rounded at the data's size, which adds this over sqrt(v) to those of the objective.
_RESIDUAL_ROUNDING = 0.1

# The step in log lambda
#: Lambda waits until the decrement is below 1 plus this share of the penalty. Before that, the
#: penalty is too far from its value at the optimum to say which way lambda should go.
_READY_SHARE = 0.1
#: Limits on the slope, so a step is 1/2 to 5 times Fellner and Schall's, and has its sign.
_LEAST_SLOPE, _MOST_SLOPE = 0.2, 2
#: The longest step. A longer one can shrink a column to zero before x has adapted.
_MOST_RADIUS = 1
#: A step that would undo over this share of the last is cut to it, which bisects an oscillation.
_RADIUS_CUT = 0.5
#: Otherwise the limit grows back, more slowly than it is cut.
_RADIUS_GROWTH = 1.2

# Saddles
#: Below this decrement, a Hessian that needed more damping marks a saddle rather than a slope.
_SADDLE_DECREMENT = 1e-2
#: The length of the push in the metric, so about a tenth of a standard error.
_PUSH = 0.1
#: The push may raise the objective by this: four times its expected cost, of _PUSH^2 / 2.
_PUSH_ALLOWANCE = 0.02

# Convergence
#: A usual fit takes about 20 steps, and one that circles over 80.
_MOST_STEPS = 300
#: Implicit gradients need a true root: this is x within 3e-7 standard errors of it.
_DECREMENT_TOLERANCE = 1e-13
#: The decrement that rounding in the gradient leaves, in units of eps^2 / v for each observation.
_DECREMENT_ROUNDINGS = 100
#: The same accuracy for log lambda, or this many roundings if that is more, as in float32.
_LAMBDA_TOLERANCE, _LAMBDA_ROUNDINGS = 1e-7, 2000
#: With more damping than this, a small decrement shows only that the step was held back.
_CONVERGED_DAMPING = 1
#: Where a column is about to vanish, it and lambda circle a point where the objective is flat.
#: That is accepted after this many steps, once bisection has closed in on lambda, its equation
#: holds to 1%, and x is within 1e-3 standard errors.
_CIRCLING_STEPS, _CIRCLING_RADIUS, _CIRCLING_LAMBDA, _CIRCLING_DECREMENT = 80, 1e-3, 1e-2, 1e-6


class SparseIterate(Pytree):
    """The state of the iteration."""

    x: Float[Array, " x"]
    lam: Float[Array, ""]
    at: SecondOrder
    damping: Float[Array, ""]
    #: The last change of log lambda, and the limit that it had.
    lam_move: Float[Array, ""]
    lam_radius: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _DampedStep(Pytree):
    """From the gradient g, its derivative b by log lambda, and the damped Hessian H."""

    #: -H^-1 g, and the optimum's derivative by log lambda, -H^-1 b.
    move: Float[Array, " x"]
    by_log_lam: Float[Array, " x"]
    #: Newton's decrement g'H^-1 g, and b'H^-1 b.
    decrement: Float[Array, ""]
    penalty_response: Float[Array, ""]
    #: The damping that made H positive, and the diagonal of the metric that it multiplies.
    damping: Float[Array, ""]
    metric_diagonal: Float[Array, " x"]
    free: Bool[Array, " x"]


class _LambdaStep(Pytree):
    """The change of log lambda that its equation asks for, and the one that is made."""

    wanted: Float[Array, ""]
    move: Float[Array, ""]
    radius: Float[Array, ""]
    ready: Bool[Array, ""]


class _DampedFactor(Pytree):
    """One attempt at a Cholesky factor, and the damping to try if it failed."""

    lower: Float[Array, "x x"]
    damping: Float[Array, ""]
    next_damping: Float[Array, ""]


def maximise(problem: SparseProblem, lam: Array, automatic: Array) -> SparseIterate:
    """Iterate with this lambda, or from it if it is `automatic`. There is no gradient."""
    problem, lam = lax.stop_gradient((problem, lam))

    def going(now: SparseIterate) -> Array:
        return ~now.converged & (now.steps < _MOST_STEPS) & jnp.isfinite(now.at.value)

    x, one = _start(problem, lam), jnp.ones_like(lam)
    first = SparseIterate(
        x=x,
        lam=lam,
        at=second_order(problem.data, x),
        damping=_START_DAMPING * one,
        lam_move=0 * one,
        lam_radius=_MOST_RADIUS * one,
        steps=jnp.int32(0),
        converged=jnp.bool(False),
    )
    return lax.while_loop(going, lambda now: _step(problem, now, automatic), first)


def _start(problem: SparseProblem, lam: Array) -> Array:
    """Principal components of the rough fits, smoothed by `lam`."""
    data, n = problem.data, problem.data.counted.sum()
    rough = data.rough / (1 + lam * problem.roughness / data.points.sum())
    mean = problem.center * rough.sum(axis=0) / n
    centred = data.counted[:, None] * (rough - mean)
    values, vectors = leading_eigh(centred.T @ centred / n, problem.rank)
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0))
    noise = _START_NOISE_FACTOR * data.squares.sum() / data.points.sum()
    noise += _START_NOISE_ADDED * n / data.points.sum()
    return pack(jnp.column_stack([mean, factor]), jnp.log(noise))


def _step(problem: SparseProblem, now: SparseIterate, automatic: Array) -> SparseIterate:
    newton = _damped_newton(problem, now)
    update = _update_lambda(problem, now, newton, automatic)
    saddle = (newton.damping > now.damping) & (newton.decrement < _SADDLE_DECREMENT)

    lam = now.lam * jnp.exp(update.move)
    step = newton.move + update.move * newton.by_log_lam + _push(newton, saddle)
    trial = now.x + step / jnp.maximum(abs(step[-1]) / _LONGEST_NOISE_STEP, 1)
    trial = with_orthogonal_columns(problem, trial.at[-1].max(problem.least_log_noise))
    there = second_order(problem.data, trial)

    before, after = problem.value(now.x, lam, now.at), problem.value(trial, lam, there)
    rounding = _rounding(problem, now.x)
    accepted = after <= before + rounding + _PUSH_ALLOWANCE * saddle
    good = before - after >= _GOOD_GAIN * newton.decrement - rounding
    x, at = lax.cond(accepted, lambda: (trial, there), lambda: (now.x, now.at))
    return SparseIterate(
        x=x,
        lam=lam,
        at=at,
        damping=_next_damping(newton.damping, accepted, good),
        lam_move=jnp.where(update.ready, update.move, now.lam_move),
        lam_radius=update.radius,
        steps=now.steps + 1,
        converged=_converged(problem, now, newton, update) & ~saddle,
    )


def _damped_newton(problem: SparseProblem, now: SparseIterate) -> _DampedStep:
    """Levenberg and Marquardt's step at the present lambda."""
    x, at, eye = now.x, now.at, jnp.eye(len(now.x), dtype=now.x.dtype)
    prior = problem.prior_precision(x, now.lam)
    gradient = problem.gradient(x, now.lam, at)
    # The penalty depends on log lambda - log v, so one vector gives the derivatives by both.
    by_log_lam = gradient - at.gradient
    edge = jnp.outer(by_log_lam, eye[-1])
    hessian = at.hessian + jnp.diag(prior.at[-1].set(by_log_lam[-1])) - edge - edge.T
    hessian += rotation_curvature(problem, x, at)

    free = problem.free(x, gradient)
    hessian = jnp.where(free & free[:, None], hessian, eye)
    metric = jnp.where(free & free[:, None], _metric(problem, now, prior), eye)
    factor = _factorise(hessian, metric, now.damping)
    right = (free * jnp.stack([gradient, by_log_lam])).T
    half = linalg.solve_triangular(factor.lower, right, lower=True)
    move, follows = -linalg.solve_triangular(factor.lower.T, half).T
    decrement, penalty_response = jnp.sum(half**2, axis=0)
    return _DampedStep(
        move=move,
        by_log_lam=follows,
        decrement=decrement,
        penalty_response=penalty_response,
        damping=factor.damping,
        metric_diagonal=jnp.diagonal(metric),
        free=free,
    )


def _metric(problem: SparseProblem, now: SparseIterate, prior: Array) -> Float[Array, "x x"]:
    """A positive stand-in for the Hessian: the mean's information, for every column alike."""
    x, points = now.x, problem.data.points.sum()
    columns = jnp.kron(now.at.precision, jnp.eye(problem.rank + 1, dtype=x.dtype))
    rounding = _ROUNDINGS * epsilon(x) * points * jnp.exp(-x[-1])
    log_noise = points / 2
    return jnp.pad(columns, (0, 1)) + jnp.diag((prior + rounding).at[-1].set(log_noise))


def _factorise(hessian: Array, metric: Array, damping: Array) -> _DampedFactor:
    """A Cholesky factor, with the damping raised until there is one."""

    def failed(last: _DampedFactor) -> Array:
        return ~jnp.isfinite(last.lower[-1, -1]) & (last.damping < _MOST_DAMPING)

    def attempt(last: _DampedFactor) -> _DampedFactor:
        damping = last.next_damping
        return _DampedFactor(
            lower=linalg.cholesky(hessian + damping * metric),
            damping=damping,
            next_damping=jnp.maximum(_INDEFINITE_RISE * damping, _DAMPING_IF_INDEFINITE),
        )

    untried = _DampedFactor(lower=hessian * jnp.nan, damping=damping, next_damping=damping)
    return lax.while_loop(failed, attempt, untried)


def _next_damping(damping: Array, accepted: Array, good: Array) -> Array:
    lowered = jnp.maximum(jnp.where(good, damping / _DAMPING_FALL, damping), _LEAST_DAMPING)
    raised = jnp.maximum(_DAMPING_RISE * damping, _DAMPING_AFTER_FAILURE)
    return jnp.where(accepted, lowered, raised)


def _update_lambda(
    problem: SparseProblem, now: SparseIterate, newton: _DampedStep, automatic: Array
) -> _LambdaStep:
    """A Newton step on log(df / penalty) = 0 in log lambda, within a radius and the bounds.

    With shrinkage factors h, log df falls at the rate 1 - sum h^2 / sum h. The log of the penalty
    rises at the rate 1 - 2 b'H^-1 b / penalty, since x gives way.
    """
    penalty = problem.penalty(now.x, now.lam)
    h = problem.shrinkage(now.lam, now.at) * problem.penalised
    slope = 2 - ratio(jnp.sum(h**2), h.sum()) - 2 * newton.penalty_response / penalty
    log_ratio = problem.fellner_schall(now.x + newton.move, now.lam, now.at)
    move = log_ratio / jnp.clip(slope, _LEAST_SLOPE, _MOST_SLOPE)

    ready = automatic & (newton.decrement < 1 + _READY_SHARE * penalty)
    cut = _RADIUS_CUT * abs(now.lam_move)
    oscillates = ready & (move * now.lam_move < 0) & (abs(move) > cut)
    radius = jnp.where(oscillates, cut, jnp.minimum(_RADIUS_GROWTH * now.lam_radius, _MOST_RADIUS))
    down, up = problem.bounds - jnp.log(now.lam)
    wanted = jnp.where(automatic, jnp.clip(move, down, up), 0)
    return _LambdaStep(
        wanted=wanted, move=ready * jnp.clip(wanted, -radius, radius), radius=radius, ready=ready
    )


def _push(newton: _DampedStep, saddle: Array) -> Float[Array, " x"]:
    """A step off a saddle: a column of zeros has no gradient even where it ought to grow.

    Almost any direction will do. A fixed one keeps the fit repeatable.
    """
    size, dtype = len(newton.move), newton.move.dtype
    direction = np.random.default_rng(0).normal(size=size).astype(dtype)
    return saddle * newton.free * _PUSH * direction / jnp.sqrt(size * newton.metric_diagonal)


def _rounding(problem: SparseProblem, x: Array) -> Array:
    """The rounding error of the objective."""
    log_noise, points = x[-1], problem.data.points.sum()
    each = 1 + abs(log_noise) + _RESIDUAL_ROUNDING * jnp.exp(-log_noise / 2)
    return _ROUNDINGS * epsilon(x) * points * each


def _converged(
    problem: SparseProblem, now: SparseIterate, newton: _DampedStep, update: _LambdaStep
) -> Array:
    """Whether the equations for x and lambda hold, or are circled as closely as they can be."""
    eps, points = epsilon(now.x), problem.data.points.sum()
    rounding = _DECREMENT_ROUNDINGS * eps**2 * points * jnp.exp(-now.x[-1])
    at_root = (
        (newton.decrement < _DECREMENT_TOLERANCE + rounding)
        & (abs(update.wanted) < max(_LAMBDA_TOLERANCE, _LAMBDA_ROUNDINGS * eps))
        & (newton.damping < _CONVERGED_DAMPING)
    )
    circling = (
        (now.steps > _CIRCLING_STEPS)
        & (update.radius < _CIRCLING_RADIUS)
        & (abs(update.wanted) < _CIRCLING_LAMBDA)
        & (newton.decrement < _CIRCLING_DECREMENT)
    )
    return at_root | circling
