"""The kernel of a mixed model: find the hyperparameters, whiten, and solve as a linear model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.families import Family
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel, outside_transforms
from jfda._core.runtime.padding import first_rows, pad_rows
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda.kernels._covariances import Kernel
from jfda.regression._engine.estimate import Estimate, GLMRows, scaled_problem
from jfda.regression._engine.smoothness import Smoothness
from jfda.regression._engine.solve import GLMProblem, GLMSolution, explained, solve
from jfda.regression._mixed.blocks import Layout, Whitened, lay_out, whiten
from jfda.regression._mixed.likelihood import Likelihood, maximise
from jfda.regression._terms.predictors import joined
from jfda.regression._terms.steps import training_size

_GAUSSIAN = Family("gaussian", "identity")

#: On more rows than this, padding slows the fit by more than a quarter.
_MOST_PADDED = 10_000


class Visits(Pytree):
    """The rows that predictions are conditioned on. Residuals are from the fixed part."""

    design: Float[Array, "n d"]
    inputs: Float[Array, "n h"]
    residuals: Float[Array, " n"]


class RandomPart(Pytree):
    """What a mixed model adds to an `Estimate`."""

    kernel: Kernel
    visits: Visits
    log_likelihood: Array
    #: Each training row's residual from its fit, and from the fit without that row.
    residuals: Float[Array, " n"]
    deleted: Float[Array, " n"]
    #: Z'C^-1 K C^-1 Z, the part of the information that rests on the subjects' own effects.
    between: Float[Array, "d d"] | None = None


def estimate(
    blocks: list[Float[Array, "n width"]],
    scales: list[Array],
    rows: GLMRows,
    smoothness: Smoothness,
    start: Kernel,
    codes: np.ndarray,
    inputs: Float[Array, "n h"],
    origin: Float[Array, " h"],
    method: str,
) -> tuple[Estimate, RandomPart, tuple[Any, ...], Bool[Array, " d"]]:
    """The whitened fit, its random part, the lambdas with their path, and the aliased columns."""
    n, size = len(codes), None
    if outside_transforms() and n <= _MOST_PADDED:
        size = training_size([blocks, rows.y], (1 + sum(block.shape[1] for block in blocks)) ** 2)
        blocks, inputs, rows = pad_rows(blocks, size), pad_rows(inputs, size), rows.padded(size)
    found, random, path, aliased = _estimate(
        blocks, scales, rows, smoothness, start, lay_out(codes, size), inputs, origin, method
    )
    by_row = {name: getattr(random, name) for name in ("visits", "residuals", "deleted")}
    return found.first_rows(n), random._replace(**first_rows(by_row, n)), path, aliased


@kernel("method", tight_loops=True)
def _estimate(
    blocks: list[Float[Array, "n width"]],
    scales: list[Array],
    rows: GLMRows,
    smoothness: Smoothness,
    start: Kernel,
    layout: Layout,
    inputs: Float[Array, "n h"],
    origin: Float[Array, " h"],
    method: str,
) -> tuple[Estimate, RandomPart, tuple[Any, ...], Bool[Array, " d"]]:
    design = joined(blocks, rows.y)
    plain, level, unit = scaled_problem(design, rows, _GAUSSIAN)
    smoothness = smoothness.anchored(plain)
    likelihood = Likelihood.of(plain, smoothness, method)
    relative, logs, settled = maximise(likelihood, start, layout, inputs, origin, unit)
    lam = likelihood.lam(logs)
    penalty = smoothness.diagonal(lam)

    whitened = whiten(relative, origin, layout, inputs, likelihood.columns)
    moments = whitened.white.T @ whitened.white, whitened.log_determinant
    deviance, noise = likelihood.deviance(*moments, logs)
    tried, scores = likelihood.path(*moments)
    gls = _generalised_least_squares(plain, whitened, likelihood.mixing, penalty)

    aliased = explained(plain, penalty > 0)
    status = first_failure(
        INVALID=jnp.any(smoothness.candidates < 0),
        NONFINITE=nonfinite(plain.root, plain.y, inputs, smoothness.candidates),
        UNIDENTIFIED=aliased.any() | (jnp.sum(penalty == 0) >= plain.count),
        NOT_CONVERGED=~settled | nonfinite(gls.solved.theta, deviance),
    )
    found = gls.estimate(rows.y + rows.origin, level, unit, unit**2 * noise, status)
    shift = _change_of_units(blocks, scales, penalty, unit, plain.count, method)
    from_fixed_part = unit * (plain.y - design @ gls.solved.theta)
    random = RandomPart(
        kernel=relative._scaled(found.dispersion),
        visits=Visits(design=design, inputs=inputs, residuals=from_fixed_part),
        log_likelihood=-(deviance + shift) / 2,
        residuals=unit * gls.residuals,
        deleted=unit * gls.deleted,
        between=gls.between,
    )
    path = list(lam), list(jax.vmap(likelihood.lam)(tried).T), scores + shift
    return found, random, path, aliased


class _WhitenedFit(NamedTuple):
    """Generalised least squares at a fixed kernel, for the scaled response."""

    problem: GLMProblem
    penalty: Float[Array, " d"]
    solved: GLMSolution
    #: L, where LL' is the inverse of Z'C^-1 Z + S.
    inverse: Float[Array, "d d"]
    residuals: Float[Array, " n"]
    deleted: Float[Array, " n"]
    null_deviance: Array
    between: Float[Array, "d d"]

    def estimate(
        self, y: Array, level: Array, unit: Array, noise: Array, status: Array
    ) -> Estimate:
        """Back in the units of y."""
        return Estimate(
            problem=self.problem,
            stiffness=self.penalty,
            solved=self.solved,
            level=level,
            unit=unit,
            theta=(unit * self.solved.theta).at[0].add(level),
            loadings=jnp.sqrt(noise) * self.inverse,
            eta=y - unit * self.residuals,
            y=y,
            df=self.solved.df.sum(),
            deviance=unit**2 * self.solved.deviance,
            null_deviance=unit**2 * self.null_deviance,
            dispersion=noise,
            status=status,
        )


def _generalised_least_squares(
    plain: GLMProblem, whitened: Whitened, mixing: Array, penalty: Array
) -> _WhitenedFit:
    """`mixing` turns the whitened columns into [Z, y]."""
    white, weighted = whitened.white @ mixing, whitened.weighted @ mixing
    problem = GLMProblem.of(_GAUSSIAN, white[:, :-1], white[:, -1], plain.weights, plain.offset)
    solved = solve(problem, penalty, problem.start())
    inverse = linalg.solve_triangular(solved.factor, jnp.eye(len(penalty), dtype=penalty.dtype))
    residuals = weighted[:, -1] - weighted[:, :-1] @ solved.theta  # C^-1 (y - Z theta)
    one_less_leverage = whitened.precision - jnp.sum((weighted[:, :-1] @ inverse) ** 2, axis=1)
    ones = white[:, 0]
    return _WhitenedFit(
        problem=problem,
        penalty=penalty,
        solved=solved,
        inverse=inverse,
        residuals=residuals,
        deleted=ratio(residuals, one_less_leverage),
        null_deviance=problem.deviance(ones * (ones @ problem.y) / (ones @ ones)),
        between=(white.T @ white - weighted.T @ weighted)[:-1, :-1],
    )


def _change_of_units(
    blocks: list[Array], scales: list[Array], penalty: Array, unit: Array, n: Array, method: str
) -> Array:
    """What -2 log L gains in the units of y and, for REML, those of the unpenalised columns."""
    shift = 2 * n * jnp.log(unit)
    if method != "reml":
        return shift
    each = [scale * jnp.ones_like(block[:1]) for scale, block in zip(scales, blocks, strict=True)]
    sizes = joined(each, unit[None])[0]
    return shift + 2 * jnp.sum(jnp.where(penalty > 0, 0, jnp.log(sizes / unit)))
