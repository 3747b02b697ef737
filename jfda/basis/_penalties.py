"""Roughness penalties. Each gives a square root of its matrix, on the unit interval."""

import numbers
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import Root, triangle
from jfda._core.inputs import checks
from jfda._core.runtime.precision import (
    HostArray,
    constant,
    epsilon,
    is_traced,
    namespace,
    on_host,
    precise,
    working_dtype,
)
from jfda._core.runtime.pytree import Pytree, static
from jfda.basis._base import Basis, gram_root, quadrature, unit_derivative
from jfda.basis._curves import Curves
from jfda.basis._splines import BSplineBasis, Spline

#: A number, or a function of an array of times.
_Weight: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]

#: What rounding can leave of a zero, in epsilons of the largest term: in an operator's sum, in an
#: eigenvalue, in a singular value, and in a matrix product.
_SUM_ROUNDING, _EIGEN_ROUNDING, _SINGULAR_ROUNDING, _PRODUCT_ROUNDING = 8, 4, 20, 100
#: An unknown weight function is integrated on at least this many pieces, with these extra nodes.
_WEIGHT_PIECES, _WEIGHT_NODES = 16, 8


class Penalty(Pytree):
    """A quadratic measure of roughness, c'Rc, for a curve with coefficients c."""

    @precise
    def matrix(self, basis: Basis) -> Float[Array, "n_basis n_basis"]:
        """R for this basis, in the units of its domain."""
        root = self._root(basis)
        matrix = root.matrix.T @ root.matrix * namespace(root).exp(root.log_scale)
        return jnp.asarray(matrix, working_dtype(matrix))

    @property
    def _degree(self) -> int:
        """The highest derivative taken, which sets the order of default splines."""
        return 0

    def _root(self, basis: Basis) -> Root:
        raise NotImplementedError

    def _require_smooth(self, basis: Basis) -> None:
        if isinstance(basis, Spline) and basis.order <= self._degree:
            raise ValueError(
                f"{self!r} needs splines of order above {self._degree}, but the basis has order "
                f"{basis.order}. Use order={self._degree + 2}"
            )


class Derivative(Penalty):
    """The integral of the squared `m`-th derivative. `penalty=m` is short for this."""

    m: int = static()

    def __init__(self, m: int) -> None:
        self._set(m=checks.integer(m, "the order of a penalty"))

    @property
    def _degree(self) -> int:
        return self.m

    def _root(self, basis: Basis) -> Root:
        self._require_smooth(basis)
        lower, step = unit_derivative(basis, self.m)
        xp = namespace(basis._length)
        matrix = gram_root(lower) @ step / xp.sqrt(basis._length)
        nullity = max(basis.n_basis - lower.n_basis, min(self.m, 1))
        if not is_traced(step) and not step.any():
            nullity = basis.n_basis
        return Root(
            matrix=matrix, nullity=nullity, log_scale=(1 - 2 * self.m) * xp.log(basis._length)
        )


class Difference(Penalty):
    """The sum of squared `m`-th differences of spline coefficients, wrapped if they are periodic.

    Fourier and Legendre coefficients have no neighbours. For them this is `Derivative(m)` with
    time rescaled to [0, 1], which likewise does not depend on the unit of time.
    """

    m: int = static()

    def __init__(self, m: int) -> None:
        self._set(m=checks.integer(m, "the order of a penalty"))

    def _root(self, basis: Basis) -> Root:
        basis._require_room()
        size = basis.n_basis
        if not isinstance(basis, Spline):
            return Derivative(self.m)._root(basis)._replace(log_scale=0.0)
        if basis.periodic:
            step = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
            return Root(
                matrix=np.linalg.matrix_power(step, self.m), nullity=min(self.m, 1), log_scale=0.0
            )
        if size <= self.m:
            raise ValueError(f"{self!r} needs more than {self.m} basis functions, got {size}")
        return Root(matrix=np.diff(np.eye(size), self.m, axis=0), nullity=self.m, log_scale=0.0)


