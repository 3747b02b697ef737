"""From checked curves and options to a `SmoothFit`: on one grid, or with gaps."""

import dataclasses
from typing import Any

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample
from jfda._core.results.status import Status, holds
from jfda._core.runtime.precision import HostArray, is_traced, namespace
from jfda._core.runtime.pytree import freeze
from jfda._core.runtime.rows import Reducer, as_input, reduce_rows
from jfda.basis import Basis, Curves, Penalty
from jfda.basis._internal import place
from jfda.smoothing._linear import systems
from jfda.smoothing._linear.criteria import Solution
from jfda.smoothing._linear.grid import Grid, set_up
from jfda.smoothing._spline import solve as _complete
from jfda.smoothing._spline import solve_gaps
from jfda.smoothing._spline.result import SmoothFit
from jfda.smoothing._spline.stderr import Smoother
from jfda.smoothing._spline.weights import Weights, require_independent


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


def dispatch(sample: Sample, weights: Weights, request: Request) -> SmoothFit:
    """Curves that all have the same gaps and weights still share one smoother."""
    if weights.shared is not None and weights.shared.ndim == 2:
        require_independent(request.choice)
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
    reducer = Reducer(
        function=_complete.reduce, arrays=(grid,), options=(choice.method == "loo", per_curve)
    )
    each, totals = reduce_rows(reducer, sample.y, sample.dtype, sample.valid)
    scaled = choice.scaled(log_unit, sample.dtype)
    solution = _complete.solve(totals, each if per_curve else None, grid, scaled, request.discount)
    coefficients = _complete.coefficients(each.z, grid, solution.lam)
    coefficients = coefficients[0] if sample.single else coefficients
    smoother = Smoother(
        spectrum=grid.spectrum,
        lam=solution.lam,
        residual_df=solution.residual_df,
        columns=grid.columns,
        weights=grid.weights,
    )
    return request.result(sample.t, coefficients, solution, log_unit, smoother)


def _with_gaps(sample: Sample, weights: Weights, request: Request) -> SmoothFit:
    shape, dtype, choice = sample.y.shape, sample.dtype, request.choice
    reference, log_unit = systems.reference(request.basis, request.penalty, dtype)
    placement, u = place(request.basis, sample.t, dtype)
    each = weights.shared if weights.each is None else weights.each
    each = None if each is None else namespace(each).broadcast_to(each.astype(dtype), shape)
    observed = solve_gaps.Observed(
        mask=np.ones(shape, bool) if sample.mask is None else sample.mask, weights=each, u=u
    )
    coefficients, solution, undetermined = solve_gaps.solve(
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
        spectrum=reference.spectrum,
        lam=solution.lam,
        residual_df=solution.residual_df,
        columns=None,
        weights=None,
        placement=placement,
        observed=observed,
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
