"""Penalised least-squares smoothing: the public function."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.sample import Sample, fit_sample, read_padded_sample, read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import Status, announce, holds, known, warn
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import by_row, first_rows, pad_rows, padded_size
from jfda._core.runtime.precision import is_traced, namespace
from jfda._core.runtime.rows import reduce_rows
from jfda._core.runtime.sharding import shardable
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Times
from jfda.basis._internal import read_penalty
from jfda.smoothing._linear.defaults import UNPENALISED, default_basis
from jfda.smoothing._linear.ties import warn_of_copies
from jfda.smoothing._linear.wild import warn_of_wild_cells
from jfda.smoothing._spline import solve
from jfda.smoothing._spline.gaps import fit_with_gaps
from jfda.smoothing._spline.noise import with_correlation, with_variance
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.setup import SmoothOptions, SmoothSetup, first_curves
from jfda.smoothing._spline.weights import Weights, read_weights, require_independent

Criterion: TypeAlias = Literal["gcv", "loo", "reml"]
CRITERIA = get_args(Criterion)
Noise: TypeAlias = Literal["white", "ar1", "varying"]
#: A curve's own search costs about this many light passes over its coordinates.
_PASSES = 32
#: With this many points for each function, much of a wild cell lies outside the basis.
_ROOM = 1.5


@estimator
@shardable
def smooth(
    y: CurvesLike,
    t: Times | None = None,
    *,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: Number | Sequence[float] | Criterion | Literal["auto"] = "auto",
    lam_grid: ArrayLike | None = None,
    df: Number | Sequence[float] | None = None,
    per_curve: bool = False,
    weights: ArrayLike | None = None,
    noise: Noise = "white",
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
        lam: A number, or the criterion that chooses it: "gcv", "loo" or "reml". "auto" is "gcv"
            for white noise, and otherwise "reml".
        lam_grid: The only values that the criterion may choose.
        df: Degrees of freedom for each curve, in place of `lam`.
        per_curve: Give each curve its own lambda. `lam` and `df` may then be (n,).
        weights: The errors' inverse variances up to scale, (p,) or (n, p), or their inverse
            covariance matrix, (p, p).
        noise: "white"; "ar1" for a correlation that falls exponentially with the distance in time;
            or "varying" for a variance that changes smoothly along the curves. The curves share
            either, and it is estimated from them.
        df_discount: The factor on df in GCV = p SSE / (p - df_discount df)^2. 1.4 smooths more.
        mask: True where `y` is observed. Under a transform, gaps have to be given this way.

    Reference: Ramsay and Silverman (2005), Functional Data Analysis, chapter 5.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = jfda.smooth(growth.y, growth.t, penalty=4, df=10)
    >>> fit.curves([8.0, 12.0], derivative=2).shape
    (93, 2)
    """
    plain = checks.option(noise, "noise", get_args(Noise)) == "white" and weights is None
    sample = (read_padded_sample if plain else read_sample)(y, t, mask)
    shape = sample.y.shape[:1] if per_curve and not sample.single else ()
    choice = read_criterion(lam, lam_grid, df, df_discount, noise, shape)
    discount = checks.positive(df_discount, "df_discount").astype(sample.dtype)
    penalty = read_penalty(penalty)
    checked: dict[str, Any] = {}

    def fit(sample: Sample) -> SmoothFit:
        chosen = default_basis(basis, sample, penalty)
        options = SmoothOptions(
            basis=chosen, penalty=penalty, choice=choice, per_curve=bool(shape), discount=discount
        )
        given = read_weights(weights, sample)
        result, misfit = _with_noise(sample, given, options, noise)
        checked.update(sample=sample, misfit=misfit, weights=given.pointwise)
        return result

    # The weights of gaps are not checked, and a noise model must not see their NaN.
    result = fit_sample(fit, sample if plain else sample.with_gaps())
    report(result)
    warn_of_copies(checked["sample"])
    warn_of_wild_cells(**checked)
    return result


