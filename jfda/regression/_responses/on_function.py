"""Curves regressed on curves, through a penalised tensor-product surface."""

from typing import Any

from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import warn
from jfda._core.runtime.precision import is_traced
from jfda._types import BasisLike, CurvesLike, PenaltyLike, PerName, Predictors, Times
from jfda.basis import Curves
from jfda.basis._internal import TimePoints
from jfda.regression._responses.api import Gaps, Lam, fit_responses
from jfda.regression._responses.errors import Errors, limits, root_mean_square
from jfda.regression._responses.result import ResponseFit
from jfda.regression._responses.setup import read_curves
from jfda.regression._terms.detail import size_needed
from jfda.regression._terms.functional import DEFAULT_SIZE, Functional
from jfda.regression._terms.predictors import by_name, named, rank_of

_MOST_BREAKS = 40


class FunctionOnFunctionFit(ResponseFit):
    """A regression of curves on curves, and perhaps on scalars and categories too.

    Attributes:
        intercept: The mean curve where every predictor is 0, or at its first level.
        coefficients: By name: for a curve, a surface to call as `(s, t)`; otherwise `Curves`, as
            in `function_on_scalar`.
        lam: The smoothing parameters by name: a pair, along s and along t, for a curve. The mean
            curve's is under "intercept".
        df: The degrees of freedom, by the same names.
        status: A `Status`.
    """

    def predict(
        self,
        x: Predictors,
        s: PerName[Times | None] = None,
        *,
        mask: PerName[CurvesLike | None] = None,
    ) -> Curves:
        """The mean curve for each new row, whose curves may have other times `s`, and gaps."""
        return self._predict(x, s, mask)

    def coefficient_surface(
        self, s: TimePoints, t: TimePoints, name: str | None = None
    ) -> Float[Array, "s t"]:
        """beta(s, t) on a grid. `name` says which, if several predictors are curves."""
        return self.coefficients[self._curve(name).name](s, t)

    def surface_stderr(
        self, s: TimePoints, t: TimePoints, name: str | None = None
    ) -> Float[Array, "s t"]:
        """The standard error of `coefficient_surface`, as in `stderr`."""
        found = self._surface_errors(s, t, name, 0.5)
        return root_mean_square(self.coefficient_surface(s, t, name), found)

    def surface_band(
        self, s: TimePoints, t: TimePoints, name: str | None = None, level: float = 0.95
    ) -> tuple[Array, Array]:
        """Lower and upper limits for beta at each pair of times, as in `band`."""
        found = self._surface_errors(s, t, name, level)
        return limits(self.coefficient_surface(s, t, name), found)

    def _curve(self, name: str | None) -> Functional:
        terms = {term.name: term for term in self._terms if isinstance(term, Functional)}
        only = name is None and len(terms) == 1
        return terms[next(iter(terms)) if only else checks.option(name, "name", terms)]

    def _surface_errors(self, s: TimePoints, t: TimePoints, name: str | None, level: Any) -> Errors:
        term = self._curve(name)
        return self._errors(term.coefficient(self._selector(term))(s), t, level, False)


@estimator
def function_on_function(
    x: Predictors,
    y: CurvesLike | Curves,
    s: PerName[Times | None] = None,
    t: Times | None = None,
    *,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: PerName[Lam | tuple[Lam, Lam]] = "cv",
    mask: ArrayLike | None = None,
    gaps: Gaps = "observed",
    x_basis: PerName[Times | None] = None,
    x_penalty: PerName[PenaltyLike] = 2,
    x_mask: PerName[CurvesLike | None] = None,
) -> FunctionOnFunctionFit:
    """Fit y_i(t) = intercept(t) + integral of x_i(s) beta(s, t) ds, with a smooth surface beta.

    It minimises the average over curves of the squared error, plus lam_s times beta's roughness
    along s, plus lam_t times its roughness along t. The mean curve, scalars and categories are
    treated as in `function_on_scalar`. `s`, `x_basis`, `x_penalty` and `x_mask` take one value for
    every curve in `x`, or a mapping by name.

    Args:
        x: Curves as (n, q), a list of arrays or `Curves`; or predictors by name, which may
            include scalars and categories. Bare curves are called "x".
        y: Curves as rows, (n, p), a list of arrays, or `Curves`. NaN is a gap.
        s: The predictors' times. The default is equal steps on [0, 1].
        t: The responses' times, with the same default.
        basis: The basis along t, or a number of B-splines. The default has up to 40 knots, or is
            that of the `Curves`.
        penalty: Along t: a derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or "cv" for the values that best predict each whole curve from the others;
            a pair of those, along s and along t; or a mapping by name.
        mask: True where `y` is observed.
        gaps: "observed" fits the cells that are. "fill" first completes each curve by its own
            `smooth`, which is quicker, but invents effects where gaps are long.
        x_basis: The basis along s, or a number of B-splines. The default has up to 30.
        x_penalty: The penalty along s.
        x_mask: True where a curve in `x` is observed.

    Reference: Ratcliffe (2000), Functional Data Analysis with Applications in Biostatistics,
    section 2.5.1.

    >>> import jfda
    >>> hip, knee = jfda.datasets.gait("hip"), jfda.datasets.gait("knee")
    >>> fit = function_on_function(hip.y, knee.y, hip.t, knee.t)
    >>> fit.coefficient_surface([0.2, 0.5], [0.3, 0.6, 0.9]).shape
    (2, 3)
    """
    x = named(x, s)
    if all(rank_of(value) < 2 for value in x.values()):
        raise ValueError("x holds no curves, as (n, q) or Curves. Use function_on_scalar")
    _warn_of_detail(x, s, x_basis, x_mask)
    curves, options = read_curves(x, y, t, mask), (s, x_basis, x_penalty, x_mask)
    return fit_responses(
        FunctionOnFunctionFit, x, curves, basis, penalty, lam, gaps, options, _MOST_BREAKS
    )


def _warn_of_detail(x: dict[str, Any], s: Any, basis: Any, mask: Any) -> None:
    """A surface costs the cube of its basis along s, so that basis does not grow unasked."""
    times, bases, masks = (
        by_name(option, label, list(x))
        for option, label in ((s, "s"), (basis, "x_basis"), (mask, "x_mask"))
    )
    for name, value in x.items():
        if bases[name] is None and getattr(value, "ndim", 0) == 2:
            sample = read_sample(value, times[name], masks[name], f"x[{name!r}]")
            if (
                not is_traced(sample.y, sample.mask)
                and (size := size_needed(sample, DEFAULT_SIZE)) > DEFAULT_SIZE
            ):
                warn(
                    f"{sample.name} holds more detail than the default basis, so the fit may miss "
                    f"most of its effect. Try x_basis={size}, which is slower"
                )
