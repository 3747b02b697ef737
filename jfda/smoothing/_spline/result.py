"""The result of `smooth`."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample
from jfda._core.optimise.search import Path
from jfda._core.results.status import Status, holds, known, warn
from jfda._core.results.summary import count, figure
from jfda._core.runtime.compile import on_device, outside_transforms
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import (
    HostArray,
    constant,
    is_traced,
    namespace,
    on_host,
    to_dtype,
)
from jfda._core.runtime.pytree import freeze, static, thaw
from jfda._core.runtime.rows import spread_rows
from jfda._types import Number
from jfda.basis import Basis, BSplineBasis, Curves
from jfda.basis._internal import TimePoints, inner_products, quadrature
from jfda.smoothing._linear.criteria import SmoothSolution
from jfda.smoothing._linear.resolution import INSPECTED
from jfda.smoothing._linear.result import CurvesFit
from jfda.smoothing._spline import whiteness
from jfda.smoothing._spline.stderr import SplineSmoother, at_own_times, linear_filter, spread

ErrorKind: TypeAlias = Literal["bayesian", "sampling"]

#: With fewer residual degrees of freedom than this, a fit interpolates and cannot show the noise.
_LEAST_RESIDUAL_DF = 0.5
#: A probe may jump, so it is integrated on this many short pieces.
_PROBE_PIECES = 2000
#: A covariance may be asymmetric or negative by this share, as one computed in float32 is.
_COVARIANCE_ROUNDING = 1e-5


class Probe(NamedTuple):
    """A linear functional of each curve, from `SmoothFit.probe`.

    Attributes:
        value: The curves' shape, followed by that of the probes if there are several.
        stderr: Its standard error, in the same shape.
    """

    value: Array
    stderr: Array


class SmoothFit(CurvesFit):
    """Smoothed curves.

    With `per_curve=True`, each of `lam`, `df`, `gcv` and `noise_variance` has one value for each
    curve. Otherwise each is one number.

    Attributes:
        curves: The fitted `Curves`.
        lam: The smoothing parameter, in the units of `t`.
        df: The trace of a curve's smoothing matrix, averaged over curves.
        gcv: The generalised cross-validation score, averaged over curves.
        noise_variance: The residual sum of squares over the residual degrees of freedom.
        noise_correlation: With `noise="ar1"`, that of errors one median step apart; else None.
        relative_variance: With `noise="varying"`, the factor on `noise_variance` at each of the
            data's times, in the shape of `t`; else None.
        path: The values of lambda that were tried, and the criterion at each.
        basis_limited: Whether the basis is too small for what the criterion wants to fit.
        status: A `Status`.
    """

    curves: Curves
    lam: Float[Array, "..."]
    df: Float[Array, "..."]
    gcv: Float[Array, "..."]
    noise_variance: Float[Array, "..."]
    path: Path
    basis_limited: Bool[Array, ""]
    #: The shared times, or else where each curve has a time of its own.
    _t: Any
    _timed: Any
    _smoother: SplineSmoother
    _method: str = static()
    noise_correlation: Float[Array, ""] | None = None
    relative_variance: Float[Array, "... p"] | None = None
    #: A few curves' values, by which the errors check that the noise is white.
    _inspected: Float[Array, "few p"] | None = None

    @property
    def fitted(self) -> Float[Array, "... p"]:
        """The curves at the data's times, gaps included, in the shape of `y`."""
        if self._timed is None:
            return self.curves(thaw(self._t))
        return at_own_times(self._smoother, self.curves.coefficients, self._timed)

    def stderr(
        self,
        t: TimePoints,
        derivative: int = 0,
        *,
        kind: ErrorKind | None = None,
        error_covariance: ArrayLike | None = None,
    ) -> Array:
        """The standard errors of `curves(t, derivative)`, in the same shape.

        Args:
            t: Times in the domain.
            derivative: Which derivative.
            kind: "bayesian", the default, allows for the bias of smoothing. "sampling" is the
                spread over repeated samples alone.
            error_covariance: The errors' variances, (p,), or covariance, (p, p), in place of the
                fitted noise variance. The errors are then of the sampling kind.
        """
        return self._spread(t, derivative, None, False, kind=kind, errors=error_covariance)

    def band(
        self,
        t: TimePoints,
        level: Number = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
        *,
        kind: ErrorKind | None = None,
        error_covariance: ArrayLike | None = None,
    ) -> tuple[Array, Array]:
        """Lower and upper limits that cover each time in `t`, or all of them at once.

        The keyword arguments are those of `stderr`.
        """
        return self._band(t, level, derivative, simultaneous, kind=kind, errors=error_covariance)

    def probe(
        self,
        xi: Curves | Callable[[Any], ArrayLike] | ArrayLike,
        *,
        kind: ErrorKind | None = None,
        error_covariance: ArrayLike | None = None,
    ) -> Probe:
        """The integral of xi(t) x(t) for each curve x, and its standard error.

        `xi` is `Curves`, a function of an array of times, or its values at the data's times. The
        keyword arguments are those of `stderr`.
        """
        functionals = _integrals(xi, self.curves.basis, self._t)
        stderr = self._spread_of(functionals, None, False, kind, error_covariance)
        return Probe(value=self.curves._apply(functionals), stderr=stderr)

    def linear_filter(
        self, t: TimePoints, derivative: int = 0, *, curve: int = 0
    ) -> Float[Array, "... p"]:
        """The weights on one curve's observations that give its estimate at each time in `t`."""
        n = len(self.curves) if self.curves.shape else 1
        if checks.integer(curve, "curve") >= n:
            raise IndexError(f"curve {curve} is out of range for {count(n, 'curve')}")
        functionals = self.curves.basis._matrix(t, derivative)
        found = linear_filter(self._smoother, self._flat(functionals), curve)
        return found.reshape(*functionals.shape[:-1], -1)

    def _flat(self, functionals: HostArray) -> Any:
        return to_dtype(functionals.reshape(-1, functionals.shape[-1]), self.df.dtype)

    @property
    def _estimate(self) -> Curves:
        return self.curves

    def _spread(
        self,
        t: TimePoints,
        derivative: int,
        level: Any,
        whole: bool,
        kind: ErrorKind | None = None,
        errors: Any = None,
    ) -> Array:
        return self._spread_of(self.curves.basis._matrix(t, derivative), level, whole, kind, errors)

    def _spread_of(
        self, functionals: HostArray, level: Any, whole: bool, kind: Any, errors: Any
    ) -> Array:
        kind = "bayesian" if kind is None and errors is None else kind or "sampling"
        checks.option(kind, "kind", ("bayesian", "sampling"))
        if errors is not None:
            errors = to_dtype(_read_errors(errors, kind, self._smoother.points), self.df.dtype)
        elif objection := self._objection():
            warn(objection)
        flat = self._flat(functionals)
        found = spread(self._smoother, flat, self.noise_variance, errors, level, kind, whole)
        found = _where_fitted(found, self.curves.coefficients)
        return on_device(found.reshape((*self.curves.shape, *functionals.shape[:-1])))

    def _objection(self) -> str:
        """Outside a transform, any reason not to trust errors that use the fitted noise."""
        smoother, y = self._smoother, self._inspected
        if holds(in_host_memory(smoother.residual_df) < _LEAST_RESIDUAL_DF):
            return (
                "the fit interpolates the data, so they cannot show the noise and these errors "
                "are too small. Smooth more, with lam='reml' or df, or pass error_covariance. If "
                'the noise is correlated, fit with noise="ar1"'
            )
        if y is None or not outside_transforms() or known(self.status) is not Status.OK:
            return ""
        weights, t = smoother.weights, None if self._t is None else thaw(self._t)
        if smoother.observed is not None:
            rows = spread_rows(len(smoother.observed.mask), INSPECTED)
            some = jax.device_get(take_rows(smoother.observed, rows))
            weights = some.mask * (1 if some.weights is None else some.weights)
            t = some.u if t is None else t
        y, weights, df = jax.device_get((y, 1 if weights is None else weights, self.df))
        t, weights = (np.broadcast_to(np.asarray(x, float), y.shape) for x in (t, weights))
        checked = self.relative_variance is None, self.noise_variance.ndim == 0
        return whiteness.objection(y, t, weights, float(df.mean()), checked)

    def _lines(self) -> list[str]:
        curves = count(self.curves.shape[0] if self.curves.shape else 1, "curve")
        points = "up to " * (self._smoother.observed is not None)
        noise = " on average" * (self.relative_variance is not None)
        if self.noise_correlation is not None:
            noise = f", correlation {figure(self.noise_correlation)}"
        return [
            f"{curves} of {points}{count(self._smoother.points, 'point')} in {self.curves.basis!r}",
            f"lambda {figure(self.lam)} ({self._method}), df {figure(self.df)}",
            f"GCV {figure(self.gcv)}, noise variance {figure(self.noise_variance)}{noise}",
        ]


