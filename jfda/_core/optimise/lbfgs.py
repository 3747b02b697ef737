"""L-BFGS inside bounds, with an implicit gradient.

optax gives the directions. Its line searches know no bounds, and judge by values, which float32
rounds away long before the slopes. So steps are bracketed here by the Wolfe conditions, with an
allowance for rounding, in one loop that holds a single copy of the objective.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import epsilon, ratio

#: From a point to a deviance and its gradient.
Objective = Callable[[Array], tuple[Array, Array]]

_MOST_CALLS, _MOST_TRIALS, _PATIENCE, _LONGEST = 500, 12, 10, 3.0
#: Along a direction with less curvature than this, the data do not place the minimum.
_FLAT = 1e-3


class _State(NamedTuple):
    x: Array
    value: Array
    slope: Array
    memory: Any
    move: Array
    #: The multiple of `move` to try, and those known to be too short and too long.
    bracket: Array
    trials: Any
    #: The smallest slope so far, and the steps since it or the value last fell.
    gentlest: Array
    idle: Any
    calls: Any


def minimise(
    objective: Objective, x: Array, bounds: Float[Array, "2 m"], scale: Array, rounding: float
) -> tuple[Array, Bool[Array, ""]]:
    """A local minimum, and whether it settled.

    In units of 1 / `scale` the curvature is about 1. Values closer than `rounding` count as equal.
    """
    x, bounds = lax.stop_gradient((x, bounds))

    def rescaled(z: Array) -> tuple[Array, Array]:
        value, slope = lax.stop_gradient(objective(z / scale))
        return value, slope / scale

    low, high = bounds * scale
    z, settled = _descend(rescaled, x * scale, low, high, _LONGEST * scale, rounding)
    x, free = lax.stop_gradient(z / scale), (z > low) & (z < high)
    if beyond_gradients():
        return x, settled

    def slope(x: Array) -> Array:
        return objective(x)[1]

    def solve(target: Array) -> Array:
        values, vectors = linalg.eigh(jax.jacfwd(slope)(x) * jnp.outer(free, free))
        return vectors @ ratio(target @ vectors, jnp.where(values > _FLAT, values, 0))

    return at_root(slope, x, free, solve=solve), settled


def _descend(
    objective: Objective, x: Array, low: Array, high: Array, longest: Array, rounding: float
) -> tuple[Array, Array]:
    import optax  # it takes a while, and only this fit needs it

    directions = optax.scale_by_lbfgs()
    blank, unbracketed = directions.init(x), jnp.array([1, 0, jnp.inf], x.dtype)

    def movable(x: Array, downhill: Array) -> Array:
        return jnp.where(
            ((x <= low) & (downhill < 0)) | ((x >= high) & (downhill > 0)), 0, downhill
        )

    def steepest(state: _State) -> Array:
        return abs(movable(state.x, -state.slope)).max()

    def step(old: _State) -> _State:
        size, short, long = old.bracket
        x = jnp.clip(old.x + size * old.move, low, high)
        value, slope = objective(x)
        before, after = old.slope @ (x - old.x), slope @ (x - old.x)
        first, last = old.calls == 0, old.trials >= _MOST_TRIALS
        lower = (value <= old.value + 1e-4 * before + rounding) & (after <= -0.9 * before)
        room = 4 * size * abs(old.move / longest).max() <= 1
        early = lower & (after < 0.9 * before) & (room | jnp.isfinite(long))
        short, long = jnp.where(early, size, short), jnp.where(lower, long, size)
        size = jnp.where(jnp.isinf(long), 4 * size, short + (long - short) / 3)
        retried = old._replace(bracket=jnp.stack([size, short, long]), trials=old.trials + 1)

        # A search that fails starts afresh from where it began.
        moved = first | lower
        x, value, slope = _where(moved, (x, value, slope), old[:3])
        downhill, was = movable(x, -slope), movable(old.x, -old.slope)
        curved = moved & ((was - downhill) @ (x - old.x) > 0)
        move, memory = directions.update(-downhill, _where(curved, old.memory, blank), x)
        move = movable(x, -jnp.where(downhill == 0, 0, move))
        move = jnp.where(move @ downhill > 0, move, downhill)
        move = move / jnp.maximum(abs(move / longest).max(), 1)
        steep = abs(downhill).max()
        gained = (steep < 0.9 * old.gentlest) | (value < old.value - rounding)
        idle = jnp.where(gained, 0, old.idle + jnp.where(moved, 1, _PATIENCE // 2))
        progress = jnp.minimum(steep, old.gentlest), idle, old.calls
        new = _State(x, value, slope, memory, move, unbracketed, 0, *progress)
        return _where(first | last | (lower & ~early), new, retried)._replace(calls=old.calls + 1)

    def going(state: _State) -> Array:
        able = (state.idle < _PATIENCE) & (state.calls < _MOST_CALLS)
        return (state.calls == 0) | (able & (steepest(state) > epsilon(x) ** 0.5))

    zeros, worst = jnp.zeros_like(x), jnp.array(jnp.inf, x.dtype)
    found = lax.while_loop(
        going,
        step,
        _State(
            x=x,
            value=worst,
            slope=zeros,
            memory=blank,
            move=zeros,
            bracket=unbracketed,
            trials=0,
            gentlest=worst,
            idle=0,
            calls=0,
        ),
    )
    return lax.stop_gradient(found.x), steepest(found) < 0.05


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
