"""The penalised least-squares problem of each curve, when no two see the same times.

Splines under a local penalty give banded systems, at O(K) for each curve. Any other is solved by a
QR factorisation, in coordinates that make the penalty diagonal and so take out its huge range.
A few curves are sooner diagonalised one by one during set-up, which leaves no system to solve.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import banded, linalg
from jfda._core.algebra.diagonalise import Root, Spectrum, triangle
from jfda._core.runtime.cache import remembered
from jfda._core.runtime.precision import (
    HostArray,
    epsilon,
    is_traced,
    namespace,
    on_host,
    safe_sqrt,
    to_dtype,
    unit,
)
from jfda._core.runtime.pytree import Pytree, thaw
from jfda.basis import Basis, Derivative, Difference, Penalty
from jfda.basis._internal import Placement, Spline, frees_constants, l2_spectrum
from jfda.smoothing._linear.grid import set_up
from jfda.smoothing._linear.markov import Chain, whiten

#: The banded solver is used while its estimated relative error is below this.
_BANDED_ERROR = 5e-3
#: A root is banded if what lies outside its bands is below this share of them: rounding alone.
_OUTSIDE_BANDS = 1e-13
#: Lambda times a roughness is cut off here, so that it stays finite in float32.
MOST_PENALTY = 1e30
#: A pivot within this many times the floor under it is wholly decided by that floor.
_PIVOT_MARGIN = 10


class Reference(Pytree):
    """A basis and penalty, diagonalised for a curve of total weight 1 spread over the domain."""

    spectrum: Spectrum
    #: The penalty's root as rows that start on the diagonal, if the systems are banded.
    rows: Float[Array, "K b"] | None
    #: The coefficients of the constant 1, and whether the penalty leaves it free.
    one: Float[Array, " K"]
    frees_constants: Bool[Array, ""]


class Diagonalised(Pytree):
    """The problem of a curve with known weights, in the reference's unit of lambda."""

    spectrum: Spectrum
    columns: Float[Array, "p K"]
    #: What `solve` adds to the log-determinant by working in other coordinates.
    log_jacobian: Float[Array, ""]

    def log_determinant(self, lam: Array, scale: Array) -> Array:
        """That of `solve`, with the weights and lambda divided by `scale`."""
        penalty = jnp.minimum(lam * self.spectrum.roughness, MOST_PENALTY)
        return jnp.log(unit((self.spectrum.seen + penalty) / scale)).sum() + self.log_jacobian


class Chunk(Pytree):
    """Some curves. Values and weights are 0 at gaps."""

    y: Float[Array, "m p"]
    weights: Float[Array, "m p"]
    u: Float[Array, "m p"] | None
    #: If the noise is correlated. The systems are then not banded.
    chain: Chain | None = None

    def squares(self, residual: Float[Array, "m p"]) -> Float[Array, "m p"]:
        """What each residual adds to the sum of squares."""
        if self.chain is None:
            return self.weights * residual**2
        return jax.vmap(whiten)(residual, self.weights, self.chain) ** 2


class CurveSolutions(Pytree):
    """Each curve's solution at one lambda. Whatever a caller does not use is never computed."""

    coefficients: Float[Array, "m K"]
    df: Float[Array, " m"]
    leverage: Float[Array, "m p"]
    #: lambda c'Rc, and log|B'WB + lambda R| up to a constant.
    penalty: Float[Array, " m"]
    log_determinant: Float[Array, " m"]
    #: How far rounding, not the data or the penalty, decides the solution: from 0 to about 1.
    ill_conditioning: Float[Array, " m"]


@remembered
def reference(basis: Basis, penalty: Penalty, dtype: np.dtype) -> tuple[Reference, HostArray]:
    """The reference in the data's type, and the log of lambda's unit in full precision."""
    root = penalty._root(basis)
    spectrum = l2_spectrum(basis, root)
    rows = _penalty_rows(basis, penalty, root, dtype)
    if rows is not None:
        rows = rows * namespace(root, spectrum).exp((root.log_scale - spectrum.log_unit) / 2)
    found = Reference(
        spectrum=spectrum, rows=rows, one=basis._one(), frees_constants=frees_constants(root, basis)
    )
    return to_dtype(found, dtype), spectrum.log_unit


