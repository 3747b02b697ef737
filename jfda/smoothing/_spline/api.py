"""Penalised least-squares smoothing: the public function."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample, fit_sample, read_padded_sample, read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import Status, announce, holds, known, warn
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import by_row, first_rows, pad_rows, padded_size
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.rows import reduce_rows
from jfda._core.runtime.sharding import shardable
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Times
from jfda.basis import Basis
from jfda.smoothing._linear.defaults import UNPENALISED
from jfda.smoothing._linear.ties import warn_of_copies
from jfda.smoothing._linear.wild import warn_of_wild_cells
from jfda.smoothing._spline import solve
from jfda.smoothing._spline.gaps import fit_with_gaps
from jfda.smoothing._spline.noise import with_correlation, with_variance
from jfda.smoothing._spline.options import Lam, Noise, SmoothOptions, lam_shape, read_options
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.setup import SmoothSetup, first_curves
from jfda.smoothing._spline.weights import Weights, read_weights, require_independent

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
    lam: Lam = "auto",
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
    shape = lam_shape(sample, per_curve)
    options = read_options(basis, penalty, lam, lam_grid, df, df_discount, noise=noise, shape=shape)
    # The weights of gaps are not checked, and a noise model must not see their NaN.
    return _smooth(sample if plain else sample.with_gaps(), options, weights, noise)


@estimator
@shardable
def smooth_in_fixed_basis(y: Any, t: Any, mask: Any, basis: Basis, lam: Any) -> SmoothFit:
    """`smooth` as a step of another fit, whose user has no `basis` to enlarge."""
    options = read_options(basis, penalty=2, lam=lam)
    return _smooth(read_padded_sample(y, t, mask), options, None, "white", judge_basis=False)


def _smooth(
    sample: Sample,
    options_for: Callable[[Sample], SmoothOptions],
    weights: Any,
    noise: str,
    judge_basis: bool = True,
) -> SmoothFit:
    checked: dict[str, Any] = {}

    def fit(sample: Sample) -> SmoothFit:
        options, given = options_for(sample), read_weights(weights, sample)
        result, misfit = _with_noise(sample, given, options, noise)
        checked.update(sample=sample, misfit=misfit, weights=given.pointwise)
        return result

    result = fit_sample(fit, sample)
    report(result, judge_basis)
    warn_of_copies(checked["sample"])
    warn_of_wild_cells(**checked)
    return result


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


def report(fit: SmoothFit, judge_basis: bool = True) -> None:
    """Outside a transform, raise or warn for whatever went wrong."""
    announce(
        fit.status,
        UNIDENTIFIED=UNPENALISED,
        NOT_CONVERGED="lam is so small that rounding affects the fit inside gaps. Use a larger "
        "lam, or turn on jax_enable_x64",
    )
    if judge_basis and holds(fit.basis_limited):
        size = fit.curves.basis.n_basis
        warn(
            f"the basis, not the penalty, limits this fit: the residuals hold structure that its "
            f"{size} functions cannot follow. Try basis={2 * size}, or if that structure is "
            'correlated noise, noise="ar1" or a fixed df'
        )
