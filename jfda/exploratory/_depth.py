"""Modified band depth, from ranks.

A band of two curves misses a value only if both lie strictly below it or both strictly above. So
of the C(n, 2) bands, all but C(below, 2) + C(above, 2) hold it, whatever the ties.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.inputs.sample import read_sample
from jfda._core.results.entry import estimator
from jfda._core.results.status import holds
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import constant, namespace
from jfda._types import CurvesLike, Times
from jfda.exploratory._grid import common_times, values_at, widths


@estimator
def depth(
    y: CurvesLike,
    t: Times | None = None,
    *,
    reference: CurvesLike | None = None,
    mask: ArrayLike | None = None,
) -> Float[Array, "..."]:
    """Modified band depth: the share of time that a curve lies between two others, on average.

    It is near 1/2 for a central curve and near 0 for an extreme one. A curve is judged at the
    times where it is observed, among the pairs that are observed there.

    Args:
        y: Curves in any form that `smooth` takes.
        t: Their times. On uneven steps, each time counts for the stretch around it.
        reference: The curves that make the bands, by default `y` itself. An array shares the times
            of `y`. A `Dataset`, a data frame or `Curves` may bring others.
        mask: True where `y` is observed. NaN is a gap too, also under a transform.

    Reference: López-Pintado and Romo (2009), Journal of the American Statistical Association 104.

    >>> import jfda
    >>> [round(float(d), 2) for d in jfda.depth([[0, 0], [1, 1], [2, 2], [3, 3], [4, 4]])]
    [0.4, 0.7, 0.8, 0.7, 0.4]
    """
    sample = read_sample(y, t, mask).with_gaps()
    others = sample
    if reference is not None:
        others = read_sample(reference, None, name="reference", usual=sample.t).with_gaps()
    if len(others.y) < 2:
        raise ValueError(f"a band needs two curves, but {others.name} has one. Curves are rows")
    times = common_times(others)
    values = values_at(sample, times)
    among = None if reference is None else values_at(others, times)
    found = band_depth(values, among, widths(times, sample.dtype))
    require_company(found)
    return on_device(found[0] if sample.single else found)


def require_company(depths: Any) -> None:
    """Refuse curves that have no depth."""
    if holds(alone := _is_nan(depths)):
        which = checks.listing(np.flatnonzero(jax.device_get(alone)), "curve")
        raise ValueError(
            f"{which}: not observed at any time at which two curves are, so no band can hold it. "
            "Smooth the curves first, or use fpca"
        )


@anywhere
def _is_nan(x: Any) -> Any:
    return namespace(x).isnan(x)


@anywhere
def band_depth(y: Any, reference: Any, weights: Any) -> Any:
    """Each row's depth among the rows of `reference`, or its own. Memory holds a time at once."""
    xp, dtype = namespace(y, reference, weights), weights.dtype
    y, reference = constant((y, reference))
    if xp is not np:
        y, reference, weights = jax.tree.map(xp.asarray, (y, reference, weights))

    def add(j: Any, sums: Any) -> Any:
        order = xp.argsort(values := y[:, j] * 1)
        values = values[order]  # searches in order stay in the cache
        among = values if reference is None else xp.sort(reference[:, j])
        n = (~xp.isnan(among)).sum().astype(dtype)
        below = xp.searchsorted(among, values, side="left").astype(dtype)
        above = n - xp.searchsorted(among, values, side="right").astype(dtype)
        # This is the count above, arranged so that nothing cancels for an extreme curve.
        tied = n - below - above
        held = below * above + tied * (below + above) + tied * (tied - 1) / 2
        weight = weights[j] * (~xp.isnan(values) & (n > 1))
        terms = weight * held / xp.maximum(n * (n - 1) / 2, 1), weight
        if xp is not np:
            return tuple(x.at[order].add(term) for x, term in zip(sums, terms, strict=True))
        for x, term in zip(sums, terms, strict=True):
            x[order] += term
        return sums

    if xp is np:
        sums = np.zeros(len(y)), np.zeros(len(y))
        for j in range(y.shape[1]):
            add(j, sums)
    else:
        sums = jax.lax.fori_loop(0, y.shape[1], add, (xp.zeros(len(y), dtype),) * 2)
    return (sums[0] / sums[1]).astype(dtype)
