"""Errors and bands from each curve's own contribution to the estimating equations.

Curve i moves the coefficients by H^-1 (x_i (x) A_i'r_i) / n, where its residuals r_i are divided by
the root of 1 - leverage. Curves are independent, so the squares of these add up to the covariance,
whatever each curve's spread, correlation and gaps. Reading the penalty as a prior adds a little for
the bias of smoothing.

A lambda that predicts best leaves a bias as large as the error, and flattens a weak effect
altogether. So all of this is done for a second fit, which smooths less.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.results import bands
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio, safe_sqrt, unit
from jfda.regression._responses.cells import Cells, CellSystem, on_cells
from jfda.regression._responses.ridges import Design, RidgeRegressions, regressions, with_mean

#: The second fit's lambdas are halved until a term's variance is this many times the first's, or
#: has gone that share of the way to having no penalty. Rough errors reach the first limit, and
#: smooth ones the second, since for them smoothing gains little.
_MOST_VARIANCE, _MOST_OF_THE_WAY = 2.5, 0.9
#: They are halved at least this often, and the count above that has so many binary digits.
_LEAST_HALVINGS, _DIGITS = 3, 5
#: That variance is of the observed cells, and between or beyond them a rough fit swings far more.
#: So with gaps the further halvings stop once this many functions get through.
_FINEST_WITH_GAPS = 18
#: With 1 - leverage below this a curve is fitted by itself, so others must speak for its spread.
ALONE = 0.02


class Evidence(NamedTuple):
    """What errors and tests need of a fit."""

    design: Design
    centred: Float[Array, "n K"]
    cells: Cells | None
    average: Float[Array, " K"]
    spectrum: Spectrum
    lams: Float[Array, " m"]

    def normalised(self) -> tuple["Evidence", Array]:
        """The same for responses of size 1, and their size."""
        size, cells = unit(lax.stop_gradient(abs(self.centred).max())), self.cells
        cells = None if cells is None else cells._replace(values=cells.values / size)
        scaled = self._replace(centred=self.centred / size, average=self.average / size)
        return scaled._replace(cells=cells), size


class Refit(NamedTuple):
    """A fit at other lambdas, with each curve's residuals as they enter the equations."""

    theta: Float[Array, "K D"]
    #: Each A_i'r_i, as it is and with the allowance for leverage.
    raw: Float[Array, "n K"]
    scores: Float[Array, "n K"]
    #: Of complete curves on this design, and 0 in a row of padding.
    one_minus_leverage: Float[Array, "n K"]
    factors: Float[Array, "K d d"]
    system: CellSystem | None
    #: With gaps: the scores of residuals that are 1 in every cell.
    unit_scores: Float[Array, "n K"] | None


class Errors(NamedTuple):
    """The second fit's values, errors and band, for each of c contrasts."""

    centre: Float[Array, "c T"]
    stderr: Float[Array, "c T"]
    half_width: Float[Array, "c T"]


@kernel("whole")
def errors(
    evidence: Evidence,
    contrasts: Float[Array, "D ..."],
    basis: Float[Array, "... K"],
    level: Any,
    whole: bool,
) -> Errors:
    """For combinations of the design's columns, at the times where `basis` was evaluated."""
    evidence, size = evidence.normalised()
    design, spectrum = evidence.design.matrix, evidence.spectrum
    ridges = regressions(evidence.design, spectrum)
    functions = basis.reshape(-1, basis.shape[-1]) @ spectrum.transform
    lams, variances = undersmoothed(evidence, ridges)
    fit, kept = refit(evidence, ridges, lams[1:]), spectrum.shrinkage(lams[0])[0]
    theta = fit.theta.at[:, 0].add(evidence.average)
    priors = ridges.penalties.roots(lams[1:]) * safe_sqrt(variances / ridges.n)[:, None, None]
    residual_share = fit.one_minus_leverage.min(axis=1).sum() / ridges.n
    sizes = bands.stderr(fit.scores)
    if fit.unit_scores is not None:
        sizes = ratio(sizes, bands.stderr(fit.unit_scores))
    spread = _of_complete if fit.system is None else _of_cells

    def one(contrast: Float[Array, " D"]) -> Errors:
        length = unit(lax.stop_gradient(abs(contrast).max()))
        weights = jnp.ones_like(theta).at[:, 0].set(kept) * (contrast / length)[None]
        rows, reach = spread(fit, design / ridges.n, weights, priors, functions)
        loadings = functions @ bands.compressed(rows, jnp.array(True)).T
        df = bands.effective_df(reach, sizes, residual_share, whole)
        stderr, half = bands.stderr(loadings), bands.student_half_width(loadings, df, level, whole)
        centre, scale = functions @ jnp.sum(weights * theta, axis=1), size * length
        return Errors(centre=scale * centre, stderr=scale * stderr, half_width=scale * half)

    return lax.map(one, contrasts.reshape(len(contrasts), -1).T)


