"""Whether predictor curves hold more detail than a basis does, or end before their domain does.

Default knots follow the times, so K B-splines hold about the first K cosines in a value's position.
White noise has the same power in every cosine, and the fastest ones show how much.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import warn
from jfda._core.runtime.host import anywhere, take_rows
from jfda._core.runtime.precision import HostArray, constant, fetched, is_traced, namespace, unit
from jfda._core.runtime.rows import spread_rows
from jfda._core.runtime.sharding import is_sharded

#: Enough curves to know each cosine's power to a fifth.
_ROWS = 64
#: Each is a program to compile, and a fit costs the cube of it.
SIZES = (60, 120, 240)
#: A basis is too coarse if it misses this share of the signal: a random walk loses less...
_MISSED = 0.04
#: ...and if that share, times the ratio of what it misses to the noise there, is above this.
_CLEAR = 0.5
#: Broad peaks that overlap differ only in a faint remainder. So a far smaller share counts if it is
#: this many times the noise, and the first larger size leaves only the last share of it.
_FAINT, _DISTINCT, _CAUGHT = 0.005, 20, 0.01
#: A drifting baseline may dwarf the peaks. So the signal counts as at most this many times its part
#: beyond this many cosines.
_BASELINE = 8
#: A larger basis is enough once it misses this share of what the default did.
_ENOUGH = 0.1
#: A curve ends early if it stops this many of its own steps short, which chance seldom does.
_STEPS_SHORT = 6
#: Less extrapolation than this share of all the curves hardly moves a coefficient.
_EXTRAPOLATED = 0.02


def size_needed(sample: Sample, size: int) -> Any:
    """`size`, or one of `SIZES` if the curves hold clearly more detail than that many B-splines.

    It is an int, unless the curves are traced. Curves on their own times keep `size`.
    """
    n, p = sample.y.shape
    hidden = is_traced(sample.t) or (is_sharded(sample.y) and not sample.y.is_fully_addressable)
    if sample.t.ndim == 2 or hidden or p < 2 * size or n < 3:
        return size
    rows, mask = take_rows((sample.y, sample.mask), spread_rows(n, _ROWS))
    needed = fetched(_size_needed(rows, mask, np.argsort(sample.t), size=size))
    return needed if is_traced(needed) else int(needed)


@anywhere
def _size_needed(x: Float[Array, "n p"], mask: Any, order: Any, *, size: int) -> Any:
    xp, p = namespace(x, mask), x.shape[1]
    seen = xp.isfinite(x) if mask is None else xp.isfinite(x) & mask
    x = xp.where(seen, constant(x), 0)
    x = seen * (x - x.sum(axis=0) / unit(seen.sum(axis=0).astype(x.dtype)))
    x = x[:, order] / unit(abs(x).max())
    mirrored = xp.concatenate([x, x[:, ::-1]], axis=1)
    power = xp.mean(abs(xp.fft.rfft(mirrored)[:, :p]) ** 2, axis=0)
    noise = power[-p // 4 :].mean()
    beyond = xp.cumsum((power - noise)[::-1])[::-1]

    def outside(count: int) -> tuple[Any, Any, Any]:
        """The signal beyond so many cosines, its share of all, and the noise there."""
        missed = xp.maximum(beyond[min(count, p - 1)], 0)
        signal = xp.minimum(beyond[0], _BASELINE * xp.maximum(beyond[_BASELINE], missed))
        return missed, missed / signal, noise * (p - count)

    missed, share, hidden_by = outside(size)
    coarse = (share > _MISSED) & (share * missed > _CLEAR * hidden_by)
    rest, share, hidden_by = outside(SIZES[0] // 2)
    caught = outside(SIZES[0])[0] < _CAUGHT * rest
    coarse |= (p > 2 * SIZES[0]) & (share > _FAINT) & (rest > _DISTINCT * hidden_by) & caught
    needed: Any = SIZES[-1]
    for larger in SIZES[-2::-1]:
        needed = xp.where(beyond[min(larger, p - 1)] < _ENOUGH * missed, larger, needed)
    return xp.where(coarse, xp.minimum(needed, p), size)


def warn_of_early_ends(name: str, mask: Any, u: HostArray, grid: HostArray, weights: Any) -> None:
    """`u` and `grid` are the curves' and the integral's times. `weights` is zero where it skips."""
    if is_traced(mask, u, grid, weights):
        return
    curves, share = fetched(_extrapolated(mask, u, grid, weights))
    if share > _EXTRAPOLATED:
        warn(
            f"{int(curves):,} of the {len(mask):,} curves in {name} end early or start late, so "
            f"{share:.0%} of all their length is extrapolated from the nearest value. If they do "
            "not exist there, fill in zeros. If not, use the times that they share, or complete "
            "them with fpca"
        )


@anywhere
def _extrapolated(mask: Any, u: Any, grid: Any, weights: Any) -> tuple[Any, Any]:
    """How many curves fall short of an end, and by what share of the domain on average."""
    xp, used = namespace(mask, u), weights.any(axis=1)
    start, stop = xp.where(used, grid, np.inf).min(), xp.where(used, grid, -np.inf).max()
    u = xp.broadcast_to(u, mask.shape)
    first = xp.min(u, axis=1, where=mask, initial=np.inf)
    last = xp.max(u, axis=1, where=mask, initial=-np.inf)
    step = (last - first) / xp.maximum(mask.sum(axis=1) - 1, 1)
    ends = xp.stack([first - start, stop - last])
    short = xp.where(ends > _STEPS_SHORT * step, ends, 0).sum(axis=0)
    return (short > 0).sum(), short.mean() / (stop - start)
