"""The grid of a regression that is fitted at each time."""

from typing import Any, NamedTuple

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.choice import Choice, read_choice
from jfda._core.inputs.labels import curves_taken
from jfda._core.inputs.sample import Sample, read_sample
from jfda._core.runtime.precision import HostArray
from jfda.basis import Basis
from jfda.basis._internal import b_splines, distinct_times, read_penalty
from jfda.regression._terms.base import constant_error, require_no_intercept
from jfda.regression._terms.labels import row_order
from jfda.smoothing._linear.grid import Grid, set_up

#: The default basis has a knot at each time, up to this many.
_MOST_BREAKS = 98


class Smoothing(NamedTuple):
    """The basis of the coefficient curves, and how their lambdas are set."""

    basis: Basis
    grid: Grid
    choice: Choice
    log_unit: HostArray

    @classmethod
    def of(cls, sample: Sample, basis: Any, penalty: Any, lam: Any, dtype: np.dtype) -> "Smoothing":
        penalty = read_penalty(penalty)
        basis = b_splines(basis, sample, penalty._degree, min(distinct_times(sample), _MOST_BREAKS))
        grid, log_unit = set_up(sample.t, basis, penalty, None, dtype)
        choice = read_choice(lam, ("risk",)).scaled(log_unit, dtype)
        return cls(basis=basis, grid=grid, choice=choice, log_unit=log_unit)


def read_responses(x: dict[str, Any], y: Any, t: Any, mask: Any) -> Sample:
    """The curves, in the order of the predictors' rows, and with their gaps found."""
    require_no_intercept(x)
    y, t, mask = curves_taken(y, t, mask, row_order(x, y, "y"))
    sample = read_sample(y, t, mask).with_gaps()
    sample.require_points()
    return sample


def require_independent(terms: Any, blocks: list[Any]) -> None:
    """Name the first predictor that is constant, or that repeats those before it."""
    design = np.ones((len(blocks[0]), 1)) if blocks else None
    for i, (term, block) in enumerate(zip(terms, blocks, strict=True)):
        if not isinstance(block, np.ndarray):
            return
        design = np.column_stack([design, block])  # type: ignore[list-item]
        if not block.any():
            raise constant_error(term)
        if np.linalg.matrix_rank(design, rtol=1e-5) < design.shape[1]:
            earlier = checks.listing([repr(other.name) for other in terms[:i]], "predictor")
            raise ValueError(
                f"{term.label} repeats a combination of the {earlier}, so their effects cannot "
                "be told apart. Drop one of them, or merge levels"
            )
