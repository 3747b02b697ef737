"""Smoothing without the spikes: the public function."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.results.entry import estimator
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.padding import by_row
from jfda._core.runtime.precision import constant, is_traced, namespace, on_host
from jfda._core.runtime.rows import spread_rows
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Times
from jfda.smoothing._linear.ties import warn_of_copies
from jfda.smoothing._robust import solve
from jfda.smoothing._robust.result import RobustSmoothFit
from jfda.smoothing._spline.api import report
from jfda.smoothing._spline.gaps import fit_with_gaps
from jfda.smoothing._spline.options import Lam, SmoothOptions, lam_shape, read_options
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.weights import Weights
from jfda.smoothing._weighted.setup import PASSES, read_cells, set_up, surveyed

#: This many curves show the usual scale, the shared peaks, and a lambda that exposes spikes.
_SURVEYED = 128
#: Beyond the first many curves, the second many choose lambda, to within a few percent.
_SEARCHED_WHOLE, _SEARCHED = 1024, 256


@estimator
def robust_smooth(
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
    df_discount: Number = 1.0,
    mask: ArrayLike | None = None,
) -> RobustSmoothFit:
    """Smooth each curve without its spikes, and mark them.

    The loss is quadratic up to 3.5 robust standard deviations and flat beyond, and its iteration
    starts from running medians. The result is `smooth` on the cells that are left, which alone
    choose lambda. Where three quarters of the curves depart the same way, as at a narrow peak that
    they share, the cutoff widens to keep that.

    The arguments are those of `smooth`, but `weights` cannot be a matrix.

    >>> import jfda
    >>> hip = jfda.datasets.gait("hip")
    >>> spiked = hip.y.copy()
    >>> spiked[3, 7] += 40
    >>> bool(jfda.robust_smooth(spiked, hip.t).outliers[3, 7])
    True
    """
    sample = read_sample(y, t, mask).with_gaps()
    shape = lam_shape(sample, per_curve)
    options = read_options(basis, penalty, lam, lam_grid, df, df_discount, shape=shape)(sample)
    values, given = read_cells(sample, weights)
    outliers = _find(sample, options, values, given, gapless=weights is None)
    each, marks = _without(given, outliers, single=sample.single)
    fit = _smooth(sample, each, options)
    report(fit)
    warn_of_copies(sample)
    return RobustSmoothFit(**vars(fit), **on_device(marks))


def _smooth(sample: Sample, weights: Any, options: SmoothOptions) -> SmoothFit:
    n = len(sample.y)
    if n <= _SEARCHED_WHOLE or options.per_curve or not options.choice.searches:
        return fit_with_gaps(sample, Weights(each=weights), options)[0]
    rows = spread_rows(n, _SEARCHED)
    try:
        some = fit_with_gaps(sample.rows(rows), Weights(each=take_rows(weights, rows)), options)[0]
    except ValueError:  # it names curves, and must do so by their rows in the whole
        return fit_with_gaps(sample, Weights(each=weights), options)[0]
    fixed = dataclasses.replace(options, choice=Choice("fixed", on_host(some.lam)))
    fit = fit_with_gaps(sample, Weights(each=weights), fixed)[0]
    return fit._replace(path=some.path, basis_limited=some.basis_limited, _method=some._method)


def _find(sample: Sample, options: SmoothOptions, y: Any, weights: Any, gapless: bool) -> Any:
    design, u, _ = set_up(sample, options.basis, options.penalty)
    t = constant(sample.t)
    xp, p = namespace(t), y.shape[1]
    ranks = xp.argsort(xp.argsort(t, stable=True)) if u is None else np.arange(p)
    ranks, order, place = ranks.astype(np.int32), None, None
    if not gapless or sample.mask is not None or is_traced(t) or (np.diff(t) < 0).any():
        order, place = _in_order(ranks if u is None else constant(u), constant(weights))
    cells = solve.Cells(y=y, weights=weights, u=u, order=order, place=place)
    cells, design = constant((cells, design))
    found = solve.survey(surveyed(cells, y.shape, _SURVEYED), design, ranks)
    return by_row(solve.outliers, cells, design, ranks, found, cost=PASSES * p)


@anywhere
def _in_order(times: Any, weights: Any) -> tuple[Any, Any]:
    xp = namespace(times, weights)
    order = xp.argsort(xp.where(weights > 0, times, weights.shape[1] + 1), axis=1, stable=True)
    return order.astype(np.int32), xp.argsort(order, axis=1).astype(np.int32)


@anywhere
def _without(weights: Any, outliers: Any, *, single: bool) -> tuple[Any, dict[str, Any]]:
    """The weights that are left, and the result's own fields."""
    kept = ((weights != 0) & ~outliers).astype(weights.dtype)
    rows = 0 if single else slice(None)
    return weights * kept, {"outliers": outliers[rows], "robust_weights": kept[rows]}
