"""The mean of curves with gaps or their own times, with exact deletion of each curve.

Diagonalise the pooled problem, so that the curves' designs have sum A_i'A_i = n I. Let z be the
fit without a penalty, and e_i its residuals. The fit without curve i has the matrix D - A_i'A_i,
where D = n + (n - 1) lambda roughness is diagonal. With w = (1 - n / D) z, that fit is z - s_i:

    s_i = w + (D - A_i'A_i)^-1 A_i'(e_i + A_i w)
        = w + D^-1 A_i' (I - A_i D^-1 A_i')^-1 (e_i + A_i w)

The first form solves K equations, and the second one for each of the curve's points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import Spectrum
from jfda._core.inputs.choice import Choice
from jfda._core.inputs.sample import Sample
from jfda._core.optimise.search import Path
from jfda._core.runtime.chunks import in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, is_traced, namespace, precise, unit
from jfda._core.runtime.pytree import Pytree
from jfda.basis import Basis, Penalty
from jfda.smoothing._linear.grid import set_up
from jfda.smoothing._mean.solve import MeanSolution, conclude

#: How many numbers a chunk of curves may take, and all the A_i'A_i if they are kept.
_CHUNK, _KEPT = 2**18, 2**25
#: Each lambda costs a deletion of every curve, so the search's grid has half the usual points.
_GRID = 32
#: A pivot of I - leverage below this power of epsilon is rounding error: a curve is irreplaceable.
_PIVOT_POWER = 0.7


class Pooled(Pytree):
    """Every curve's design, as rows of one table."""

    spectrum: Spectrum
    #: Row 0 is zero, and stands for a point that is not observed.
    table: Float[Array, "times K"]
    index: Int[Array, "n m"]
    #: The coordinates of the constant 1.
    one: Float[Array, " K"]


class _Deletion(NamedTuple):
    """What deleting a curve does."""

    #: What it adds to that curve's squared error.
    excess: Array
    #: s_i, and whether the other curves determine it.
    step: Array
    regular: Array


