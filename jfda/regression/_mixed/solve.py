"""The kernel of a mixed model: find the hyperparameters, whiten, and solve as a linear model."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda.kernels._covariances import Kernel
from jfda.regression._engine.estimate import Estimate, GLMRows, scaled_problem
from jfda.regression._engine.families import Family
from jfda.regression._engine.smoothness import Smoothness
from jfda.regression._engine.solve import GLMProblem, explained, solve
from jfda.regression._mixed.blocks import Layout, whiten
from jfda.regression._mixed.likelihood import Likelihood, maximise
from jfda.regression._terms.predictors import joined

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
    rows: GLMRows,
    smoothness: Smoothness,
    start: Kernel,
    layout: Layout,
    inputs: Float[Array, "n h"],
    origin: Float[Array, " h"],
    method: str,
) -> tuple[Estimate, Random, tuple[Any, ...], Bool[Array, " d"]]:
    """The whitened fit, its random part, the lambdas with their path, and the aliased columns."""
    design = joined(blocks, rows.y)
    plain, level, unit = scaled_problem(design, rows, _GAUSSIAN)
    smoothness = smoothness.anchored(plain)
    likelihood = Likelihood.of(plain, smoothness, method)
    relative, logs, settled = maximise(likelihood, start, layout, inputs, origin, unit)
    lam = likelihood.lam(logs)
    stiffness = smoothness.diagonal(lam)

    white, weighted, precision, log_determinant = whiten(
        relative, origin, layout, inputs, likelihood.columns
    )
    moments = white.T @ white, log_determinant
    deviance, noise = likelihood.deviance(*moments, logs)
    tried, scores = lax.stop_gradient(likelihood.path(*moments))
    white, weighted = white @ likelihood.mixing, weighted @ likelihood.mixing
    problem = GLMProblem.of(_GAUSSIAN, white[:, :-1], white[:, -1], plain.weights, plain.offset)
    solved = solve(problem, stiffness, problem.start())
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

    aliased, ones = explained(plain, stiffness > 0), white[:, 0]
    status = first_failure(
        INVALID=jnp.any(smoothness.candidates < 0),
        NONFINITE=nonfinite(plain.root, plain.y, inputs, smoothness.candidates),
        UNIDENTIFIED=aliased.any() | (jnp.sum(stiffness == 0) >= len(design)),
        NOT_CONVERGED=~settled | nonfinite(solved.theta, deviance),
    )
    y, noise = rows.y + rows.origin, unit**2 * noise
    found = Estimate(
        problem=problem,
        stiffness=stiffness,
        solved=solved,
        level=level,
        unit=unit,
        theta=(unit * solved.theta).at[0].add(level),
        loadings=jnp.sqrt(noise) * inverse,
        eta=y - residuals,
        y=y,
        df=solved.df.sum(),
        deviance=unit**2 * solved.deviance,
        null_deviance=unit**2 * problem.deviance(ones * (ones @ problem.y) / (ones @ ones)),
        dispersion=noise,
        status=status,
    )
    visits = Visits(
        design=design, inputs=inputs, residuals=unit * (plain.y - design @ solved.theta)
    )
    random = Random(
        kernel=relative._scaled(noise),
        visits=visits,
        log_likelihood=-(deviance + shift) / 2,
        residuals=residuals,
        deleted=deleted,
    )
    return (
        found,
        random,
        (list(lam), list(jax.vmap(likelihood.lam)(tried).T), scores + shift),
        aliased,
    )
