"""Keep GCV from interpolating because readings at one time agree.

A fit that interpolates is left with the differences between tied readings as its only residuals,
and GCV takes those for the noise. Copies have none, so they must not count as points. True
replicates do count, but a few of them cannot vouch for interpolation: they may agree by chance.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import warn
from jfda._core.runtime.compile import outside_transforms
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.precision import constant, namespace, ratio, unit
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import spread_rows
from jfda.basis import Basis
from jfda.basis._internal import END_TOLERANCE

#: Two times are close, or tied, if their gap is below these shares of the widest of that many gaps
#: on each side. They are also tied within the last share of the mean gap.
_CLOSE, _TIED, _AROUND, _SAME = 0.05, 1e-3, 6, 1e-4
#: Tied readings are copies if they all differ by less than this share of a usual step.
_COPIED = 1e-3
#: So are close ones, if they differ by this share of a usual fourth difference of the rest, are
#: that share of the points, and leave that many others. Their noise is then shared, as in a burst.
_SHARED, _BURSTS_SHARE, _LEAST_BURSTS = 0.01, 0.25, 10
#: At most one close pair in this many points is doubted. More do not all agree by chance.
_POINTS_PER_DOUBT = 10
#: Beside copies, a fit must leave this many residual df, which rounding then does not decide.
_MARGIN = 0.1
#: Copies get a warning from this many, in these few curves, if they are that share of the points.
_MANY, _CURVES, _MANY_SHARE = 10, 16, 0.1


class Ties(Pytree):
    """For each curve or on average: how many readings are copies, and how many are doubted."""

    copies: Array
    doubted: Array

    def discounted(self, points: Array, residual_df: Array) -> tuple[Array, Array]:
        """Both without the copies. Doubt sets in once a fit uses half of the points."""
        points, left = points - self.copies, residual_df - self.copies - _MARGIN * (self.copies > 0)
        stretch = ratio(points, points - 2 * self.doubted)
        return points, jnp.minimum(left, (left - self.doubted) * stretch)


def ties_of_each(sample: Sample, basis: Basis, weights: Any) -> Ties | None:
    """The ties of every curve, or None if no times are known to be close."""
    pairs = _pairs(sample.t, basis)
    if pairs is None:
        return None
    return _count(constant(sample.y), sample.mask, constant(weights), pairs, dtype=sample.dtype)[0]


def typical_ties(sample: Sample, basis: Basis | None = None, weights: Any = None) -> Ties | None:
    """Their average over a few curves, whose `weights` are shared."""
    found = _in_a_few(sample, basis, weights)
    return None if found is None else _average(found[0])


def warn_of_copies(sample: Sample) -> None:
    """Outside a transform, warn if many readings are stored more than once."""
    if not outside_transforms() or (found := _in_a_few(sample, None, None)) is None:
        return
    copies, points = (x.sum() for x in jax.device_get((found[0].copies, found[1])))
    if copies >= max(_MANY, _MANY_SHARE * points):
        warn(
            f"about {copies / points:.0%} of the readings in {sample.name} repeat another one, in "
            "time and in value, exactly or nearly. They pass for replicates, so a fit may follow "
            "the noise, and its errors be too small. Keep each reading once, or average them"
        )


def _in_a_few(sample: Sample, basis: Basis | None, weights: Any) -> tuple[Ties, Any] | None:
    rows = spread_rows(sample.count, _CURVES)
    pairs = _pairs(sample.t if sample.t.ndim == 1 else sample.t[rows], basis)
    if pairs is None:
        return None
    y, mask = take_rows((constant(sample.y), sample.mask), rows)
    return _count(y, mask, constant(weights), pairs, dtype=sample.dtype)


@anywhere
def _average(ties: Ties) -> Ties:
    return jax.tree.map(lambda x: x.mean(), ties)


def _pairs(t: Any, basis: Basis | None) -> tuple[Any, Any, Any, Any] | None:
    """The order of the times, which neighbours are close and which tied, and their gaps."""
    if basis is not None and basis.periodic:  # the end of a cycle often repeats its start
        t = (basis._unit(t) + END_TOLERANCE) % 1
    xp = namespace(t)
    t = xp.atleast_2d(constant(t))
    order = xp.argsort(t, axis=1, stable=True)
    gap = xp.diff(xp.take_along_axis(t, order, axis=1), axis=1)
    pairs, known = gap.shape[1], xp.where(xp.isnan(gap), 0, gap)
    if xp is np and not (gap <= _CLOSE * known.max(axis=1, keepdims=True, initial=0)).any():
        return None
    around = xp.pad(
        xp.where(xp.isnan(gap), np.inf, gap), ((0, 0), (_AROUND,) * 2), constant_values=np.inf
    )
    widest = functools.reduce(
        xp.maximum, [around[:, j : j + pairs + _AROUND + 1] for j in range(_AROUND)]
    )
    beside = xp.minimum(widest[:, :pairs], widest[:, _AROUND + 1 :])
    beside = xp.minimum(beside, known.max(axis=1, keepdims=True, initial=0))
    tied = gap <= xp.maximum(
        _TIED * beside, _SAME * known.sum(axis=1, keepdims=True) / max(pairs, 1)
    )
    close = tied | (gap <= _CLOSE * beside)
    gap = xp.where(
        close | xp.isnan(gap), 1, gap / unit(known.max(axis=1, keepdims=True, initial=0))
    )
    return (order, close, tied, gap) if xp is jnp or close.any() else None


@anywhere
def _count(y: Any, mask: Any, weights: Any, pairs: Any, *, dtype: np.dtype) -> tuple[Ties, Any]:
    """Each curve's ties, and its number of points."""
    xp, (order, close, tied, gap) = namespace(y, mask, weights, pairs), pairs
    seen = xp.ones(y.shape, bool) if mask is None else mask
    seen = seen if weights is None else seen & (weights > 0)
    y, seen = (xp.take_along_axis(x, order, axis=1) for x in (xp.where(seen, y, 0), seen))
    both, steps = seen[:, 1:] & seen[:, :-1], xp.diff(y.astype(dtype), axis=1)
    tied, close, apart, points = both & tied, both & close, both & ~close, seen.sum(axis=1)

    def mean(x: Any, where: Any) -> Any:
        return xp.sum(abs(x) * where, axis=1) / xp.maximum(where.sum(axis=1), 1)

    copied = xp.max(abs(steps) * tied, axis=1, initial=0) < _COPIED * mean(steps, apart)
    near, far = close.sum(axis=1), apart.sum(axis=1)
    slopes = xp.take_along_axis(steps / gap, xp.argsort(~apart, axis=1, stable=True), axis=1)
    fourth = xp.diff(slopes, 3, axis=1) * mean(gap, apart)[:, None]
    rough = mean(fourth, np.arange(fourth.shape[1]) + 3 < far[:, None])
    bursts = (near >= _BURSTS_SHARE * points) & (far >= _LEAST_BURSTS)
    copies = xp.where(bursts & (mean(steps, close) < _SHARED * rough), near, copied * tied.sum(1))
    doubted = xp.minimum(near - copies, (points - copies) // _POINTS_PER_DOUBT)
    return Ties(copies=copies.astype(dtype), doubted=doubted.astype(dtype)), points
