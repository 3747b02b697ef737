"""The likelihood of y = B(m + Fz) + noise, and its two derivatives, from each curve's statistics.

With V = BFF'B' + vI, write C = B'V^-1 B, a = B'V^-1 (y - Bm) and U = CF. Then z has conditional
mean F'a and covariance S = I - F'U. Treat m as one more column of F, whose z is known to be 1.
Minus the log-likelihood has the gradient g = U - az', and between the entries (k, i) and (l, j)
the Hessian

    C_kl (zz' + S)_ij + a_k a_l (zz' - S)_ij - g_kj g_li.

All of these follow from B'B and B'y through one r x r inverse. The parameters are one vector: the
rows of [m, F], and then log v.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.chunks import chunk_size, in_chunks, sum_in_chunks
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement


class CurveStatistics(Pytree):
    """Each curve about a rough fit of its own, so that small residuals do not cancel."""

    gram: Float[Array, "n K K"]
    rough: Float[Array, "n K"]
    #: B'e and e'e, for the rough fit's residual e.
    crossed: Float[Array, "n K"]
    squares: Float[Array, " n"]
    points: Float[Array, " n"]

    @property
    def counted(self) -> Float[Array, " n"]:
        """1 for a curve, and 0 for a row without points, which is padding."""
        return jnp.sign(self.points)


class FirstOrder(Pytree):
    """Minus the log-likelihood at one point and its gradient, summed over the curves."""

    value: Float[Array, ""]
    gradient: Float[Array, " x"]
    #: The sum of zz', for the conditional means with their leading 1.
    moments: Float[Array, "r+1 r+1"]


class SecondOrder(FirstOrder):
    """The same with its curvature."""

    #: The sum of C.
    precision: Float[Array, "K K"]
    hessian: Float[Array, "x x"]


class _ConditionalScores(Pytree):
    """Each curve's z given its values, and the other terms that both derivatives use."""

    z: Float[Array, "n r"]
    s: Float[Array, "n r r"]
    u: Float[Array, "n K r"]
    a: Float[Array, "n K"]
    #: B'B / v, and its product with F.
    gram: Float[Array, "n K K"]
    loaded: Float[Array, "n K r"]
    #: |y - B(m + Fz)|^2 / v, and log det V.
    misfit: Float[Array, " n"]
    log_det: Float[Array, " n"]

    @property
    def z1(self) -> Float[Array, "n r+1"]:
        """z with the mean's leading 1."""
        return jnp.pad(self.z, ((0, 0), (1, 0)), constant_values=1)

    @property
    def g(self) -> Float[Array, "n K r+1"]:
        return _after_mean(self.u) - _outer(self.a, self.z1)

    @property
    def trace_s(self) -> Float[Array, " n"]:
        return jnp.trace(self.s, axis1=1, axis2=2)


Order = TypeVar("Order", bound=FirstOrder)


def pack(columns: Array, log_noise: Array | float) -> Array:
    return jnp.append(columns.reshape(-1), log_noise)


def unpack(x: Array, size: int) -> tuple[Float[Array, "K r+1"], Array]:
    return x[:-1].reshape(size, -1), x[-1]


def reduce(
    y: Array, mask: Array, u: Array | None, placement: Placement, transform: Array, ridge: Array
) -> CurveStatistics:
    """The statistics in the basis B `transform`. `y` is zero where it is not observed."""

    def one(y: Array, mask: Array, u: Array | None) -> CurveStatistics:
        design = placement.design(u) @ transform
        seen = mask[:, None] * design
        gram = seen.T @ design
        rough = linalg.solve(*lax.stop_gradient((gram + jnp.diag(ridge), y @ design)))
        residual = y - mask * (design @ rough)
        points = mask.sum().astype(y.dtype)
        return CurveStatistics(
            gram=gram,
            rough=rough,
            crossed=residual @ design,
            squares=residual @ residual,
            points=points,
        )

    most = chunk_size((y.shape[1] + len(ridge)) * len(ridge))
    return in_chunks(lambda rows: jax.vmap(one)(*rows), (y, mask, u), most)


def first_order(data: CurveStatistics, x: Array) -> FirstOrder:
    """The value and the gradient, in one pass over the curves."""
    return _one_pass(_first_order, data, x)


def second_order(data: CurveStatistics, x: Array) -> SecondOrder:
    """The value, the gradient and the Hessian, in one pass over the curves."""
    return _one_pass(_second_order, data, x)