class DifferentialOperator(Penalty):
    """The integral of (w0 x + w1 x' + ... + wm x^(m))^2.

    Args:
        weights: One for each derivative from the 0th, the highest included. Each is a number or
            a function of an array of times, such as a single `Curves`.

    >>> DifferentialOperator([0, 0, 1]).weights  # the same penalty as Derivative(2)
    (0, 0, 1)
    """

    weights: tuple[_Weight, ...]

    def __init__(self, weights: Sequence[_Weight] | np.ndarray | Array) -> None:
        if not hasattr(weights, "__len__") or len(weights) == 0:
            raise ValueError(f"weights must list one entry for each derivative, got {weights!r}")
        self._set(weights=tuple(weights))

    @property
    def _degree(self) -> int:
        return len(self.weights) - 1

    def _root(self, basis: Basis) -> Root:
        self._require_smooth(basis)
        u, w = self._quadrature(basis)
        applied: HostArray = 0
        size: HostArray = 0
        for m, weight in enumerate(self.weights):
            values = on_host(weight(basis._times(u)) if callable(weight) else weight)
            if values.shape not in ((), u.shape):
                raise ValueError(
                    f"weights[{m}] must be a number, or a function that gives one number for "
                    f"each time; got shape {values.shape}"
                )
            checks.finite(values, f"weights[{m}]")
            lower, step = unit_derivative(basis, m)
            scaled = values * basis._length ** (self._degree - m)
            term = scaled[..., None] * (lower._values(u) @ step)
            applied, size = applied + term, size + abs(term)
        xp = namespace(applied, w)
        # Where the terms cancel, what rounding leaves must not count as roughness.
        cancelled = abs(applied) <= _SUM_ROUNDING * epsilon(applied) * size
        applied = applied - constant(xp.where(cancelled, applied, 0))
        log_scale = (1 - 2 * self._degree) * namespace(basis._length).log(basis._length)
        return _counted(xp.sqrt(w)[:, None] * applied, log_scale)

    def _quadrature(self, basis: Basis) -> tuple[HostArray, HostArray]:
        """Nodes that also follow the weights, which may vary faster than the basis."""
        if not any(map(callable, self.weights)):
            return quadrature(basis)
        theirs = [weight.basis for weight in self.weights if isinstance(weight, Curves)]
        pieces = BSplineBasis((0, 1), _WEIGHT_PIECES, order=1)
        return quadrature(basis, pieces, *theirs, extra=_WEIGHT_NODES)


class HarmonicAcceleration(Penalty):
    """The integral of (omega^2 x' + x''')^2, with omega = 2 pi / period.

    It leaves a constant plus a sinusoid of that period unpenalised.
    """

    period: float | Array

    def __init__(self, period: float | Array | timedelta | np.generic | np.ndarray) -> None:
        seconds = checks.positive(checks.times(period, "period"), "period")
        self._set(period=seconds if is_traced(seconds) else float(seconds))

    @property
    def _degree(self) -> int:
        return 3

    def _root(self, basis: Basis) -> Root:
        self._require_smooth(basis)
        return DifferentialOperator([0, (2 * np.pi / self.period) ** 2, 0, 1])._root(basis)


class _Matrix(Penalty):
    values: Any

    def _root(self, basis: Basis) -> Root:
        size, given = basis.n_basis, self.values
        if given.shape != (size, size):
            raise ValueError(
                f"the penalty matrix has shape {given.shape}, but the basis has {size} functions"
            )
        checks.finite(given, "penalty")
        eps = epsilon(given) if jnp.issubdtype(given.dtype, jnp.floating) else 2.3e-16
        matrix = on_host(given)
        xp = namespace(matrix)
        values, vectors = linalg.eigh(constant(matrix))
        floor = _EIGEN_ROUNDING * eps * xp.max(abs(values))
        if xp is np and max(-values[0], abs(matrix - matrix.T).max()) > _PRODUCT_ROUNDING * floor:
            raise ValueError("the penalty matrix must be symmetric, with no negative eigenvalue")
        free = values <= floor
        sizes = xp.sqrt(xp.where(free, 1, values))
        root = (xp.where(free, 0, sizes) * vectors).T
        if xp is jnp:  # first-order change of the root, without differentiating eigh
            change = vectors.T @ (matrix - constant(matrix)) @ vectors * xp.where(free, 1, 0.5)
            root = root + xp.where(free, 0, 1 / sizes)[:, None] * change @ vectors.T
        return Root(matrix=root, nullity=xp.sum(free), log_scale=0.0)


