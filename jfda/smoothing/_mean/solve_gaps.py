"""The mean of curves with gaps or their own times, with exact deletion of each curve.

Diagonalise the pooled problem, so that the curves' designs have sum A_i'A_i = n I. Let z be the
fit without a penalty, and e_i its residuals. The fit without curve i has the matrix D - A_i'A_i,
where D = n + (n - 1) lambda roughness is diagonal. With w = (1 - n / D) z, that fit is z - s_i:

    s_i = w + (D - A_i'A_i)^-1 A_i'(e_i + A_i w)
        = w + D^-1 A_i' (I - A_i D^-1 A_i')^-1 (e_i + A_i w)

The first form solves K equations, and the second one for each of the curve's points. On a shared
grid, a curve whose times each have c or more curves has leverage D^-1 A_i'A_i below 1 / c. The
inverse is then a short geometric series, and its terms are products with the one design.
"""

import functools
import math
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
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import epsilon, is_traced, namespace, precise, unit
from jfda._core.runtime.pytree import Pytree, static
from jfda._core.runtime.rows import as_input
from jfda.basis import Basis, Penalty
from jfda.smoothing._linear.grid import set_up
from jfda.smoothing._mean.solve import MeanSolution, conclude

#: How many numbers a chunk of curves may take, and all the A_i'A_i if they are kept.
_CHUNK, _KEPT = 2**18, 2**25
#: Each lambda costs a deletion of every curve, so the search's grid has half the usual points.
_GRID = 32
#: A pivot of I - leverage below this power of epsilon is rounding error: a curve is irreplaceable.
_PIVOT_POWER = 0.7
#: The series serves curves whose times all have one of these counts, the first if possible.
_CROWDS = 64, 8
#: It is the quicker once the lesser of points and functions, squared, is this many times the times.
_SERIES_FROM = 8


class Pooled(Pytree):
    """Every curve's design, as rows of one table."""

    spectrum: Spectrum
    #: Row 0 is zero, and stands for a point that is not observed.
    table: Float[Array, "times K"]
    index: Int[Array, "n m"]
    #: The coordinates of the constant 1.
    one: Float[Array, " K"]
    #: For the series: the count that it relies on, and the curves that it does not serve.
    crowd: int | None = static(default=None)
    lonely: Int[Array, " few"] | None = None


class _Deletion(NamedTuple):
    """What deleting a curve does."""

    #: What it adds to that curve's squared error.
    excess: Array
    #: s_i, and whether the other curves determine it.
    step: Array
    regular: Array


