"""Penalised least-squares smoothing: the public function."""

from typing import Any

import numpy as np

from jfda._core import checks
from jfda._core.choice import Choice, read_choice
from jfda._core.precision import is_traced, on_host, precise
from jfda._core.pytree import freeze
from jfda._core.rows import Reducer, reduce_rows
from jfda._core.sample import Sample, fit_sample, read_sample
from jfda._core.status import announce, holds, warn
from jfda.basis import Basis, Curves, Penalty
from jfda.basis._defaults import b_splines, distinct_times
from jfda.basis._penalties import read_penalty
from jfda.smoothing import _complete
from jfda.smoothing._fit import SmoothFit
from jfda.smoothing._grid import Grid, set_up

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
        y: Curves as rows, (n, p), or one curve, (p,).
        t: Their times, (p,), in any order. The default is equal steps on [0, 1].
        basis: A basis, or a number of B-splines on equal steps. The default has a knot at every
            time up to 100 times, and then at up to 200 of their quantiles.
        penalty: A derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or the criterion that chooses it: "gcv", "loo" or "reml".
        lam_grid: The only values that the criterion may choose.
        df: Degrees of freedom for each curve, in place of `lam`.
        per_curve: Give each curve its own lambda. `lam` and `df` may then be (n,).
        weights: W, as a vector (p,) or a matrix (p, p): the errors' inverse covariance up to scale.
        df_discount: The factor on df in GCV = p SSE / (p - df_discount df)^2. 1.4 smooths more.
        mask: True where `y` is observed.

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
    weights = read_weights(weights, sample, choice)
    penalty = read_penalty(penalty)

    def fit(sample: Sample) -> SmoothFit:
        if sample.mask is not None:
            raise ValueError("y has gaps or its own times for each curve, which is not supported")
        chosen = default_basis(basis, sample, penalty)
        return _on_one_grid(sample, chosen, penalty, choice, bool(shape), weights, discount)

    result = fit_sample(fit, sample)
    report(result)
    return result


def default_basis(basis: Any, sample: Sample, penalty: Penalty) -> Basis:
    """`basis`, or B-splines with enough knots that the penalty does the smoothing."""
    points = distinct_times(sample) if basis is None else 0
    breaks = min(points, round(100 * (points / 100) ** 0.25), 200)
    return b_splines(basis, sample, penalty._degree, breaks)


def report(fit: Any) -> None:
    """Outside a transform, raise or warn for whatever went wrong."""
    announce(fit.status, UNIDENTIFIED=UNPENALISED)
    if holds(fit.basis_limited):
        size = fit.curves.basis.n_basis
        warn(
            f"the basis, not the penalty, limits this fit: the residuals hold structure that its "
            f"{size} functions cannot follow. Try basis={2 * size}, or set df if that structure "
            "is correlated noise"
        )


def _on_one_grid(
    sample: Sample,
    basis: Basis,
    penalty: Penalty,
    choice: Choice,
    per_curve: bool,
    weights: Any,
    discount: Any,
) -> SmoothFit:
    grid, log_unit = set_up(sample.t, basis, penalty, weights, sample.dtype)
    require_reachable(choice, grid, discount)
    reducer = Reducer(_complete.reduce, (grid,), (choice.method == "loo", per_curve))
    each, totals = reduce_rows(reducer, sample.y, sample.dtype)
    scaled = choice.scaled(log_unit, sample.dtype)
    solution = _complete.solve(totals, each if per_curve else None, grid, scaled, discount)
    coefficients = _complete.coefficients(each.z, grid, solution.lam)
    lam, path = choice.report(solution.lam, solution.path, log_unit)
    return SmoothFit(
        status=solution.status,
        curves=Curves(basis, coefficients[0] if sample.single else coefficients),
        lam=lam,
        df=solution.df,
        gcv=solution.gcv,
        noise_variance=solution.noise_variance,
        path=path,
        basis_limited=solution.basis_limited,
        _t=freeze(sample.t),
        _method=choice.method,
    )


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


def read_weights(weights: Any, sample: Sample, choice: Choice) -> Any:
    """Checked weights in float64: None, (p,) or (p, p)."""
    if weights is None:
        return None
    weights, p = on_host(checks.numeric(weights, "weights")), sample.y.shape[1]
    if weights.shape not in ((p,), (p, p)):
        raise ValueError(f"weights must have shape {(p,)} or {(p, p)}, got {weights.shape}")
    if weights.ndim == 2 and choice.method == "loo":
        raise ValueError("lam='loo' needs independent errors, not a weight matrix. Use 'reml'")
    if is_traced(weights):
        return weights if weights.ndim == 1 else (weights + weights.T) / 2
    checks.finite(weights, "weights")
    if weights.ndim == 1:
        if (weights < 0).any():
            raise ValueError(f"weights{checks.position(weights < 0)} is negative")
        return weights
    if not _positive_definite(weights):
        raise ValueError("a weight matrix must be symmetric and positive definite")
    return (weights + weights.T) / 2


def _positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return bool(abs(matrix - matrix.T).max() <= 1e-4 * abs(matrix).max())