def read_criterion(
    lam: Any, lam_grid: Any, df: Any, discount: Any, noise: str, shape: tuple[int, ...] = ()
) -> Choice:
    """How lambda is chosen. Warn of arguments that this leaves without effect."""
    named = isinstance(lam, str)
    automatic = named and lam == "auto"
    criterion = ("gcv" if noise == "white" else "reml") if automatic else lam
    choice = read_choice(criterion, CRITERIA, lam_grid, df, shape)
    if df is not None and not automatic and lam != "gcv":
        warn(f"df sets lambda, so lam={lam!r} has no effect")
    if choice.method in ("loo", "reml") and not is_traced(discount) and discount != 1:
        warn(f"df_discount has no effect on a lambda that {choice.method!r} chooses. Use lam='gcv'")
    return choice


def _with_noise(
    sample: Sample, weights: Weights, options: SmoothOptions, noise: str
) -> tuple[SmoothFit, Any]:
    """Estimate the noise, and then fit with the weights that it implies."""
    matrix = np.ndim(weights.shared) == 2
    if matrix and noise != "white":
        raise ValueError(f"a weight matrix already describes the noise, so leave out {noise=}")
    if matrix or noise == "ar1":
        require_independent(options.choice)
    if matrix and sample.mask is not None:
        raise ValueError("a weight matrix needs complete curves on one grid, but y has gaps")
    fields = {}
    if noise == "ar1":
        weights = with_correlation(sample, weights, options)
        fields = {"noise_correlation": weights.correlation}
    elif noise == "varying":
        pooled = dataclasses.replace(options, choice=Choice("reml", None), per_curve=False)
        pilot = _dispatch(sample, weights, pooled)[0]
        if known(pilot.status) is Status.NONFINITE:
            return pilot, None
        weights, variance = with_variance(sample, weights, pilot)
        fields = {"relative_variance": variance}
    fit, misfit = _dispatch(sample, weights, options)
    return fit._replace(**on_device(fields)), misfit


def _dispatch(sample: Sample, weights: Weights, options: SmoothOptions) -> tuple[SmoothFit, Any]:
    """The fit, and each curve's misfit. Curves with the same gaps and weights share a smoother."""
    keep = sample.shared_columns()
    if keep is None or weights.each is not None:
        fit, misfit = fit_with_gaps(sample, weights, options)
    elif sample.mask is None:
        fit, misfit = _on_one_grid(sample, weights.on_grid(), options)
    else:
        filled = dataclasses.replace(sample, y=_filled(sample.y, keep))
        fit, misfit = _on_one_grid(filled, weights.on_grid(keep), options)
    return fit, misfit if sample.y.shape[1] > _ROOM * options.basis.n_basis else None


@anywhere
def _filled(y: Any, keep: Any) -> Any:
    """Columns without weight must still be finite, so they copy one that has some."""
    return namespace(y).where(keep, y, y[:, keep.argmax(), None])


def _on_one_grid(sample: Sample, weights: Any, options: SmoothOptions) -> tuple[SmoothFit, Any]:
    setup = SmoothSetup(sample, weights, options)
    each, totals = reduce_rows(setup.reducer, sample.y, sample.dtype, sample.valid)
    if options.per_curve:
        n, padded = len(each.z), pad_rows(each, padded_size(each, _PASSES * each.z.shape[1]))
        solution = setup.solve(totals, padded)
        coefficients = first_rows(solve.coefficients(padded.z, setup.grid, solution.lam), n)
        solution = first_curves(solution, n)
    else:
        solution = setup.solve(totals)
        coefficients = by_row(solve.coefficients, each.z, setup.grid, solution.lam)
    coefficients = take_rows(coefficients, 0) if sample.single else coefficients
    return setup.result(solution, coefficients), each.outside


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
            f"{size} functions cannot follow. Try basis={2 * size}, or if that structure is "
            'correlated noise, noise="ar1" or a fixed df'
        )
