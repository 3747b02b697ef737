"""Counts and shares that vary more than their family allows."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.results.status import Status, known, warn
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import fetched, ratio
from jfda.regression._engine.estimate import Estimate
from jfda.regression._engine.families import Family
from jfda.regression._engine.solve import GLMProblem, solve

#: Below this dispersion, a 5% test raises under 8% false alarms.
_HARMLESS = 1.2
#: A normal score that a sound model exceeds in about two samples of a thousand.
_SIGNIFICANT = 2.9


def warn_of_overdispersion(found: Estimate) -> None:
    family = found.problem.family
    if family.dispersed or known(found.status) is not Status.OK:
        return
    dispersion, score = fetched(_excess(found.padded()))
    if dispersion > _HARMLESS and score > _SIGNIFICANT:
        warn(
            f"y is overdispersed: its dispersion is {dispersion:.3g}, where a {family.name} law "
            f"has 1. So the errors and p-values are too small. Use family='quasi{family.name}'"
        )


@kernel(brief=True)
def _excess(found: Estimate) -> tuple[Array, Array]:
    """Pearson's dispersion, and the normal score of its excess over 1."""
    problem, binomial = found.problem, found.problem.family.name == "binomial"
    real = problem.weights > 0
    # The weights of whole counts say how often each was seen. Only others are trials or exposures.
    whole = jnp.all((problem.y == jnp.round(problem.y)) | ~real)
    sizes = jnp.where(whole | ~real, 1, problem.weights)
    residual, variance = problem.family.residual_and_variance(problem.y, found.solved.eta)
    residual_df = problem.count - found.df
    dispersion = ratio(jnp.sum(sizes * (real * residual) ** 2 / variance), residual_df)
    # Small expected counts make a squared residual more variable than a chi-square.
    spread = jnp.sum(2 + (1 / variance - 6 * binomial) / sizes, where=real) / problem.count
    ninth = jnp.maximum(spread, 2) / (9 * residual_df)
    score = (jnp.cbrt(dispersion) - 1 + ninth) / jnp.sqrt(ninth)  # Wilson and Hilferty
    return dispersion, jnp.where((whole & binomial) | (residual_df < 1), 0, score)


def working_response(null: GLMProblem, penalty: Array) -> tuple[Float[Array, " n"], Array]:
    """The response and weights of the least squares problem that this model's fit ends at.

    Its F tests are score tests that allow for the residuals' total size.
    """
    family, eta = null.family, solve(null, penalty, null.start()).eta
    information = family.information(eta)
    working = eta - null.offset - ratio(family.slope(null.y, eta), information)
    return working, null.weights * information


@kernel("start", "stop")
def as_least_squares(found: Estimate, start: int, stop: int) -> Estimate:
    """That problem for the model without some columns, with which F can test them."""
    found = lax.stop_gradient(found)
    problem, others = found.problem, jnp.ones_like(found.theta).at[start:stop].set(0)
    null = problem._replace(whitener=problem.whitener * others, root=problem.root * others)
    y, weights = working_response(null, jnp.where(others > 0, found.stiffness, 1))
    design, gaussian = problem.whitened @ problem.whitener, Family("gaussian", "identity")
    return found._replace(problem=GLMProblem.of(gaussian, design, y, weights, jnp.zeros_like(y)))