@anywhere
def _where_fitted(stderr: Any, coefficients: Any) -> Any:
    """A curve that could not be fitted has no standard error either."""
    return stderr + 0 * coefficients[..., :1]


def inspected_values(sample: Sample) -> Any:
    """The values that a fit keeps, with 0 at gaps."""
    rows = spread_rows(sample.count, INSPECTED)
    return on_device(_kept(*take_rows((sample.y, sample.mask), rows), dtype=sample.dtype))


@anywhere
def _kept(y: Any, mask: Any, *, dtype: np.dtype) -> Any:
    return constant(y if mask is None else namespace(y, mask).where(mask, y, 0)).astype(dtype)


def build_fit(
    curves: Curves,
    t: HostArray,
    choice: Choice,
    solution: SmoothSolution,
    smoother: SplineSmoother,
    log_unit: HostArray,
) -> SmoothFit:
    """A kernel's solution as a fit, with lambda in the user's units."""
    lam, path = choice.report(solution.lam, solution.path, log_unit)
    return SmoothFit(
        status=solution.status,
        curves=curves,
        lam=lam,
        df=solution.df,
        gcv=solution.gcv,
        noise_variance=solution.noise_variance,
        path=path,
        basis_limited=solution.basis_limited,
        _t=freeze(t) if t.ndim == 1 else None,
        _timed=None if t.ndim == 1 else ~namespace(t).isnan(t),
        _smoother=smoother,
        _method=choice.method,
    )


