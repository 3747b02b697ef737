"""Simultaneous diagonalisation of a least-squares problem and its penalty.

For a design B, weights W and a penalty R = L'L, find T with

    T'B'WBT = diag(seen)        T'RT = diag(roughness)

where `seen` is 1, or 0 for a direction that the data do not see. With A = BT and z = A'Wy, the
penalised fit for any lambda has coefficients T (h z), where h = seen / (seen + lambda roughness).

Roughness can span thirty decades, so neither product is formed. The QR factorisation of the stack
of W^(1/2) B and L leaves two blocks with the same right singular vectors, whose singular values
are the cosines and sines of the same angles. An SVD resolves only the small ones, so each block
supplies the directions in which it is small.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.precision import HostArray, constant, epsilon, is_traced, namespace, precise
from jfda._core.runtime.pytree import Pytree

#: Lambda times a roughness is cut off here, so that float32 can still square it.
_MOST_PENALTY = 1e18
#: The search for lambda starts where the roughest direction loses a millionth, and ends where the
#: smoothest penalised one keeps a hundred-thousandth. Beyond these the fit does not change.
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 1e-6, 1e5
#: Directions that the data barely see have huge roughness. Freeing them only adds wiggles, so the
#: search treats none as rougher than this.
_ROUGHEST = 1e4
#: A cross-product whose eigenvalues are within this ratio loses nothing by being formed.
_WELL_CONDITIONED = 1e-3
#: A column whose square is below this share of the largest is empty, in the design or the root.
_EMPTY_DATA, _EMPTY_PENALTY = 1e-8, 1e-24


class Root(Pytree):
    """A penalty exp(log_scale) L'L, and the exact dimension of its null space.

    The scale carries the units of time, which float32 could not hold inside L.
    """

    matrix: Float[HostArray, "rows K"]
    nullity: Any
    log_scale: Any


class Spectrum(Pytree):
    """A diagonalised problem. Its lambda is the user's times `exp(log_unit)`."""

    transform: Float[Array, "K K"]
    #: The Demmler-Reinsch eigenvalues.
    roughness: Float[Array, " K"]
    #: 1 for a direction in the range of the design, else 0.
    seen: Float[Array, " K"]
    #: The range of log lambda worth searching.
    bounds: Float[Array, " 2"]
    log_unit: Float[Array, ""]
    identified: Bool[Array, ""]

    def shrinkage(self, lam: Any) -> tuple[Float[Array, "... K"], Float[Array, "... K"]]:
        """The share h of each coordinate that the fit keeps, and the 1 - h that it removes."""
        penalty = jnp.minimum(lam[..., None] * self.roughness, _MOST_PENALTY)
        kept = self.seen / (1 + penalty)
        return kept, penalty * kept

    def determines_fit(self, lam: Any) -> Bool[Array, ""]:
        """Whether the fit is unique: without a penalty the data must see every direction."""
        return self.identified & (jnp.all(lam > 0) | jnp.all(self.seen > 0))


def weigh(weights: Any, rows: Any) -> Any:
    """W times `rows`, for weights that are None, a vector or a matrix."""
    if weights is None:
        return rows
    return weights[:, None] * rows if weights.ndim == 1 else weights @ rows


def triangle(matrix: HostArray) -> Float[HostArray, "K K"]:
    """A square upper-triangular matrix with the same cross-product."""
    xp = namespace(matrix)
    rows, size = matrix.shape
    if xp is np and rows > 8 * size:
        gram = matrix.T @ matrix
        extremes = np.linalg.eigvalsh(gram)[[0, -1]]
        if extremes[0] > _WELL_CONDITIONED * extremes[1]:  # a tall QR is slow
            return np.linalg.cholesky(gram).T
    return linalg.qr_triangle(xp.pad(matrix, ((0, max(size - rows, 0)), (0, 0))))


def diagonalise(design: HostArray, root: Root, weights: Any = None) -> Spectrum:
    """Diagonalise in NumPy, or differentiably in JAX if anything is traced."""
    xp = namespace(design, root, weights)
    balance = _balance(constant(design), constant(root.matrix), constant(weights))
    solve = _traced_pair if xp is jnp else _pair
    transform, roughness, seen, identified = solve(
        design, weights, balance * root.matrix, root.nullity
    )
    # Centre the spectrum on 1, so that all of it fits in float32.
    penalised = constant((roughness > 0) & (seen > 0))
    logs = xp.log(xp.where(penalised, constant(roughness), 1))
    low, high = xp.min(logs), xp.max(logs)
    middle = (low + high) / 2
    lightest = np.log(_LEAST_SHRINKAGE) - xp.minimum(high, np.log(_ROUGHEST))
    heaviest = np.log(_MOST_SHRINKAGE) - low
    return Spectrum(
        transform=transform,
        roughness=roughness * xp.exp(-middle),
        seen=seen,
        bounds=xp.stack([lightest, heaviest]) + middle,
        log_unit=root.log_scale - 2 * xp.log(balance) + middle,
        identified=identified > 0,
    )


