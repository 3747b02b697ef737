"""Penalised least-squares smoothing: the public function."""

import dataclasses
from typing import Any

import numpy as np

from jfda._core import checks
from jfda._core.choice import Choice, read_choice
from jfda._core.precision import HostArray, is_traced, namespace, precise
from jfda._core.pytree import freeze
from jfda._core.rows import Reducer, as_input, reduce_rows
from jfda._core.sample import Sample, fit_sample, read_sample
from jfda._core.status import Status, announce, holds, warn
from jfda.basis import Basis, Curves, Penalty
from jfda.basis._defaults import b_splines, distinct_times
from jfda.basis._penalties import read_penalty
from jfda.basis._placement import place
from jfda.smoothing import _complete, _gaps, _systems
from jfda.smoothing._criteria import Solution
from jfda.smoothing._errors import Smoother
from jfda.smoothing._fit import SmoothFit
from jfda.smoothing._grid import Grid, set_up
from jfda.smoothing._weights import Weights, read_weights

UNPENALISED = (
    "with lam=0 the times cannot determine every basis function: there are more functions than "
    "points, or some have no data under them. Use lam > 0 or a smaller basis"
)


@precise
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
    sample = read_sample(y, t, mask)
    shape = sample.y.shape[:1] if per_curve and not sample.single else ()
    choice = read_choice(lam, ("gcv", "loo", "reml"), lam_grid, df, shape)
    discount = checks.positive(df_discount, "df_discount").astype(sample.dtype)
    penalty = read_penalty(penalty)

    def fit(sample: Sample) -> SmoothFit:
        chosen = default_basis(basis, sample, penalty)
        request = Request(chosen, penalty, choice, bool(shape), discount)
        return _dispatch(sample, read_weights(weights, sample), request)

    if weights is not None and not is_traced(sample.y):
        sample = sample.with_gaps()  # the weights of gaps are not checked
    result = fit_sample(fit, sample)
    report(result)
    return result


def default_basis(basis: Any, sample: Sample, penalty: Penalty) -> Basis:
    """`basis`, or B-splines with enough knots that the penalty does the smoothing."""
    points = distinct_times(sample) if basis is None else 0
    if sample.t.ndim == 2:  # each curve is fitted alone, so the longest sets the need
        points = min(points, max(2 * sample.t.shape[1], 10))
    breaks = min(points, round(100 * (points / 100) ** 0.25), 200)
    return b_splines(basis, sample, penalty._degree, breaks)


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


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked options of a smoothing."""

    basis: Basis
    penalty: Penalty
    choice: Choice
    per_curve: bool
    discount: Any

    def result(
        self,
        t: HostArray,
        coefficients: Any,
        solution: Solution,
        log_unit: HostArray,
        smoother: Smoother,
    ) -> SmoothFit:
        lam, path = self.choice.report(solution.lam, solution.path, log_unit)
        return SmoothFit(
            status=solution.status,
            curves=Curves(self.basis, coefficients),
            lam=lam,
            df=solution.df,
            gcv=solution.gcv,
            noise_variance=solution.noise_variance,
            path=path,
            basis_limited=solution.basis_limited,
            _t=freeze(t) if t.ndim == 1 else None,
            _timed=None if t.ndim == 1 else ~namespace(t).isnan(t),
            _smoother=smoother,
            _method=self.choice.method,
        )


def _dispatch(sample: Sample, weights: Weights, request: Request) -> SmoothFit:
    """Curves that all have the same gaps and weights still share one smoother."""
    if weights.shared is not None and weights.shared.ndim == 2:
        if request.choice.method == "loo":
            raise ValueError("lam='loo' needs independent errors, not a weight matrix. Use 'reml'")
        if sample.mask is not None:
            raise ValueError("a weight matrix needs complete curves on one grid, but y has gaps")
    keep = sample.shared_columns()
    if keep is None or weights.each is not None:
        return _with_gaps(sample, weights, request)
    if sample.mask is None:
        return _on_one_grid(sample, weights.shared, request)
    filled = namespace(sample.y).where(keep, sample.y, sample.y[:, [int(keep.argmax())]])
    shared = keep * (1.0 if weights.shared is None else weights.shared)
    return _on_one_grid(dataclasses.replace(sample, y=filled), shared, request)


def _on_one_grid(sample: Sample, weights: Any, request: Request) -> SmoothFit:
    choice, per_curve = request.choice, request.per_curve
    grid, log_unit = set_up(sample.t, request.basis, request.penalty, weights, sample.dtype)
    require_reachable(choice, grid, request.discount)
    reducer = Reducer(_complete.reduce, (grid,), (choice.method == "loo", per_curve))
    each, totals = reduce_rows(reducer, sample.y, sample.dtype)
    scaled = choice.scaled(log_unit, sample.dtype)
    solution = _complete.solve(totals, each if per_curve else None, grid, scaled, request.discount)
    coefficients = _complete.coefficients(each.z, grid, solution.lam)
    coefficients = coefficients[0] if sample.single else coefficients
    smoother = Smoother(
        grid.spectrum, solution.lam, solution.residual_df, grid.columns, grid.weights
    )
    return request.result(sample.t, coefficients, solution, log_unit, smoother)


def _with_gaps(sample: Sample, weights: Weights, request: Request) -> SmoothFit:
    shape, dtype, choice = sample.y.shape, sample.dtype, request.choice
    reference, log_unit = _systems.reference(request.basis, request.penalty, dtype)
    placement, u = place(request.basis, sample.t, dtype)
    each = weights.shared if weights.each is None else weights.each
    each = None if each is None else namespace(each).broadcast_to(each.astype(dtype), shape)
    observed = _gaps.Observed(np.ones(shape, bool) if sample.mask is None else sample.mask, each, u)
    coefficients, solution, undetermined = _gaps.solve(
        as_input(sample.y, dtype),
        observed,
        placement,
        reference,
        choice.scaled(log_unit, dtype),
        request.discount,
        request.per_curve,
    )
    if holds(undetermined):
        raise ValueError(
            f"{checks.listing(np.flatnonzero(undetermined), 'curve')}: too few distinct times are "
            "observed to determine the functions that the penalty leaves free. Drop such curves, "
            "use a penalty of lower order with lam > 0, or use fpca, which pools the curves"
        )
    if choice.method == "df" and holds(solution.status == Status.INVALID):
        raise ValueError(
            f"df={choice.values} is out of reach: it must lie between what the penalty leaves free "
            "and the number of observed points or basis functions"
        )
    smoother = Smoother(
        reference.spectrum, solution.lam, solution.residual_df, None, None, placement, observed
    )
    coefficients = coefficients[0] if sample.single else coefficients
    return request.result(sample.t, coefficients, solution, log_unit, smoother)


def require_reachable(choice: Choice, grid: Grid, discount: Any) -> None:
    """Refuse a df target, or a discount, that no lambda can meet."""
    if is_traced(grid):
        return
    least, most = np.sum(grid.spectrum.roughness == 0), int(grid.spectrum.seen.sum())
    if choice.method == "df" and holds((choice.values < least) | (choice.values > most)):
        raise ValueError(
            f"df must lie between {least}, which the penalty leaves free, and {most}, which the "
            f"basis and the times allow; got {choice.values}"
        )
    if choice.method == "gcv" and holds((discount > 1) & (discount * least >= grid.points)):
        raise ValueError(f"df_discount={discount} leaves no residual degrees of freedom")
