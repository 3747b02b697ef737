"""Responses that do not vary as their family says."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.inputs import checks
from jfda._core.inputs.families import Family
from jfda._core.results.status import Status, known, warn
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import fetched, ratio
from jfda._core.runtime.rows import spread_rows
from jfda.regression._engine.estimate import Estimate
from jfda.regression._engine.solve import GLMProblem, solve

#: Below this dispersion, a 5% test raises under 8% false alarms.
_HARMLESS = 1.2
#: A normal score that a sound model exceeds in about two samples of a thousand.
_SIGNIFICANT = 2.9
#: Shares with less dispersion than this are not of single trials.
_TOO_EVEN = 0.5
#: A residual is wild at this many times the 90% point of their sizes, which is 25 standard
#: deviations, if it is more than rounding and at most this share of the rows are so.
_WILD, _ROUNDING, _RARE = 15, 1e-3, 0.03
#: Enough rows to know that point.
_ROWS = 2000


def warn_of_misfit(found: Estimate) -> None:
    """Outside a transform, warn of wild Gaussian responses, or of a dispersion that is not 1."""
    if known(found.status) is not Status.OK or found.problem.family.quasi:
        return
    (_warn_of_wild_rows if found.problem.family.gaussian else _warn_of_dispersion)(found)


def _warn_of_wild_rows(found: Estimate) -> None:
    y, eta, weights = map(
        in_host_memory, (found.problem.y, found.solved.eta, found.problem.weights)
    )
    if not isinstance(y, np.ndarray):
        return
    sizes = abs(y - eta) * np.sqrt(weights / weights.max())
    real = sizes[weights > 0]
    usual = np.sort(real[spread_rows(len(real), _ROWS)])
    wild = np.flatnonzero(sizes > max(_WILD * usual[int(0.9 * (len(usual) - 1))], _ROUNDING))
    if 0 < len(wild) <= max(_RARE * len(real), 1) and len(real) > 2 * jax.device_get(found.df):
        warn(
            f"y is far from its fit in {checks.listing(wild, 'row')}, which may decide the result. "
            "If that is an error or a code for a missing value, drop it or give it a weight of 0"
        )


def _warn_of_dispersion(found: Estimate) -> None:
    family = found.problem.family
    dispersion, score, unweighted = fetched(_excess(found.padded()))
    if (
        family.name == "binomial"
        and unweighted
        and dispersion < _TOO_EVEN
        and score < -_SIGNIFICANT
    ):
        warn(
            "y holds shares, but each counts as one trial, so the errors are too large and curves "
            "too smooth. Pass the numbers of trials as weights, or use family='quasibinomial'"
        )
    if dispersion > _HARMLESS and score > _SIGNIFICANT:
        warn(
            f"y is overdispersed: its dispersion is {dispersion:.3g}, where a {family.name} law "
            f"has 1. So the errors and p-values are too small. Use family='quasi{family.name}'"
        )


@kernel(brief=True)
def _excess(found: Estimate) -> tuple[Array, Array, Array]:
    """Pearson's dispersion, the normal score of its excess over 1, and if all weights are 1."""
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
    score = jnp.where((whole & binomial) | (residual_df < 1), 0, score)
    return dispersion, score, jnp.all(sizes == 1)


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
