"""Leave-one-out fits, all at once.

Every refit starts at the full fit, and steps with its Hessian less the deleted row's part, which
is a Sherman-Morrison correction. A step is then two matrix products for many refits. The first
step alone is the approximation "alo", which is exact for a Gaussian response. Refits that this
leaves unsettled, as at high leverage, finish with full Newton steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.precision import epsilon
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine.solve import GLMProblem, GLMSolution, leverages

#: Quick steps converge linearly, so a refit that needs more of them is better served by Newton's.
_QUICK_STEPS, _NEWTON_STEPS = 12, 60
#: How many refits take full Newton steps at a time. Each needs a Hessian of its own.
_STRAGGLERS = 8
#: The least 1 - leverage in a quick step, which keeps it finite. Newton's steps finish such rows.
_LEAST_UNEXPLAINED = 1e-3
#: Anderson's weight stays in this range, since two nearly equal steps leave it undetermined.
_MIXING = (-1, 0.5)
#: A Newton step shorter than this many standard errors is safe whole. Longer ones try these sizes.
_SAFE_LENGTH, _STEP_SIZES = 0.1, (1, 0.3, 0.1, 0.01, 0.001)
#: A refit that runs out of steps within this many tolerances still counts as settled.
_NEARLY = 100


def one_step(problem: GLMProblem, solved: GLMSolution) -> Float[Array, " n"]:
    """Each row's linear predictor after one Newton step toward the fit without it."""
    family, variance = problem.family, leverages(problem, solved.factor)[1]
    slope = problem.weights * family.slope(problem.y, solved.eta)
    leverage = problem.weights * family.curvature(problem.y, solved.eta) * variance
    return solved.eta + variance * slope / jnp.maximum(1 - leverage, epsilon(leverage))


def exact(
    problem: GLMProblem, solved: GLMSolution, penalty: Array
) -> tuple[Array, Bool[Array, ""]]:
    """Each row's linear predictor from the fit without it, and whether every refit settled."""
    if problem.family.gaussian:
        return one_step(problem, solved), jnp.bool(True)
    # In coordinates x with theta = centre + back @ x, the full fit's Hessian is the identity.
    centre, factor = lax.stop_gradient((solved.theta, solved.factor))
    back = linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype))
    refits = _Refits(
        problem=problem,
        rows=problem.whitened @ (problem.whitener @ back),
        eta=problem.eta(centre),
        penalty=back.T @ (penalty[:, None] * back),
        pull=(penalty * centre) @ back,
    )
    n = len(problem.y)
    eta, settled = in_chunks(refits.predict, jnp.arange(n), chunk_size(2 * n))
    return eta, settled.all()


class _QuickState(NamedTuple):
    x: Float[Array, "m d"]
    #: The last step as the fixed Hessian proposed it, and as it was taken after mixing.
    proposed: Float[Array, "m d"]
    taken: Float[Array, "m d"]
    errors: Float[Array, " m"]
    steps: Any


class _StragglerState(NamedTuple):
    x: Float[Array, "m d"]
    errors: Float[Array, " m"]
    #: How many full Newton steps each refit has had.
    steps: Array


