"""A linear mixed model at each time, by REML, and each subject's influence on its estimates.

The random effects' covariance over the noise's is LL', for a triangle L of either sign. The
criterion is then smooth through a singular covariance, so a minimum on the boundary is like any
other. With H = X'V^-1 X and r the weighted residual sum of squares, it is

    log det V + log det H + (n - d) (1 + log(2 pi r / (n - d)))

Subject i has the share H_i of H and the score s_i. Its influence on a contrast c is a's_i, with
a = H^-1 c, scaled to have under the model the variance a'H_i a that it would without fitting. The
degrees of freedom are Satterthwaite's for the sum of their squares (Bell and McCaffrey, 2002).

Reference: Cui, Leroux, Smirnova and Crainiceanu (2022), Fast univariate inference for longitudinal
functional models.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra.linalg import swept
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.descent import descend
from jfda._core.optimise.search import minimise
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.results.tails import Significance
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, ratio, safe_sqrt, unit
from jfda._core.runtime.pytree import Pytree
from jfda.regression._multilevel.sums import Standardised, SubjectSums
from jfda.regression._pointwise.contrasts import ALONE, is_determined, ridge
from jfda.regression._pointwise.smooth import Series, Smoothed, smoothed, tests
from jfda.smoothing._linear.criteria import goodness_of_fit
from jfda.smoothing._linear.grid import Grid

#: L is searched as sinh(x), in units of a subject's own error, and x stays within this.
_WIDEST = 12.0
#: Responses of size 1 with a smaller noise variance than this many epsilons have none.
_LEAST_NOISE = 1e-3


class PointwiseEstimates(Pytree):
    """The mixed model at each of the p times, unsmoothed. The intercept comes first.

    Attributes:
        fixed: (p, d), the fixed effects, with NaN where the data do not determine them.
        stderr: (p, d), their standard errors under the model, as lme4 gives them.
        random_covariance: (p, q, q), of a subject's intercept and slopes.
        noise_variance: (p,), of a curve about its subject's.
        reml_deviance: (p,), minus twice the restricted log-likelihood.
    """

    fixed: Float[Array, "p d"]
    stderr: Float[Array, "p d"]
    random_covariance: Float[Array, "p q q"]
    noise_variance: Float[Array, " p"]
    reml_deviance: Float[Array, " p"]


class _Profile(NamedTuple):
    """The generalised least squares fit at one L."""

    deviance: Array
    theta: Float[Array, " d"]
    noise: Array
    #: H_i, H^-1, s_i, and the predicted random effects.
    informations: Float[Array, "m d d"]
    inverse: Float[Array, "d d"]
    scores: Float[Array, "m d"]
    effects: Float[Array, "m q"]


def _profile(factor: Float[Array, "q q"], sums: SubjectSums, random: tuple[int, ...]) -> _Profile:
    ux, uy, d = sums.between_x, sums.between_y, sums.between_x.shape[-1]
    spread = ux[..., np.array(random)] @ factor  # RL
    weights, log_v = swept(np.eye(len(random), dtype=ux.dtype) + spread @ spread.mT)
    informations = sums.within_x + ux.mT @ weights @ ux
    right = sums.within_xy + _times(ux.mT, _times(weights, uy))
    information = informations.sum(axis=0)
    (inverse,), (log_h,) = swept((information + ridge(information))[None])
    theta = inverse @ right.sum(axis=0)
    between = uy - ux @ theta
    within = sums.within_y - theta @ (2 * sums.within_xy - sums.within_x @ theta).sum(axis=0)
    df = jnp.maximum(sums.values - d, 1)
    noise = (jnp.maximum(within, 0) + jnp.vdot(between, _times(weights, between))) / df
    noise = noise + _LEAST_NOISE * epsilon(noise)
    return _Profile(
        deviance=log_v.sum() + log_h + df * (1 + jnp.log(2 * np.pi * noise)),
        theta=theta,
        noise=noise,
        informations=informations,
        inverse=inverse,
        scores=right - informations @ theta,
        effects=_times(spread.mT, _times(weights, between)) @ factor.T,
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)


def _reml(
    sums: SubjectSums, random: tuple[int, ...]
) -> tuple[Float[Array, "q q"], Bool[Array, ""]]:
    """L, and whether the search for it settled."""
    q, (rows, columns) = len(random), np.tril_indices(len(random))
    fixed = jax.lax.stop_gradient(sums)
    sizes = unit(jnp.sqrt(jnp.sum(fixed.between_x[..., np.array(random)] ** 2, axis=(0, 1))))
    ratios = jnp.sum(fixed.between_y**2, axis=0) / unit(fixed.within_y) * fixed.values
    units = len(sums.between_y) ** 0.5 / sizes

    def factor(x: Array) -> Array:
        return units[:, None] * jnp.zeros((q, q), x.dtype).at[rows, columns].set(jnp.sinh(x))

    def deviance(x: Array, _: None) -> tuple[Array, None]:
        return _profile(factor(x), sums, random).deviance, None

    start = jnp.diag(jnp.arcsinh(jnp.sqrt(1 + ratios / len(sums.between_y))))[rows, columns]
    bounds = np.outer([-_WIDEST, _WIDEST], np.ones(len(rows))).astype(start.dtype)
    x, _, settled = descend(deviance, jnp.minimum(start, _WIDEST), None, jnp.asarray(bounds))
    return factor(x), settled


def _influences(fit: _Profile, contrast: Float[Array, " d"]) -> tuple[Array, Array, Array]:
    """Each subject's influence, their degrees of freedom, and whether there is an estimate."""
    solved = fit.inverse @ contrast
    pulls = fit.informations @ solved
    variances, taken = pulls @ solved, jnp.sum(pulls @ fit.inverse * pulls, axis=1)
    counted = variances > jnp.sqrt(epsilon(solved)) * variances.sum()
    left = jnp.where(counted, 1 - ratio(taken, variances), 1)
    inflation = jax.lax.rsqrt(jnp.maximum(left, ALONE))
    shares, pulls = (ratio(x, variances.sum()) for x in (variances, pulls * inflation[:, None]))
    cross = pulls.T @ pulls @ fit.inverse * variances.sum()
    own = ratio(taken, variances.sum()) * inflation**2
    df = ratio(jnp.ones_like(own[0]), shares @ shares + jnp.vdot(cross, cross.T) - own @ own)
    alone = jnp.where(left < ALONE, shares, 0).sum() > ALONE
    determined = is_determined(solved, fit.informations.sum(axis=0))
    return inflation * (fit.scores @ solved), jnp.where(alone, 0, df), determined