def pool(sample: Sample, basis: Basis, penalty: Penalty) -> tuple[Any, Pooled, Any]:
    """The values that match the index, the pooled design, and the log of lambda's unit.

    Rows without points pad the curves.
    """
    y, t, mask, coverage = sample.y, sample.t, sample.mask, sample.coverage
    rows, curves = t.size + 1, len(y) if coverage else jnp.maximum(mask.any(axis=1).sum(), 1)
    if t.ndim == 1 or is_traced(t, mask):
        counts = mask.reshape(-1) if t.ndim == 2 else coverage.counts if coverage else mask.sum(0)
        counts = (counts if is_traced(counts) else jax.device_get(counts)) * 1.0
        times = namespace(t, mask, basis).where(counts > 0, t.reshape(-1), basis._ends[0])
        index = _numbered(mask, 1 + np.arange(t.size, dtype=np.int32).reshape(t.shape))
    else:
        mask = jax.device_get(mask)  # it follows the times, which are on the host
        times, which, counts = np.unique(t[mask], return_inverse=True, return_counts=True)
        index = np.zeros(mask.shape, np.int32)
        index[mask] = 1 + which
        rows = 2 ** len(times).bit_length()  # few sizes, so that new times seldom compile
    grid, log_unit = set_up(times, basis, penalty, counts / curves, sample.dtype)
    table = namespace(grid).pad(grid.columns, ((1, rows - 1 - len(times)), (0, 0)))
    crowd = lonely = None
    if coverage is not None and not is_traced(index):
        width, size = -(-longest(mask) // 4) * 4, basis.n_basis
        if t.ndim == 1 and min(width, size) ** 2 >= _SERIES_FROM * len(t):
            crowd, lonely = _crowd(mask, counts)
        if crowd is None and width < min(size, mask.shape[1]):
            y, index = _packed(y, index, width=width)
    y, index = pad_rows((y, index), padded_size(y, y.shape[1] * basis.n_basis), 0)
    pooled = Pooled(
        spectrum=grid.spectrum, table=table, index=index, one=grid.one, crowd=crowd, lonely=lonely
    )
    with np.errstate(over="ignore"):  # what lies under the mask may be anything
        return as_input(y, sample.dtype), pooled, log_unit


def longest(mask: Any) -> int:
    """The most points that a curve has."""
    return int(jax.device_get(_longest(mask)))


@anywhere
def _longest(mask: Any) -> Any:
    return mask.sum(axis=1).max()


@anywhere
def _numbered(mask: Any, numbers: Any) -> Any:
    return mask * numbers


@anywhere
def _packed(y: Any, index: Any, *, width: int) -> tuple[Any, Any]:
    """Each curve's observed points, moved to the first columns."""
    xp = namespace(y, index)
    order = xp.argsort(index == 0, axis=1, stable=True)[:, :width]
    return xp.take_along_axis(y, order, axis=1), xp.take_along_axis(index, order, axis=1)


@anywhere
def _any_of(mask: Any, columns: Any) -> Any:
    return (mask & columns).any(axis=1)


def _crowd(mask: Any, counts: np.ndarray) -> tuple[int | None, Any]:
    """The count for the series and the curves at rarer times, unless those are most of them."""
    most, least = _CROWDS
    if (rarest := counts[counts > 0].min()) >= least:
        return most if rarest >= most else least, None
    lonely = np.flatnonzero(jax.device_get(_any_of(mask, counts < least)))
    if 2 * len(lonely) > len(mask):
        return None, None
    # An index past the end pads them.
    return least, pad_rows(lonely, -(-len(lonely) // least) * least, np.iinfo(np.int32).max)


@kernel()
def solve(y: Float[Array, "n m"], pooled: Pooled, choice: Choice) -> MeanSolution:
    """Choose lambda at O(n min(m, K)^2 K) for each value."""
    spectrum, table, index = pooled.spectrum, pooled.table, pooled.index
    mask = index > 0
    present = mask.any(axis=1)
    n = jnp.maximum(present.sum(), 1).astype(y.dtype)
    offset = lax.stop_gradient(y.reshape(-1)[jnp.argmax(mask)])
    y = jnp.where(mask, y - offset, 0)

    average = jnp.zeros(len(table), y.dtype).at[index].add(y) @ table / n
    residual = y - (table @ average)[index]
    average, baseline = average + offset * pooled.one, jnp.sum(residual**2)
    size = lax.stop_gradient(unit(baseline))  # the criterion sees data of size 1
    delete_each = _quickest_deletion(pooled, mask, residual / jnp.sqrt(size))

    def deleted(lam: Array) -> _Deletion:
        kept, removed = spectrum.shrinkage(lam * (n - 1) / n)
        scale = jnp.sqrt(unit(kept) / n)  # D^(-1/2)
        w = removed * average / jnp.sqrt(size)
        return delete_each(scale, w)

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


def _quickest_deletion(
    pooled: Pooled, mask: Array, residual: Float[Array, "n m"]
) -> Callable[[Array, Array], _Deletion]:
    """From D^(-1/2) and w to every curve's s_i, by the form that suits these sizes."""
    table, index, (n, m), k = pooled.table, pooled.index, residual.shape, pooled.table.shape[1]

    def by_curve(function: Callable[..., Any], *arrays: Any, cost: int = m * k) -> Any:
        body = jax.checkpoint(lambda each: function(*each))
        return in_chunks(jax.vmap(body), arrays, max(_CHUNK // cost, 1))

    def moments(rows: Array, errors: Array) -> tuple[Array, Array]:
        return table[rows].T @ table[rows], errors @ table[rows]

    def exactly(scale: Array, w: Array, which: Any = ...) -> _Deletion:
        def one(rows: Array, errors: Array) -> _Deletion:
            if m <= k:
                return _by_points(table[rows], errors, scale, w)
            return _by_moments(*moments(rows, errors), scale, w)

        return by_curve(one, index[which], residual[which])

    def by_series(crowd: int, scale: Array, w: Array) -> _Deletion:
        series = functools.partial(_by_series, table[1:], crowd, scale, w)
        found, lonely = by_curve(series, mask, residual, cost=m), pooled.lonely
        if lonely is None:
            return found
        rest = exactly(scale, w, lonely)
        return jax.tree.map(lambda x, rows: x.at[lonely].set(rows, mode="drop"), found, rest)

    if pooled.crowd is not None:
        return functools.partial(by_series, pooled.crowd)
    if m <= k or n * k * k > _KEPT:
        return exactly
    kept = by_curve(moments, index, residual)
    return lambda scale, w: by_curve(lambda g, b: _by_moments(g, b, scale, w), *kept, cost=k * k)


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


def _by_series(
    design: Array, crowd: int, scale: Array, w: Array, seen: Array, errors: Array
) -> _Deletion:
    """The first form of s_i, as the fixed point of s = w + D^-1 A_i'(e_i + A_i s)."""

    def refined(_: Any, step: Array) -> Array:
        return w + scale**2 * ((errors + seen * (design @ step)) @ design)

    terms = math.ceil(-math.log(epsilon(w), crowd))
    step = lax.fori_loop(0, terms, refined, w)
    moved = seen * (design @ step)
    return _Deletion(excess=moved @ (2 * errors + moved), step=step, regular=jnp.bool(True))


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