@remembered
def diagonalised(
    t: HostArray, basis: Basis, penalty: Penalty, weights: HostArray, dtype: np.dtype
) -> Diagonalised:
    """For concrete arguments. Raises ValueError if the weighted times do not determine a fit."""
    grid, log_unit = set_up(t, basis, penalty, weights, np.dtype(np.float64))
    common, common_unit = reference(basis, penalty, dtype)
    log_jacobian = -2 * np.linalg.slogdet(grid.spectrum.transform)[1]
    if common.rows is None:
        log_jacobian += 2 * np.linalg.slogdet(on_host(common.spectrum.transform))[1]
    roughness = grid.spectrum.roughness * np.exp(log_unit - common_unit)
    spectrum = grid.spectrum._replace(roughness=roughness)
    found = Diagonalised(spectrum=spectrum, columns=grid.columns, log_jacobian=log_jacobian)
    return to_dtype(found, dtype)


def _penalty_rows(basis: Basis, penalty: Penalty, root: Root, dtype: np.dtype) -> Any:
    if not isinstance(basis, Spline) or basis.periodic or basis.order == 1:
        return None
    size, width, breaks = basis.n_basis, basis.order, thaw(basis._breaks)
    m = penalty.m if isinstance(penalty, Difference) else penalty._degree or width - 2
    # Rounding in the banded recurrences grows as this power of the knots under one smooth stretch.
    knots = size if is_traced(breaks) else 1 / np.diff(np.unique(breaks)).min()
    if (knots / (m + 1)) ** (2 * m - 1.5) * np.finfo(dtype).eps > _BANDED_ERROR:
        return None
    xp = namespace(root.matrix)
    if xp is jnp and not (isinstance(penalty, Derivative | Difference) and m < width):
        return None
    square = root.matrix if len(root.matrix) <= size else triangle(root.matrix)
    square = xp.pad(square, ((0, size - len(square)), (0, width)))
    rows = square[np.arange(size)[:, None], np.arange(size)[:, None] + np.arange(width)]
    if (
        xp is np
        and abs(np.tril(square, -1) + np.triu(square, width)).max()
        > _OUTSIDE_BANDS * abs(rows).max()
    ):
        return None
    return rows


def prepare(chunk: Chunk, placement: Placement, reference: Reference) -> banded.BandedSystem | None:
    """What does not depend on lambda, with the curves on the last axis; None if not banded."""
    if reference.rows is None:
        return None
    size, width = reference.rows.shape
    weighted = chunk.weights * chunk.y
    if chunk.u is None:
        products = _products(placement.design(None), width)
        bands = jnp.tensordot(products, chunk.weights, (2, 1))
        right = jnp.tensordot(placement.design(None), weighted, (0, 1))
    else:
        index, local = placement.local(chunk.u)
        terms = [
            chunk.weights[..., None, None] * _pairs(local),
            (weighted[..., None] * local)[..., None],
        ]
        summed = jax.vmap(lambda x, i: jax.ops.segment_sum(x, i, size - width + 1), out_axes=-1)(
            jnp.concatenate(terms, axis=-1), index[..., 0]
        )
        # Piece i holds functions i to i + width - 1.
        spread: Any = sum(
            jnp.pad(summed[:, j], ((j, width - 1 - j), (0, 0), (0, 0))) for j in range(width)
        )
        bands, right = spread[:, :-1], spread[:, -1]
    raised = bands * (1 + _jitter(bands) * (jnp.arange(width) == 0))[:, None].astype(bands.dtype)
    return banded.BandedSystem(
        bands=bands, right=right, factor=banded.factorise(*jax.lax.stop_gradient((raised, right)))
    )


def _jitter(bands: Array) -> float:
    """Gaps make B'WB singular. Raising its diagonal by this share keeps its factor stable."""
    return bands.shape[1] * epsilon(bands)


def _products(design: Float[Array, "p K"], width: int) -> Float[Array, "K b p"]:
    return design.T[:, None] * banded.windows(design.T, width)


def _pairs(local: Float[Array, "m p b"]) -> Float[Array, "m p b b"]:
    """The product of the values i and i + j, at [i, j]."""
    shifted = banded.windows(jnp.moveaxis(local, -1, 0), local.shape[-1])
    return local[..., None] * jnp.moveaxis(shifted, (0, 1), (-2, -1))


