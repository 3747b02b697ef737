"""A penalty diagonalised against the L2 norm, which no data enter."""

from jfda._core.algebra.diagonalise import Root, Spectrum, diagonalise
from jfda.basis._base import Basis, quadrature


def l2_spectrum(basis: Basis, root: Root) -> Spectrum:
    """Coordinates in which the functions have mean square 1 over the domain, and R is diagonal."""
    u, w = quadrature(basis)
    return diagonalise(basis._values(u), root, w)
