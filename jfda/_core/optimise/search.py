"""The search for lambda: a grid in log lambda, then a root of the criterion's slope.

A criterion is flat at its minimum, so in float32 its values place the minimum poorly. Its slope
crosses zero cleanly, and the same equation gives the implicit gradient.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree

Criterion = Callable[[Array], Array]
#: From log lambda to a criterion and its slope.
Scored = Callable[[Array], tuple[Array, Array]]

#: Points of the grid in log lambda: close enough that two neighbours hold one dip between them.
_POINTS = 64
#: False position converges faster than linearly, so from one cell of the grid these reach rounding.
_ROOT_STEPS = 10
#: In a cell this many times shorter than the range, the slope is straight to rounding.
_ZOOM = 1e6


class Path(Pytree):
    """The values of lambda that a fit tried, and the criterion at each.

    Attributes:
        lams: The values, along the last axis.
        scores: The criterion at each. Less is better.
    """

    lams: Float[Array, "... grid"]
    scores: Float[Array, "... grid"]


class _Bracket(NamedTuple):
    """Two points with a root between them, and the function at each. `new` is the later."""

    old: Array
    new: Array
    f_old: Array
    f_new: Array

    def crossing(self) -> Array:
        """Where the line between the two points crosses zero."""
        old, new, f_old, f_new = self
        usable = jnp.isfinite(f_old) & jnp.isfinite(f_new)
        return new + (old - new) * jnp.where(usable, ratio(f_new, f_new - f_old), 0.5)

    def narrowed(self, x: Array, f: Array) -> "_Bracket":
        """With the point x in the place of one of the two."""
        crossed = jnp.sign(f) != jnp.sign(self.f_new)
        damping = 1 - ratio(f, self.f_new)
        damped = self.f_old * jnp.where(damping > 0, damping, 0.5)
        old, f_old = jnp.where(crossed, self.new, self.old), jnp.where(crossed, self.f_new, damped)
        return _Bracket(old=old, new=x, f_old=f_old, f_new=f)


def with_slope(function: Criterion, x: Array) -> tuple[Array, Array]:
    """An elementwise function's value and derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def find_root(function: Criterion, ends: Any, values: Any, steps: int = _ROOT_STEPS) -> Array:
    """Where an elementwise function crosses zero between two ends, given its values there.

    This is false position with the Anderson-Bjorck scaling. It never leaves the bracket, and it
    stays put once it has converged.
    """

    def step(_: Any, bracket: _Bracket) -> _Bracket:
        x = bracket.crossing()
        return bracket.narrowed(x, lax.stop_gradient(function(x)))

    start = _Bracket(old=ends[0], new=ends[1], f_old=values[0], f_new=values[1])
    return lax.fori_loop(0, steps, step, lax.stop_gradient(start)).new


def minimise(
    criterion: Criterion,
    bounds: Float[Array, "2 ..."],
    *,
    points: int = _POINTS,
    steps: int = _ROOT_STEPS,
    batch: int | None = None,
    shape: tuple[int, ...] = (),
) -> tuple[Array, Path]:
    """The lambda that minimises `criterion`, which is infinite where lambda is too small.

    With a `shape`, the criterion maps that many lambdas to as many independent scores, and the
    bounds may differ between them.
    """
    grid = lax.stop_gradient(jnp.linspace(bounds[0], bounds[1], points))

    def score(log_lam: Array) -> Array:
        return criterion(jnp.exp(log_lam))

    def scored(log_lam: Array) -> tuple[Array, Array]:
        value, slope = lax.stop_gradient(with_slope(score, jnp.broadcast_to(log_lam, shape)))
        return value, jnp.where(jnp.isposinf(value), -jnp.inf, slope)

    spread = jnp.broadcast_to(
        grid.reshape(grid.shape + (1,) * (1 + len(shape) - grid.ndim)), (points, *shape)
    )
    if batch is None:
        found, scores, inside = _by_zooming(scored, spread)
    elif batch == 1:
        found, scores, inside = _point_by_point(scored, spread, steps)
    else:
        scores, slopes = over(scored, spread, batch)
        bracket = _best_bracket(spread, scores, slopes)
        ends, inside = (bracket.old, bracket.new), bracket.old != bracket.new
        found = find_root(lambda x: scored(x)[1], ends, (bracket.f_old, bracket.f_new), steps)
    if not beyond_gradients():
        found = at_root(lambda x: with_slope(score, x)[1], found, inside, elementwise=True)
    path = Path(lams=jnp.moveaxis(jnp.exp(grid), 0, -1), scores=jnp.moveaxis(scores, 0, -1))
    return jnp.exp(found), path


