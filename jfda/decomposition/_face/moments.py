"""The sums over curves that FACE needs, and the covariance that they give."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra.panels import Panels
from jfda._core.algebra.projection import project
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio, unit
from jfda._core.runtime.pytree import Pytree
from jfda.smoothing._linear.grid import Grid


class Moments(Pytree):
    """Sums over curves, less a shift near their mean so that nothing cancels. Batches add."""

    count: Float[Array, ""]
    values: Float[Array, " p"]
    z: Float[Array, " K"]
    scatter: Float[Array, "K K"]
    outside: Float[Array, ""]

    @classmethod
    def empty(cls, p: int, size: int, dtype: Any) -> "Moments":
        """Those of no curves."""
        zeros: Any = functools.partial(np.zeros, dtype=dtype)
        return cls(
            count=zeros(()),
            values=zeros(p),
            z=zeros(size),
            scatter=zeros((size, size)),
            outside=zeros(()),
        )


class Covariance(NamedTuple):
    """The sample's moments. Variances are in units of `size`, so that float32 can square them."""

    #: The mean curve and its coordinates, less those of the shift.
    offset: Float[Array, " p"]
    z_offset: Float[Array, " K"]
    #: C, the covariance of z with divisor n.
    inside: Float[Array, "K K"]
    #: The variance outside the basis, summed over the times.
    outside: Array
    #: The noise variance v, also with divisor n.
    noise: Array
    size: Array


@kernel(brief=True)
def reduce(
    y: Float[Array, "n p"],
    valid: Any,
    shift: Float[Array, " p"],
    columns: Float[Array, "p K"],
    panels: Panels | None = None,
) -> tuple[Float[Array, "n K"], Moments]:
    """The pass over the data."""
    counts = jnp.ones(len(y), y.dtype) if valid is None else valid
    z, outside, values = project(y, shift[None], columns, summed=counts, panels=panels)
    scatter = z.T @ (z if valid is None else valid[:, None] * z)
    return z, Moments(
        count=counts.sum(), values=values, z=counts @ z, scatter=scatter, outside=counts @ outside
    )


def sample_covariance(moments: Moments, grid: Grid, center: bool) -> Covariance:
    n = moments.count
    offset, z_offset = center * moments.values / n, center * moments.z / n
    inside = moments.scatter / n - jnp.outer(z_offset, z_offset)
    offset_outside = project(offset[None], offset[None, :1], grid.columns)[1][0]
    outside = jnp.maximum(moments.outside / n - offset_outside, 0)
    size = unit(jax.lax.stop_gradient(jnp.trace(inside) + outside))
    inside, outside = inside / size, outside / size
    noise = _noise(inside, outside, grid.spectrum.seen, grid.points)
    return Covariance(
        offset=offset, z_offset=z_offset, inside=inside, outside=outside, noise=noise, size=size
    )


def _noise(covariance: Array, outside: Array, seen: Array, points: Array) -> Array:
    """The variance outside the basis, or in its roughest quarter if it spans every curve."""
    rank = seen.sum()
    roughest = seen * (jnp.arange(len(seen)) >= jnp.floor(0.75 * rank))
    inside = ratio(roughest @ jnp.diagonal(covariance), roughest.sum())
    return jnp.where(points > rank, ratio(outside, points - rank), jnp.maximum(inside, 0))
