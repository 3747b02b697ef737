"""Find a wild cell: a typing error, or a sensor that saturated for one reading.

It stands out from both of its neighbours by far more than the curve moves nearby, than the curve's
noise, and than other curves do at that time. So jumps, kinks and peaks that curves share all pass.
Cells with the very same value, as a code for a missing one has, count as one and the same cell.
Only the few curves with the largest steps are read.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import warn
from jfda._core.runtime.compile import outside_transforms
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.rows import spread_rows

#: This many curves are suspected by each score, and that many others show what is usual.
_SUSPECTS, _OTHERS = 3, 20
#: Data of more values than this are not read again if the caller can rank the curves.
_READ_AGAIN = 2**17
#: A wild cell stands out by this many times the largest of that many steps on either side...
_OVER_STEPS, _NEARBY = 3, 4
#: (or by this many, if a neighbour is wild too)...
_PAIR_OVER_STEPS = 10
#: ...by this many times the upper quartile of the second differences, which is 12 sd of Gaussian
#: noise, and by that many times that quantile of the other curves' second differences there.
_OVER_USUAL, _OVER_OTHERS, _QUANTILE = 8.5, 6, 0.9
#: A longer run of one value is a plateau.
_LONGEST_RUN = 5
#: The quartile needs this many cells.
_LEAST_CELLS = 8
#: An end has one neighbour, and curves often move fast there, so its step counts for this share.
_END_SHARE = 0.4


def warn_of_wild_cells(
    sample: Sample, misfit: Any = None, weights: Any = None, remedy: str = "use jfda.robust_smooth"
) -> None:
    """Outside a transform, warn of the wildest cell of the curves, if there is one.

    Args:
        sample: The curves.
        misfit: Optionally each curve's residual sum of squares, (n,), from any smoother that
            does not interpolate. It spares large data a pass.
        weights: The inverse variances, (p,) or (n, p), if there are any.
        remedy: What the warning offers, besides mending the cell.
    """
    if not outside_transforms() or not getattr(sample.y, "is_fully_addressable", True):
        return
    if misfit is None or sample.y.size <= _READ_AGAIN:
        t = sample.t
        order = (
            np.argsort(t) if t.ndim == 1 and abs(np.sign(np.diff(t)).sum()) < len(t) / 2 else None
        )
        suspects = _highest(_steps(sample.y, sample.mask, order))
    else:
        suspects = _highest(misfit)
    rows = np.unique(np.minimum(jax.device_get(suspects), sample.count - 1))
    with np.errstate(all="ignore"):
        found = [
            cell for c in _curves(sample, weights, rows) if (cell := _wild(c, sample, weights))
        ]
    if found:
        _, row, column, value, beside = max(found)
        time = sample.t[column] if sample.t.ndim == 1 else sample.t[row, column]
        warn(
            f"{sample.name}[{column if sample.single else f'{row}, {column}'}] = {value:.6g}, at "
            f"t = {time:.12g}, is far from its neighbours, which are near {beside:.3g}. "
            + "It is not the only such cell. " * (len(found) > 1)
            + f"A wild value can distort the whole fit: correct it or set it to NaN, or {remedy}"
        )


@anywhere
def _steps(y: Any, mask: Any, order: Any) -> Any:
    """Each curve's largest second difference; with gaps, which may hide that, also its range."""
    xp = namespace(y, mask, order)
    y, mask = jax.tree.map(lambda x: x if order is None else x[:, order], (y * 1.0, mask))
    bends = abs(xp.diff(y, 2, axis=1))
    if mask is None:
        return bends.max(axis=1, initial=0)
    bends = xp.where(mask[:, 2:] & mask[:, 1:-1] & mask[:, :-2], bends, 0)
    extent = xp.where(mask, y, -np.inf).max(axis=1) - xp.where(mask, y, np.inf).min(axis=1)
    return xp.stack([bends.max(axis=1, initial=0), extent])


@anywhere
def _highest(scores: Any) -> Any:
    xp, count = namespace(scores), min(_SUSPECTS, scores.shape[-1])
    if xp is np:
        return np.argpartition(-scores, count - 1)[..., :count]
    return jax.lax.top_k(scores, count)[1]