class MultilevelSolution(NamedTuple):
    pointwise: PointwiseEstimates
    #: The user's contrasts, and the tests of the intercept and of each term.
    effects: Smoothed
    tests: list[Significance]
    #: Coefficients in the basis, for the standardised columns.
    fixed: Float[Array, "d K"]
    random: Float[Array, "q m K"]
    status: Array


@kernel("random", "widths")
def solve(
    sums: SubjectSums,
    scaling: Standardised,
    contrasts: Float[Array, "d d"],
    grid: Grid,
    choice: Choice,
    random: tuple[int, ...],
    widths: tuple[int, ...],
) -> MultilevelSolution:
    """The mean, at the predictors' own means, is smoothed in the place of the intercept."""
    (p, d), size = scaling.start.shape, scaling.size
    sums = jax.tree.map(lambda x: jnp.broadcast_to(x, (p, *x.shape[1:])), sums)
    both = jnp.vstack([contrasts, np.eye(1, d, dtype=size.dtype)])
    lengths = jax.lax.stop_gradient(abs(both).max(axis=1, keepdims=True))

    def at_one_time(sums: SubjectSums) -> Any:
        factor, settled = _reml(sums, random)
        fit = _profile(factor, sums, random)
        errors = jax.vmap(_influences, (None, 0))(fit, both / lengths)
        return fit._replace(informations=None, scores=None), factor, settled, errors  # type: ignore[arg-type]

    fit, factor, settled, (influences, df, determined) = jax.vmap(at_one_time)(sums)
    determined = determined.T & (sums.values > d)
    series = Series(
        estimates=both @ (scaling.start + size[:, None] * fit.theta).T * determined,
        influences=lengths[..., None]
        * jnp.moveaxis(influences, 0, -1)
        * size
        * determined[:, None],
        df=df.T,
        weights=determined * sums.values / sums.values.max(),
    )
    found = smoothed(series, grid, choice)
    fixed = jnp.vstack([found.curves[-1], found.curves[1:-1] / jnp.diagonal(contrasts)[1:, None]])
    lams, dfs = (x.at[0].set(x[-1]) for x in (found.lams, found.df))
    found = found._replace(curves=found.curves.at[0].set(contrasts[0] @ fixed), lams=lams, df=dfs)

    to_user = contrasts[np.ix_(random, random)] @ factor
    noise, units = fit.noise * size**2, contrasts / lengths[:-1]
    log_units = (sums.values - d) * jnp.log(size) - jnp.log(jnp.diagonal(contrasts)).sum()
    errors = jnp.sum(units @ fit.inverse * units, axis=2) * noise[:, None]
    pointwise = PointwiseEstimates(
        fixed=jnp.where(determined, series.estimates, jnp.nan)[:-1].T,
        stderr=jnp.where(determined[:-1].T, safe_sqrt(errors) * lengths[:-1, 0], jnp.nan),
        random_covariance=noise[:, None, None] * to_user @ to_user.mT,
        noise_variance=noise,
        reml_deviance=fit.deviance + 2 * log_units,
    )
    effects = jax.vmap(_smoothed_effects, (0, None))(fit.effects.T * size, grid)
    status = first_failure(
        INVALID=choice.invalid(),
        NONFINITE=nonfinite(fit.theta, fixed, effects),
        UNIDENTIFIED=~determined.any(axis=1).all(),
        NOT_CONVERGED=~settled.all(),
    )
    return MultilevelSolution(
        pointwise=pointwise,
        effects=found,
        tests=tests(series, grid, (1, *widths)),
        fixed=fixed,
        random=effects,
        status=status,
    )


def _smoothed_effects(effects: Float[Array, "m p"], grid: Grid) -> Float[Array, "m K"]:
    """One random effect's curves, at the lambda of their pooled GCV."""
    size = unit(jax.lax.stop_gradient(abs(effects).max()))
    z, spectrum = effects / size @ grid.columns, grid.spectrum
    squares, outside = jnp.sum(z**2, axis=0), jnp.sum((effects / size - z @ grid.columns.T) ** 2)
    lam, _ = minimise(
        lambda lam: goodness_of_fit(spectrum, lam, squares, outside, grid.points).gcv(),
        spectrum.bounds,
    )
    return size * (spectrum.shrinkage(lam)[0] * z) @ spectrum.transform.T