def _one_pass(
    sums: Callable[[_ConditionalScores, Array, Array], Order], data: CurveStatistics, x: Array
) -> Order:
    size = data.rough.shape[1]
    columns, log_noise = unpack(x, size)

    def chunk(part: CurveStatistics, weights: Array) -> Order:
        return sums(_condition(part, columns, log_noise), part.points, weights * part.counted)

    # A curve holds about four arrays each of the shapes of C and of g.
    return sum_in_chunks(chunk, data, chunk_size(4 * size * (size + columns.shape[1])))


def _condition(data: CurveStatistics, columns: Array, log_noise: Array) -> _ConditionalScores:
    mean, factor, noise = columns[:, 0], columns[:, 1:], jnp.exp(log_noise)
    loaded = data.gram @ (factor / noise)
    s, log_det = linalg.swept(loaded.mT @ factor + jnp.eye(factor.shape[1], dtype=factor.dtype))
    u = loaded @ s
    centred = data.rough - mean
    z = _apply(s, (data.crossed + _apply(data.gram, centred)) @ factor / noise)
    left = centred - z @ factor.T
    crossed = data.crossed + _apply(data.gram, left)
    misfit = (data.squares + jnp.sum(left * (data.crossed + crossed), axis=1)) / noise
    # F'a equals z. Restoring that removes the rounding that a small noise variance magnifies.
    a = crossed / noise + _apply(u, z - crossed @ factor / noise)
    return _ConditionalScores(
        z=z,
        s=s,
        u=u,
        a=a,
        gram=data.gram / noise,
        loaded=loaded,
        misfit=misfit,
        log_det=data.points * log_noise + log_det,
    )


def _first_order(each: _ConditionalScores, points: Array, weights: Array) -> FirstOrder:
    value = weights @ (each.log_det + each.misfit + jnp.sum(each.z * each.z, axis=1)) / 2
    by_columns = jnp.tensordot(weights, each.g, 1)
    by_log_noise = weights @ (points - each.z.shape[1] + each.trace_s - each.misfit) / 2
    moments = _products(each.z1, each.z1, weights)
    return FirstOrder(value=value, gradient=pack(by_columns, by_log_noise), moments=moments)


def _second_order(each: _ConditionalScores, points: Array, weights: Array) -> SecondOrder:
    z, z1, s, u, a, g = each.z, each.z1, each.s, each.u, each.a, each.g
    c = each.gram - u @ each.loaded.mT
    zz, s1 = _outer(z1, z1), jnp.pad(s, ((0, 0), (1, 0), (1, 0)))
    blocks = _products(c, zz + s1, weights) + _products(_outer(a, a), zz - s1, weights)
    blocks = blocks.transpose(0, 2, 1, 3) - _products(g, g, weights).transpose(0, 3, 2, 1)
    by_columns = blocks.reshape(g.shape[1] * g.shape[2], -1)

    # By log v, the derivatives of z, U and a are -Sz, -US and Uz - a.
    sz = _apply(s, z)
    mixed = _after_mean(_outer(a, sz) - u @ s) - _outer(_apply(u, z) - a, z1)
    twice = each.trace_s - jnp.sum(s**2, axis=(1, 2)) + each.misfit - 2 * jnp.sum(z * sz, axis=1)
    by_log_noise = pack(jnp.tensordot(weights, mixed, 1), weights @ twice / 2)

    first = _first_order(each, points, weights)
    return SecondOrder(
        value=first.value,
        gradient=first.gradient,
        moments=first.moments,
        precision=jnp.tensordot(weights, c, 1),
        hessian=jnp.vstack([jnp.column_stack([by_columns, by_log_noise[:-1]]), by_log_noise]),
    )


def _apply(matrices: Float[Array, "n i j"], vectors: Float[Array, "n j"]) -> Float[Array, "n i"]:
    return jnp.sum(matrices * vectors[:, None], axis=-1)


def _outer(left: Float[Array, "n i"], right: Float[Array, "n j"]) -> Float[Array, "n i j"]:
    return left[:, :, None] * right[:, None]


def _products(left: Array, right: Array, weights: Array) -> Array:
    """The weighted sum over the curves of outer products."""
    return jnp.tensordot(left, (weights * right.T).T, (0, 0))


def _after_mean(columns: Float[Array, "n K r"]) -> Float[Array, "n K r+1"]:
    return jnp.pad(columns, ((0, 0), (0, 0), (1, 0)))
