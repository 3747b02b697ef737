"""Smoothing of curves that each have their own gaps, weights or times: the kernels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jfda._core.inputs.choice import Choice
from jfda._core.optimise.search import Path
from jfda._core.results.status import first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray, epsilon, ratio, unit
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement
from jfda.smoothing._linear.criteria import SmoothSolution
from jfda.smoothing._linear.markov import diagonal
from jfda.smoothing._linear.resolution import limited_with_gaps
from jfda.smoothing._linear.systems import Reference
from jfda.smoothing._spline.gaps_problem import (
    Complete,
    GapsProblem,
    Measured,
    Observed,
    Rows,
    appended,
    as_chunk,
)
from jfda.smoothing._spline.gaps_search import lam_for_df, search

#: A df target must be met within this many df.
_DF_TOLERANCE = 1e-2
#: Above the first ill-conditioning a fit is inaccurate, and above the second it is undetermined.
_INACCURATE, _UNDETERMINED = 1e-2, 0.3
#: Below these many epsilons, a point's residual df and 1 - leverage are rounding error.
_DF_ROUNDING, _LEVERAGE_ROUNDING = 300, 100


class ByCurve(Pytree):
    """What a fit returns for each curve."""

    coefficients: Float[Array, "n K"]
    sse: Float[Array, " n"]
    undetermined: Bool[HostArray, " n"]


@kernel()
def solve_few(
    rows: Rows, complete: Complete, setting: tuple[Placement, Reference, Choice, Array]
) -> tuple[ByCurve, SmoothSolution]:
    """`solve` for rows that are diagonalised, whose time goes into compiling and not into loops."""
    return solve(rows, complete, *setting, None, False)


@kernel("per_curve", tight_loops=True)
def solve(
    rows: Rows,
    complete: Complete | None,
    placement: Placement,
    reference: Reference,
    choice: Choice,
    discount: Array,
    survey: SmoothSolution | None,
    per_curve: bool,
) -> tuple[ByCurve, SmoothSolution]:
    """The rows' results, with the complete curves' last, and all but `basis_limited`.

    A `survey` is the solution for a subsample, whose lambda is then only polished.
    """
    copies, weights = rows.copies, jax.lax.stop_gradient(rows.observed.weight(rows.y.dtype))
    points = jnp.sum(weights != 0, axis=1, dtype=weights.dtype)
    totals = points if rows.observed.weights is None else weights.sum(axis=1)
    if complete is not None:
        grid = complete.grid
        total = grid.points if grid.weights is None else diagonal(grid.weights).sum()
        last = complete.totals.count, grid.points, total
        copies, points, totals = appended((copies, points, totals), last)
    problem = GapsProblem(
        rows=rows,
        complete=complete,
        placement=placement,
        reference=reference,
        copies=copies,
        points=points,
        total_weight=totals,
        typical_weight=jnp.where(totals.any(), copies @ totals / copies.sum(), 1),
        discount=discount,
        per_curve=per_curve,
    )
    if choice.method == "fixed":
        return _conclude(problem, choice, jnp.broadcast_to(choice.values, problem.lam_shape))
    problem = problem.prepare()
    if choice.method == "df":
        return _conclude(problem, choice, lam_for_df(problem, choice.values))
    return _conclude(problem, choice, *search(problem, choice, survey))


def _conclude(
    problem: GapsProblem, choice: Choice, lam: Array, path: Path | None = None
) -> tuple[ByCurve, SmoothSolution]:
    """Fit at the chosen lambda, and judge the outcome."""
    fit: Measured = problem.measure(lam, lambda measured: measured)
    goodness, mean, eps = fit.goodness, problem.mean, epsilon(problem.points)
    determined = problem.identifiable & ~(fit.ill_conditioning > _UNDETERMINED)
    shows_noise = goodness.residual_df > _DF_ROUNDING * eps * problem.points
    shows_noise &= determined & problem.informative

    df = mean(goodness.df, determined)
    gcv = mean(goodness.gcv(problem.discount), shows_noise) * problem.typical_weight
    noise = ratio(mean(goodness.sse, shows_noise), mean(goodness.residual_df, shows_noise))

    negative = jnp.any(problem.rows.observed.weight(df.dtype) < 0)
    missed = choice.method == "df" and jnp.any(abs(df - choice.values) > _DF_TOLERANCE)
    # Leave-one-out divides by 1 - leverage, which rounding decides at a lone point beyond a gap.
    lone = problem.informative & (1 - fit.highest_leverage < _LEVERAGE_ROUNDING * eps)
    rounded = choice.method == "loo" and lone.any()
    status = first_failure(
        INVALID=choice.invalid() | negative | (missed & determined.all()),
        NONFINITE=nonfinite(fit.coefficients, lam, goodness.sse),
        UNIDENTIFIED=~determined.all(),
        NOT_CONVERGED=jnp.any(fit.ill_conditioning > _INACCURATE) | rounded,
    )
    solution = SmoothSolution(
        lam=lam,
        path=Path(lam[..., None], gcv[..., None]) if path is None else path,
        df=df,
        gcv=gcv,
        noise_variance=noise * problem.typical_weight,
        residual_df=mean(goodness.residual_df, determined),
        basis_limited=jnp.bool(False),
        status=status,
    )
    coefficients = jnp.where(determined[:, None], fit.coefficients, jnp.nan)
    sse = goodness.sse * problem.typical_weight
    return ByCurve(coefficients=coefficients, sse=sse, undetermined=~determined), solution


@kernel(brief=True)
def limited(
    rows: tuple[Array, Observed, Array], placement: Placement, reference: Reference, df: Array
) -> Array:
    """Test a few curves' residuals, in the order of their times, for signal."""
    y, observed, coefficients = jax.lax.stop_gradient(rows)
    chunk, offset = as_chunk(y, observed, unit(observed.weight(y.dtype).sum()), reference)
    fitted = placement.values(coefficients - offset * reference.one, chunk.u)
    times = placement.times if chunk.u is None else chunk.u
    return limited_with_gaps(chunk, fitted, times, df / coefficients.shape[1])
