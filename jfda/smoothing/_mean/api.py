"""The smooth mean of a sample of curves: the public function."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.sample import Sample, fit_sample, read_sample
from jfda._core.optimise.search import Path
from jfda._core.results.entry import estimator
from jfda._core.results.status import announce
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import first_rows, in_host_memory, pad_rows, padded_size
from jfda._core.runtime.precision import constant, is_traced, namespace
from jfda._core.runtime.rows import Reducer, reduce_rows
from jfda._types import BasisLike, CurvesLike, Number, PenaltyLike, Times
from jfda.basis import Basis, Curves, Penalty
from jfda.basis._internal import b_splines, distinct_times, read_penalty
from jfda.smoothing._linear.defaults import UNPENALISED, default_basis
from jfda.smoothing._linear.grid import set_up
from jfda.smoothing._linear.ties import warn_of_copies
from jfda.smoothing._linear.wild import warn_of_wild_cells
from jfda.smoothing._mean import solve_gaps
from jfda.smoothing._mean.result import MeanFit
from jfda.smoothing._mean.solve import reduce, solve

#: Sparse curves get a knot for each point of the longest, but the first many if it has fewer. On
#: their own times they stop at the second, since deleting a curve costs the square of the knots.
_SPARSE_BREAKS, _MOST_BREAKS = 35, 100
_IRREPLACEABLE = (
    "lam='cv' deletes each curve in turn, but without one of them the other curves' times do not "
    "determine the mean. Pass a positive number as lam, or use a penalty of lower order"
)


@estimator
def smooth_mean(
    y: CurvesLike,
    t: Times | None = None,
    *,
    basis: BasisLike | None = None,
    penalty: PenaltyLike = 2,
    lam: Number | Literal["cv"] = "cv",
    lam_grid: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> MeanFit:
    """Estimate the mean of n curves by minimising sum_i |y_i - B_i c|^2 / n + lam c'Rc.

    Cross-validation and standard errors delete whole curves, so they hold whatever the
    correlation within a curve.

    Args:
        y: Curves as rows, (n, p), with NaN where not observed; or a list of 1-D arrays.
        t: Shared times, (p,), or each curve's own: (n, p) padded with NaN, or a list.
        basis: A basis, or a number of B-splines on equal steps. The default for complete curves
            is that of `smooth`. Sparse curves get up to 35 knots, at quantiles of their times.
        penalty: A derivative's order, a `Penalty`, a tuple of them to add, or a matrix.
        lam: A number, or "cv" for the value that best predicts each curve from the others.
        lam_grid: The only values that "cv" may choose.
        mask: True where `y` is observed.

    Reference: Rice and Silverman (1991), JRSS B 53, section 2.

    >>> import jfda
    >>> growth = jfda.datasets.growth()
    >>> fit = smooth_mean(growth.y, growth.t)
    >>> lower, upper = fit.band([8.0, 12.0], derivative=1)
    >>> lower.shape
    (2,)
    """
    sample = read_sample(y, t, mask)
    choice = read_choice(lam, ("cv",), lam_grid)
    penalty = read_penalty(penalty)
    if choice.searches and len(sample.y) == 1:
        raise ValueError(
            "a single curve cannot be cross-validated by deleting curves. Pass a number as lam, "
            "or use jfda.smooth"
        )
    result = fit_sample(lambda sample: _fit(sample, basis, penalty, choice), sample)
    announce(result.status, UNIDENTIFIED=_IRREPLACEABLE if _penalised(choice) else UNPENALISED)
    warn_of_copies(sample)
    warn_of_wild_cells(
        sample,
        _lengths(result._deviations),
        remedy="smooth each curve first with jfda.robust_smooth",
    )
    return result


@anywhere
def _lengths(deviations: Any) -> Any:
    """A cell that can move the mean gives its curve a large influence."""
    return namespace(deviations).einsum("nk,nk->n", deviations, deviations)


def _penalised(choice: Choice) -> bool:
    return choice.searches and (
        choice.values is None or is_traced(choice.values) or bool(choice.values.any())
    )


def _fit(sample: Sample, basis: Any, penalty: Penalty, choice: Choice) -> MeanFit:
    sample.require_points()
    basis, dtype = _mean_basis(basis, sample, penalty), sample.dtype
    shared = sample.shared_columns()
    if shared is None:
        y, pooled, log_unit = solve_gaps.pool(sample, basis, penalty)
        solution = solve_gaps.solve(y, pooled, choice.scaled(log_unit, dtype))
    else:
        sample = sample.columns(shared)
        grid, log_unit = set_up(sample.t, basis, penalty, None, dtype)
        with np.errstate(over="ignore"):  # the status reports it
            offset = constant(in_host_memory(sample.y)[0, 0]).astype(dtype)
        reducer = Reducer(reduce, (grid.columns, offset))
        z, outside = reduce_rows(reducer, sample.y, dtype)
        scaled, size = choice.scaled(log_unit, dtype), padded_size(z, z.shape[1])
        valid = (np.arange(size) < len(z)).astype(dtype)
        solution = solve(pad_rows(z, size), outside, offset, grid.one, grid.spectrum, scaled, valid)
    lam, path = choice.report(solution.lam, solution.path, log_unit)
    return MeanFit(
        status=solution.status,
        mean=Curves(basis, solution.coefficients),
        lam=lam,
        df=solution.df,
        path=Path(path.lams, path.scores + solution.baseline),
        _deviations=first_rows(solution.deviations, len(sample.y)),
        _replicated=solution.replicated,
        _method=choice.method,
    )


def _mean_basis(basis: Any, sample: Sample, penalty: Penalty) -> Basis:
    """Pooled sparse curves have many distinct times, but too few points to need a knot at each."""
    if basis is not None or sample.mask is None:
        return default_basis(basis, sample, penalty)
    longest = sample.y.shape[1] if is_traced(sample.mask) else solve_gaps.longest(sample.mask)
    most = max(longest, _SPARSE_BREAKS)
    if sample.t.ndim == 2:
        points = sample.t.size if is_traced(sample.mask, sample.t) else distinct_times(sample)
        return b_splines(None, sample, penalty._degree, min(points, most, _MOST_BREAKS))
    full = default_basis(None, sample, penalty)
    capped = b_splines(None, sample, penalty._degree, most)
    return capped if capped.n_basis < full.n_basis else full
