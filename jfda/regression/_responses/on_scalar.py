"""Curves regressed on scalars and categories: functional ANOVA."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from jfda._core.results.entry import estimator
from jfda._types import BasisLike, CurvesLike, PenaltyLike, PerName, Predictors, Times
from jfda.basis import Curves
from jfda.regression._responses.api import Gaps, Lam, fit_responses
from jfda.regression._responses.result import ResponseFit
from jfda.regression._responses.setup import read_curves
from jfda.regression._terms import predictors


class FunctionOnScalarFit(ResponseFit):
    """A regression of curves on scalars and categories.

    Attributes:
        intercept: The mean curve where every scalar is 0 and every category at its first level.
        coefficients: `Curves` by name: one for a scalar, and for a category one for each level
            but the first, which is its difference from the first.
        lam: The smoothing parameters by name, with the mean curve's under "intercept".
        df: The degrees of freedom, by the same names.
        status: A `Status`.
    """

    def predict(self, x: Predictors) -> Curves:
        """The mean curve for each new row."""
        return self._predict(x)


@estimator
def function_on_scalar(
    x: Predictors,
    y: CurvesLike | Curves,
    t: Times | None = None,
    *,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: PerName[Lam] = "cv",
    mask: ArrayLike | None = None,
    gaps: Gaps = "observed",
    interactions: Sequence[tuple[str, str]] = (),
) -> FunctionOnScalarFit:
    """Fit y_i(t) = intercept(t) + sum_j x_ij beta_j(t), with smooth coefficient curves.

    It minimises the average over curves of the squared error, plus lambda times the roughness of
    the mean curve, plus for each predictor its lambda times the average roughness of its centred
    contribution. So neither a scalar's units nor a category's baseline matters.

    Args:
        x: Predictors by name: (n,) numbers, text or pandas categories. A bare array is called "x".
        y: Curves as rows, (n, p), a list of arrays, or `Curves`. NaN is a gap.
        t: Their times: (p,), (n, p) padded with NaN, or a list. `Curves` need none.
        basis: A basis for the coefficients, or a number of B-splines. The default is that of
            `smooth`, or that of the `Curves`.
        penalty: A derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or "cv" for the values that best predict each whole curve from the others;
            or a mapping of those by name, in which "intercept" names the mean curve's.
        mask: True where `y` is observed.
        gaps: "observed" fits the cells that are. "fill" first completes each curve by its own
            `smooth`, which is quicker, but invents effects where gaps are long.
        interactions: Pairs of names, whose products become terms called "a:b".

    Reference: Ratcliffe (2000), Functional Data Analysis with Applications in Biostatistics,
    section 2.5.1.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = function_on_scalar({"sex": growth.covariates["sex"]}, growth.y, growth.t)
    >>> fit.levels["sex"], fit.coefficients["sex"]([12.0, 18.0]).shape
    (('female', 'male'), (1, 2))
    """
    x = predictors.scalars(x)
    curves = read_curves(x, y, t, mask)
    return fit_responses(
        FunctionOnScalarFit, x, curves, basis, penalty, lam, gaps, interactions=interactions
    )