def undersmoothed(evidence: Evidence, ridges: RidgeRegressions) -> tuple[Array, Float[Array, " K"]]:
    """The second fit's lambdas, with the mean's first, and each coordinate's residual variance."""
    spectrum, penalties, lams = evidence.spectrum, ridges.penalties, evidence.lams
    _, residual, one_minus_leverage = ridges.fit(ridges.factors(lams[1:]), evidence.centred)
    variances = ratio(jnp.sum(residual**2, axis=1), one_minus_leverage @ evidence.design.ones)

    # Far beyond where the smoothest penalised function is halved, halving lambda changes nothing.
    smoothest = jnp.where(spectrum.roughness > 0, spectrum.roughness, jnp.inf).min()
    along_s = ratio(jnp.sum(ridges.root**2, axis=0)[None], penalties.along_s).max(axis=1)
    along_t = penalties.along_t.max(axis=1) / smoothest
    lams = jnp.minimum(lams, jnp.append(1 / smoothest, along_s + along_t))

    def variance(halvings: Array) -> Float[Array, " m"]:
        tried = lams * 0.5**halvings
        by_column = jnp.sum((penalties.across @ ridges.factors(tried[1:])) ** 2, axis=2)
        by_term = jnp.column_stack([spectrum.shrinkage(tried[0])[0], by_column @ penalties.owned.T])
        return lax.stop_gradient(variances @ by_term)

    ends = jnp.outer(jnp.array([0, _LEAST_HALVINGS + 2**_DIGITS], lams.dtype), jnp.ones_like(lams))
    first, last = lax.map(variance, ends)
    most = jnp.fmin(_MOST_VARIANCE * first, first + _MOST_OF_THE_WAY * (last - first))

    def bisect(halvings: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(variance(halvings + step) < most, halvings + step, halvings), None

    steps = 2 ** jnp.arange(_DIGITS, dtype=lams.dtype)[::-1]
    lower = lams * 0.5 ** lax.scan(bisect, ends[0] + _LEAST_HALVINGS, steps)[0]
    if evidence.cells is not None:
        finest = jnp.sort(spectrum.roughness)[:_FINEST_WITH_GAPS][-1]
        floor = jnp.append(1, penalties.along_t.sum(axis=1) / penalties.owned.sum(axis=1) ** 2)
        lower = jnp.maximum(lower, jnp.minimum(ratio(floor, finest), lams * 0.5**_LEAST_HALVINGS))
    return lower, variances


def refit(evidence: Evidence, ridges: RidgeRegressions, lams: Array) -> Refit:
    factors, ones, cells = ridges.factors(lams), evidence.design.ones, evidence.cells
    theta, residual, left = ridges.fit(factors, evidence.centred)
    left = ones[:, None] * left.T
    if cells is None:
        theta, raw, system = jnp.pad(theta, ((0, 0), (1, 0))), residual.T, None
        scores, unit_scores = _inflated(raw, left, 0), None
    else:
        regression = on_cells(cells, ones, ridges, evidence.spectrum.seen)
        system, design = regression.system(factors), regression.design
        theta, residual = regression.fit(system)
        # A cell's leverage is how far its fitted value follows a shift of its whole curve.
        unit_scores = cells.sums(jnp.ones_like(residual))
        shifts = unit_scores[..., None] * design[:, None] / ridges.n
        leverage = cells.at(jnp.einsum("nkd,nd->nk", system.solve(shifts), design))
        typical = safe_sqrt(jnp.sum(residual**2) / cells.seen.astype(ones.dtype).sum())
        raw = cells.sums(residual)
        scores = cells.sums(_inflated(residual, jnp.minimum(1 - leverage, 1), typical))
    return Refit(
        theta=theta,
        raw=raw,
        scores=scores,
        one_minus_leverage=left,
        factors=factors,
        system=system,
        unit_scores=unit_scores,
    )


def _inflated(residual: Array, one_minus_leverage: Array, alone: Any) -> Array:
    inflated = residual / jnp.sqrt(jnp.maximum(one_minus_leverage, ALONE))
    return jnp.where(one_minus_leverage > ALONE, inflated, alone)


def _of_complete(
    fit: Refit, x: Array, weights: Array, priors: Array, _: Array
) -> tuple[Float[Array, "r K"], Float[Array, " n"]]:
    """Rows whose squares add up to one contrast's covariance, and each curve's weight in it."""
    factors = with_mean(jnp.ones_like(weights[:, 0]), fit.factors)
    solved = jnp.einsum("kda,kea,ke->kd", factors, factors, weights)
    influence, counted = x @ solved.T, fit.one_minus_leverage > ALONE
    pooled = bands.compressed(fit.scores, jnp.array(True))
    alone = jnp.sum(jnp.where(counted, 0, influence**2), axis=0)
    alone = safe_sqrt(ratio(alone, counted.astype(x.dtype).sum(axis=0)))
    bias = safe_sqrt(jnp.sum(jnp.einsum("kij,kj->ki", priors, solved[:, 1:]) ** 2, axis=1))
    rows = jnp.vstack([influence * fit.scores, alone[None] * pooled, jnp.diag(bias)])
    return rows, jnp.where(counted, influence, 0)[:, 0]


def _of_cells(
    fit: Refit, x: Array, weights: Array, priors: Array, functions: Array
) -> tuple[Float[Array, "r K"], Float[Array, "T n"]]:
    """As `_of_complete`, where gaps tie the coordinates together, and weights vary with time."""
    assert fit.system is not None and fit.unit_scores is not None
    solved = fit.system.solve(jnp.eye(len(weights), dtype=x.dtype)[..., None] * weights[None])
    bias = jnp.einsum("lij,klj->lik", priors, solved[..., 1:]).reshape(-1, len(weights))
    own, reach = jnp.einsum("cnl,nd,kld->cnk", jnp.stack([fit.scores, fit.unit_scores]), x, solved)
    return jnp.vstack([own, bias]), functions @ reach.T


@kernel(brief=True)
def limits(estimate: Array, found: Errors) -> tuple[Array, Array]:
    """The second fit's band, widened where it would not hold the estimate."""
    centre, half = (part.reshape(estimate.shape) for part in (found.centre, found.half_width))
    return bands.holding(estimate, centre, half)


@kernel(brief=True)
def root_mean_square(estimate: Array, found: Errors) -> Array:
    """The second fit's standard error, together with the estimate's distance from that fit."""
    centre, error = (part.reshape(estimate.shape) for part in (found.centre, found.stderr))
    return bands.stderr(jnp.stack([error, estimate - centre], axis=-1))
