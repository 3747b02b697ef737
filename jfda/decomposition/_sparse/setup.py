"""The coordinates of a sparse fit, which depend on the basis and the penalty alone."""

import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra.diagonalise import diagonalise
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import HostArray, to_dtype
from jfda._core.runtime.pytree import Pytree
from jfda.basis import Basis, Penalty
from jfda.basis._internal import blend_roots, frees_constants

#: Equal steps for each function, at which mean squares are taken. They only set a scale.
_STEPS_PER_FUNCTION = 8


class SparseFrame(Pytree):
    """Functions with a mean square of 1 over the domain, in which the penalty is diagonal."""

    transform: Float[Array, "K K"]
    #: The penalty's diagonal, ascending: the Demmler-Reinsch eigenvalues.
    roughness: Float[Array, " K"]
    #: The coefficients of the constant 1, or zeros if it is penalised.
    one: Float[Array, " K"]


@remembered
def set_up(
    basis: Basis, penalties: tuple[Penalty, ...], omega: float, dtype: np.dtype
) -> tuple[SparseFrame, HostArray]:
    """The frame in the data's type, and the log of lambda's unit."""
    steps = _STEPS_PER_FUNCTION * basis.n_basis
    root = blend_roots([penalty._root(basis) for penalty in penalties], omega)
    spectrum = diagonalise(basis._values(np.linspace(0, 1, steps)) / np.sqrt(steps), root)
    one = basis._one() * frees_constants(root, basis)
    frame = SparseFrame(transform=spectrum.transform, roughness=spectrum.roughness, one=one)
    return to_dtype(frame, dtype), spectrum.log_unit
