"""The result of `smooth`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.inputs import checks
from jfda._core.optimise.search import Path
from jfda._core.results import bands
from jfda._core.results.fit import Fit
from jfda._core.results.status import holds, warn
from jfda._core.results.summary import count, figure
from jfda._core.runtime.precision import HostArray, is_traced, on_host, precise, to_dtype
from jfda._core.runtime.pytree import static, thaw
from jfda.basis import Basis, BSplineBasis, Curves
from jfda.basis._internal import inner_products, quadrature
from jfda.smoothing._spline import stderr as _errors


class Probe(NamedTuple):
    """A linear functional of each curve, and its standard error."""

    value: Array
    stderr: Array


class SmoothFit(Fit):
    """Smoothed curves.

    With `per_curve=True`, each of `lam`, `df`, `gcv` and `noise_variance` has one value for each
    curve. Otherwise each is one number.

    Attributes:
        curves: The fitted `Curves`.
        lam: The smoothing parameter, in the units of `t`.
        df: The trace of a curve's smoothing matrix, averaged over curves.
        gcv: The generalised cross-validation score, averaged over curves.
        noise_variance: The residual sum of squares over the residual degrees of freedom.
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
    _smoother: _errors.Smoother
    _method: str = static()

    @property
    def fitted(self) -> Float[Array, "... p"]:
        """The curves at the data's times, gaps included, in the shape of `y`."""
        if self._timed is None:
            return self.curves(thaw(self._t))
        return _errors.at_own_times(self._smoother, self.curves.coefficients, self._timed)

    @precise
    def stderr(
        self, t: Any, derivative: int = 0, *, kind: str | None = None, error_covariance: Any = None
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
        return self._spread(self.curves.basis._matrix(t, derivative), kind, error_covariance)

    @precise
    def band(
        self,
        t: Any,
        level: float = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
        *,
        kind: str | None = None,
        error_covariance: Any = None,
    ) -> tuple[Array, Array]:
        """Lower and upper limits that cover each time in `t`, or all of them at once.

        The keyword arguments are those of `stderr`.
        """
        functionals, level = self.curves.basis._matrix(t, derivative), bands.read_level(level)
        half = self._spread(functionals, kind, error_covariance, level, bool(simultaneous))
        estimate = self.curves(t, derivative)
        return estimate - half, estimate + half

    @precise
    def probe(self, xi: Any, *, kind: str | None = None, error_covariance: Any = None) -> Probe:
        """The integral of xi(t) x(t) for each curve x, and its standard error.

        `xi` is `Curves`, a function of an array of times, or its values at the data's times. The
        keyword arguments are those of `stderr`.
        """
        functionals = _integrals(xi, self.curves.basis, self._t)
        return Probe(
            self.curves._apply(functionals), self._spread(functionals, kind, error_covariance)
        )

    @precise
    def linear_filter(
        self, t: Any, derivative: int = 0, *, curve: int = 0
    ) -> Float[Array, "... p"]:
        """The weights on one curve's observations that give its estimate at each time in `t`."""
        n = len(self.curves) if self.curves.shape else 1
        if checks.integer(curve, "curve") >= n:
            raise IndexError(f"curve {curve} is out of range for {count(n, 'curve')}")
        functionals = self.curves.basis._matrix(t, derivative)
        found = _errors.linear_filter(self._smoother, self._flat(functionals), curve)
        return found.reshape(*functionals.shape[:-1], -1)

    def _flat(self, functionals: HostArray) -> Any:
        return to_dtype(functionals.reshape(-1, functionals.shape[-1]), self.df.dtype)

    def _spread(
        self, functionals: HostArray, kind: Any, errors: Any, level: Any = None, whole: bool = False
    ) -> Array:
        kind = "bayesian" if kind is None and errors is None else kind or "sampling"
        checks.option(kind, "kind", ("bayesian", "sampling"))
        if errors is not None:
            errors = to_dtype(_read_errors(errors, kind, self._smoother.points), self.df.dtype)
        elif holds(self._smoother.residual_df < 0.5):
            warn(
                "the fit interpolates the data, so they cannot show the noise and these errors "
                "are too small. Smooth more, with lam='reml' or df, or pass error_covariance"
            )
        flat = self._flat(functionals)
        found = _errors.spread(
            self._smoother, flat, self.noise_variance, errors, level, kind, whole
        )
        # A curve that could not be fitted has no standard error either.
        found = found + 0 * self.curves.coefficients[..., :1]
        return found.reshape(*self.curves.shape, *functionals.shape[:-1])

    def _lines(self) -> list[str]:
        curves = count(self.curves.shape[0] if self.curves.shape else 1, "curve")
        points = "up to " * (self._smoother.observed is not None)
        return [
            f"{curves} of {points}{count(self._smoother.points, 'point')} in {self.curves.basis!r}",
            f"lambda {figure(self.lam)} ({self._method}), df {figure(self.df)}",
            f"GCV {figure(self.gcv)}, noise variance {figure(self.noise_variance)}",
        ]


def _integrals(xi: Any, basis: Basis, t: Any) -> Float[HostArray, "... K"]:
    """The integrals of a probe times each basis function."""
    if isinstance(xi, Curves):
        coefficients = on_host(xi.coefficients)
        return coefficients @ inner_products(xi.basis, basis)
    # Many short pieces, since a probe may jump.
    u, w = quadrature(basis, BSplineBasis((0, 1), 2000, order=1))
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
        if max(-values.min(), abs(errors - errors.T).max()) > 1e-5 * abs(values).max():
            raise ValueError("error_covariance must be symmetric, with no negative variance")
    return errors
