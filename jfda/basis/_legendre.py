"""Legendre polynomials."""

import numpy as np

from jfda._core.inputs import checks
from jfda._core.runtime.precision import HostArray, namespace
from jfda.basis._base import Basis, TimePoints, read_domain


class LegendreBasis(Basis):
    """Legendre polynomials of degree 0 to `n_basis - 1`: orthogonal, and 1 at the domain's end.

    Args:
        domain: The interval (start, end).
        n_basis: The number of functions.
    """

    def __init__(self, domain: TimePoints, n_basis: int) -> None:
        n_basis = checks.integer(n_basis, "n_basis", 1)
        self._set(_domain=read_domain(domain), n_basis=n_basis, periodic=False)

    def _values(self, u: HostArray) -> HostArray:
        x = 2 * u - 1
        values = [1 + 0 * x, x]
        for k in range(1, self.n_basis - 1):
            values.append(((2 * k + 1) * x * values[k] - k * values[k - 1]) / (k + 1))
        return namespace(u).stack(values[: self.n_basis], axis=-1)

    def _slope(self) -> tuple[Basis, HostArray]:
        step = np.polynomial.legendre.legder(np.eye(self.n_basis), scl=2)
        return self._replace(n_basis=len(step)), step

    def _pieces(self) -> tuple[HostArray, int]:
        return np.array([0.0, 1.0]), self.n_basis

    def _one(self) -> HostArray:
        return np.eye(self.n_basis)[0]
