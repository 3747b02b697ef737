"""The detail of the mean that pooled sparse curves show, though no one curve does.

With S a curve's covariance and r its residual from the mean, each observation's error when it is
predicted from the curve's others is (S^-1 r)_j / (S^-1)_jj. Those errors are averaged in short bins
of time. Where they stand out, the mean gets more knots, and the rest is fitted again without it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra.linalg import small_inverses
from jfda._core.runtime.chunks import chunk_size, sum_in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import epsilon, is_traced, namespace, on_host, ratio, unit
from jfda.basis import Basis, Curves
from jfda.basis._internal import Placement, projector
from jfda.decomposition._shared.resolution import (
    MEAN_SHARE,
    detailed_mean,
    precision_of,
    stands_out,
)
from jfda.decomposition._sparse.solve import SparseSolution

#: Bins are far shorter than any peak that a few thousand observations could show.
_BINS = 512
#: The first fit takes the missed detail for noise or for a component, and later ones less and less.
_ROUNDS = 3


def resolved(
    found: SparseSolution,
    refit: Callable[[Any], SparseSolution],
    y: Any,
    mask: Any,
    u: Any,
    placement: Placement,
    basis: Basis,
    refines: bool,
) -> tuple[SparseSolution, Curves | None, Any]:
    """The solution, the mean if it needed a finer basis, and the share of variance missed."""
    breaks, dtype = basis._pieces()[0], found.mean.dtype
    xp = namespace(breaks)
    edges = xp.interp(np.linspace(0, len(breaks) - 1, _BINS + 1), np.arange(len(breaks)), breaks)
    edges = edges[1:-1].astype(dtype)
    bins, missed = _binned(y, mask, u, placement, found, edges)
    if not refines or is_traced(missed) or not jax.device_get(missed) > 0:
        return found, None, missed
    times = jax.device_get(placement.times if u is None else u)
    mean = Curves(basis, found.mean)
    for _ in range(_ROUNDS):
        at, error, precision = on_host(jax.device_get(bins))
        at, error, precision = (x[precision > 0] for x in (at, error, precision))
        values = mean.basis._values(at) @ jax.device_get(mean.coefficients) + error
        fine, coefficients, _ = detailed_mean(basis, at, values, precision)
        first, local = fine._local(on_host(times))  # type: ignore[attr-defined]
        detail = np.sum(
            local * coefficients[first[..., None] + np.arange(local.shape[-1])], axis=-1
        )
        rest = _less(y, detail.astype(dtype))
        found = refit(rest)
        coefficients = coefficients + projector(basis, fine) @ jax.device_get(found.mean)
        mean = Curves(fine, coefficients.astype(dtype))
        bins, missed = _binned(rest, mask, u, placement, found, edges)
    return found, mean, missed


@anywhere
def _less(y: Any, detail: Any) -> Any:
    return y - detail


@kernel(brief=True)
def _binned(
    y: Array, mask: Array, u: Any, placement: Placement, found: SparseSolution, edges: Array
) -> tuple[Float[Array, "3 bins"], Array]:
    """Each bin's time, error and precision, and the share of variance that stands out."""
    y, u, placement, found = jax.lax.stop_gradient((y, u, placement, found))
    v, rank = found.noise_variance, found.factor.shape[1]

    def some(rows: Any, counted: Array) -> tuple[Array, Array]:
        y, mask, u = rows
        design, seen = placement.design(u), mask * counted[:, None]
        modes, r = (
            seen[..., None] * (design @ found.factor),
            jnp.where(seen > 0, y - design @ found.mean, 0),
        )
        gram = modes.mT @ modes
        solved = modes @ small_inverses(
            gram + unit(v + epsilon(v) * gram.max()) * jnp.eye(rank, dtype=y.dtype)
        )
        weight = seen * (1 - jnp.sum(solved * modes, axis=2))  # v (S^-1)_jj
        error = r - jnp.sum(
            solved * jnp.sum(r[..., None] * modes, axis=1)[:, None], axis=2
        )  # v S^-1 r
        times: Any = placement.times if u is None else u
        times = jnp.broadcast_to(times, y.shape)
        terms = jnp.stack([weight * times, error, weight, seen], axis=-1).reshape(-1, 4)
        return jax.ops.segment_sum(terms, jnp.searchsorted(edges, times.ravel()), _BINS), jnp.sum(
            r**2
        )

    sums, variation = sum_in_chunks(some, (y, mask, u), chunk_size(y.shape[1] * len(found.mean)))
    weight, count = sums[:, 2], sums[:, 3]
    at, error = ratio(sums[:, 0], weight), ratio(sums[:, 1], weight)
    precision = precision_of(found.mean, v, weight)
    marked = stands_out(error, precision)
    variation = variation + MEAN_SHARE * count.sum() * found.mean.var()
    missed = ratio(jnp.sum(marked * count * error**2), variation) + marked.any() * epsilon(v)
    return jnp.stack([at, error, precision]), missed
