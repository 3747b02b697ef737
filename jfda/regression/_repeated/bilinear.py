"""The solver for a linear predictor that is bilinear in stimulus weights g and coefficients b.

With mean(g^2) = 1 the penalty on b equals b'Sb mean(g^2), and written so the objective does not
change when g and b trade their scale. A step therefore moves g to g + Tu, where T spans the
directions orthogonal to g, and then restores the scale. In (theta, u) half the Hessian is

    J'WJ + S,  plus  sum(slope_i C_i') T between b and u,  plus  b'Sb / q along u,

where J is the design of the linearised model and C_i holds a subject's columns for each stimulus.
The first part is factorised by QR, since float32 cannot hold J'WJ, and preconditions the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.backtrack import backtrack
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.precision import epsilon, safe_sqrt
from jfda._core.runtime.pytree import Pytree, static
from jfda.regression._engine.solve import NEARLY, GLMProblem, step_tolerance

#: How many patterns of weights a fresh fit starts from, since the objective has local minima.
_STARTS = 4
#: A fresh fit first steps in theta and the weights by turns: at b = 0 the joint step is singular.
_ALTERNATIONS = 5
_MOST_STEPS = 100
#: A step that must be shortened further than this is not taken.
_SHORTEST = 2.0**-20
#: The rounding in the objective, in epsilons of its size.
_ROUNDING = 1e2
#: The weights need settle only to this many times eta's tolerance, since their effect is in eta.
_LOOSER_WEIGHTS = 10
#: Near a saddle, the least curvature that a step assumes, as a share of the linearised model's.
_LEAST_CURVATURE = 0.01


class BilinearPoint(Pytree):
    """The coefficients of the design's columns, and stimulus weights with unit mean square."""

    theta: Float[Array, " d"]
    gamma: Float[Array, " q"]


class Bilinear(Pytree):
    """A model whose design is `others`, with the weighted sum of `curves` put in at `first`."""

    #: The model with equal stimulus weights, which holds the rows and the family.
    equal: GLMProblem
    others: Float[Array, "n d-K"]
    curves: Float[Array, "n q K"]
    first: int = static()

    @property
    def block(self) -> slice:
        return slice(self.first, self.first + self.curves.shape[-1])

    def design(self, gamma: Float[Array, " q"]) -> Float[Array, "n d"]:
        before, after = jnp.split(self.others, [self.first], axis=1)
        return jnp.concatenate([before, gamma @ self.curves, after], axis=1)

    def by_stimulus(self, theta: Array) -> Float[Array, "n q"]:
        """Each curve's integral against the coefficient curve."""
        return self.curves @ theta[self.block]

    def eta(self, at: BilinearPoint) -> Float[Array, " n"]:
        return self.design(at.gamma) @ at.theta + self.equal.offset

    def jacobian(self, at: BilinearPoint, turns: Float[Array, "q q-1"]) -> Float[Array, "n d+q-1"]:
        return jnp.concatenate([self.design(at.gamma), self.by_stimulus(at.theta) @ turns], axis=1)

    def moved(self, at: BilinearPoint, turns: Array, move: Float[Array, " d+q-1"]) -> BilinearPoint:
        theta, gamma = at.theta + move[: len(at.theta)], at.gamma + turns @ move[len(at.theta) :]
        return self.rescaled(BilinearPoint(theta, gamma), jnp.sqrt(jnp.mean(gamma**2)))

    def rescaled(self, at: BilinearPoint, size: Array) -> BilinearPoint:
        """The same linear predictor, with the weights divided by `size`."""
        return BilinearPoint(
            at.theta.at[self.block].set(at.theta[self.block] * size), at.gamma / size
        )

    def objective(self, at: BilinearPoint, penalty: Array) -> Array:
        return self.equal.deviance(self.eta(at)) + penalty @ at.theta**2

    def without(self, row: Array) -> "Bilinear":
        """The model that gives one subject no weight."""
        return self._replace(equal=self.equal._replace(weights=self.equal.weights.at[row].set(0)))


def contrasts(q: int) -> Float[np.ndarray, "q q"]:
    """Orthogonal patterns of weights with unit mean square: equal, then ever faster cosines."""
    waves = np.cos(np.pi * np.outer(np.arange(q), np.arange(q) + 0.5) / q)
    return waves / np.sqrt(np.mean(waves**2, axis=1, keepdims=True))


def orthogonal_to(gamma: Float[Array, " q"]) -> Float[Array, "q q-1"]:
    """Orthonormal columns, from the reflection that takes `gamma` to the first axis."""
    normal = gamma.at[0].add(jnp.where(gamma[0] < 0, -1, 1) * jnp.linalg.norm(gamma))
    identity = jnp.eye(len(gamma), dtype=gamma.dtype)
    householder = identity - 2 * jnp.outer(normal, normal) / (normal @ normal)
    return householder[:, 1:]


class _BilinearState(NamedTuple):
    at: BilinearPoint
    objective: Array
    #: T at the last step, and L with LL' the inverse Hessian in those coordinates.
    turns: Float[Array, "q q-1"]
    root: Float[Array, "d+q-1 d+q-1"]
    #: The size of the last joint step.
    change: Array
    steps: Any


def solve(
    model: Bilinear, penalty: Array, start: BilinearPoint | None = None
) -> tuple[BilinearPoint, Bool[Array, ""]]:
    """A minimum with implicit derivatives, and whether it settled. `penalty` is S's diagonal.

    The objective is not convex. So without a `start`, this is the lowest from several.
    """
    end = _lowest(*lax.stop_gradient((model, penalty, start)))

    def moved(move: Array) -> BilinearPoint:
        return model.moved(end.at, end.turns, move)

    slope = jax.grad(lambda move: model.objective(moved(move), penalty) / 2)
    move = at_root(slope, jnp.zeros_like(end.root[0]), solve=lambda b: end.root @ (b @ end.root))
    return moved(move), end.change <= NEARLY * step_tolerance(penalty)


