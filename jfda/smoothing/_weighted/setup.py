"""Set-up for curves of which every value has its own weight."""

from typing import Any

import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.runtime.host import take_rows
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import HostArray, T
from jfda._core.runtime.rows import spread_rows
from jfda.basis import Basis, Penalty
from jfda.basis._internal import place
from jfda.smoothing._linear import systems
from jfda.smoothing._spline.weights import read_weights, zero_at_gaps
from jfda.smoothing._weighted.solve import Design

#: An iteration costs about this many light passes over a curve.
PASSES = 32


def set_up(sample: Sample, basis: Basis, penalty: Penalty) -> tuple[Design, Any, HostArray]:
    """The design, each curve's own times in [0, 1] if they differ, and the log of lambda's unit."""
    reference, log_unit = systems.reference(basis, penalty, sample.dtype)
    placement, u = place(basis, sample.t, sample.dtype)
    return Design(placement=placement, reference=reference), u, log_unit


def read_cells(sample: Sample, weights: Any) -> tuple[Any, Any]:
    """The values and their weights, (n, p) each, with 0 at gaps."""
    given = read_weights(weights, sample)
    if np.ndim(given.shared) == 2:
        raise ValueError(
            "this smoother weighs each value alone, so weights must be (p,) or (n, p), not a matrix"
        )
    return zero_at_gaps(sample.y, sample.mask, given.pointwise, dtype=sample.dtype)


def surveyed(rows: T, shape: tuple[int, ...], most: int) -> T:
    """At most so many of the curves, evenly spread, and padded with rows of zeros."""
    some = rows if shape[0] <= most else take_rows(rows, spread_rows(shape[0], most))
    return pad_rows(some, padded_size(some, PASSES * shape[1]), 0)
