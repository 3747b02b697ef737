"""Curves regressed on scalars and categories: functional ANOVA."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.results import bands
from jfda._core.results.entry import estimator
from jfda._core.runtime.precision import precise, ratio
from jfda._types import BasisLike, CurvesLike, PenaltyLike, PerName, Predictors, Times
from jfda.basis import Curves
from jfda.basis._internal import TimePoints
from jfda.regression._responses.api import Lam, fit_responses
from jfda.regression._responses.inference import PermutationTest, error_curves, permute, student
from jfda.regression._responses.result import INTERCEPT, ResponseFit, at_zero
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

    def stderr(self, name: str, t: TimePoints) -> Float[Array, "..."]:
        """The standard error at `t` of a coefficient, or of the "intercept".

        It allows any covariance within a curve, if all curves share it, and includes the expected
        bias of smoothing. It takes lambda as given.
        """
        return bands.stderr(self._loadings(name, t))

    @precise
    def band(
        self, name: str, t: TimePoints, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Lower and upper limits, for each time in `t` or for all of one curve's at once."""
        loadings = self._loadings(name, t)
        estimate = (self.intercept if name == INTERCEPT else self.coefficients[name])(t)
        if checks.raw_times(t, "t").ndim == 0:  # the axis of the levels is not one of times
            simultaneous = False
        spread = bands.stderr(loadings)
        normal = bands.half_width(loadings, bands.read_level(level), bool(simultaneous))
        half = spread * student(ratio(normal, spread), self._residual_df())
        return estimate - half, estimate + half

    def permutation_test(
        self, name: str | None = None, *, n_permutations: int = 999, seed: int | Array = 0
    ) -> PermutationTest:
        """Test that one predictor, or with no `name` every one, has no effect at any time.

        The statistic is F, from unpenalised sums of squares added over time, so lambda does not
        enter. Whole curves are permuted: the residuals from the predictors that stay, as in
        Freedman and Lane (1983). `seed` is an integer or a JAX key.
        """
        self._residual_df()
        found, spans = self._solution, predictors.spans(self._terms)
        everything = slice(1, found.design.shape[1])
        span = everything if name is None else spans[checks.option(name, "name", spans)]
        count = checks.integer(n_permutations, "n_permutations", 1)
        keyed = isinstance(seed, jax.Array) and (
            seed.ndim or jnp.issubdtype(seed.dtype, jax.dtypes.prng_key)
        )
        key: Any = seed if keyed else jax.random.key(checks.integer(seed, "seed"))
        return permute(found.design, found.centred, key, span.start, span.stop, count)

    def _residual_df(self) -> int:
        n, d = self._solution.design.shape
        if n <= d:
            raise ValueError(
                f"{n} curves and {d} coefficient curves leave no residuals to judge errors by. "
                "Use more curves or fewer predictors"
            )
        return n - d

    @precise
    def _loadings(self, name: str, t: TimePoints) -> Float[Array, "... r"]:
        self._residual_df()
        terms = {term.name: term for term in self._terms}
        if checks.option(name, "name", [INTERCEPT, *terms]) == INTERCEPT:
            contrasts, scale, shape = at_zero(self._terms)[None], 1, ()
        else:
            design, span = self._solution.design, predictors.spans(self._terms)[name]
            contrasts = jnp.eye(design.shape[1], dtype=design.dtype)[span]
            scale, shape = terms[name].scale, self.coefficients[name].shape  # type: ignore[assignment]
        rows = error_curves(self._solution, self._transform, contrasts) / scale
        errors = Curves(self.intercept.basis, rows if shape else rows[0])
        return jnp.moveaxis(errors(t), len(shape), -1)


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
) -> FunctionOnScalarFit:
    """Fit y_i(t) = intercept(t) + sum_j x_ij beta_j(t), with smooth coefficient curves.

    It minimises the average over curves of the squared error, plus lambda times the roughness of
    the mean curve, plus for each predictor its lambda times the average roughness of its centred
    contribution. So neither a scalar's units nor a category's baseline matters.

    Args:
        x: Predictors by name: (n,) numbers, text or pandas categories. A bare array is called "x".
        y: Curves as rows, (n, p), a list of arrays, or `Curves`. Gaps are filled from each curve's
            own `smooth`, and curves on their own times are replaced by it.
        t: Their times: (p,), (n, p) padded with NaN, or a list. `Curves` need none.
        basis: A basis for the coefficients, or a number of B-splines. The default is that of
            `smooth`, or that of the `Curves`.
        penalty: A derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or "cv" for the values that best predict each whole curve from the others;
            or a mapping of those by name, in which "intercept" names the mean curve's.
        mask: True where `y` is observed.

    Reference: Ratcliffe (2000), Functional Data Analysis with Applications in Biostatistics,
    section 2.5.1.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = function_on_scalar({"sex": growth.covariates["sex"]}, growth.y, growth.t)
    >>> fit.levels["sex"], fit.coefficients["sex"]([12.0, 18.0]).shape
    (('female', 'male'), (1, 2))
    """
    x = predictors.named(x)
    for name, value in x.items():
        if predictors.rank_of(value) > 1:
            raise ValueError(
                f"x[{name!r}] must have one value for each row. Pass several scalars as a mapping "
                "from names to columns, and for a curve use function_on_function"
            )
    return fit_responses(FunctionOnScalarFit, x, read_curves(y, t, mask), basis, penalty, lam)
