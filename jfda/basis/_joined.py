"""Two bases as one, with a penalty on the second alone."""

from typing import Any

import numpy as np

from jfda._core.algebra.diagonalise import Root
from jfda._core.runtime.precision import HostArray, is_traced, namespace
from jfda.basis._base import Basis, inner_products
from jfda.basis._penalties import Penalty

#: A function is in a basis if its projection there keeps this share of its squared norm.
_CONTAINED = 1 - 1e-9


class Joined(Basis):
    """The functions of `first`, then those of `second`. They need not be independent."""

    first: Basis
    second: Basis

    def __init__(self, first: Basis, second: Basis) -> None:
        inner_products(first, second)  # refuses different domains
        self._set(_domain=first._domain, periodic=first.periodic and second.periodic)
        self._set(n_basis=first.n_basis + second.n_basis, first=first, second=second)

    def _values(self, u: HostArray) -> HostArray:
        parts = self.first._values(u), self.second._values(u)
        return namespace(parts).concatenate(parts, axis=-1)

    def _slope(self) -> tuple[Basis, HostArray]:
        (first, upper), (second, lower) = self.first._slope(), self.second._slope()
        xp = namespace(upper, lower)
        upper = xp.pad(upper, ((0, 0), (0, self.second.n_basis)))
        lower = xp.pad(lower, ((0, 0), (self.first.n_basis, 0)))
        return Joined(first, second), xp.concatenate([upper, lower])

    def _pieces(self) -> tuple[HostArray, int]:
        breaks, counts = zip(self.first._pieces(), self.second._pieces(), strict=True)
        return namespace(breaks).concatenate(breaks), max(counts)

    def _one(self) -> HostArray:
        one = self.first._one()
        return namespace(one).pad(one, (0, self.second.n_basis))

    def _from_zero(self) -> Basis:
        moved = super()._from_zero()
        return moved._replace(first=self.first._from_zero(), second=self.second._from_zero())

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


class OnSecond(Penalty):
    """A penalty on the second of two joined bases."""

    penalty: Penalty

    def _root(self, basis: Any) -> Root:
        root = self.penalty._root(basis.second)
        rows, xp = root.matrix, namespace(root)
        if not is_traced(root, basis):
            rows = np.concatenate([rows, _duplicates(basis, root) * abs(rows).max(initial=1e-30)])
        nullity = basis.first.n_basis + root.nullity - (len(rows) - len(root.matrix))
        return Root(
            matrix=xp.pad(rows, ((0, 0), (basis.first.n_basis, 0))),
            nullity=nullity,
            log_scale=root.log_scale,
        )


def _duplicates(basis: Joined, root: Root) -> np.ndarray:
    """Rows that penalise the free functions which the first basis has too, such as constants.

    That gives them to the first basis, and changes the sum of the two parts in no way.
    """
    first, second = basis.first, basis.second
    gram = inner_products(second, second)
    free = np.linalg.svd(root.matrix)[2][second.n_basis - root.nullity :].T
    free = free @ np.linalg.inv(np.linalg.cholesky(free.T @ gram @ free)).T
    crossed = inner_products(first, second) @ free
    shares, axes = np.linalg.eigh(
        crossed.T @ np.linalg.solve(inner_products(first, first), crossed)
    )
    rows = (gram @ free @ axes[:, shares > _CONTAINED]).T
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
