"""Distances between curves in amplitude and in phase."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.inputs.sample import read_sample
from jfda._core.results.entry import estimator
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.memory import require_result
from jfda._core.runtime.precision import safe_sqrt
from jfda._types import CurvesLike, Times
from jfda.basis._internal import to_unit
from jfda.registration._dynamic import best_warps, root_slopes
from jfda.registration._interpolate import linear
from jfda.registration._resample import on_equal_steps
from jfda.registration._setup import common_domain

#: Longer curves are read at this many equal steps.
_MOST_POINTS = 1001


class ElasticDistance(NamedTuple):
    """Distances from each curve of `a`, in rows, to each of `b`: (len(a), len(b)).

    Attributes:
        amplitude: The L2 distance between the square-root slopes, after the best warp h.
        phase: The angle between that warp and the identity, arccos of the mean of sqrt(h').
    """

    amplitude: Float[Array, "a b"]
    phase: Float[Array, "a b"]


@estimator
def elastic_distance(a: CurvesLike, b: CurvesLike, t: Times | None = None) -> ElasticDistance:
    """The amplitude and phase distances between all pairs of curves from two sets.

    The curves are joined by straight lines and not smoothed, so smooth noisy ones first. Neither
    distance depends on the curves' levels or on the unit of time.

    Args:
        a: Curves as rows, (n, p), or one curve, with NaN at gaps; or `Curves`.
        b: The other curves.
        t: The times of both.

    Reference: Srivastava, Wu, Kurtek, Klassen and Marron (2011), Registration of functional data
    using Fisher-Rao metric.

    >>> import jfda, numpy as np
    >>> t = np.linspace(0, 1, 21)
    >>> early, late = (np.interp(t, [0, peak, 1], [0, 1, 0]) for peak in (0.25, 0.5))
    >>> found = jfda.elastic_distance([early], [late], t)
    >>> round(found.amplitude.item(), 2), round(found.phase.item(), 2)
    (0.0, 0.26)
    """
    samples = [read_sample(y, t, name=name).with_gaps() for y, name in ((a, "a"), (b, "b"))]
    for sample in samples:
        sample.require_points()
    shape = len(samples[0].y), len(samples[1].y)
    require_result((2, *shape), samples[0].dtype.itemsize, "Take fewer curves at once")
    start, end = common_domain(samples)
    points = min(max(sample.y.shape[1] for sample in samples), _MOST_POINTS)
    first, second = (on_equal_steps(s, to_unit(s.t, start, end - start), points) for s in samples)
    return ElasticDistance(*_distances(first, second))


def _along(template: Float[Array, " cells"], q: Array, warp: Array) -> tuple[Array, Array]:
    """Both distances, summed over the stretches on which both square-root slopes are constant.

    Norms less twice the inner product would lose a small distance to rounding.
    """
    cells = len(q)
    nodes = jnp.linspace(0, 1, cells + 1, dtype=q.dtype)
    cuts = jnp.sort(jnp.concatenate([nodes, linear(nodes, warp, nodes)]))
    middles, stretch = (cuts[1:] + cuts[:-1]) / 2, jnp.sqrt(jnp.diff(warp) / jnp.diff(nodes))
    i, j = (
        jnp.clip((cells * u).astype(jnp.int32), 0, cells - 1)
        for u in (middles, linear(middles, nodes, warp))
    )
    amplitude = safe_sqrt(jnp.sum(jnp.diff(cuts) * (template[i] - q[j] * stretch[i]) ** 2))
    phase = 2 * jnp.arcsin(safe_sqrt(jnp.mean((stretch - 1) ** 2)) / 2)
    return amplitude, jnp.where(jnp.isnan(amplitude), jnp.nan, phase)


@kernel(tight_loops=True)
def _distances(a: Float[Array, "a nodes"], b: Float[Array, "b nodes"]) -> tuple[Array, Array]:
    if len(a) > len(b):  # the distances are symmetric, and the larger set is the better batch
        amplitude, phase = _distances(b, a)
        return amplitude.T, phase.T
    dtype = jnp.result_type(a, b)
    a, b = a.astype(dtype)[:, None], b.astype(dtype)[:, None]
    q = root_slopes(b)[:, 0]

    def row(template: Array) -> tuple[Array, Array]:
        return jax.vmap(_along, (None, 0, 0))(root_slopes(template)[0], q, best_warps(b, template))

    return lax.map(row, a)