class _Refits(Pytree):
    """The objectives without each of some rows, as functions of x, one row of x for each."""

    problem: GLMProblem
    rows: Float[Array, "n d"]
    eta: Float[Array, " n"]
    #: The penalty is x' penalty x + 2 pull'x, plus a constant.
    penalty: Float[Array, "d d"]
    pull: Float[Array, " d"]

    def _each(self, function: Any, x: Array, deleted: Array) -> Float[Array, "m n"]:
        problem = self.problem
        values = problem.weights * function(problem.y, self.eta + x @ self.rows.T)
        return jnp.where(deleted[:, None] == jnp.arange(len(self.eta)), 0, values)

    def gradient(self, x: Array, deleted: Array) -> Float[Array, "m d"]:
        return (
            self._each(self.problem.family.slope, x, deleted) @ self.rows
            + x @ self.penalty
            + self.pull
        )

    def objective(self, x: Array, deleted: Array) -> Float[Array, " m"]:
        deviance = self._each(self.problem.family.deviance, x, deleted).sum(axis=1)
        return deviance + jnp.sum(x * (x @ self.penalty + 2 * self.pull), axis=1)

    def inverse_hessians(self, x: Array, deleted: Array) -> Float[Array, "m d d"]:
        def one(weights: Array) -> Array:
            hessian = self.rows.T @ (weights[:, None] * self.rows) + self.penalty
            return linalg.inverse(hessian + epsilon(x) * jnp.eye(len(hessian), dtype=x.dtype))

        weights = self._each(self.problem.family.curvature, x, deleted)
        return in_chunks(jax.vmap(one), weights, chunk_size(self.rows.size))

    def predict(self, deleted: Array) -> tuple[Array, Array]:
        """Each deleted row's linear predictor, and whether its refit settled."""
        fixed = lax.stop_gradient(self)
        found, errors = fixed.finish(*fixed.iterate(deleted), deleted)

        def solve(b: Array) -> Array:
            return jnp.einsum("mjk,mk->mj", fixed.inverse_hessians(found, deleted), b)

        x = at_root(lambda x: self.gradient(x, deleted), found, solve=solve)
        eta = self.eta[deleted] + jnp.sum(x * self.rows[deleted], axis=1)
        return eta, errors <= _NEARLY * _tolerance(x)

    def iterate(self, deleted: Array) -> tuple[Array, Array]:
        """Quick steps, until few refits are left. Also returns the size of each one's last step."""
        problem, own = self.problem, self.rows[deleted]
        at = problem.y[deleted], self.eta[deleted]
        weight = problem.weights[deleted] * problem.family.curvature(*at)
        leverage = weight * jnp.sum(own**2, axis=1)
        unexplained = jnp.maximum(1 - leverage, _LEAST_UNEXPLAINED)

        def sherman_morrison(gradient: Array) -> Array:
            """-(I - weight own own')^-1 gradient."""
            along = weight * jnp.sum(gradient * own, axis=1) / unexplained
            return -gradient - own * along[:, None]

        def step(now: _QuickState) -> _QuickState:
            move = sherman_morrison(self.gradient(now.x, deleted))
            # Anderson's mixing with the step before corrects the Hessian along that direction.
            turn = move - now.proposed
            mix = jnp.sum(move * turn, axis=1) / jnp.maximum(jnp.sum(turn**2, axis=1), 1e-30)
            taken = move - jnp.clip(mix, *_MIXING)[:, None] * (now.taken + turn)
            errors = jnp.linalg.norm(taken, axis=1)
            return _QuickState(
                x=now.x + taken, proposed=move, taken=taken, errors=errors, steps=now.steps + 1
            )

        def unfinished(now: _QuickState) -> Array:
            unsettled = jnp.sum(~(now.errors <= _tolerance(own)))
            return (unsettled > _STRAGGLERS) & (now.steps < _QUICK_STEPS)

        slope = problem.weights[deleted] * problem.family.slope(*at)
        first, unknown = sherman_morrison(-own * slope[:, None]), unexplained + jnp.inf
        start = _QuickState(x=first, proposed=first, taken=first, errors=unknown, steps=0)
        end = lax.while_loop(unfinished, step, start)
        # A refit that still moves by a standard error may be diverging, so it starts again.
        lost = ~(end.errors < 1)
        return jnp.where(lost[:, None], 0, end.x), jnp.where(lost, jnp.inf, end.errors)

    def finish(self, x: Array, errors: Array, deleted: Array) -> tuple[Array, Array]:
        """Full Newton steps for the worst few refits at a time, until all have settled."""
        few = min(_STRAGGLERS, len(x))

        def waiting(now: _StragglerState) -> Array:
            return jnp.where(now.steps < _NEWTON_STEPS, jnp.nan_to_num(now.errors, nan=0), 0)

        def step(now: _StragglerState) -> _StragglerState:
            worst = lax.top_k(waiting(now), few)[1]
            at, rows = now.x[worst], deleted[worst]
            inverses = self.inverse_hessians(at, rows)
            move = -jnp.einsum("mjk,mk->mj", inverses, self.gradient(at, rows))
            length = jnp.linalg.norm(move, axis=1)
            safe = length < _SAFE_LENGTH

            def searched() -> Array:
                sizes = jnp.array(_STEP_SIZES, x.dtype)
                values = lax.map(lambda size: self.objective(at + size * move, rows), sizes)
                return jnp.where(safe, 1, sizes[jnp.nanargmin(values, axis=0)])

            size = lax.cond(jnp.all(safe), lambda: jnp.ones_like(length), searched)
            # A safe step leaves an error in proportion to its square.
            left = length * jnp.minimum(length / _SAFE_LENGTH, 1)
            return _StragglerState(
                x=now.x.at[worst].add(size[:, None] * move),
                errors=now.errors.at[worst].set(left),
                steps=now.steps.at[worst].add(1),
            )

        start = _StragglerState(x=x, errors=errors, steps=jnp.zeros(len(x), int))
        end = lax.while_loop(lambda now: waiting(now).max() > _tolerance(x), step, start)
        return end.x, end.errors


def _tolerance(x: Array) -> float:
    """In units of a standard error. The step after the last is far smaller still."""
    return max(1e-6, 1e3 * epsilon(x))