def _by_zooming(scored: Scored, grid: Array) -> tuple[Array, Array, Array]:
    """For a cheap criterion: the same grid, again and again, inside the last one's best cell.

    The results are the minimum, the first grid's scores, and whether the minimum is not at an end.
    """
    steps = np.linspace(0, 1, len(grid), dtype=grid.dtype).reshape(-1, *[1] * (grid.ndim - 1))

    def zoom(grid: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        scores, slopes = jax.vmap(scored)(grid)
        best = _best_bracket(grid, scores, slopes)
        return best.old + (best.new - best.old) * steps, (
            best.crossing(),
            scores,
            best.old != best.new,
        )

    found, scores, inside = lax.scan(zoom, grid, length=math.ceil(math.log(_ZOOM, len(grid) - 1)))[
        1
    ]
    return found[-1], scores[0], inside[0]


def _point_by_point(scored: Scored, grid: Array, steps: int) -> tuple[Array, Array, Array]:
    """For a costly one: the grid and then false position, in one loop so as to compile it once."""
    points = len(grid)

    def step(number: Any, state: tuple[Array, Array, _Bracket]) -> tuple[Array, Array, _Bracket]:
        scores, slopes, bracket = state
        first = _best_bracket(grid, scores, slopes)
        bracket = jax.tree.map(lambda a, b: jnp.where(number <= points, a, b), first, bracket)
        x = jnp.where(number < points, grid[jnp.minimum(number, points - 1)], bracket.crossing())
        value, slope = scored(x)
        scores, slopes = (
            a.at[number].set(b, mode="drop") for a, b in ((scores, value), (slopes, slope))
        )
        return scores, slopes, bracket.narrowed(x, slope)

    zero = jnp.zeros_like(grid)
    start = zero, zero, _Bracket(old=zero[0], new=zero[0], f_old=zero[0], f_new=zero[0])
    scores, slopes, last = lax.fori_loop(0, points + steps, step, start)
    first = _best_bracket(grid, scores, slopes)
    return last.new, scores, first.old != first.new


def over(function: Callable[[Array], Any], grid: Array, batch: int | None) -> Any:
    """Map over a grid: all at once, or `batch` values at a time to bound memory."""
    if batch is None or batch >= len(grid):
        return jax.vmap(function)(grid)
    return lax.map(function, grid, batch_size=batch if batch > 1 else None)


def _at(values: Array, *indices: Array) -> list[Array]:
    """Entries along the grid's axis, for each problem."""
    if values.ndim == 1:
        return [values[index] for index in indices]
    return [jnp.take_along_axis(values, index[None], axis=0)[0] for index in indices]


def _best_bracket(grid: Array, scores: Array, slopes: Array) -> _Bracket:
    """The grid points on either side of the lowest local minimum; the same point at an end."""
    edge = jnp.ones_like(slopes[:1], bool)
    falling = jnp.concatenate([edge, slopes <= 0])
    rising = jnp.concatenate([slopes > 0, edge])
    padded = jnp.concatenate([scores[:1], scores, scores[-1:]])
    depth = jnp.where(falling & rising, jnp.minimum(padded[:-1], padded[1:]), jnp.inf)
    best = len(scores) - jnp.argmin(depth[::-1], axis=0)  # a tie goes to the smoother fit
    both = jnp.clip(jnp.stack([best - 1, best]), 0, len(scores) - 1)
    x, f = jnp.take_along_axis(jnp.stack([grid, slopes]), both[None], 1, mode="promise_in_bounds")
    return _Bracket(old=x[0], new=x[1], f_old=f[0], f_new=f[1])


def solve_decreasing(
    function: Criterion,
    target: Array,
    bounds: Float[Array, "2 ..."],
    *,
    points: int = _POINTS,
    batch: int | None = None,
    shape: tuple[int, ...] = (),
) -> Array:
    """The lambda at which a decreasing function meets `target`, or the nearest bound."""
    grid = lax.stop_gradient(jnp.linspace(bounds[0], bounds[1], points))

    def excess(log_lam: Array) -> Array:
        return function(jnp.exp(jnp.broadcast_to(log_lam, shape))) - target

    values = over(excess, grid, batch)
    above = jnp.sum(values > 0, axis=0)
    left, right = jnp.maximum(above - 1, 0), jnp.minimum(above, points - 1)
    found = find_root(excess, _at(grid, left, right), _at(values, left, right))
    return jnp.exp(at_root(excess, found, left != right, elementwise=True))