def _integrals(xi: Any, basis: Basis, t: Any) -> Float[HostArray, "... K"]:
    """The integrals of a probe times each basis function."""
    if isinstance(xi, Curves):
        coefficients = on_host(xi.coefficients)
        return coefficients @ inner_products(xi.basis, basis)
    u, w = quadrature(basis, BSplineBasis((0, 1), _PROBE_PIECES, order=1))
    at = basis._times(u)
    if callable(xi):
        values = on_host(xi(at))
        if values.shape[-1:] != at.shape:
            raise ValueError(f"xi must give a value for each time, but gave shape {values.shape}")
    else:
        values = on_host(checks.numeric(xi, "xi"))
        if t is None or values.shape != thaw(t).shape:
            raise ValueError(
                "xi must be Curves, a function, or one value for each shared time; "
                f"got shape {values.shape}"
            )
        xp = jnp if is_traced(values, t, at) else np
        order = xp.argsort(thaw(t))
        values = xp.interp(at, xp.asarray(thaw(t))[order], xp.asarray(values)[order])
    checks.finite(values, "xi")
    return (values * w * basis._length) @ basis._values(u)


def _read_errors(value: Any, kind: str, p: int) -> HostArray:
    errors = on_host(checks.numeric(value, "error_covariance"))
    if kind != "sampling":
        raise ValueError("error_covariance gives sampling errors, so leave out kind='bayesian'")
    if errors.shape not in ((), (p,), (p, p)):
        raise ValueError(f"error_covariance must be {(p,)} or {(p, p)}, got {errors.shape}")
    checks.finite(errors, "error_covariance")
    if not is_traced(errors):
        values = np.linalg.eigvalsh(errors) if errors.ndim == 2 else errors
        defect = max(-values.min(), abs(errors - errors.T).max())
        if defect > _COVARIANCE_ROUNDING * abs(values).max():
            raise ValueError("error_covariance must be symmetric, with no negative variance")
    return errors
