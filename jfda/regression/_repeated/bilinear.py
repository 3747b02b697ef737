"""The solver for a linear predictor that is bilinear in stimulus weights g and coefficients b.

With mean(g^2) = 1 the penalty on b equals b'Sb mean(g^2), and written so the objective does not
change when g and b trade their scale. A step therefore moves g to g + Tu, where T spans the
directions orthogonal to g, and then restores the scale. In (theta, u) half the Hessian is

    J'WJ + S,  plus  sum(slope_i C_i') T between b and u,  plus  b'Sb / q along u,

where J is the design of the linearised model and C_i holds a subject's columns for each stimulus.
The first part is factorised by QR, since float32 cannot hold J'WJ, and preconditions the rest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.precision import epsilon, safe_sqrt
from jfda._core.runtime.pytree import Pytree, static
from jfda.regression._engine.solve import GLMProblem

_STARTS, _ALTERNATIONS, _MOST_STEPS, _SHORTEST = 4, 5, 100, 2.0**-20


class Point(Pytree):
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

    def eta(self, at: Point) -> Float[Array, " n"]:
        return self.design(at.gamma) @ at.theta + self.equal.offset

    def jacobian(self, at: Point, turns: Float[Array, "q q-1"]) -> Float[Array, "n d+q-1"]:
        return jnp.concatenate([self.design(at.gamma), self.by_stimulus(at.theta) @ turns], axis=1)

    def moved(self, at: Point, turns: Array, move: Float[Array, " d+q-1"]) -> Point:
        theta, gamma = at.theta + move[: len(at.theta)], at.gamma + turns @ move[len(at.theta) :]
        return self.rescaled(Point(theta, gamma), jnp.sqrt(jnp.mean(gamma**2)))

    def rescaled(self, at: Point, size: Array) -> Point:
        """The same linear predictor, with the weights divided by `size`."""
        return Point(at.theta.at[self.block].set(at.theta[self.block] * size), at.gamma / size)

    def objective(self, at: Point, stiffness: Array) -> Array:
        return self.equal.deviance(self.eta(at)) + stiffness @ at.theta**2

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
    reflection = jnp.eye(len(gamma), dtype=gamma.dtype) - 2 * jnp.outer(normal, normal) / (
        normal @ normal
    )
    return reflection[:, 1:]


def solve(
    model: Bilinear, stiffness: Array, start: Point | None = None
) -> tuple[Point, Bool[Array, ""]]:
    """A minimum with implicit derivatives, and whether it settled.

    The objective is not convex. So without a `start`, this is the lowest from several.
    """
    fixed, held, start = lax.stop_gradient((model, stiffness, start))
    if start is None:
        theta, gammas = fixed.equal.start(), contrasts(model.curves.shape[1])[:_STARTS]
        ends = lax.map(
            lambda gamma: _descend(fixed, held, Point(theta, gamma), _ALTERNATIONS),
            gammas.astype(theta.dtype),
        )
        lowest = jnp.argmin(jnp.nan_to_num(ends[1], nan=jnp.inf))
        at, _, turns, root, converged = jax.tree.map(lambda x: x[lowest], ends)
    else:
        at, _, turns, root, converged = _descend(fixed, held, start, 0)
    slope = jax.grad(lambda move: model.objective(model.moved(at, turns, move), stiffness) / 2)
    move = at_root(slope, jnp.zeros_like(root[0]), solve=lambda b: root @ (b @ root))
    return model.moved(at, turns, move), converged


def _descend(model: Bilinear, stiffness: Array, at: Point, alternations: int) -> tuple[Any, ...]:
    """Steps in theta and in the weights by turns, and then in both until they settle."""
    eps, q = epsilon(stiffness), len(at.gamma)
    index, tolerance = np.arange(len(at.theta) + q - 1), 3 * max(eps**0.5, 1e3 * eps)
    curve, turning = np.isin(index, index[model.block]), index >= len(at.theta)

    def step(state: Any) -> Any:
        at, value, _, _, _, count = state
        joint, turns = count >= alternations, orthogonal_to(at.gamma)
        free = joint | jnp.where(count % 2 == 0, ~turning, ~curve)
        move, root, change = _newton(model, stiffness, at, turns, free)

        def halve(trial: Any) -> Any:
            point = model.moved(at, turns, trial[0] / 2 * move)
            return trial[0] / 2, point, model.objective(point, stiffness)

        def worse(found: Array) -> Array:
            return ~(found <= value + 1e2 * eps * (value + value**0.5))

        first = jnp.array(2, value.dtype), at, value * jnp.nan
        _, *found = lax.while_loop(lambda s: worse(s[2]) & (s[0] > _SHORTEST), halve, first)
        at, value = jax.tree.map(lambda a, b: jnp.where(worse(found[1]), a, b), [at, value], found)
        largest = jnp.maximum(change, abs(move[len(at.theta) :]).max() / 10)
        return at, value, turns, root, jnp.where(joint, largest, jnp.inf), count + 1

    value, blank = model.objective(at, stiffness), jnp.zeros((len(index),) * 2, stiffness.dtype)
    state = at, value, orthogonal_to(at.gamma), blank, jnp.array(jnp.inf, value.dtype), 0
    *found, largest, _ = lax.while_loop(
        lambda s: (s[4] > tolerance) & (s[5] < _MOST_STEPS), step, state
    )
    return *found, largest <= 10 * tolerance


def _newton(
    model: Bilinear, stiffness: Array, at: Point, turns: Array, free: Array
) -> tuple[Array, Array, Array]:
    """A step in the `free` entries, L with LL' the inverse Hessian, and eta's largest change."""
    rows, eta, block, (q, extra) = model.equal, model.eta(at), model.block, turns.shape
    jacobian, d = model.jacobian(at, turns) * free, len(at.theta)
    slopes = rows.weights * rows.family.slope(rows.y, eta)
    gradient = slopes @ jacobian + free * jnp.pad(stiffness * at.theta, (0, extra))

    weighted = jacobian * safe_sqrt(rows.weights * rows.family.curvature(rows.y, eta))[:, None]
    diagonal = jnp.append(stiffness, jnp.full(extra, (stiffness * at.theta**2)[block].sum() / q))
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
        return vectors / jnp.sqrt(jnp.maximum(abs(values), 0.01))

    root = back @ lax.cond(
        jnp.isfinite(lower).all(), lambda: linalg.solve_triangular(lower.T, identity), near_a_saddle
    )
    move = -root @ (gradient @ root)
    return move, root, jnp.max(abs(jacobian @ move) * (rows.weights > 0))


def left_out(model: Bilinear, stiffness: Array, start: Point | None = None) -> Array:
    """The deviance of each subject under a refit without it. Infinite unless all settle."""

    def refit(row: Array) -> tuple[Array, Array]:
        at, converged = solve(model.without(row), stiffness, start)
        return model.eta(at)[row], converged

    eta, converged = lax.map(jax.checkpoint(refit), jnp.arange(len(model.curves)))
    return jnp.where(converged.all(), model.equal.deviance(eta), jnp.inf)
