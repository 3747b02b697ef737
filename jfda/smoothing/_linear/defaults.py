"""The default basis of a smoother, and what to say when it needs a penalty."""

from typing import Any

from jfda._core.inputs.sample import Sample
from jfda.basis import Basis, Penalty
from jfda.basis._internal import b_splines, distinct_times

#: Up to the first many times each gets a knot. Past that the knots grow as the fourth root of the
#: times, since the penalty and not the basis does the smoothing, and stop at the second.
_KNOT_AT_EACH, _MOST_KNOTS = 100, 200
#: Curves on their own times get two knots for each point of the longest, and at least this many.
_LEAST_KNOTS = 10

UNPENALISED = (
    "with lam=0 the times cannot determine every basis function: there are more functions than "
    "points, or some have no data under them. Use lam > 0 or a smaller basis"
)


def default_basis(basis: Any, sample: Sample, penalty: Penalty) -> Basis:
    """`basis`, or B-splines with enough knots that the penalty does the smoothing."""
    points = distinct_times(sample) if basis is None else 0
    if sample.t.ndim == 2:  # each curve is fitted alone, so the longest sets the need
        points = min(points, max(2 * sample.t.shape[1], _LEAST_KNOTS))
    thinned = round(_KNOT_AT_EACH * (points / _KNOT_AT_EACH) ** 0.25)
    breaks = min(points, thinned, _MOST_KNOTS)
    return b_splines(basis, sample, penalty._degree, breaks)
