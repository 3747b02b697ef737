"""What a joint fit needs from its curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.projection import project
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import Reducer, near_mean, reduce_rows


class JointMoments(Pytree):
    """The sufficient statistics. Only the mean has the length of the grid."""

    n: Float[Array, ""]
    mean: Float[Array, " p"]
    #: The covariance basis's columns, turned to the scatter's own axes by `rotation`.
    columns: Float[Array, "p q"]
    rotation: Float[Array, "q q"]
    #: Sums about the mean: of products along the columns, and of squares outside them.
    scatter: Float[Array, "q q"]
    outside: Float[Array, ""]

    def without(self, curve: Float[Array, " p"]) -> "JointMoments":
        """The statistics of the other curves."""
        centred, weight = curve - self.mean, self.n / (self.n - 1)
        z = centred @ self.columns
        return self._replace(
            n=self.n - 1,
            mean=self.mean - centred / (self.n - 1),
            scatter=self.scatter - weight * jnp.outer(z, z),
            outside=self.outside - weight * jnp.sum((centred - self.columns @ z) ** 2),
        )


def moments_of(
    y: Array | np.ndarray, columns: Float[Array, "p q"], dtype: np.dtype
) -> JointMoments:
    """One pass over the curves."""
    shift = near_mean(y, dtype)
    z, (total, outside) = reduce_rows(Reducer(_reduce, (shift, columns)), y, dtype)
    z = pad_rows(z, padded_size(z, z.shape[1]), 0)
    return _centre(z, np.asarray(len(y), dtype), total, outside, shift, columns)


@kernel(brief=True)
def _reduce(
    y: Array, valid: Array | None, shift: Array, columns: Array
) -> tuple[Array, tuple[Array, Array]]:
    valid = jnp.ones(len(y), y.dtype) if valid is None else valid
    z, outside, total = project(y, shift[None], columns, summed=valid)
    return z, (total, valid @ outside)


@kernel(brief=True)
def _centre(
    z: Array, n: Any, total: Array, outside: Array, shift: Array, columns: Array
) -> JointMoments:
    offset, z = total / n, (z - z.sum(axis=0) / n) * (jnp.arange(len(z)) < n)[:, None]
    outside -= n * jnp.sum((offset - columns @ (offset @ columns)) ** 2)
    # On its own axes the scatter keeps small variances that large ones would round away.
    rotation = linalg.eigh(z.T @ z)[1][:, ::-1]
    z = z @ rotation
    return JointMoments(
        n=n,
        mean=shift + offset,
        columns=columns @ rotation,
        rotation=rotation,
        scatter=z.T @ z,
        outside=outside,
    )
