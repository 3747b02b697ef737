"""Penalised least-squares smoothing: the public function."""

from typing import Any

from jfda._core.inputs import checks
from jfda._core.inputs.choice import read_choice
from jfda._core.inputs.sample import Sample, fit_sample, read_padded_sample, read_sample
from jfda._core.results.status import announce, holds, warn
from jfda._core.runtime.sharding import shardable
from jfda.basis import Basis
from jfda.basis._internal import read_penalty
from jfda.smoothing._linear.defaults import UNPENALISED, default_basis
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.setup import Request, dispatch
from jfda.smoothing._spline.weights import read_weights

CRITERIA = ("gcv", "loo", "reml")


@shardable
def smooth(
    y: Any,
    t: Any = None,
    *,
    basis: Basis | int | None = None,
    penalty: Any = 2,
    lam: Any = "gcv",
    lam_grid: Any = None,
    df: Any = None,
    per_curve: bool = False,
    weights: Any = None,
    df_discount: Any = 1.0,
    mask: Any = None,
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
        request = Request(
            basis=chosen, penalty=penalty, choice=choice, per_curve=bool(shape), discount=discount
        )
        return dispatch(sample, read_weights(weights, sample), request)

    if weights is not None:
        sample = sample.with_gaps()  # the weights of gaps are not checked
    result = fit_sample(fit, sample)
    report(result)
    return result


def report(fit: Any) -> None:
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
