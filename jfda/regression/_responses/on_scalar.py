"""Curves regressed on scalars and categories: functional ANOVA."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.results import bands
from jfda._core.results.entry import estimator
from jfda._types import BasisLike, CurvesLike, PenaltyLike, PerName, Predictors, Times
from jfda.basis import Curves
from jfda.basis._internal import TimePoints
from jfda.regression._responses import pooled
from jfda.regression._responses.api import Gaps, Lam, fit_responses
from jfda.regression._responses.pooled import PermutationTest
from jfda.regression._responses.result import ResponseFit, is_whole
from jfda.regression._responses.setup import read_curves
from jfda.regression._terms import predictors

Method: TypeAlias = Literal["robust", "pooled"]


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

    def stderr(self, name: str, t: TimePoints, *, method: Method = "robust") -> Float[Array, "..."]:
        """The standard error of a coefficient, or of the "intercept", in its shape at `t`.

        Each curve may have its own spread, correlation and gaps. The bias of smoothing is included,
        by comparison with a fit that smooths less. "pooled" instead gives complete curves one
        covariance and takes lambda as known.
        """
        if not self._is_pooled(method):
            return super().stderr(name, t)
        return bands.stderr(self._pooled_loadings(self._coefficient(name, t)[1], t))

    def band(
        self,
        name: str,
        t: TimePoints,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        method: Method = "robust",
    ) -> tuple[Array, Array]:
        """Lower and upper limits, for each time in `t` or for all of one curve's at once.

        They surround a fit that smooths less, and always hold the estimate. `method` is as in
        `stderr`.
        """
        if not self._is_pooled(method):
            return super().band(name, t, level, simultaneous)
        estimate, contrasts = self._coefficient(name, t)
        loadings, whole = self._pooled_loadings(contrasts, t), is_whole(simultaneous, t)
        return pooled.band(estimate, loadings, bands.read_level(level), self._residual_df(), whole)

    def permutation_test(
        self,
        name: str | None = None,
        *,
        n_permutations: int = 999,
        seed: int | Array = 0,
        method: Method = "robust",
    ) -> PermutationTest:
        """Test that one predictor, or with no `name` every one, has no effect at any time.

        The statistic is F, from sums of squares added over time, and the predictor's own lambda
        does not enter. The residual curves from the predictors that stay get random signs, so
        groups may differ in size, spread and gaps. "pooled" permutes them instead, as in Freedman
        and Lane (1983), which needs one covariance. `seed` is an integer or a JAX key.
        """
        if not self._is_pooled(method):
            return super().permutation_test(name, n_permutations=n_permutations, seed=seed)
        test = self._read_test(name, n_permutations, seed)
        return pooled.permute(self._solution.design, self._solution.centred, *test)

    def _is_pooled(self, method: str) -> bool:
        """A fit from a file of format 1 holds enough for that method alone."""
        asked = checks.option(method, "method", get_args(Method)) == "pooled"
        if asked and self._solution.cells is not None:
            raise ValueError("method='pooled' is for complete curves. Leave method out")
        return asked or self._solution.spectrum is None

    def _pooled_loadings(self, contrasts: Array, t: TimePoints) -> Float[Array, "... r"]:
        rows = pooled.error_curves(self._solution, self._transform, jnp.atleast_2d(contrasts.T))
        found = Curves(self.intercept.basis, rows if contrasts.ndim > 1 else rows[0])(t)
        return jnp.moveaxis(found, contrasts.ndim - 1, -1)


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
