"""Covariance functions, and the range in which each hyperparameter is searched."""

from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.runtime.precision import (
    epsilon,
    is_traced,
    on_host,
    safe_sqrt,
    to_dtype,
    working_dtype,
)
from jfda._core.runtime.pytree import Pytree, static

#: The multiples of an input's spread at which a length scale is first tried.
_STARTS = np.array([0.05, 0.25, 1.0, 4.0])
#: Its bounds in those units. At the upper one the correlation is 1 to about eight digits, which
#: takes longer for a kernel that falls linearly from zero distance.
_SHORTEST, _LONGEST, _LONGEST_IF_ROUGH = 1e-4, 1e4, 1e8
#: A variance this far below the noise is as good as none.
_LEAST_VARIANCE = 1e-9
#: Beyond `_SHARE / epsilon ** _POWER` times the noise, rounding in the kernel would swamp it.
_SHARE, _POWER = 0.1, 0.8
#: The second part of a sum starts this many times shorter, or two like parts would never part.
_STAGGER = 3


class KernelScales(Pytree):
    """Sizes in the data. The first two have an entry for each input, or no axis for just one."""

    #: The spread of the inputs within a subject, and their mean square.
    spread: Array
    square: Array
    #: A guess at the noise variance, which is the unit of a variance while it is searched.
    noise: Any


class Kernel(Pytree):
    """A covariance function. Values given to one are where the search starts.

    A hyperparameter that was not given is None, except in a fit's kernel.
    """

    if TYPE_CHECKING:  # each kind has those that apply to it, as fields or as properties

        @property
        def variance(self) -> Array: ...

        @property
        def length_scale(self) -> Array: ...

    def __call__(self, a: ArrayLike, b: ArrayLike | None = None) -> Float[Array, "m n"]:
        """The covariance between the rows of `a` and those of `b`, each (n,) or (n, inputs)."""
        if any(leaf is None for leaf in jax.tree.leaves(self, lambda leaf: leaf is None)):
            raise ValueError(f"{self!r} lacks values. Give it all of them, or use a fit's kernel")
        given = checks.raw_times(a, "a"), checks.raw_times(a if b is None else b, "b")
        rows, columns = (on_host(x).reshape(len(x) if x.ndim else 1, -1) for x in given)
        if rows.shape[1] != columns.shape[1]:
            raise ValueError(f"a has {rows.shape[1]} inputs in a row, but b has {columns.shape[1]}")
        self._require_inputs(rows.shape[1])
        origin = rows.mean(axis=0)
        points = (rows - origin).T[:, :, None], (columns - origin).T[:, None], origin
        kernel, points = jax.tree.map(jnp.asarray, to_dtype((self, points), working_dtype(*given)))
        return jnp.broadcast_to(kernel._between(*points), (len(rows), len(columns)))

    def __add__(self, other: "Kernel") -> "Sum":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Product":
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented

    def _require_inputs(self, count: int) -> None:
        for leaf in jax.tree.leaves(self):
            if leaf.size not in (1, count):
                raise ValueError(f"the kernel has values for {leaf.size} inputs, but got {count}")

    def _between(self, a: Array, b: Array, origin: Array) -> Array:
        """The covariance of points less `origin`. Inputs lie along the first axis."""
        raise NotImplementedError

    def _search_ranges(self, scales: KernelScales) -> Self:
        """This tree, with a last axis on each leaf: the logs of its two bounds and its starts."""
        raise NotImplementedError

    def _scaled(self, factor: Array) -> Self:
        """The kernel times a number."""
        return self._replace(variance=self.variance * factor)


def _read(value: Any, name: str, each_input: bool = False) -> Any:
    if value is None or not each_input:
        return value if value is None else checks.positive(value, name)
    values = checks.times(value, name)
    if values.ndim > 1 or not (is_traced(values) or np.all((values > 0) & (values < np.inf))):
        raise ValueError(f"{name} must be a positive number, or one for each input; got {value!r}")
    return values


def _range(typical: Array, given: Any, low: float, high: float, starts: Any) -> Array:
    logs = jnp.log(typical)[..., None] + np.log([low, high, *starts]).astype(typical.dtype)
    if given is None:
        return logs
    given = jnp.log(given).reshape((-1, 1) if typical.ndim else (1,))
    return logs.at[..., 2:].set(jnp.clip(given, logs[..., :1], logs[..., 1:2]))


def _variance_range(typical: Array, given: Any, scales: KernelScales) -> Array:
    given = None if given is None else given / scales.noise
    most = _SHARE * epsilon(typical) ** -_POWER
    return _range(typical, given, _LEAST_VARIANCE, most, np.ones_like(_STARTS))


class Constant(Kernel):
    """k = variance: a random intercept."""

    variance: Array

    def __init__(self, variance: ArrayLike | None = None) -> None:
        self._set(variance=_read(variance, "variance"))

    def _between(self, a: Array, b: Array, origin: Array) -> Array:
        return self.variance

    def _search_ranges(self, scales: KernelScales) -> Self:
        one = jnp.ones((), scales.spread.dtype)
        return self._replace(variance=_variance_range(one, self.variance, scales))


