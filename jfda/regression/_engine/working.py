"""REML for a response that is not Gaussian, on very many rows, at about the cost of one fit.

About coefficients theta, the deviance is nearly quadratic and log|Z'WZ + S| nearly linear in the
move that W follows. That working model has no rows, so the whole search for lambda runs on it, and
one Newton step at the chosen lambda gives the next. Where the steps end, the working criterion has
the exact one's slope, and so its minimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.backtrack import backtrack
from jfda._core.optimise.many import ChosenLambdas, warm_scan
from jfda._core.optimise.search import Path, with_slope
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine.criteria import log_determinant
from jfda.regression._engine.smoothness import Smoothness
from jfda.regression._engine.solve import (
    SHORTEST,
    GLMProblem,
    ceiling,
    leverages,
    penalised,
    step_tolerance,
)

#: About six steps settle it. After this many, the exact search is the better bet.
_MOST_STEPS = 20
#: A last step this small in eta leaves about the same relative error in lambda.
_SETTLED = 1e-4


class WorkingModel(Pytree):
    """The deviance as a quadratic about `theta`."""

    theta: Float[Array, " d"]
    #: Half its gradient, and a root of half its Hessian.
    gradient: Float[Array, " d"]
    root: Float[Array, "d d"]

    @classmethod
    def about(cls, problem: GLMProblem, theta: Array, eta: Array, expected: bool) -> "WorkingModel":
        gradient = problem.gradient(theta, jnp.zeros_like(theta), eta)
        return cls(theta=theta, gradient=gradient, root=problem.information_root(eta, expected))

    def fit(self, penalty: Array) -> tuple[Array, Array, Array]:
        """The move to the fit, its objective less the deviance at theta, and its triangle."""
        factor = penalised(self.root, penalty)[1]
        # From zero, since a large penalty would magnify rounding in theta + move.
        theta = jnp.zeros_like(self.theta)
        for _ in range(2):  # the second removes the rounding of the first
            slope = self.gradient + self.root.T @ (self.root @ (theta - self.theta))
            theta -= linalg.cho_solve(factor.T, slope + penalty * theta)
        move = theta - self.theta
        misfit = 2 * self.gradient @ move + jnp.sum((self.root @ move) ** 2) + penalty @ theta**2
        return move, misfit, factor


def _drift(problem: GLMProblem, root: Array, eta: Array, penalty: Array) -> Float[Array, " d"]:
    """The gradient of log|Z'WZ + S| in theta."""
    variance = leverages(problem, penalised(root, penalty)[1])[1]
    rising = with_slope(lambda eta: problem.family.curvature(problem.y, eta), eta)[1]
    return (problem.weights * rising * variance) @ problem.whitened @ problem.whitener


def _reml(
    model: WorkingModel, drift: Array, smoothness: Smoothness, lam: Array, _: Any
) -> tuple[Array, Array]:
    """The criterion less the deviance at theta, and the move to the fit at these lambdas."""
    penalty = smoothness.diagonal(lam)
    move, misfit, factor = model.fit(penalty)
    volume = log_determinant(factor, penalty, smoothness.penalises(lam)) + drift @ move
    return misfit + volume, lax.stop_gradient(move)


class _WorkingState(NamedTuple):
    chosen: ChosenLambdas
    eta: Float[Array, " n"]
    deviance: Array
    #: The largest change in eta that the last full step asked for.
    change: Array
    steps: Any


def working_reml(problem: GLMProblem, smoothness: Smoothness) -> ChosenLambdas:
    """The lambdas, with no gradient. The path holds the last working model's scores."""

    def step(now: _WorkingState) -> _WorkingState:
        theta = now.chosen.warm
        model = WorkingModel.about(problem, theta, now.eta, expected=False)
        drift = _drift(problem, model.root, now.eta, smoothness.diagonal(now.chosen.lam))
        # Far from the fit, the linear term would mislead the search.
        score = Partial(_reml, model, jnp.where(now.change < 1, drift, 0), smoothness)
        chosen = smoothness.select(score, problem, warm_scan, theta)
        move, penalty = chosen.warm, smoothness.diagonal(chosen.lam)
        change = problem.whitened @ (problem.whitener @ move)

        def roughness(size: Any) -> Array:
            return penalty @ (theta + size * move) ** 2

        size, value = backtrack(
            lambda size: problem.deviance(now.eta + size * change) + roughness(size),
            ceiling=ceiling(now.deviance + roughness(0)),
            shortest=SHORTEST,
        )
        path = Path(chosen.path.lams, chosen.path.scores + now.deviance)
        return _WorkingState(
            chosen=chosen._replace(warm=theta + size * move, path=path),
            eta=now.eta + size * change,
            deviance=value - roughness(size),
            change=jnp.max(abs(change) * (problem.weights > 0)),
            steps=now.steps + 1,
        )

    theta = problem.start()
    eta, tolerance = problem.eta(theta), max(step_tolerance(theta), _SETTLED)
    lams = smoothness.lambdas(problem).grid()[0]
    start = _WorkingState(
        chosen=ChosenLambdas(
            lam=lams[-1], warm=theta, path=Path(lams, lams[:, 0]), settled=jnp.bool(False)
        ),
        eta=eta,
        deviance=problem.deviance(eta),
        change=jnp.array(jnp.inf, eta.dtype),
        steps=0,
    )
    end = lax.while_loop(
        lambda now: (now.change > tolerance) & (now.steps < _MOST_STEPS), step, start
    )
    return end.chosen._replace(settled=end.chosen.settled & (end.change <= tolerance))