class PenaltySum(Penalty):
    """Several penalties added together."""

    terms: tuple[Penalty, ...]

    @property
    def _degree(self) -> int:
        return max(term._degree for term in self.terms)

    def _root(self, basis: Basis) -> Root:
        return add_roots([term._root(basis) for term in self.terms])

    def __repr__(self) -> str:
        return repr(self.terms)


def add_roots(roots: Sequence[Root]) -> Root:
    """The root of a sum of penalties."""
    xp = namespace(roots)
    top = xp.max(xp.stack([xp.asarray(root.log_scale) for root in roots]))
    matrix = xp.concatenate([xp.exp((r.log_scale - top) / 2) * r.matrix for r in roots])
    # The null space does not depend on the terms' sizes, which may differ by many decades.
    level = xp.concatenate([r.matrix / (xp.max(abs(r.matrix)) + 1e-30) for r in roots])
    return Root(matrix=matrix, nullity=_counted(level, 0.0).nullity, log_scale=top)


def frees_constants(root: Root, basis: Basis) -> HostArray:
    """Whether adding a constant to a curve leaves its penalty as it is."""
    xp = namespace(root, basis)
    matrix, one = constant(root.matrix), constant(basis._one())
    rounding = _PRODUCT_ROUNDING * epsilon(matrix) * xp.max(abs(matrix)) * xp.max(one)
    return xp.max(abs(matrix @ one)) <= rounding


def _counted(matrix: HostArray, log_scale: Any) -> Root:
    """A root whose null space is found numerically."""
    xp = namespace(matrix)
    values = linalg.svd(triangle(constant(matrix)))[1]
    return Root(
        matrix=matrix,
        nullity=xp.sum(values <= _SINGULAR_ROUNDING * epsilon(values) * values[0]),
        log_scale=log_scale,
    )


def read_penalty(penalty: Any) -> Penalty:
    """A `Penalty` from an order, a tuple of penalties, or a matrix."""
    if isinstance(penalty, Penalty):
        return penalty
    if isinstance(penalty, numbers.Integral):
        return Derivative(penalty)  # type: ignore[arg-type]
    if isinstance(penalty, tuple | list) and penalty:
        rows = isinstance(penalty[0], list | tuple) or getattr(penalty[0], "ndim", 0) == 1
        if not rows:
            terms = tuple(map(read_penalty, penalty))
            return PenaltySum(terms) if len(terms) > 1 else terms[0]
    if isinstance(penalty, list | tuple | np.ndarray | jax.Array) and np.ndim(penalty) == 2:
        matrix = checks.numeric(penalty, "penalty")
        return _Matrix(matrix if is_traced(matrix) else np.asarray(matrix))
    raise TypeError(
        "penalty must be a derivative's order, a penalty such as Difference(2), a tuple of "
        f"them, or a matrix; got {penalty!r}. For no penalty, pass lam=0"
    )


def blend_roots(roots: Sequence[Root], omega: float) -> Root:
    """The root of omega R1 + (1 - omega) R2."""
    shares = [(r, w) for r, w in zip(roots, (omega, 1 - omega), strict=False) if w > 0]
    scaled = [root._replace(log_scale=root.log_scale + np.log(w)) for root, w in shares]
    return scaled[0] if len(scaled) == 1 else add_roots(scaled)
