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


class _WorkingModel(Pytree):
    theta: Float[Array, " d"]
    #: Half the deviance's gradient, and a root of half its Hessian.
    gradient: Float[Array, " d"]
    root: Float[Array, "d d"]
    #: The gradient of log|Z'WZ + S| in theta.
    drift: Float[Array, " d"]

    @classmethod
    def about(cls, problem: GLMProblem, theta: Array, eta: Array, penalty: Any) -> "_WorkingModel":
        root = problem.information_root(eta)
        variance = leverages(problem, penalised(root, penalty)[1])[1]
        rising = with_slope(lambda eta: problem.family.curvature(problem.y, eta), eta)[1]
        return cls(
            theta=theta,
            gradient=problem.gradient(theta, jnp.zeros_like(theta), eta),
            root=root,
            drift=(problem.weights * rising * variance) @ problem.whitened @ problem.whitener,
        )


def _reml(model: _WorkingModel, smoothness: Smoothness, lam: Array, _: Any) -> tuple[Array, Array]:
    """The criterion less the deviance at theta, and the move to the fit at these lambdas."""
    penalty = smoothness.diagonal(lam)
    factor = penalised(model.root, penalty)[1]
    # Solved for the coefficients, since a large penalty would magnify rounding in theta + move.
    target = model.root.T @ (model.root @ model.theta) - model.gradient
    theta = linalg.cho_solve(factor.T, target)
    theta += linalg.cho_solve(
        factor.T,
        model.root.T @ (model.root @ (model.theta - theta)) - model.gradient - penalty * theta,
    )
    move = theta - model.theta
    misfit = 2 * model.gradient @ move + jnp.sum((model.root @ move) ** 2) + penalty @ theta**2
    volume = log_determinant(factor, penalty, smoothness.penalises(lam)) + model.drift @ move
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
        model = _WorkingModel.about(problem, theta, now.eta, smoothness.diagonal(now.chosen.lam))
        # Far from the fit, the linear term would mislead the search.
        model = model._replace(drift=jnp.where(now.change < 1, model.drift, 0))
        chosen = smoothness.select(Partial(_reml, model, smoothness), problem, warm_scan, theta)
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
