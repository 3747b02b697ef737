"""What every basis shares. Each works on its domain mapped to [0, 1], called u."""

import functools
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.algebra import linalg
from jfda._core.inputs import checks
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.memory import require_memory
from jfda._core.runtime.precision import (
    HostArray,
    epsilon,
    is_traced,
    namespace,
    on_host,
    precise,
    working_dtype,
)
from jfda._core.runtime.pytree import Pytree, freeze, static, thaw

#: A time or an array of times: numbers, dates or durations.
TimePoints: TypeAlias = ArrayLike | date | timedelta | Sequence[date | timedelta]

#: A time this share of the domain beyond an end is taken to be at that end.
END_TOLERANCE = 1e-6
#: The times' own rounding widens that tolerance, by at most this share of the domain.
_MOST_TOLERANCE = 1e-2
#: Times that are rounded by more than this share of the domain are refused.
_COARSEST = 0.02


class Basis(Pytree):
    """A family of `n_basis` functions on an interval. Call it to evaluate them.

    Attributes:
        n_basis: The number of functions.
        periodic: Whether they repeat beyond the domain.
    """

    _domain: Any
    n_basis: int = static()
    periodic: bool = static()

    @property
    def domain(self) -> tuple[float, float]:
        """The two ends of the interval."""
        ends = self._ends
        return (ends[0], ends[1]) if is_traced(ends) else (float(ends[0]), float(ends[1]))

    @precise
    def __call__(self, t: TimePoints, derivative: int = 0) -> Float[Array, "*t n_basis"]:
        """The functions, or their derivatives, at `t`: one row for each time."""
        return _on_device(self._matrix(t, derivative))

    @precise
    def gram(self, derivative: int = 0) -> Float[Array, "n_basis n_basis"]:
        """The integrals over the domain of products of the functions, or of their derivatives."""
        lower, step = self._differentiate(checks.integer(derivative, "derivative"))
        return _on_device(step.T @ inner_products(lower, lower) @ step)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Basis):
            return NotImplemented
        if is_traced(self, other):
            return self is other
        return same_structure(self._concrete(), other._concrete())

    def __hash__(self) -> int:
        return hash((type(self), self.n_basis))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._describe_domain()}, {self.n_basis}{self._options()})"

    # What each kind of basis supplies.

    def _values(self, u: HostArray) -> Float[HostArray, "*u n_basis"]:
        raise NotImplementedError

    def _slope(self) -> tuple["Basis", HostArray]:
        """A basis for the derivatives in u, and the matrix that takes coefficients there."""
        raise NotImplementedError

    def _pieces(self) -> tuple[HostArray, int]:
        """Breaks in u, and how many Gauss nodes between them integrate a product exactly."""
        raise NotImplementedError

    def _one(self) -> Float[HostArray, " n_basis"]:
        """The coefficients of the constant function 1."""
        raise NotImplementedError

    def _options(self) -> str:
        return ""

    # What follows from them.

    @property
    def _ends(self) -> HostArray:
        ends = thaw(self._domain)
        if ends.ndim > 1:
            raise ValueError("this is a batch of bases, each with its own domain. Use it in vmap")
        return ends

    @property
    def _length(self) -> HostArray:
        ends = self._ends
        return ends[1] - ends[0]

    def _times(self, u: HostArray) -> HostArray:
        return self._ends[0] + self._length * u

    def _unit(self, t: Any, name: str = "t", reach: float = 0.0) -> HostArray:
        """Map times to u. Outside the domain that wraps, raises, or under a transform is NaN.

        Times may lie the share `reach` of the domain beyond its ends.
        """
        raw = checks.raw_times(t, name)
        t, ends = on_host(raw), self._ends
        xp = namespace(t, ends)
        eps = epsilon(raw) if jnp.issubdtype(raw.dtype, jnp.floating) else 0
        rounding = eps * abs(ends).max() / self._length
        if not is_traced(ends) and rounding > _COARSEST:
            raise ValueError(
                f"{name} is {raw.dtype}, which cannot tell apart times in the domain "
                f"{self._describe_domain()}. Keep the times in NumPy float64, outside any "
                "transform's arguments, or count them from the domain's start"
            )
        u = to_unit(raw, ends[0], self._length)
        if self.periodic:
            if xp is np and np.isinf(u).any():
                raise ValueError(f"{name}{checks.position(np.isinf(u))} is infinite")
            return u - xp.floor(u)
        tolerance = END_TOLERANCE + reach + xp.minimum(2 * rounding, _MOST_TOLERANCE)
        outside = (u < -tolerance) | (u > 1 + tolerance)
        if xp is np and outside.any():
            raise ValueError(
                f"{name}{checks.position(outside)} = {t[outside][0]:.12g} is outside the domain "
                f"{self._describe_domain()}. Only periodic bases extend past their ends"
            )
        return u * xp.where(outside, np.nan, 1)  # a product, so that the gradient is NaN too

    def _matrix(self, t: Any, derivative: int = 0) -> Float[HostArray, "*t n_basis"]:
        derivative, u = checks.integer(derivative, "derivative"), self._unit(t)
        self._require_room(u.size)
        if derivative == 0:
            return self._values(u)
        lower, step = self._differentiate(derivative)
        return lower._values(u) @ step

    def _require_room(self, rows: int = 0) -> None:
        """Set-up holds a few float64 copies of a design, or a dozen square matrices."""
        size = 8 * self.n_basis * (3 * rows or 12 * self.n_basis)
        request = f"{self.n_basis:,} basis functions" + f" at {rows:,} times" * bool(rows)
        require_memory(size, request, "Use a smaller basis")

    def _differentiate(self, order: int) -> tuple["Basis", HostArray]:
        """A basis for the derivatives in t, and the matrix that takes coefficients there."""
        lower, step = unit_derivative(self, order)
        return lower, step * (1 / self._length) ** order

    def _from_zero(self) -> "Basis":
        """The same functions of u, on a domain whose length survives float32."""
        return self._replace(_domain=thaw(self._domain) - self.domain[0])

    def _concrete(self) -> "Basis":
        """A basis that has left a transform holds arrays; fold them back into its structure."""
        return jax.tree.map(freeze, self)

    def _describe_domain(self) -> str:
        ends = getattr(self._domain, "value", self._domain)
        if is_traced(ends) or np.shape(ends) != (2,):
            return "(?, ?)"
        return "({:.12g}, {:.12g})".format(*self.domain)