def _lowest(model: Bilinear, penalty: Array, start: BilinearPoint | None) -> _BilinearState:
    if start is not None:
        return _descend(model, penalty, start, 0)
    theta, gammas = model.equal.start(), contrasts(model.curves.shape[1])[:_STARTS]
    ends = lax.map(
        lambda gamma: _descend(model, penalty, BilinearPoint(theta, gamma), _ALTERNATIONS),
        gammas.astype(theta.dtype),
    )
    lowest = jnp.argmin(jnp.nan_to_num(ends.objective, nan=jnp.inf))
    return jax.tree.map(lambda x: x[lowest], ends)


def _descend(
    model: Bilinear, penalty: Array, at: BilinearPoint, alternations: int
) -> _BilinearState:
    """Steps in theta and in the weights by turns, and then in both until they settle."""
    eps, tolerance, d = epsilon(penalty), step_tolerance(penalty), len(at.theta)
    index = np.arange(d + len(at.gamma) - 1)
    curve, turning = np.isin(index, index[model.block]), index >= d

    def step(now: _BilinearState) -> _BilinearState:
        joint, turns = now.steps >= alternations, orthogonal_to(now.at.gamma)
        free = joint | jnp.where(now.steps % 2 == 0, ~turning, ~curve)
        move, root, eta_change = _newton(model, penalty, now.at, turns, free)

        def moved(size: Array) -> BilinearPoint:
            return model.moved(now.at, turns, size * move)

        ceiling = now.objective + _ROUNDING * eps * (now.objective + now.objective**0.5)
        size, value = backtrack(lambda s: model.objective(moved(s), penalty), ceiling, _SHORTEST)
        taken = value <= ceiling
        change = jnp.maximum(eta_change, abs(move[d:]).max() / _LOOSER_WEIGHTS)
        return _BilinearState(
            at=jax.tree.map(lambda new, old: jnp.where(taken, new, old), moved(size), now.at),
            objective=jnp.where(taken, value, now.objective),
            turns=turns,
            root=root,
            change=jnp.where(joint, change, jnp.inf),
            steps=now.steps + 1,
        )

    objective = model.objective(at, penalty)
    start = _BilinearState(
        at=at,
        objective=objective,
        turns=orthogonal_to(at.gamma),
        root=jnp.zeros((len(index), len(index)), penalty.dtype),
        change=jnp.array(jnp.inf, objective.dtype),
        steps=0,
    )
    return lax.while_loop(
        lambda now: (now.change > tolerance) & (now.steps < _MOST_STEPS), step, start
    )


def _newton(
    model: Bilinear, penalty: Array, at: BilinearPoint, turns: Array, free: Array
) -> tuple[Array, Array, Array]:
    """A step in the `free` entries, L with LL' the inverse Hessian, and eta's largest change."""
    rows, eta, block, (q, extra) = model.equal, model.eta(at), model.block, turns.shape
    jacobian, d = model.jacobian(at, turns) * free, len(at.theta)
    slopes = rows.weights * rows.family.slope(rows.y, eta)
    gradient = slopes @ jacobian + free * jnp.pad(penalty * at.theta, (0, extra))

    weighted = jacobian * safe_sqrt(rows.weights * rows.family.curvature(rows.y, eta))[:, None]
    diagonal = jnp.append(penalty, jnp.full(extra, (penalty * at.theta**2)[block].sum() / q))
    # The floor keeps steps finite in a model that is later refused as unidentified.
    floor = epsilon(eta) ** 1.75 * jnp.sum(weighted**2, axis=0) + 1e-24
    prior = jnp.diag(jnp.sqrt(jnp.where(free, diagonal + floor, 1)))
    identity = jnp.eye(len(prior), dtype=eta.dtype)
    back = linalg.solve_triangular(linalg.qr_triangle(jnp.concatenate([weighted, prior])), identity)

    back = back * free[:, None]
    cross = back[d:].T @ turns.T @ jnp.tensordot(slopes, model.curves, 1) @ back[block]
    hessian = identity + cross + cross.T
    lower = linalg.cholesky(hessian)

    def near_a_saddle() -> Array:
        values, vectors = linalg.eigh(jnp.nan_to_num(hessian))
        return vectors / jnp.sqrt(jnp.maximum(abs(values), _LEAST_CURVATURE))

    root = back @ lax.cond(
        jnp.isfinite(lower).all(), lambda: linalg.solve_triangular(lower.T, identity), near_a_saddle
    )
    move = -root @ (gradient @ root)
    return move, root, jnp.max(abs(jacobian @ move) * (rows.weights > 0))


def refitted(
    model: Bilinear, penalty: Array, start: BilinearPoint | None = None
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Each subject's eta under a refit without it, and whether they all settled."""

    def refit(row: Array) -> tuple[Array, Array]:
        at, converged = solve(model.without(row), penalty, start)
        return model.eta(at)[row], converged

    eta, converged = lax.map(jax.checkpoint(refit), jnp.arange(len(model.curves)))
    return eta, converged.all()


def left_out(model: Bilinear, penalty: Array, start: BilinearPoint | None = None) -> Array:
    """The deviance of those. Infinite unless all settle."""
    eta, settled = refitted(model, penalty, start)
    return jnp.where(settled, model.equal.deviance(eta), jnp.inf)
