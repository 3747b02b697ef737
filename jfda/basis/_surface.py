"""Functions of two times."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.runtime.pytree import Pytree
from jfda.basis._base import Basis, TimePoints
from jfda.basis._curves import Curves


class Surface(Pytree):
    """A function of s and t in a tensor-product basis. Call it to evaluate it on a grid.

    Attributes:
        s_basis: The L functions along s.
        t_basis: The K functions along t.
        coefficients: (L, K).
    """

    s_basis: Basis
    t_basis: Basis
    coefficients: Float[Array, "L K"]

    def __call__(self, s: TimePoints, t: TimePoints) -> Float[Array, "*s t"]:
        """Its value at every pair, with a row for each of `s` and a column for each of `t`."""
        sections = Curves(self.s_basis, self.coefficients.T)(s)
        return Curves(self.t_basis, jnp.moveaxis(sections, 0, -1))(t)
