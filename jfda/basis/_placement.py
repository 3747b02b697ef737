"""A basis at the times of a sample, in a form that kernels take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, namespace, to_dtype
from jfda._core.runtime.pytree import Frozen, Pytree, thaw
from jfda.basis._base import Basis


class Placement(Pytree):
    """A design that all curves share, or else a basis to evaluate at each curve's own times."""

    shared: Float[Array, "p K"] | None
    #: The shared times, in [0, 1].
    times: Float[Array, " p"] | None
    basis: Any

    def design(self, u: Float[Array, "m p"] | None) -> Float[Array, "*m p K"]:
        return self.shared if u is None else self.basis._values(u).astype(u.dtype)  # type: ignore[return-value]

    def values(self, coefficients: Float[Array, "m K"], u: Any) -> Float[Array, "m p"]:
        """Each curve at its own times."""
        if u is None:
            return coefficients @ self.design(u).T
        if not hasattr(self.basis, "_local"):
            return jnp.einsum("mpk,mk->mp", self.design(u), coefficients)
        index, local = self.local(u)
        return jnp.sum(local * jax.vmap(jnp.take)(coefficients, index), axis=-1)

    def local(self, u: Float[Array, "m p"]) -> tuple[Array, Float[Array, "m p order"]]:
        """For splines: which functions are not zero at each time, and their values."""
        first, values = self.basis._local(u)
        index = (first[..., None] + np.arange(self.basis.order)) % self.basis.n_basis
        return index, values.astype(u.dtype)


def place(basis: Basis, t: HostArray, dtype: np.dtype, reach: float = 0.0) -> tuple[Placement, Any]:
    """The placement, and the times in [0, 1] if each curve has its own; 0 where they are NaN."""
    if t.ndim == 1:
        return _on_grid(basis, t, dtype, reach), None
    xp = namespace(t, basis)
    u = basis._unit(xp.where(xp.isnan(t), basis.domain[0], t), reach=reach)
    # With its knots as leaves rather than structure, a new basis compiles nothing.
    opened = jax.tree.map(thaw, basis, is_leaf=lambda x: isinstance(x, Frozen))
    placement = Placement(shared=None, times=None, basis=to_dtype(opened._from_zero(), dtype))
    return placement, u.astype(dtype)


@remembered
def _on_grid(basis: Basis, t: HostArray, dtype: np.dtype, reach: float) -> Placement:
    u = basis._unit(t, reach=reach)
    return to_dtype(Placement(shared=basis._values(u), times=u, basis=None), dtype)
