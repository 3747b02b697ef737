"""Curves on equal steps, along broken lines through their observed points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import Sample, padded, read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import warn
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.padding import by_row
from jfda._core.runtime.precision import HostArray, is_traced, namespace, to_dtype
from jfda._types import CurvesLike, Times
from jfda.registration._interpolate import in_order, linear

#: A trial may lack a reading or two at its ends, but should cover this share of its times.
_LEAST_SHARE = 0.97


@estimator
def normalize_time(
    y: CurvesLike, t: Times | None = None, points: int = 101, *, mask: ArrayLike | None = None
) -> Float[Array, "n points"]:
    """Put trials of any length on one grid, each from its first observed time to its last.

    Values are interpolated linearly, also across gaps. Replicates are averaged.

    Args:
        y: A list of trials, or rows padded with NaN.
        t: Their times, as a list, (n, p) or (p,). The default is equal steps within each trial.
        points: How many equal steps, both ends included. 101 gives percentages of a trial.
        mask: True where `y` is observed. Under a transform, gaps have to be given this way.

    >>> import jfda
    >>> jfda.normalize_time([[0.0, 4.0], [0.0, 1.0, 4.0]], points=5).tolist()
    [[0.0, 1.0, 2.0, 3.0, 4.0], [0.0, 0.5, 1.0, 2.5, 4.0]]
    """
    points = checks.integer(points, "points", 2)
    if t is None and checks.is_ragged(y) and not hasattr(next(iter(y)), "iloc"):  # type: ignore[arg-type]
        y = _as_rows(y)
    sample = read_sample(y, t, mask).with_gaps()
    sample.require_points()
    seen = True if sample.mask is None else sample.mask
    xp = namespace(sample.t, seen)
    times = sample.t if sample.mask is None else xp.where(seen, sample.t, np.nan)
    start, end = (f(times, axis=-1, keepdims=True) for f in (xp.nanmin, xp.nanmax))
    if not is_traced(start) and len(short := np.flatnonzero(start == end)):
        raise ValueError(
            f"{checks.listing(short, 'curve')} of y: only one time is observed, so there is no "
            "start and end. Drop such curves"
        )
    if sample.t.ndim == 2 and not is_traced(start):
        _warn_of_lost_ends(sample.t, (end - start)[:, 0])
    return on_equal_steps(sample, (times - start) / (end - start), points)


def _warn_of_lost_ends(t: HostArray, observed: HostArray) -> None:
    """A trial whose own times go on past its values has lost readings, and is not just short."""
    lost = np.flatnonzero(observed < _LEAST_SHARE * (np.nanmax(t, axis=1) - np.nanmin(t, axis=1)))
    if len(lost):
        warn(
            f"{checks.listing(lost, 'curve')} of y: the first or last times have no values, so the "
            "rest is stretched over the whole trial. Drop such curves, or if the trial did end "
            "there, set those times to NaN"
        )


def _as_rows(trials: Any) -> Any:
    return padded([checks.numeric(trial, "y") for trial in trials])


def on_equal_steps(sample: Sample, u: HostArray, points: int) -> Float[Array, "n points"]:
    """Curves with the times u at equal steps over [0, 1]. They are level beyond their own ends."""
    u, y = to_dtype(u, sample.dtype), sample.y.astype(sample.dtype)
    own, shared = (u, None) if u.ndim == 2 else (None, u)
    return by_row(_resampled, (y, sample.mask, own), shared, points)


@kernel("points")
def _resampled(rows: tuple[Array, Any, Any], shared: Any, points: int) -> Array:
    def one(row: tuple[Array, Any, Any]) -> Array:
        y, seen, own = row
        seen = jnp.ones(len(y), bool) if seen is None else seen
        u = shared if own is None else own
        last = jnp.max(jnp.where(seen, u, 0))
        u, y = in_order(jnp.where(seen, u, 2), y, seen)
        return linear(jnp.clip(jnp.linspace(0, 1, points, dtype=y.dtype), u[0], last), u, y)

    return in_chunks(jax.vmap(one), rows, chunk_size(rows[0].shape[1] + points))