class Linear(Kernel):
    """k = sum(variance a b), with a variance for each input: random slopes through zero."""

    variance: Array

    def __init__(self, variance: ArrayLike | None = None) -> None:
        self._set(variance=_read(variance, "variance", each_input=True))

    def _between(self, a: Array, b: Array, origin: Array) -> Any:
        each = jnp.broadcast_to(self.variance, len(a))
        return sum(each[i] * (a[i] + origin[i]) * (b[i] + origin[i]) for i in range(len(a)))

    def _search_ranges(self, scales: KernelScales) -> Self:
        return self._replace(variance=_variance_range(1 / scales.square, self.variance, scales))


class _Stationary(Kernel):
    variance: Array
    length_scale: Array

    @property
    def _longest(self) -> float:
        return _LONGEST

    def _correlation(self, squared: Array) -> Array:
        raise NotImplementedError

    def _between(self, a: Array, b: Array, origin: Array) -> Array:
        rates = jnp.broadcast_to(1 / self.length_scale, len(a))
        squared: Any = sum(((a[i] - b[i]) * rates[i]) ** 2 for i in range(len(a)))
        return self.variance * self._correlation(squared)

    def _search_ranges(self, scales: KernelScales) -> Self:
        return self._replace(
            variance=_variance_range(jnp.ones((), scales.spread.dtype), self.variance, scales),
            length_scale=_range(
                scales.spread, self.length_scale, _SHORTEST, self._longest, _STARTS
            ),
        )

    def _read(self, variance: Any, length_scale: Any) -> None:
        self._set(
            variance=_read(variance, "variance"),
            length_scale=_read(length_scale, "length_scale", each_input=True),
        )


class SquaredExponential(_Stationary):
    """k = variance exp(-r^2 / 2), where r is the distance in units of each input's length scale."""

    def __init__(
        self, variance: ArrayLike | None = None, length_scale: ArrayLike | None = None
    ) -> None:
        self._read(variance, length_scale)

    def _correlation(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)


class Matern(_Stationary):
    """The Matern covariance, whose paths are rougher than those of `SquaredExponential`.

    They have no derivative if `nu` is 0.5, one if it is 1.5 and two if it is 2.5.
    """

    nu: float = static()

    def __init__(
        self,
        nu: float = 1.5,
        variance: ArrayLike | None = None,
        length_scale: ArrayLike | None = None,
    ) -> None:
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, got {nu!r}")
        self._set(nu=float(nu))
        self._read(variance, length_scale)

    @property
    def _longest(self) -> float:
        return _LONGEST_IF_ROUGH if self.nu == 0.5 else _LONGEST

    def _correlation(self, squared: Array) -> Array:
        r = safe_sqrt(2 * self.nu * squared)
        return (1 + r * (self.nu > 1) + r**2 / 3 * (self.nu > 2)) * jnp.exp(-r)


class _Pair(Kernel):
    left: Kernel
    right: Kernel

    @property
    def length_scale(self) -> Array:
        """That of the one part that has a length scale."""
        parts = jax.tree.leaves(self, lambda part: isinstance(part, _Stationary))
        found = [part.length_scale for part in parts if isinstance(part, _Stationary)]
        if len(found) != 1:
            raise AttributeError(f"{len(found)} parts have a length_scale. See .left and .right")
        return found[0]


class Sum(_Pair):
    """`left + right`: two independent processes."""

    @property
    def variance(self) -> Array:
        """The sum of the parts' variances."""
        return self.left.variance + self.right.variance

    def _between(self, a: Array, b: Array, origin: Array) -> Array:
        return self.left._between(a, b, origin) + self.right._between(a, b, origin)

    def _search_ranges(self, scales: KernelScales) -> Self:
        shorter = scales._replace(spread=scales.spread / _STAGGER)
        return self._replace(
            left=self.left._search_ranges(scales), right=self.right._search_ranges(shorter)
        )

    def _scaled(self, factor: Array) -> Self:
        return self._replace(left=self.left._scaled(factor), right=self.right._scaled(factor))


class Product(_Pair):
    """`left * right`. Only the product of their variances matters, so `right` keeps its own."""

    @property
    def variance(self) -> Array:
        """The product of the parts' variances."""
        return self.left.variance * self.right.variance

    def _between(self, a: Array, b: Array, origin: Array) -> Array:
        return self.left._between(a, b, origin) * self.right._between(a, b, origin)

    def _search_ranges(self, scales: KernelScales) -> Self:
        right = self.right._search_ranges(scales._replace(noise=1))
        if not isinstance(right, _Pair) and right.variance.ndim == 1:
            start = right.variance[2]  # it follows the two bounds
            right = right._replace(variance=jnp.full_like(right.variance, start))
        return self._replace(left=self.left._search_ranges(scales), right=right)

    def _scaled(self, factor: Array) -> Self:
        return self._replace(left=self.left._scaled(factor))
