"""Set-up for smoothing curves on one grid, whether they are in memory or streamed."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample
from jfda._core.results.status import holds
from jfda._core.runtime.padding import first_rows, pad_rows
from jfda._core.runtime.precision import is_traced
from jfda._core.runtime.rows import Reducer
from jfda.basis import Curves
from jfda.smoothing._linear.criteria import SmoothSolution
from jfda.smoothing._linear.grid import Grid, set_up
from jfda.smoothing._linear.markov import Markov, diagonal
from jfda.smoothing._linear.ties import typical_ties
from jfda.smoothing._spline.options import SmoothOptions
from jfda.smoothing._spline.result import SmoothFit, build_fit, inspected_values
from jfda.smoothing._spline.solve import Projected, Totals, reduce, solve, solve_pooled
from jfda.smoothing._spline.stderr import SplineSmoother


class SmoothSetup:
    """The three steps of a fit on the times of a sample: `reducer`, `solve` and `result`."""

    def __init__(self, sample: Sample, weights: Any, options: SmoothOptions) -> None:
        self.t, self.dtype, self.options = sample.t, sample.dtype, options
        self.grid, self.log_unit = set_up(
            self.t, options.basis, options.penalty, weights, self.dtype
        )
        _require_reachable(options.choice, self.grid, options.discount)
        counted = None if weights is None else diagonal(weights)
        self.ties = typical_ties(sample, options.basis, counted) if options.minds_ties else None
        self.inspected = inspected_values(sample) if weights is None or weights.ndim == 1 else None

    @property
    def reducer(self) -> Reducer:
        """The pass over the curves, which gives `each` and `totals`."""
        loo, per_curve = self.options.choice.method == "loo", self.options.per_curve
        return Reducer(function=reduce, arrays=(self.grid,), options=(loo, per_curve))

    def solve(self, totals: Totals, each: Projected | None = None) -> SmoothSolution:
        """Choose lambda. Only a lambda for each curve needs `each`."""
        choice = self.options.choice.scaled(self.log_unit, self.dtype)
        if each is None:
            return solve_pooled(totals, self.grid, choice, self.options.discount, self.ties)
        choice = padded_choice(choice, len(each.z))
        return solve(totals, each, self.grid, choice, self.options.discount, self.ties)

    def result(self, solution: SmoothSolution, coefficients: Array) -> SmoothFit:
        columns, weights = self.grid.columns, self.grid.weights
        if isinstance(weights, Markov):  # the smoother needs only their product
            columns, weights = weights @ columns, None
        smoother = SplineSmoother(
            spectrum=self.grid.spectrum,
            lam=solution.lam,
            residual_df=solution.residual_df,
            columns=columns,
            weights=weights,
        )
        curves = Curves(self.options.basis, coefficients)
        fit = build_fit(curves, self.t, self.options.choice, solution, smoother, self.log_unit)
        return fit._replace(_inspected=self.inspected)


def padded_choice(choice: Choice, size: int) -> Choice:
    """A lambda or df for each curve, for padded rows."""
    each = not choice.searches and choice.values.ndim
    return choice._replace(values=pad_rows(choice.values, size)) if each else choice


def first_curves(solution: SmoothSolution, n: int) -> SmoothSolution:
    """Undo the padding of whatever a solution has for each curve."""
    path = jax.tree.map(
        lambda x: first_rows(x, n) if x.ndim > 1 and len(x) > n else x, solution.path
    )
    rest = jax.tree.map(lambda x: first_rows(x, n) if x.ndim else x, solution._replace(path=None))
    return rest._replace(path=path)


def _require_reachable(choice: Choice, grid: Grid, discount: Any) -> None:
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
