"""The search for lambda: a grid in log lambda, then a root of the criterion's slope.

A criterion is flat at its minimum, so in float32 its values place the minimum poorly. Its slope
crosses zero cleanly, and the same equation gives the implicit gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree

Criterion = Callable[[Array], Array]

#: Points of the grid in log lambda: close enough that two neighbours hold one dip between them.
_POINTS = 64
#: False position converges faster than linearly, so from one cell of the grid these reach rounding.
_ROOT_STEPS = 10


class Path(Pytree):
    """The values of lambda that a fit tried, and the criterion at each."""

    lams: Float[Array, "... grid"]
    scores: Float[Array, "... grid"]


class _Bracket(NamedTuple):
    """Two points with a root between them, and the function at each. `new` is the later."""

    old: Array
    new: Array
    f_old: Array
    f_new: Array


def with_slope(function: Criterion, x: Array) -> tuple[Array, Array]:
    """An elementwise function's value and derivative."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def find_root(function: Criterion, ends: Any, values: Any, steps: int = _ROOT_STEPS) -> Array:
    """Where an elementwise function crosses zero between two ends, given its values there.

    This is false position with the Anderson-Bjorck scaling. It never leaves the bracket, and it
    stays put once it has converged.
    """

    def step(_: Any, bracket: _Bracket) -> _Bracket:
        old, new, f_old, f_new = bracket
        usable = jnp.isfinite(f_old) & jnp.isfinite(f_new)
        x = new + (old - new) * jnp.where(usable, ratio(f_new, f_new - f_old), 0.5)
        f = lax.stop_gradient(function(x))
        crossed = jnp.sign(f) != jnp.sign(f_new)
        damping = 1 - ratio(f, f_new)
        damped = f_old * jnp.where(damping > 0, damping, 0.5)
        old, f_old = jnp.where(crossed, new, old), jnp.where(crossed, f_new, damped)
        return _Bracket(old=old, new=x, f_old=f_old, f_new=f)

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
        value, slope = with_slope(score, jnp.broadcast_to(log_lam, shape))
        return value, jnp.where(jnp.isposinf(value), -jnp.inf, slope)

    scores, slopes = over(scored, grid, batch)
    left, right = _best_bracket(*lax.stop_gradient((scores, slopes)))
    ends = _at(slopes, left, right)
    found = find_root(lambda x: scored(x)[1], _at(grid, left, right), ends, steps)
    if not beyond_gradients():
        found = at_root(lambda x: with_slope(score, x)[1], found, left != right, elementwise=True)
    path = Path(lams=jnp.moveaxis(jnp.exp(grid), 0, -1), scores=jnp.moveaxis(scores, 0, -1))
    return jnp.exp(found), path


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


def _best_bracket(scores: Array, slopes: Array) -> tuple[Array, Array]:
    """The grid points on either side of the lowest local minimum; the same point at an end."""
    edge = jnp.ones_like(slopes[:1], bool)
    falling = jnp.concatenate([edge, slopes <= 0])
    rising = jnp.concatenate([slopes > 0, edge])
    padded = jnp.concatenate([scores[:1], scores, scores[-1:]])
    depth = jnp.where(falling & rising, jnp.minimum(padded[:-1], padded[1:]), jnp.inf)
    best = len(scores) - jnp.argmin(depth[::-1], axis=0)  # a tie goes to the smoother fit
    return jnp.maximum(best - 1, 0), jnp.minimum(best, len(scores) - 1)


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