def _balance(design: HostArray, root: HostArray, weights: Any) -> HostArray:
    """The factor that gives a typical column of the root the size of the design's."""
    xp = namespace(design, root, weights)
    data = xp.einsum("pk,pk->k", design, weigh(weights, design))
    penalty = xp.sum(root**2, axis=0)
    both = (data > _EMPTY_DATA * xp.max(data)) & (penalty > _EMPTY_PENALTY * xp.max(penalty))
    logs = xp.log(xp.where(both, data, 1)) - xp.log(xp.where(both, penalty, 1))
    return xp.exp(xp.sum(logs) / xp.maximum(xp.sum(both), 1) / 2)


def _pair(design: HostArray, weights: Any, root: HostArray, nullity: Any) -> tuple[Any, ...]:
    xp = namespace(design, weights, root, nullity)
    size = design.shape[1]
    if weights is not None and weights.ndim == 1:
        design = xp.sqrt(weights)[:, None] * design
    elif weights is not None:
        design = linalg.cholesky(weights).T @ design
    stack = xp.concatenate([triangle(design), root if len(root) <= size else triangle(root)])
    q, r = linalg.qr(stack)
    eps = epsilon(q)
    regular = abs(xp.diagonal(r)) > eps**0.75 * xp.linalg.norm(stack, axis=0)

    _, cosine, first = linalg.svd(q[:size])
    smooth = cosine > np.sqrt(0.5)
    # Large, distinct diagonal entries keep the other directions as they are, and in order.
    placeholders = xp.diag(xp.where(smooth, 0, 2 + xp.arange(size) / size))
    block = xp.concatenate([q[size:] @ first.T * smooth, placeholders])
    _, sine, second = linalg.svd(triangle(block))
    vectors = first.T @ second[::-1].T
    sine2 = xp.where(smooth, sine[::-1] ** 2, 1 - cosine**2)
    sine2 = xp.where(xp.arange(size) < nullity, 0, xp.maximum(sine2, eps**2))
    seen = cosine > np.sqrt(eps)
    norm2 = xp.where(smooth, 1 - sine2, xp.where(seen, cosine**2, sine2))
    r = r + xp.diag(xp.where(regular, 0, 1))
    transform = linalg.solve(r, vectors) / xp.sqrt(norm2)
    return transform, sine2 / norm2, seen.astype(q.dtype), xp.all(regular).astype(q.dtype)


@jax.custom_jvp
@precise
def _traced_pair(design: Any, weights: Any, root: Any, nullity: Any) -> tuple[Any, ...]:
    design, weights, root = jax.tree.map(jnp.asarray, (design, weights, root))
    return tuple(map(jnp.asarray, _pair(design, weights, root, nullity)))


@_traced_pair.defjvp
@precise
def _pair_jvp(primals: Any, tangents: Any) -> Any:
    """Perturb both forms: dT = TX, where X keeps them diagonal to first order.

    X divides by gaps in the roughness, and periodic bases have exact ties. Parting those by
    sqrt(eps) gives the exact derivative of a problem that close to ours.
    """
    (design, weights, root, _), (d_design, d_weights, d_root, _) = primals, tangents
    transform, roughness, seen, identified = _traced_pair(*primals)
    step = np.sqrt(epsilon(roughness))
    index = jnp.arange(len(seen))
    tied = (roughness - jnp.roll(roughness, 1) < step * roughness) & (index > 0)
    run = index - jax.lax.cummax(jnp.where(tied, 0, index))
    roughness = roughness * (1 + 2 * step * run * seen)

    columns = design @ transform
    half = weigh(weights, columns).T @ (d_design @ transform)
    d_data = half + half.T + (0 if weights is None else columns.T @ weigh(d_weights, columns))
    half = (root @ transform).T @ (d_root @ transform)
    d_penalty = half + half.T

    gap = jnp.outer(seen, roughness) - jnp.outer(roughness, seen)
    apart = (seen * d_penalty - roughness * d_data) / jnp.where(gap == 0, 1, gap)
    mixing = jnp.where(gap == 0, -jnp.where(seen > 0, d_data, d_penalty) / 2, apart)
    d_roughness = seen * (jnp.diagonal(d_penalty) - roughness * jnp.diagonal(d_data))
    d_roughness = jnp.where(roughness > 0, d_roughness, 0)
    zeros = jnp.zeros_like(seen), jnp.zeros_like(identified)
    return (transform, roughness, seen, identified), (transform @ mixing, d_roughness, *zeros)


def require_identified(spectrum: Spectrum, n_points: int) -> None:
    """Raise if concrete times are too few for the functions that the penalty leaves free."""
    if not is_traced(spectrum.identified) and not spectrum.identified:
        raise ValueError(
            f"{n_points} distinct time{'s' * (n_points != 1)} cannot determine the functions "
            "that the penalty leaves free. Use a penalty of lower order, or a smaller basis"
        )
