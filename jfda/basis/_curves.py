"""Curves as coefficients in a basis."""

import functools
from collections.abc import Iterator
from types import EllipsisType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.results.entry import wrap_methods
from jfda._core.runtime.compile import on_device
from jfda._core.runtime.host import product
from jfda._core.runtime.memory import require_result
from jfda._core.runtime.precision import is_traced, namespace, to_dtype, working_dtype
from jfda._core.runtime.pytree import Pytree
from jfda.basis._base import Basis, TimePoints, inner_products, same_structure

_Index: TypeAlias = ArrayLike | slice | EllipsisType | None
_ARITHMETIC = "add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "neg"
_OPERATORS = tuple(f"__{name}__" for name in ("call", "getitem", *_ARITHMETIC))
#: A grid that stands for curves has this many times for each basis function, or else that many.
_TIMES_PER_FUNCTION, _LEAST_TIMES = 4, 101


@functools.partial(wrap_methods, also=_OPERATORS)
class Curves(Pytree):
    """Any number of functions in one basis. Call them to evaluate them.

    They index like an array of shape `.shape`. Curves in the same basis add and subtract, and
    numbers add to them and scale them.

    Args:
        basis: Their basis.
        coefficients: An array whose last axis has one entry for each basis function.

    >>> from jfda import LegendreBasis
    >>> line = Curves(LegendreBasis((0, 2), 2), [1.0, 1.0])
    >>> (3 * line)([0.5, 2.0]).tolist(), float(line.integral())
    ([1.5, 6.0], 2.0)
    """

    basis: Basis
    coefficients: Float[Array, "... n_basis"]

    __array_ufunc__ = None  # NumPy then leaves `array * curves` to us

    def __init__(self, basis: Basis, coefficients: ArrayLike) -> None:
        if not isinstance(basis, Basis):
            raise TypeError(f"basis must be a basis such as BSplineBasis, got {basis!r}")
        values = checks.numeric(coefficients, "coefficients")
        if values.shape[-1:] != (basis.n_basis,):
            raise ValueError(
                f"coefficients have shape {values.shape}, but their last axis must match the "
                f"{basis.n_basis} basis functions"
            )
        dtype = working_dtype(values)
        ready = isinstance(values, jax.Array) and values.dtype == dtype
        self._set(basis=basis, coefficients=values if ready else on_device(values.astype(dtype)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The coefficients' shape without its last axis: () for a single curve."""
        return self.coefficients.shape[:-1]

    @property
    def domain(self) -> tuple[float, float]:
        """The two ends of the interval on which they are defined."""
        return self.basis.domain

    def __call__(self, t: TimePoints, derivative: int = 0) -> Float[Array, "..."]:
        """Every curve, or its derivative, at every time in `t`."""
        curves = self.derivative(derivative)
        return curves._apply(curves.basis._matrix(t))

    def derivative(self, m: int = 1) -> "Curves":
        """The exact `m`-th derivatives, in a basis that holds them."""
        if checks.integer(m, "derivative") == 0:
            return self
        lower, step = self.basis._differentiate(m)
        return Curves(lower, self._apply(step))

    def mean(self, axis: int = 0) -> "Curves":
        """The average curve along one axis of `.shape`. A single curve is its own mean."""
        if not self.shape:
            return self
        if not -len(self.shape) <= axis < len(self.shape):
            raise ValueError(f"axis {axis} is out of range for curves of shape {self.shape}")
        return Curves(self.basis, self.coefficients.mean(axis % len(self.shape)))

    def integral(self) -> Float[Array, "..."]:
        """Each curve's integral over the domain."""
        return self._apply(inner_products(self.basis, self.basis) @ self.basis._one())

    def inner(self, other: "Curves") -> Array:
        """The L2 inner product of every pair, of shape `self.shape + other.shape`.

        The bases may differ, but not the domains.
        """
        if not isinstance(other, Curves):
            raise TypeError(f"inner needs other Curves, got {type(other).__name__}")
        shape = *self.shape, *other.shape
        require_result(shape, self.coefficients.dtype.itemsize, "Take fewer curves at once")
        return product(self._apply(inner_products(other.basis, self.basis)), other.coefficients)

    @property
    def _float64(self) -> bool:
        """Whether they come from data that needed float64 with x64 off."""
        return isinstance(self.coefficients, np.ndarray) and self.coefficients.dtype == np.float64

    def _sampled(self, t: Any) -> tuple[Array, Any]:
        """Values and times for a fit to read: at `t`, or on a grid that follows the knots."""
        if t is None:
            breaks, size = self.basis._pieces()[0], _TIMES_PER_FUNCTION * self.basis.n_basis
            xp, steps = namespace(breaks), np.linspace(0, 1, max(size, _LEAST_TIMES))
            u = xp.interp(steps, np.linspace(0, 1, len(breaks)), xp.sort(breaks))
            t = self.basis._times(u)
        if np.ndim(t) != 1:
            raise ValueError("Curves are read on one grid, so t must be (p,) or left out")
        return self(t), t

    def _apply(self, functionals: Any) -> Array:
        shape = *self.shape, *functionals.shape[:-1]
        require_result(
            shape, self.coefficients.dtype.itemsize, "Take fewer curves or times at once"
        )
        return product(self.coefficients, to_dtype(functionals, self.coefficients.dtype))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single curve has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Curves"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> "Curves":
        parts: tuple[Any, ...] = index if isinstance(index, tuple) else (index,)
        parts = tuple(map(_read_index, parts))
        if not is_traced(parts):
            try:  # JAX would clamp an index that is out of range
                np.broadcast_to(False, self.shape)[parts]
            except IndexError as error:
                raise IndexError(f"curves have shape {self.shape}: {error}") from None
        return Curves(self.basis, self.coefficients[(*parts, slice(None))])

    def __add__(self, other: "Curves | ArrayLike") -> "Curves":
        if not isinstance(other, Curves):
            one = to_dtype(self.basis._one(), self.coefficients.dtype)
            return Curves(self.basis, self.coefficients + self._factor(other) * one)
        mine, theirs = self.basis, other.basis
        traced = is_traced(mine, theirs)
        if not (same_structure(mine, theirs) if traced else mine == theirs):
            second = "one with other breaks" if repr(mine) == repr(theirs) else repr(theirs)
            raise ValueError(
                f"curves must share a basis to be added, got {mine!r} and {second}. Evaluate "
                "both on one grid, or fit them with the same basis"
            )
        total = self.coefficients + other.coefficients
        if traced:  # a difference between the bases cannot raise, so it gives NaN
            for a, b in zip(jax.tree.leaves(mine), jax.tree.leaves(theirs), strict=True):
                total = total * jnp.where(jnp.allclose(a, b, rtol=1e-6, atol=0), 1, jnp.nan)
        return Curves(mine, total)

    def __mul__(self, factor: ArrayLike) -> "Curves":
        return Curves(self.basis, self.coefficients * self._factor(factor))

    def __truediv__(self, divisor: ArrayLike) -> "Curves":
        return Curves(self.basis, self.coefficients / self._factor(divisor))

    def __neg__(self) -> "Curves":
        return Curves(self.basis, -self.coefficients)

    def __sub__(self, other: "Curves | ArrayLike") -> "Curves":
        return -(-self + other)

    def __rsub__(self, other: ArrayLike) -> "Curves":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def _factor(self, value: Any) -> Array:
        """One number, or one for each curve, ready to meet the coefficients."""
        if isinstance(value, Curves):
            raise TypeError("a product of curves leaves their basis. Multiply their values")
        return jnp.asarray(checks.numeric(value, "a factor"), self.coefficients.dtype)[..., None]

    def __repr__(self) -> str:
        shape = getattr(self.coefficients, "shape", (None,))[:-1]
        return f"Curves(shape={shape}, basis={self.basis!r})"


def _read_index(part: Any) -> Any:
    """A list, range or pandas column as an array; any other index as it is."""
    if not hasattr(part, "__len__"):
        return part
    array = checks.numeric(part, "index")
    return array if array.size else array.astype(int)
