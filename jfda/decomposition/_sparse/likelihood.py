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
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement


class Statistics(Pytree):
    """Each curve about a rough fit of its own, so that small residuals do not cancel."""

    gram: Float[Array, "n K K"]
    rough: Float[Array, "n K"]
    #: B'e and e'e, for the rough fit's residual e.
    crossed: Float[Array, "n K"]
    squares: Float[Array, " n"]
    points: Float[Array, " n"]


class Expansion(Pytree):
    """Minus the log-likelihood near one point, summed over the curves."""

    value: Float[Array, ""]
    gradient: Float[Array, " x"]
    #: The sum of zz', for the conditional means with their leading 1.
    moments: Float[Array, "r+1 r+1"]
    #: The sum of C.
    precision: Float[Array, "K K"] | None = None
    hessian: Float[Array, "x x"] | None = None


def pack(columns: Array, log_noise: Any) -> Array:
    return jnp.append(columns.reshape(-1), log_noise)


def unpack(x: Array, size: int) -> tuple[Float[Array, "K r+1"], Array]:
    return x[:-1].reshape(size, -1), x[-1]


def reduce(
    y: Array, mask: Array, u: Any, placement: Placement, transform: Array, ridge: Array
) -> Statistics:
    """The statistics in the basis B `transform`. `y` is zero where it is not observed."""

    def one(y: Array, mask: Array, u: Any) -> Statistics:
        design = placement.design(u) @ transform
        seen = mask[:, None] * design
        gram = seen.T @ design
        rough = linalg.solve(*lax.stop_gradient((gram + jnp.diag(ridge), y @ design)))
        residual = y - mask * (design @ rough)
        points = mask.sum().astype(y.dtype)
        return Statistics(
            gram=gram,
            rough=rough,
            crossed=residual @ design,
            squares=residual @ residual,
            points=points,
        )

    most = chunk_size((y.shape[1] + len(ridge)) * len(ridge))
    return in_chunks(lambda rows: jax.vmap(one)(*rows), (y, mask, u), most)


def expand(data: Statistics, x: Array, curvature: bool) -> Expansion:
    """One pass over the curves."""
    size = data.rough.shape[1]
    columns, log_noise = unpack(x, size)
    most = chunk_size(4 * size * (size + columns.shape[1]))
    return _summed(
        lambda part, weights: _expand(part, weights, columns, log_noise, curvature), data, most
    )


def _summed(function: Callable[[Any, Array], Any], rows: Statistics, most: int) -> Any:
    """Add `function(chunk, weights)` over chunks. The last overlaps, with weights of zero."""
    n, dtype = len(rows.points), rows.points.dtype
    count = -(-n // most)
    size = -(-n // count)
    if count == 1:
        return function(rows, jnp.ones(n, dtype))

    @jax.checkpoint
    def one(number: Any) -> Any:
        first = jnp.minimum(number * size, n - size)
        chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), rows)
        return function(chunk, (first + jnp.arange(size) >= number * size).astype(dtype))

    def add(total: Any, number: Array) -> Any:
        return jax.tree.map(jnp.add, total, one(number)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, 0))
    return lax.scan(add, zero, jnp.arange(count))[0]


def _invert(matrices: Float[Array, "n r r"]) -> tuple[Array, Array]:
    """Inverses and log determinants of small positive definite matrices, by sweeping."""
    index = jnp.arange(matrices.shape[1])

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        here = (index == k)[:, None]
        pivot, row = a[k, k], jnp.where(here, -1, a[k])
        return jnp.where(here[:, None] | here, 0, a) - row[:, None] * (row / pivot), pivot

    swept, pivots = lax.scan(sweep, jnp.moveaxis(matrices, 0, -1), index)
    return -jnp.moveaxis(swept, -1, 0), jnp.log(pivots).sum(axis=0)


def _expand(
    data: Statistics, weights: Array, columns: Array, log_noise: Array, curvature: bool
) -> Expansion:
    def apply(matrices: Array, vectors: Array) -> Array:
        return jnp.sum(matrices * vectors[:, None], axis=-1)

    def outer(left: Array, right: Array) -> Array:
        return left[:, :, None] * right[:, None]

    def total(left: Array, right: Array) -> Array:
        return jnp.tensordot(left, (weights * right.T).T, (0, 0))

    mean, factor, noise = columns[:, 0], columns[:, 1:], jnp.exp(log_noise)
    rank = factor.shape[1]
    loaded = data.gram @ (factor / noise)
    spread, log_det = _invert(loaded.mT @ factor + jnp.eye(rank, dtype=factor.dtype))
    u = loaded @ spread
    centred = data.rough - mean
    z = apply(spread, (data.crossed + apply(data.gram, centred)) @ factor / noise)
    left = centred - z @ factor.T
    crossed = data.crossed + apply(data.gram, left)
    misfit = (data.squares + jnp.sum(left * (data.crossed + crossed), axis=1)) / noise
    # F'a equals z. Restoring that removes the rounding that a small noise variance magnifies.
    a = crossed / noise + apply(u, z - crossed @ factor / noise)
    trace = jnp.trace(spread, axis1=1, axis2=2)
    value = weights @ (data.points * log_noise + log_det + misfit + jnp.sum(z * z, axis=1)) / 2

    before = ((0, 0), (0, 0), (1, 0))
    z1 = jnp.pad(z, before[1:], constant_values=1)
    g = jnp.pad(u, before) - outer(a, z1)
    slope = weights @ (data.points - rank + trace - misfit) / 2
    first = Expansion(
        value=value, gradient=pack(jnp.tensordot(weights, g, 1), slope), moments=total(z1, z1)
    )
    if not curvature:
        return first

    c = data.gram / noise - u @ loaded.mT
    zz, s1 = outer(z1, z1), jnp.pad(spread, ((0, 0), (1, 0), (1, 0)))
    blocks = (total(c, zz + s1) + total(outer(a, a), zz - s1)).transpose(0, 2, 1, 3)
    inner = (blocks - total(g, g).transpose(0, 3, 2, 1)).reshape(columns.size, -1)
    # By log v, the derivatives of z, U and a are -Sz, -US and Uz - a.
    sz = apply(spread, z)
    mixed = jnp.pad(outer(a, sz) - u @ spread, before) - outer(apply(u, z) - a, z1)
    bend = trace - jnp.sum(spread**2, axis=(1, 2)) + misfit - 2 * jnp.sum(z * sz, axis=1)
    edge = pack(jnp.tensordot(weights, mixed, 1), weights @ bend / 2)
    hessian = jnp.vstack([jnp.column_stack([inner, edge[:-1]]), edge])
    return first._replace(precision=jnp.tensordot(weights, c, 1), hessian=hessian)
