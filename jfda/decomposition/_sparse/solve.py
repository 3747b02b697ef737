"""Maximise the penalised likelihood by damped Newton steps, and choose lambda on the way.

The coordinates make the penalty diagonal, and the objective is

    -log-likelihood + lambda / (2v) sum_k roughness_k |row k of [m, F]|^2.

Read as a prior, the penalty gives a marginal likelihood. In its Laplace approximation, take the
information about row k to be (B'B)_kk zz' / v, from the mean of B'B and the sum of zz'. A column
that is shrunk to zero then counts for nothing. Holding that information fixed, as Fellner and
Schall's update does, lambda is stationary where the penalty over v equals the degrees of freedom
of the penalised rows.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.precision import epsilon, ratio
from jfda._core.runtime.pytree import Pytree, static
from jfda.decomposition._sparse.likelihood import Expansion, Statistics, expand, pack, unpack

MAX_STEPS = 300


class Problem(Pytree):
    """Curves scaled to a mean square of 1, and their penalty."""

    data: Statistics
    roughness: Float[Array, " K"]
    #: The diagonal of the mean of B'B.
    coverage: Float[Array, " K"]
    #: The range of log lambda.
    bounds: Float[Array, " 2"]
    center: Bool[Array, ""]
    rank: int = static()

    @property
    def floor(self) -> float:
        """The least log v. Below it, rounding would swamp the Hessian."""
        return float(np.log(max(100 * epsilon(self.roughness), 1e-8)))

    def columns(self, x: Array) -> Array:
        return unpack(x, len(self.roughness))[0]

    def stiffness(self, x: Array, lam: Array) -> Array:
        """The penalty is half of the sum of this times x^2."""
        rows = jnp.minimum(lam * self.roughness, 1e18) * jnp.exp(-x[-1])
        return pack(jnp.repeat(rows, self.rank + 1), 0)

    def objective(self, x: Array, lam: Array, at: Expansion) -> tuple[Array, Array]:
        """The penalised value and gradient."""
        pull = self.stiffness(x, lam) * x
        return at.value + pull @ x / 2, at.gradient + pull.at[-1].set(-pull @ x / 2)

    def information(self, at: Expansion) -> Float[Array, "K r+1"]:
        used = jnp.ones_like(at.moments[0]).at[0].set(self.center)
        sizes = leading_eigh(at.moments * used * used[:, None])[0]
        real = sizes > 10 * epsilon(sizes) * sizes[0]
        return self.coverage[:, None] * jnp.where(real, sizes, 0)

    def kept(self, lam: Array, at: Expansion) -> Float[Array, "K r+1"]:
        """The share of each coefficient that the penalty leaves."""
        information = self.information(at)
        return ratio(information, information + jnp.minimum(lam * self.roughness, 1e18)[:, None])

    def imbalance(self, x: Array, lam: Array, at: Expansion) -> Array:
        """Zero at the chosen lambda, and positive where it should rise."""
        df = jnp.sum(self.kept(lam, at) * (self.roughness > 0)[:, None])
        return jnp.log(df + 1e-12) - jnp.log(self.stiffness(x, lam) @ x**2 + 1e-14)

    def criterion(self, x: Array, lam: Array, at: Expansion) -> Array:
        """Minus twice the approximate log marginal likelihood, up to a constant."""
        prior = jnp.maximum(lam * self.roughness, 1e-20)[:, None]
        volume = jnp.log1p(self.information(at) / prior) * (self.roughness > 0)[:, None]
        return 2 * self.objective(x, lam, at)[0] + volume.sum()

    def free(self, x: Array, gradient: Array) -> Array:
        columns = jnp.ones_like(self.columns(x), bool).at[:, 0].set(self.center)
        return pack(columns, (x[-1] > self.floor) | (gradient[-1] < 0))

    def gauge(self, x: Array, at: Any) -> Array:
        """Curvature against rotations of F, which change nothing and so have none of their own."""
        pulled = at.precision @ self.columns(x).at[:, 0].set(0)
        same = jnp.diag(jnp.ones_like(pulled[0]).at[0].set(0))
        form = jnp.einsum("kl,ij->kilj", pulled @ pulled.T, same)
        form = form - jnp.einsum("kj,li->kilj", pulled, pulled)
        return jnp.pad(form.reshape(pulled.size, -1), (0, 1)) / len(self.data.points)


class Search(Pytree):
    """The state of the iteration."""

    x: Array
    lam: Array
    at: Expansion
    damping: Array
    #: The last change of log lambda, and the most that the next may be.
    moved: Array
    reach: Array
    steps: Array
    converged: Array


def _start(problem: Problem, lam: Array) -> Array:
    """Principal components of the rough fits."""
    data, n = problem.data, len(problem.data.points)
    rough = data.rough / (1 + lam * problem.roughness / (n * data.points.mean()))
    mean = problem.center * rough.mean(axis=0)
    values, vectors = leading_eigh((rough - mean).T @ (rough - mean) / n, problem.rank)
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0))
    noise = 1.5 * data.squares.sum() / data.points.sum() + 0.3 / data.points.mean()
    return pack(jnp.column_stack([mean, factor]), jnp.log(noise))


def _rotated(problem: Problem, x: Array) -> Array:
    """The same model with orthogonal columns, so that rounding in large ones spares the small."""
    columns = problem.columns(x)
    factor = columns[:, 1:]
    return pack(columns.at[:, 1:].set(factor @ leading_eigh(factor.T @ factor)[1]), x[-1])


def _factorise(hessian: Array, metric: Array, damping: Array) -> tuple[Array, Array]:
    """A Cholesky factor, with the damping raised until there is one."""

    def failed(state: Any) -> Array:
        return ~jnp.isfinite(state[0][-1, -1]) & (state[1] < 1e8)

    def attempt(state: Any) -> Any:
        tried = state[2]
        return linalg.cholesky(hessian + tried * metric), tried, jnp.maximum(3 * tried, 1e-4)

    return lax.while_loop(failed, attempt, (hessian * jnp.nan, damping, damping))[:2]


def _step(problem: Problem, now: Search, automatic: Array) -> Search:
    x, lam, eps = now.x, now.lam, epsilon(now.x)
    at: Any = now.at
    total, eye = problem.data.points.sum(), jnp.eye(len(x), dtype=x.dtype)
    stiffness = problem.stiffness(x, lam)
    gradient = problem.objective(x, lam, at)[1]
    # The penalty depends on log lambda - log v, so one vector gives the derivatives by both.
    by_lam = gradient - at.gradient
    edge = jnp.outer(by_lam, eye[-1])
    hessian = at.hessian + jnp.diag(stiffness.at[-1].set(by_lam[-1])) - edge - edge.T
    precision = jnp.kron(at.precision, eye[: problem.rank + 1, : problem.rank + 1])
    least = 10 * eps * total * jnp.exp(-x[-1])
    metric = jnp.pad(precision, (0, 1)) + jnp.diag((stiffness + least).at[-1].set(total / 2))
    free = problem.free(x, gradient)
    hessian = jnp.where(free & free[:, None], hessian + problem.gauge(x, at), eye)
    metric = jnp.where(free & free[:, None], metric, eye)
    lower, damping = _factorise(hessian, metric, now.damping)
    half = linalg.solve_triangular(lower, (free * jnp.stack([gradient, by_lam])).T, lower=True)
    newton, drift = -linalg.solve_triangular(lower.T, half).T
    decrement, response = jnp.sum(half**2, axis=0)

    # A Newton step in log lambda, once x is close enough to say which way it should go.
    penalty = stiffness @ x**2 + 1e-14
    imbalance = problem.imbalance(x + newton, lam, at)
    kept = problem.kept(lam, at) * (problem.roughness > 0)[:, None]
    slope = 2 - ratio(jnp.sum(kept**2), kept.sum()) - 2 * response / penalty
    move = imbalance / jnp.clip(slope, 0.2, 2)
    ready = automatic & (decrement < 1 + 0.1 * penalty)
    turned = ready & (move * now.moved < 0) & (abs(move) > 0.5 * abs(now.moved))
    reach = jnp.where(turned, 0.5 * abs(now.moved), jnp.minimum(1.2 * now.reach, 1))
    room = problem.bounds - jnp.log(lam)
    wanted = jnp.where(automatic, jnp.clip(move, room[0], room[1]), 0)
    move = ready * jnp.clip(wanted, -reach, reach)
    lam = lam * jnp.exp(move)

    # A column of zeros has no gradient even where it ought to grow, so it gets a push.
    saddle = (damping > now.damping) & (decrement < 1e-2)
    pattern = np.random.default_rng(0).normal(size=len(x)).astype(x.dtype)
    push = saddle * free * 0.1 * pattern / jnp.sqrt(len(x) * jnp.diagonal(metric))
    step = newton + move * drift + push
    trial = x + step / jnp.maximum(abs(step[-1]) / 1.5, 1)
    trial = _rotated(problem, trial.at[-1].max(problem.floor))
    there = expand(problem.data, trial, True)
    before, after = problem.objective(x, lam, at)[0], problem.objective(trial, lam, there)[0]
    rounding = 10 * eps * total * (1 + abs(x[-1]) + 0.1 * jnp.exp(-x[-1] / 2))
    better = after <= before + rounding + 0.02 * saddle
    good = before - after >= 0.25 * decrement - rounding
    relaxed = jnp.maximum(jnp.where(good, damping / 5, damping), 1e-6)

    tolerance = 1e-13 + 100 * eps**2 * total * jnp.exp(-x[-1])
    settled = abs(wanted) < max(1e-7, 2000 * eps)
    converged = (decrement < tolerance) & settled & ~saddle & (damping < 1)
    # Where a column is about to vanish, it and lambda circle a point where the objective is flat.
    pinned = (now.steps > 80) & (reach < 1e-3) & (abs(wanted) < 1e-2) & (decrement < 1e-6)
    converged = converged | (pinned & ~saddle)
    x, at = lax.cond(better, lambda: (trial, there), lambda: (x, at))
    damping = jnp.where(better, relaxed, jnp.maximum(6 * damping, 1e-3))
    moved = jnp.where(ready, move, now.moved)
    return Search(
        x=x,
        lam=lam,
        at=at,
        damping=damping,
        moved=moved,
        reach=reach,
        steps=now.steps + 1,
        converged=converged,
    )


def maximise(problem: Problem, lam: Array, automatic: Array) -> Search:
    """Iterate with this lambda, or from it if it is `automatic`. There is no gradient."""
    problem, lam = lax.stop_gradient((problem, lam))

    def going(now: Search) -> Array:
        return ~now.converged & (now.steps < MAX_STEPS) & jnp.isfinite(now.at.value)

    x, one = _start(problem, lam), jnp.ones_like(lam)
    at = expand(problem.data, x, True)
    first = Search(
        x=x,
        lam=lam,
        at=at,
        damping=0.3 * one,
        moved=0 * one,
        reach=one,
        steps=jnp.int32(0),
        converged=jnp.bool(False),
    )
    return lax.while_loop(going, lambda now: _step(problem, now, automatic), first)


def differentiable(
    problem: Problem, found: Search, given: Array, automatic: Array
) -> tuple[Array, Array]:
    """The parameters and lambda, with the gradient that their equations imply."""
    fixed = lax.stop_gradient(problem)
    at: Any = found.at
    diagonal = abs(jnp.diagonal(at.hessian)) + fixed.stiffness(found.x, found.lam)
    scale = lax.rsqrt(diagonal + epsilon(diagonal))
    # The ridge serves directions that neither the data nor the penalty determine.
    anchor = fixed.gauge(found.x, at) + jnp.diag(epsilon(diagonal) * diagonal)

    def read(change: Array) -> tuple[Array, Array]:
        lam = jnp.where(automatic, found.lam * jnp.exp(change[-1]), given)
        return found.x + scale * change[:-1], lam

    def equations(change: Array) -> Array:
        x, lam = read(change)
        at = expand(problem.data, x, False)
        gradient = problem.objective(x, lam, at)[1] + anchor @ (x - found.x)
        return jnp.append(scale * gradient, problem.imbalance(x, lam, at))

    inside = automatic & (abs(fixed.bounds - jnp.log(found.lam)) > 1e-3).all()
    free = jnp.append(fixed.free(found.x, fixed.objective(found.x, found.lam, at)[1]), inside)
    return read(at_root(equations, jnp.zeros(len(free), scale.dtype), free))