def pool(sample: Sample, basis: Basis, penalty: Penalty) -> tuple[Any, Pooled, Any]:
    """The values that match the index, the pooled design, and the log of lambda's unit."""
    y, t, mask = sample.y, sample.t, sample.mask
    xp, rows = namespace(mask), t.size + 1
    if t.ndim == 1 or is_traced(t, mask):
        counts = (mask.sum(axis=0) if t.ndim == 1 else mask.reshape(-1)) * 1.0
        times = namespace(t, mask, basis).where(counts > 0, t.reshape(-1), basis._ends[0])
        index = xp.where(mask, 1 + np.arange(t.size, dtype=np.int32).reshape(t.shape), 0)
    else:
        times, which, counts = np.unique(t[mask], return_inverse=True, return_counts=True)
        index = np.zeros(mask.shape, np.int32)
        index[mask] = 1 + which
        rows = 2 ** len(times).bit_length()  # few sizes, so that new times seldom compile
    weights = counts / xp.maximum(mask.any(axis=1).sum(), 1)
    grid, log_unit = set_up(times, basis, penalty, weights, sample.dtype)
    table = namespace(grid).pad(grid.columns, ((1, rows - 1 - len(times)), (0, 0)))
    if xp is np:
        width = -(-mask.sum(axis=1).max() // 4) * 4
        if width < min(basis.n_basis, mask.shape[1]):
            observed = np.arange(len(y))[:, None], np.argsort(~mask, axis=1)[:, :width]
            y, index = y[observed], index[observed]
    pooled = Pooled(spectrum=grid.spectrum, table=table, index=index, one=grid.one)
    with np.errstate(over="ignore"):  # what lies under the mask may be anything
        return y.astype(sample.dtype), pooled, log_unit


@kernel()
def solve(y: Float[Array, "n m"], pooled: Pooled, choice: Choice) -> MeanSolution:
    """Choose lambda at O(n min(m, K)^2 K) for each value."""
    spectrum, table, index = pooled.spectrum, pooled.table, pooled.index
    mask, (m, k) = index > 0, (y.shape[1], table.shape[1])
    present = mask.any(axis=1)
    n = jnp.maximum(present.sum(), 1).astype(y.dtype)
    offset = lax.stop_gradient(y.reshape(-1)[jnp.argmax(mask)])
    y = jnp.where(mask, y - offset, 0)

    def by_curve(function: Callable[..., Any], *arrays: Any, cost: int = m * k) -> Any:
        body = jax.checkpoint(lambda each: function(*each))
        return in_chunks(jax.vmap(body), arrays, max(_CHUNK // cost, 1))

    average = jnp.zeros(len(table), y.dtype).at[index].add(y) @ table / n
    residual = y - (table @ average)[index]
    average, baseline = average + offset * pooled.one, jnp.sum(residual**2)
    size = lax.stop_gradient(unit(baseline))  # the criterion sees data of size 1
    residual = residual / jnp.sqrt(size)

    def moments(rows: Array, errors: Array) -> tuple[Array, Array]:
        return table[rows].T @ table[rows], errors @ table[rows]

    keep = m > k and len(y) * k * k <= _KEPT
    stored = by_curve(moments, index, residual) if keep else None

    def deleted(lam: Array) -> _Deletion:
        kept, removed = spectrum.shrinkage(lam * (n - 1) / n)
        scale = jnp.sqrt(unit(kept) / n)  # D^(-1/2)
        w = removed * average / jnp.sqrt(size)
        if m <= k:
            return by_curve(lambda i, e: _by_points(table[i], e, scale, w), index, residual)
        if stored is None:
            return by_curve(lambda i, e: _by_moments(*moments(i, e), scale, w), index, residual)
        return by_curve(lambda g, b: _by_moments(g, b, scale, w), *stored, cost=k * k)

    def determined(lam: Array, deletion: _Deletion) -> Array:
        return deletion.regular.all() & (n > 1) & spectrum.determines_fit(lam)

    def score(lam: Array, deletion: _Deletion) -> Array:
        return jnp.where(determined(lam, deletion), deletion.excess.sum(), jnp.inf)

    lam = choice.values
    if choice.searches:
        lam, path = choice.select(
            lambda lam: score(lam, deleted(lam)), spectrum.bounds, batch=1, points=_GRID
        )
    final = deleted(lam)
    if not choice.searches:  # `select` would repeat every deletion
        path = Path(lam[None], score(lam, final)[None])
    steps = present[:, None] * final.step
    deviations = present[:, None] * (steps - steps.sum(axis=0) / n) * jnp.sqrt(size * (n - 1) / n)
    path, replicated = Path(path.lams, path.scores * size), determined(lam, final)
    return conclude(spectrum, choice, lam, path, baseline, average, deviations, replicated)


def _by_points(design: Array, errors: Array, scale: Array, w: Array) -> _Deletion:
    """The second form of s_i, from A_i and e_i."""
    scaled = design * scale
    left_out, regular = _solve_deleted(scaled @ scaled.T, errors + design @ w)
    step = w + scale * (left_out @ scaled)
    moved = design @ step
    return _Deletion(excess=moved @ (2 * errors + moved), step=step, regular=regular)


def _by_moments(gram: Array, crossed: Array, scale: Array, w: Array) -> _Deletion:
    """The first form of s_i, from A_i'A_i and A_i'e_i."""
    solved, regular = _solve_deleted(scale[:, None] * gram * scale, scale * (crossed + gram @ w))
    step = w + scale * solved
    return _Deletion(excess=step @ (2 * crossed + gram @ step), step=step, regular=regular)


def _solve_deleted(leverage: Array, target: Array) -> tuple[Array, Array]:
    """Solve (I - leverage) x = target, and say whether rounding left that matrix regular."""
    eye = jnp.eye(len(target), dtype=target.dtype)
    factor = linalg.cholesky(lax.stop_gradient(eye - leverage))
    regular = jnp.all(jnp.diagonal(factor) ** 2 > epsilon(target) ** _PIVOT_POWER)
    factor = jnp.where(regular, factor, eye)
    # This reuses the factor for derivatives, which is far cheaper than differentiating it.
    solution = lax.custom_linear_solve(
        precise(lambda x: x - leverage @ x),
        target,
        lambda _, b: linalg.cho_solve(factor, b),
        symmetric=True,
    )
    return solution, regular
