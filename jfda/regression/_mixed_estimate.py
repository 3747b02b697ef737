"""The kernel of a mixed model: find the hyperparameters, whiten, and solve as a linear model."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core import linalg
from jfda._core.precision import kernel, ratio
from jfda._core.pytree import Pytree
from jfda._core.status import first_failure, nonfinite
from jfda.regression import _solver
from jfda.regression._estimate import Estimate, Rows, _problem
from jfda.regression._families import Family
from jfda.regression._kernels import Kernel
from jfda.regression._mixed_blocks import Layout, whiten
from jfda.regression._mixed_likelihood import Likelihood, maximise
from jfda.regression._predictors import joined
from jfda.regression._smoothness import Smoothness

_GAUSSIAN = Family("gaussian", "identity")


class Visits(Pytree):
    """The rows that predictions are conditioned on. Residuals are from the fixed part."""

    design: Float[Array, "n d"]
    inputs: Float[Array, "n h"]
    residuals: Float[Array, " n"]


class Random(Pytree):
    """What a mixed model adds to an `Estimate`."""

    kernel: Kernel
    visits: Visits
    log_likelihood: Array
    #: Each training row's residual from its fit, and from the fit without that row.
    residuals: Float[Array, " n"]
    deleted: Float[Array, " n"]


@kernel("method", tight_loops=True)
def estimate(
    blocks: list[Float[Array, "n width"]],
    scales: list[Array],
    rows: Rows,
    smoothness: Smoothness,
    start: Kernel,
    layout: Layout,
    inputs: Float[Array, "n h"],
    origin: Float[Array, " h"],
    method: str,
) -> tuple[Estimate, Random, tuple[Any, ...], Bool[Array, " d"]]:
    """The whitened fit, its random part, the lambdas with their path, and the aliased columns."""
    design = joined(blocks, rows.y)
    plain, level, unit = _problem(design, rows, _GAUSSIAN)
    smoothness = smoothness.anchored(plain)
    likelihood = Likelihood.of(plain, smoothness, method)
    relative, logs, settled = maximise(likelihood, start, layout, inputs, origin, unit)
    lam = likelihood.lam(logs)
    stiffness = smoothness.stiffness(lam)

    white, weighted, precision, log_determinant = whiten(
        relative, origin, layout, inputs, likelihood.columns
    )
    moments = white.T @ white, log_determinant
    deviance, noise = likelihood.deviance(*moments, logs)
    tried, scores = lax.stop_gradient(likelihood.path(*moments))
    white, weighted = white @ likelihood.mixing, weighted @ likelihood.mixing
    problem = _solver.Problem.of(
        _GAUSSIAN, white[:, :-1], white[:, -1], plain.weights, plain.offset
    )
    solved = _solver.solve(problem, stiffness, problem.start())
    inverse = linalg.solve_triangular(solved.factor, jnp.eye(len(stiffness), dtype=lam.dtype))
    residuals = unit * (weighted[:, -1] - weighted[:, :-1] @ solved.theta)
    deleted = ratio(residuals, precision - jnp.sum((weighted[:, :-1] @ inverse) ** 2, axis=1))

    # Back to the units of y and, where REML depends on them, those of the unpenalised columns.
    shift = 2 * len(design) * jnp.log(unit)
    if method == "reml":
        sizes = joined(
            [s * jnp.ones_like(b[:1]) for s, b in zip(scales, blocks, strict=True)], unit[None]
        )[0]
        shift = shift + 2 * jnp.sum(jnp.where(stiffness > 0, 0, jnp.log(sizes / unit)))

    aliased, ones = _solver.explained(plain, stiffness > 0), white[:, 0]
    status = first_failure(
        INVALID=jnp.any(smoothness.candidates < 0),
        NONFINITE=nonfinite(plain.root, plain.y, inputs, smoothness.candidates),
        UNIDENTIFIED=aliased.any() | (jnp.sum(stiffness == 0) >= len(design)),
        NOT_CONVERGED=~settled | nonfinite(solved.theta, deviance),
    )
    y, noise = rows.y + rows.origin, unit**2 * noise
    found = Estimate(
        problem,
        stiffness,
        solved,
        level,
        unit,
        (unit * solved.theta).at[0].add(level),
        jnp.sqrt(noise) * inverse,
        y - residuals,
        y,
        solved.df.sum(),
        unit**2 * solved.deviance,
        unit**2 * problem.deviance(ones * (ones @ problem.y) / (ones @ ones)),
        noise,
        status,
    )
    visits = Visits(design, inputs, unit * (plain.y - design @ solved.theta))
    random = Random(relative._scaled(noise), visits, -(deviance + shift) / 2, residuals, deleted)
    return (
        found,
        random,
        (list(lam), list(jax.vmap(likelihood.lam)(tried).T), scores + shift),
        aliased,
    )