def solve(
    chunk: Chunk, prepared: Any, lam: Array, placement: Placement, reference: Reference
) -> CurveSolutions:
    """Solve each curve's system at its own `lam`."""
    if reference.rows is None:
        return _by_qr(chunk, lam, placement, reference.spectrum)
    bands, width = prepared.bands, reference.rows.shape[1]
    factor = banded.merge(prepared, reference.rows, lam)
    coefficients, inverse = banded.solve(factor)
    both_sides = inverse * np.where(np.arange(width) == 0, 1, 2).astype(inverse.dtype)[:, None]
    if chunk.u is None:
        variance = jnp.tensordot(
            both_sides, _products(placement.design(None), width), ((0, 1),) * 2
        )
    else:
        index, local = placement.local(chunk.u)
        near = jax.vmap(lambda s, i: s[i], in_axes=(2, 0))(both_sides, index)
        variance = jnp.sum(near * _pairs(local), axis=(-2, -1))
    roughness = jnp.sum(reference.rows[..., None] * banded.windows(coefficients, width), axis=1)
    empty = factor.weight <= jnp.finfo(lam.dtype).tiny ** 0.5
    jitter_df = _jitter(bands) * jnp.sum(inverse[:, 0] * bands[:, 0], axis=0)
    return CurveSolutions(
        coefficients=coefficients.T,
        df=jnp.sum(both_sides * bands, axis=(0, 1)),
        leverage=chunk.weights * variance,
        penalty=lam * jnp.sum(roughness**2, axis=0),
        log_determinant=jnp.log(jnp.where(empty, 1, factor.weight)).sum(axis=0),
        ill_conditioning=jitter_df + empty.any(axis=0),
    )


def solve_diagonalised(
    chunk: Chunk, problems: Diagonalised, lam: Array, scale: Array
) -> CurveSolutions:
    """As `solve`, where the chunk's weights and `lam` have been divided by `scale`."""

    def one(curve: Chunk, problem: Diagonalised, lam: Array) -> CurveSolutions:
        spectrum, weights = problem.spectrum, scale * curve.weights
        kept, removed = spectrum.shrinkage(lam)
        z = (weights * curve.y) @ problem.columns
        return CurveSolutions(
            coefficients=spectrum.transform @ (kept * z),
            df=kept.sum(),
            leverage=weights * (problem.columns**2 @ kept),
            penalty=jnp.sum(kept * removed * z**2) / scale,
            log_determinant=problem.log_determinant(lam, scale),
            ill_conditioning=(~spectrum.determines_fit(lam)).astype(lam.dtype),
        )

    return jax.vmap(one)(chunk, problems, scale * lam)


def decompose(
    weights: Float[Array, " p"],
    chain: Chain | None,
    design: Float[Array, "p K"],
    lam: Array,
    spectrum: Spectrum,
) -> tuple[Float[Array, "p K"], Float[Array, "K K"], Array]:
    """For one curve: the data's rows of Q, R, and the ill-conditioning of QR = [W^(1/2) BT; L]."""
    data = whiten(design @ spectrum.transform, weights, chain)
    penalty_root = safe_sqrt(jnp.minimum(lam * spectrum.roughness, MOST_PENALTY))
    floor = jax.lax.stop_gradient(epsilon(data) * (jnp.sqrt(weights.sum()) + ~weights.any()))
    q, r = linalg.qr(jnp.concatenate([data, jnp.diag(jnp.maximum(penalty_root, floor))]))
    ill_conditioning = _PIVOT_MARGIN * floor / abs(jnp.diagonal(r)).min()
    return q[: len(data)], r, jax.lax.stop_gradient(ill_conditioning)


def _by_qr(chunk: Chunk, lam: Array, placement: Placement, spectrum: Spectrum) -> CurveSolutions:
    def one(curve: Chunk, lam: Array) -> CurveSolutions:
        design = placement.design(curve.u)
        q, r, ill_conditioning = decompose(curve.weights, curve.chain, design, lam, spectrum)
        z = linalg.solve_triangular(r, whiten(curve.y, curve.weights, curve.chain) @ q)
        leverage = jnp.sum(q**2, axis=1)
        return CurveSolutions(
            coefficients=spectrum.transform @ z,
            df=leverage.sum(),
            leverage=leverage,
            penalty=lam * spectrum.roughness @ z**2,
            log_determinant=2 * jnp.log(abs(jnp.diagonal(r))).sum(),
            ill_conditioning=ill_conditioning,
        )

    return jax.vmap(one)(chunk, lam)
