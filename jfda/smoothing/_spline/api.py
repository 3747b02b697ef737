"""Penalised least-squares smoothing: the public function."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.choice import read_choice
from jfda._core.inputs.sample import Sample, fit_sample, read_padded_sample, read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce, holds, warn
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import by_row, first_rows, pad_rows, padded_size
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.rows import reduce_rows
from jfda._core.runtime.sharding import shardable
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Times
from jfda.basis._internal import read_penalty
from jfda.smoothing._linear.defaults import UNPENALISED, default_basis
from jfda.smoothing._spline import solve
from jfda.smoothing._spline.gaps import fit_with_gaps
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.setup import SmoothOptions, SmoothSetup, first_curves
from jfda.smoothing._spline.weights import Weights, read_weights, require_independent

Criterion: TypeAlias = Literal["gcv", "loo", "reml"]
CRITERIA = get_args(Criterion)
#: A curve's own search costs about this many light passes over its coordinates.
_PASSES = 32


@estimator
@shardable
def smooth(
    y: CurvesLike,
    t: Times | None = None,
    *,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: Number | Sequence[float] | Criterion = "gcv",
    lam_grid: ArrayLike | None = None,
    df: Number | Sequence[float] | None = None,
    per_curve: bool = False,
    weights: ArrayLike | None = None,
    df_discount: Number = 1.0,
    mask: ArrayLike | None = None,
) -> SmoothFit:
    """Fit each curve by minimising (y - Bc)'W(y - Bc) + lam c'Rc.

    Args:
        y: Curves as rows, (n, p), or one curve, (p,), with NaN at gaps; or a list of arrays.
        t: Their times in any order: (p,), (n, p) padded with NaN, or a list of arrays. The
            default is equal steps on [0, 1].
        basis: A basis, or a number of B-splines on equal steps. The default has a knot at every
            time up to 100 times, and then at up to 200 of their quantiles.
        penalty: A derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or the criterion that chooses it: "gcv", "loo" or "reml".
        lam_grid: The only values that the criterion may choose.
        df: Degrees of freedom for each curve, in place of `lam`.
        per_curve: Give each curve its own lambda. `lam` and `df` may then be (n,).
        weights: The errors' inverse variances up to scale, (p,) or (n, p), or their inverse
            covariance matrix, (p, p).
        df_discount: The factor on df in GCV = p SSE / (p - df_discount df)^2. 1.4 smooths more.
        mask: True where `y` is observed. Under a transform, gaps have to be given this way.

    Reference: Ramsay and Silverman (2005), Functional Data Analysis, chapter 5.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = jfda.smooth(growth.y, growth.t, penalty=4, df=10)
    >>> fit.curves([8.0, 12.0], derivative=2).shape
    (93, 2)
    """
    sample = (read_padded_sample if weights is None else read_sample)(y, t, mask)
    shape = sample.y.shape[:1] if per_curve and not sample.single else ()
    choice = read_choice(lam, CRITERIA, lam_grid, df, shape)
    discount = checks.positive(df_discount, "df_discount").astype(sample.dtype)
    penalty = read_penalty(penalty)

    def fit(sample: Sample) -> SmoothFit:
        chosen = default_basis(basis, sample, penalty)
        options = SmoothOptions(
            basis=chosen, penalty=penalty, choice=choice, per_curve=bool(shape), discount=discount
        )
        return _dispatch(sample, read_weights(weights, sample), options)

    if weights is not None:
        sample = sample.with_gaps()  # the weights of gaps are not checked
    result = fit_sample(fit, sample)
    report(result)
    return result


def _dispatch(sample: Sample, weights: Weights, options: SmoothOptions) -> SmoothFit:
    """Curves that all have the same gaps and weights still share one smoother."""
    if weights.shared is not None and weights.shared.ndim == 2:
        require_independent(options.choice)
        if sample.mask is not None:
            raise ValueError("a weight matrix needs complete curves on one grid, but y has gaps")
    keep = sample.shared_columns()
    if keep is None or weights.each is not None:
        return fit_with_gaps(sample, weights, options)
    if sample.mask is None:
        return _on_one_grid(sample, weights.shared, options)
    filled = _filled(sample.y, keep)
    shared = keep * (1.0 if weights.shared is None else weights.shared)
    return _on_one_grid(dataclasses.replace(sample, y=filled), shared, options)


@anywhere
def _filled(y: Any, keep: Any) -> Any:
    """Columns without weight must still be finite, so they copy one that has some."""
    return namespace(y).where(keep, y, y[:, keep.argmax(), None])


def _on_one_grid(sample: Sample, weights: Any, options: SmoothOptions) -> SmoothFit:
    setup = SmoothSetup(sample, weights, options)
    each, totals = reduce_rows(setup.reducer, sample.y, sample.dtype, sample.valid)
    if options.per_curve:
        n, each = len(each.z), pad_rows(each, padded_size(each, _PASSES * each.z.shape[1]))
        solution = setup.solve(totals, each)
        coefficients = first_rows(solve.coefficients(each.z, setup.grid, solution.lam), n)
        solution = first_curves(solution, n)
    else:
        solution = setup.solve(totals)
        coefficients = by_row(solve.coefficients, each.z, setup.grid, solution.lam)
    return setup.result(solution, take_rows(coefficients, 0) if sample.single else coefficients)


def report(fit: SmoothFit) -> None:
    """Outside a transform, raise or warn for whatever went wrong."""
    announce(
        fit.status,
        UNIDENTIFIED=UNPENALISED,
        NOT_CONVERGED="lam is so small that rounding affects the fit inside gaps. Use a larger "
        "lam, or turn on jax_enable_x64",
    )
    if holds(fit.basis_limited):
        size = fit.curves.basis.n_basis
        warn(
            f"the basis, not the penalty, limits this fit: the residuals hold structure that its "
            f"{size} functions cannot follow. Try basis={2 * size}, or set df if that structure "
            "is correlated noise"
        )
