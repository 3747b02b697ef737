"""The Fourier basis."""

import numpy as np

from jfda._core.inputs import checks
from jfda._core.runtime.precision import HostArray, namespace
from jfda.basis._base import Basis, TimePoints, read_domain

#: Gauss nodes that integrate one period of a wave to rounding error.
_NODES = 10


class FourierBasis(Basis):
    """The constant, then a sine and a cosine of each frequency, orthonormal on the domain.

    Args:
        domain: One period (start, end). It may be longer than the data.
        n_basis: The number of functions. An odd number gives every sine its cosine.
    """

    def __init__(self, domain: TimePoints, n_basis: int) -> None:
        n_basis = checks.integer(n_basis, "n_basis", 1)
        self._set(_domain=read_domain(domain), n_basis=n_basis, periodic=True)

    def _values(self, u: HostArray) -> HostArray:
        xp = namespace(u, self._domain)
        index = np.arange(self.n_basis)
        angle = u[..., None] * (2 * np.pi * ((index + 1) // 2))
        waves = xp.where(index % 2 == 1, xp.sin(angle), xp.cos(angle))
        return waves * xp.sqrt(np.where(index == 0, 1.0, 2.0) / self._length)

    def _slope(self) -> tuple[Basis, HostArray]:
        size = self.n_basis | 1  # the last sine's derivative needs its cosine
        sines = np.arange(1, size, 2)
        step = np.zeros((size, size))
        step[sines + 1, sines] = np.pi * (sines + 1)
        return self._replace(n_basis=size), (step - step.T)[:, : self.n_basis]

    def _pieces(self) -> tuple[HostArray, int]:
        return np.linspace(0, 1, self.n_basis + 1), _NODES

    def _one(self) -> HostArray:
        return np.eye(self.n_basis)[0] * self._length**0.5