class _Curve(NamedTuple):
    """One curve's observed points, in order of time."""

    row: int
    columns: np.ndarray
    values: np.ndarray
    times: np.ndarray
    roots: np.ndarray

    def without(self, value: float) -> "_Curve":
        kept, arrays = self.values != value, self._fields[1:]
        return self._replace(**{name: getattr(self, name)[kept] for name in arrays})

    def bends(self) -> np.ndarray:
        """How far each inner point lies from the middle of its neighbours, in units of noise."""
        return abs(np.diff(self.values, 2)) / 2 * self.roots[1:-1]

    def most_prominent(self) -> tuple[int, float]:
        """The point that stands out most from both sides, and by how much."""
        starts = np.flatnonzero(np.diff(self.values, prepend=np.nan) != 0)
        if len(starts) < 2:
            return 0, 0.0
        steps, lengths = np.diff(self.values[starts]), np.diff(starts, append=len(self.values))
        inner = np.minimum(abs(steps[1:]), abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
        ends = _END_SHARE * abs(steps[[0, -1]]) * (lengths[[0, -1]] == 1)
        excess = np.r_[ends[0], inner, ends[1]] * (lengths <= _LONGEST_RUN)
        best = np.argmax(excess * self.roots[starts])
        return starts[best], excess[best]


def _wild(curve: _Curve, sample: Sample, weights: Any) -> tuple[Any, ...] | None:
    """The size, row, column, value and surroundings of a curve's wild cell, if it has one."""
    j, excess = curve.most_prominent()
    if not excess or len((rest := curve.without(value := curve.values[j])).values) < 2:
        return None
    time, size = curve.times[j], excess * curve.roots[j]
    place = np.searchsorted(rest.times, time)
    near = slice(max(place - _NEARBY, 0), place + _NEARBY)
    # A curve has more room to move before a time that lies far from the others.
    room = abs(rest.times[near] - time).min() / np.diff(rest.times[near]).mean()
    moves = abs(np.diff(rest.values[near])).max() * (max(room, 1) if room < np.inf else 1)
    stands_out = excess > _OVER_STEPS * moves or _spills(curve, j, excess)
    if not stands_out or size < _OVER_USUAL * _usual(rest.bends()):
        return None
    others = _curves(sample, weights, np.setdiff1d(spread_rows(sample.count, _OTHERS), curve.row))
    repeated = len(rest.values) < len(curve.values) - 1 or any(value in c.values for c in others)
    if 0 < j < len(curve.values) - 1:  # curves may all start from one value
        others = [c.without(value) for c in others]
    others = [c for c in others if len(c.values) > 2]
    there = np.quantile(
        [c.bends()[abs(c.times[1:-1] - time).argmin()] for c in others] or 0, _QUANTILE
    )
    pooled = np.concatenate([c.bends() for c in (rest, *others)])
    # Data of only two values are not wild, however rare one is.
    if len(pooled) < _LEAST_CELLS or (repeated and not pooled.any()):
        return None
    if size <= max(_OVER_USUAL * _usual(pooled), _OVER_OTHERS * there):
        return None
    return (
        size,
        curve.row,
        curve.columns[j],
        value,
        rest.values[max(place - 1, 0) : place + 1].mean(),
    )


def _spills(curve: _Curve, j: int, excess: float) -> bool:
    """Whether the cell is wild together with one neighbour, as a cosmic ray is on a detector."""
    if not _NEARBY < j < len(curve.values) - _NEARBY - 1:
        return False
    near = curve.values[j - _NEARBY - 1 : j + _NEARBY + 2]
    pairs = [_NEARBY, _NEARBY + 1], [_NEARBY + 1, _NEARBY + 2]
    return any(excess > _PAIR_OVER_STEPS * abs(np.diff(np.delete(near, k))).max() for k in pairs)


def _usual(bends: np.ndarray) -> float:
    """The upper quartile of those that are not zero, as most are in rare counts."""
    bends = bends[bends > 0]
    return float(np.partition(bends, k := 3 * len(bends) // 4)[k]) if len(bends) else 0.0


def _curves(sample: Sample, weights: Any, rows: np.ndarray) -> list[_Curve]:
    each = weights if np.ndim(weights) == 2 else None
    y, mask, each = jax.device_get(take_rows((sample.y, sample.mask, each), rows))
    shared = 1.0 if weights is None or each is not None else jax.device_get(weights)
    weights = np.ones(y.shape) * shared * (1 if mask is None else mask)
    weights = weights if each is None else weights * each
    t = np.broadcast_to(sample.t, y.shape) if sample.t.ndim == 1 else sample.t[rows]
    found = []
    for row, values, times, own in zip(rows, y, t, weights, strict=True):
        seen = np.flatnonzero((own > 0) & np.isfinite(values))
        seen = seen[np.argsort(times[seen], kind="stable")]
        values, roots = values[seen].astype(float), np.sqrt(own[seen])
        found.append(_Curve(row=row, columns=seen, values=values, times=times[seen], roots=roots))
    return found
