"""Leave-one-out fits, all at once.

Every refit starts at the full fit, and steps with its Hessian less the deleted row's part, which
is a Sherman-Morrison correction. A step is then two matrix products for many refits. The first
step alone is the approximation "alo", which is exact for a Gaussian response. Refits that this
leaves unsettled, as at high leverage, finish with full Newton steps.
"""

from typing import Any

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

_QUICK_STEPS, _NEWTON_STEPS, _STRAGGLERS = 12, 60, 8


def one_step(problem: GLMProblem, solved: GLMSolution) -> Float[Array, " n"]:
    """Each row's linear predictor after one Newton step toward the fit without it."""
    family, variance = problem.family, leverages(problem, solved.factor)[1]
    slope = problem.weights * family.slope(problem.y, solved.eta)
    slack = 1 - problem.weights * family.curvature(problem.y, solved.eta) * variance
    return solved.eta + variance * slope / jnp.maximum(slack, epsilon(slack))


def exact(
    problem: GLMProblem, solved: GLMSolution, stiffness: Array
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
        penalty=back.T @ (stiffness[:, None] * back),
        pull=(stiffness * centre) @ back,
    )
    n = len(problem.y)
    eta, settled = in_chunks(refits.predict, jnp.arange(n), chunk_size(2 * n))
    return eta, settled.all()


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
        fixed = lax.stop_gradient(self)
        x, errors = fixed.finish(*fixed.iterate(deleted), deleted)

        def solve(b: Array) -> Array:
            return jnp.einsum("mjk,mk->mj", fixed.inverse_hessians(found, deleted), b)

        found = x
        x = at_root(lambda x: self.gradient(x, deleted), x, solve=solve)
        return self.eta[deleted] + jnp.sum(
            x * self.rows[deleted], axis=1
        ), errors <= 100 * _tolerance(x)

    def iterate(self, deleted: Array) -> tuple[Array, Array]:
        """Quick steps, until few refits are left. Also returns the size of each one's last step."""
        problem, own = self.problem, self.rows[deleted]
        at = problem.y[deleted], self.eta[deleted]
        weight = problem.weights[deleted] * problem.family.curvature(*at)
        slack = jnp.maximum(1 - weight * jnp.sum(own**2, axis=1), 1e-3)

        def newton(gradient: Array) -> Array:
            return -gradient - own * (weight * jnp.sum(gradient * own, axis=1) / slack)[:, None]

        def step(state: Any) -> Any:
            x, last, taken, _, count = state
            move = newton(self.gradient(x, deleted))
            # Anderson's mixing with the step before corrects the Hessian along that direction.
            turn = move - last
            mix = jnp.sum(move * turn, axis=1) / jnp.maximum(jnp.sum(turn**2, axis=1), 1e-30)
            taken = move - jnp.clip(mix, -1, 0.5)[:, None] * (taken + turn)
            return x + taken, move, taken, jnp.linalg.norm(taken, axis=1), count + 1

        def unfinished(state: Any) -> Array:
            return (jnp.sum(~(state[3] <= _tolerance(own))) > _STRAGGLERS) & (
                state[4] < _QUICK_STEPS
            )

        first = newton(-own * (problem.weights[deleted] * problem.family.slope(*at))[:, None])
        x, _, _, errors, _ = lax.while_loop(
            unfinished, step, (first, first, first, slack + jnp.inf, 0)
        )
        lost = ~(errors < 1)
        return jnp.where(lost[:, None], 0, x), jnp.where(lost, jnp.inf, errors)

    def finish(self, x: Array, errors: Array, deleted: Array) -> tuple[Array, Array]:
        """Full Newton steps for the worst few refits at a time, until all have settled."""
        few = min(_STRAGGLERS, len(x))

        def waiting(errors: Array, steps: Array) -> Array:
            return jnp.where(steps < _NEWTON_STEPS, jnp.nan_to_num(errors, nan=0), 0)

        def step(state: Any) -> Any:
            x, errors, steps = state
            worst = lax.top_k(waiting(errors, steps), few)[1]
            at, rows = x[worst], deleted[worst]
            move = -jnp.einsum(
                "mjk,mk->mj", self.inverse_hessians(at, rows), self.gradient(at, rows)
            )
            length = jnp.linalg.norm(move, axis=1)

            def searched() -> Array:
                sizes = jnp.array([1, 0.3, 0.1, 0.01, 0.001], x.dtype)
                values = lax.map(lambda size: self.objective(at + size * move, rows), sizes)
                return jnp.where(length < 0.1, 1, sizes[jnp.nanargmin(values, axis=0)])

            size = lax.cond(jnp.all(length < 0.1), lambda: jnp.ones_like(length), searched)
            # A full step leaves an error of about its square.
            left = length * jnp.minimum(10 * length, 1)
            return (
                x.at[worst].add(size[:, None] * move),
                errors.at[worst].set(left),
                steps.at[worst].add(1),
            )

        state = x, errors, jnp.zeros(len(x), int)
        return lax.while_loop(lambda s: waiting(*s[1:]).max() > _tolerance(x), step, state)[:2]


def _tolerance(x: Array) -> float:
    """In units of a standard error. The step after the last is far smaller still."""
    return max(1e-6, 1e3 * epsilon(x))
