"""What a joint fit needs from its grid and from its curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.algebra.projection import project
from jfda._core.results.status import holds
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray, namespace, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import Reducer, near_mean, reduce_rows
from jfda.basis import Basis


class Frame(Pytree):
    """Orthonormal columns that span a basis on the grid."""

    columns: Float[Array, "p K"]
    to_coefficients: Float[Array, "K K"]
    singular: Bool[Array, ""]


class JointMoments(Pytree):
    """The sufficient statistics. Only the mean has the length of the grid."""

    n: Float[Array, ""]
    mean: Float[Array, " p"]
    #: The covariance basis's columns, turned to the scatter's own axes by `turn`.
    columns: Float[Array, "p q"]
    turn: Float[Array, "q q"]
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


@remembered
def frame(basis: Basis, t: HostArray, dtype: np.dtype, name: str) -> Frame:
    """Refuse a basis that the times do not determine. Under a transform, only mark it."""
    singular: Any = basis.n_basis > len(t)
    if not singular:
        columns, triangle = linalg.qr(basis._matrix(t))
        sizes = linalg.svd(triangle)[1]
        singular = sizes[-1] <= np.finfo(dtype).eps ** 0.5 * sizes[0]
    if holds(np.bool_(singular) if isinstance(singular, bool) else singular):
        raise ValueError(
            f"{name} is {basis!r}, whose functions the {len(t)} observed times cannot tell apart "
            f"in {dtype}, and joint_fpca has no penalty. Use fewer functions or a domain that "
            "the times cover, or use fpca"
        )
    inverse = linalg.inverse(triangle)
    return to_dtype(
        Frame(
            columns=columns, to_coefficients=inverse, singular=namespace(singular).asarray(singular)
        ),
        dtype,
    )


def moments_of(y: Any, columns: Float[Array, "p q"], dtype: np.dtype) -> JointMoments:
    """One pass over the curves."""
    shift = near_mean(y, dtype)
    z, (total, outside) = reduce_rows(Reducer(_reduce, (shift, columns)), y, dtype)
    return _centre(z, total, outside, shift, columns)


@kernel()
def _reduce(y: Array, valid: Any, shift: Array, columns: Array) -> tuple[Array, Any]:
    valid = jnp.ones(len(y), y.dtype) if valid is None else valid
    z, outside, total = project(y, shift[None], columns, summed=valid)
    return z, (total, valid @ outside)


@kernel()
def _centre(z: Array, total: Array, outside: Array, shift: Array, columns: Array) -> JointMoments:
    n = jnp.asarray(len(z), z.dtype)
    offset, z = total / n, z - z.mean(axis=0)
    outside -= n * jnp.sum((offset - columns @ (offset @ columns)) ** 2)
    # On its own axes the scatter keeps small variances that large ones would round away.
    turn = linalg.eigh(z.T @ z)[1][:, ::-1]
    z = z @ turn
    return JointMoments(
        n=n,
        mean=shift + offset,
        columns=columns @ turn,
        turn=turn,
        scatter=z.T @ z,
        outside=outside,
    )