def same_structure(first: Basis, second: Basis) -> bool:
    """Whether two bases agree in all that is not traced."""
    structure: object = jax.tree.structure(first)
    return structure == jax.tree.structure(second)


def to_unit(t: Any, origin: HostArray, length: HostArray) -> HostArray:
    """Times mapped to [0, 1], without rounding a concrete origin to a traced time's type."""
    if is_traced(t) and not is_traced(origin):
        return _elapsed(t, origin) / float(length)
    return (on_host(t) - origin) / length


def _elapsed(t: Array, origin: HostArray) -> Array:
    """Traced times less their origin, subtracted in two parts since float32 may not hold it."""
    if t.dtype == np.int32 and 2**24 < abs(origin) < 2**31:
        # Unix seconds are exact as integers, and their two halves are exact as floats.
        high, low = divmod(origin, 2**16)
        return on_host(t // 2**16 - int(high)) * 2**16 + on_host(t % 2**16) - float(low)
    t = on_host(t)
    head = origin.astype(t.dtype)
    # The barrier keeps the compiler from folding the two parts back into one.
    return jax.lax.optimization_barrier(t - head) - float(origin - head)


def read_domain(domain: TimePoints) -> Any:
    """The two ends of an interval, ready to store."""
    ends = checks.times(domain, "domain")
    if ends.shape != (2,):
        raise ValueError(f"domain must be a pair (start, end), got {domain!r}")
    if not is_traced(ends) and not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(f"domain must be finite, with start < end; got {tuple(ends.tolist())}")
    return freeze(ends)


@remembered
def unit_derivative(basis: Basis, order: int) -> tuple[Basis, HostArray]:
    """A basis for derivatives of this order in u, and the matrix that takes coefficients there."""
    basis._require_room()
    if order == 0:
        return basis, np.eye(basis.n_basis)
    basis, step = basis._slope()
    for _ in range(order - 1):
        basis, further = basis._slope()
        step = further @ step
    return basis, step


_gauss = functools.cache(np.polynomial.legendre.leggauss)


def quadrature(*bases: Basis, extra: int = 0) -> tuple[HostArray, HostArray]:
    """Nodes and weights on [0, 1] that integrate a product of two of the bases' functions."""
    max(bases, key=lambda basis: basis.n_basis)._require_room()
    breaks, counts = zip(*(basis._pieces() for basis in bases), strict=True)
    xp = namespace(breaks)
    joined = xp.concatenate(breaks)
    cuts = np.unique(joined) if xp is np else xp.sort(joined)
    nodes, weights = _gauss(max(counts) + extra)
    half = xp.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (nodes + 1)).reshape(-1), (half * weights).reshape(-1)


@remembered
def inner_products(first: Basis, second: Basis) -> Float[HostArray, "first second"]:
    """The integral of each product of a function from either basis, over their shared domain."""
    apart = abs(first._ends - second._ends).max() > END_TOLERANCE * first._length
    if not is_traced(apart) and apart:
        raise ValueError(
            f"an inner product needs one domain, got {first._describe_domain()} "
            f"and {second._describe_domain()}"
        )
    u, w = quadrature(first, second)
    length = first._length * namespace(apart).where(apart, np.nan, 1)
    return first._values(u).T @ (w[:, None] * second._values(u)) * length


def gram_root(basis: Basis) -> Float[HostArray, "n_basis n_basis"]:
    """The upper-triangular U with U'U = Gram. It takes coefficients to L2 coordinates."""
    gram = inner_products(basis, basis)
    return linalg.cholesky(gram).T


def _on_device(matrix: HostArray) -> Array:
    return jnp.asarray(matrix, working_dtype(matrix))
