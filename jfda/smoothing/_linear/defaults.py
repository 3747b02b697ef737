"""The default basis of a smoother, and what to say when it needs a penalty."""

from typing import Any

from jfda._core.inputs.sample import Sample
from jfda.basis import Basis, Penalty
from jfda.basis._internal import b_splines, distinct_times

UNPENALISED = (
    "with lam=0 the times cannot determine every basis function: there are more functions than "
    "points, or some have no data under them. Use lam > 0 or a smaller basis"
)


def default_basis(basis: Any, sample: Sample, penalty: Penalty) -> Basis:
    """`basis`, or B-splines with enough knots that the penalty does the smoothing."""
    points = distinct_times(sample) if basis is None else 0
    if sample.t.ndim == 2:  # each curve is fitted alone, so the longest sets the need
        points = min(points, max(2 * sample.t.shape[1], 10))
    breaks = min(points, round(100 * (points / 100) ** 0.25), 200)
    return b_splines(basis, sample, penalty._degree, breaks)
