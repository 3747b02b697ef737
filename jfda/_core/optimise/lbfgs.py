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
from jfda._core.optimise.implicit import at_root, held_constant
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import epsilon, ratio

#: From a point to a deviance and its gradient.
Objective = Callable[[Array], tuple[Array, Array]]

#: Calls of the objective in all, and in one line search. Fits need a small part of either.
_MOST_CALLS, _MOST_TRIALS = 500, 12
#: Steps without progress that end the search. A failed line search counts as half of them.
_PATIENCE = 10
#: Progress is a fall in the value beyond rounding, or in the steepest slope to this share.
_PROGRESS = 0.9
#: The most that a coordinate moves in a step. They are logarithms, so this is a factor of 20.
_LONGEST = 3.0
#: The Wolfe conditions' c1 and c2, at their usual values for a quasi-Newton method.
_DECREASE, _CURVATURE = 1e-4, 0.9
#: A step that is too short grows by this factor, and a bracket is cut at one part in this many.
_GROWTH, _SECTION = 4, 3
#: With curvature 1, a slope below this leaves about 0.001 of deviance to gain.
_SETTLED = 0.05
#: Along a direction with less curvature than this, the data do not place the minimum.
_FLAT = 1e-3


class _Point(NamedTuple):
    x: Array
    value: Array
    slope: Array


class _Bracket(NamedTuple):
    """The multiple of a move to try, those known to be too short and too long, and the trials."""

    size: Array
    short: Array
    long: Array
    trials: Any


class _LbfgsState(NamedTuple):
    at: _Point
    memory: Any
    move: Array
    bracket: _Bracket
    #: The smallest slope so far, and the steps since it or the value last fell.
    gentlest: Array
    idle: Any
    calls: Any


class _Box(NamedTuple):
    """Each coordinate's bounds, and its longest move."""

    low: Array
    high: Array
    longest: Array

    def projected(self, x: Array, move: Array) -> Array:
        """The move, without its parts that would leave the box from a face."""
        blocked = ((x <= self.low) & (move < 0)) | ((x >= self.high) & (move > 0))
        return jnp.where(blocked, 0, move)

    def downhill(self, at: _Point) -> Array:
        return self.projected(at.x, -at.slope)

    def steepest(self, at: _Point) -> Array:
        return abs(self.downhill(at)).max()

    def length(self, move: Array) -> Array:
        """In units of the longest move."""
        return abs(move / self.longest).max()


def minimise(
    objective: Objective, x: Array, bounds: Float[Array, "2 m"], scale: Array, rounding: float
) -> tuple[Array, Bool[Array, ""]]:
    """A local minimum, and whether it settled.

    In units of 1 / `scale` the curvature is about 1. Values closer than `rounding` count as equal.
    """
    x, bounds = lax.stop_gradient((x, bounds))

    fixed = held_constant(objective, x)

    def rescaled(z: Array) -> tuple[Array, Array]:
        value, slope = fixed(z / scale)
        return value, slope / scale

    low, high = bounds * scale
    box = _Box(low=low, high=high, longest=_LONGEST * scale)
    z, settled = _descend(rescaled, x * scale, box, rounding)
    x, free = lax.stop_gradient(z / scale), (z > low) & (z < high)
    if beyond_gradients():
        return x, settled

    def slope(x: Array) -> Array:
        return objective(x)[1]

    def solve(target: Array) -> Array:
        values, vectors = linalg.eigh(jax.jacfwd(slope)(x) * jnp.outer(free, free))
        return vectors @ ratio(target @ vectors, jnp.where(values > _FLAT, values, 0))

    return at_root(slope, x, free, solve=solve), settled


def _descend(objective: Objective, x: Array, box: _Box, rounding: float) -> tuple[Array, Array]:
    """Each pass of the loop tries one point: it either ends a line search or narrows it."""
    zeros, worst = jnp.zeros_like(x), jnp.array(jnp.inf, x.dtype)
    one, zero = jnp.ones_like(worst), jnp.zeros_like(worst)
    unbracketed = _Bracket(size=one, short=zero, long=worst, trials=0)

    def step(old: _LbfgsState) -> _LbfgsState:
        x = jnp.clip(old.at.x + old.bracket.size * old.move, box.low, box.high)
        value, slope = objective(x)
        tried = _Point(x=x, value=value, slope=slope)
        lower, too_short, bracket = _wolfe(old, tried, box, rounding)
        first, last = old.calls == 0, old.bracket.trials >= _MOST_TRIALS

        # A search that fails starts afresh from where it began.
        moved = first | lower
        at = _where(moved, tried, old.at)
        move, memory = _direction(old, at, moved, box)
        steepest = box.steepest(at)
        gained = (steepest < _PROGRESS * old.gentlest) | (at.value < old.at.value - rounding)
        new = _LbfgsState(
            at=at,
            memory=memory,
            move=move,
            bracket=unbracketed,
            gentlest=jnp.minimum(steepest, old.gentlest),
            idle=jnp.where(gained, 0, old.idle + jnp.where(moved, 1, _PATIENCE // 2)),
            calls=old.calls,
        )
        ended = first | last | (lower & ~too_short)
        return _where(ended, new, old._replace(bracket=bracket))._replace(calls=old.calls + 1)

    def going(state: _LbfgsState) -> Array:
        able = (state.idle < _PATIENCE) & (state.calls < _MOST_CALLS)
        return (state.calls == 0) | (able & (box.steepest(state.at) > epsilon(x) ** 0.5))

    start = _LbfgsState(
        at=_Point(x=x, value=worst, slope=zeros),
        memory=_two_loop().init(x),
        move=zeros,
        bracket=unbracketed,
        gentlest=worst,
        idle=0,
        calls=0,
    )
    found = lax.while_loop(going, step, start).at
    return lax.stop_gradient(found.x), box.steepest(found) < _SETTLED


def _wolfe(
    old: _LbfgsState, tried: _Point, box: _Box, rounding: float
) -> tuple[Array, Array, _Bracket]:
    """Whether the point is lower, whether a longer step is worth trying, and the next bracket."""
    size, short, long, trials = old.bracket
    change = tried.x - old.at.x
    before, after = old.at.slope @ change, tried.slope @ change
    decreased = tried.value <= old.at.value + _DECREASE * before + rounding
    lower = decreased & (after <= -_CURVATURE * before)
    may_grow = (_GROWTH * size * box.length(old.move) <= 1) | jnp.isfinite(long)
    too_short = lower & (after < _CURVATURE * before) & may_grow
    short, long = jnp.where(too_short, size, short), jnp.where(lower, long, size)
    size = jnp.where(jnp.isinf(long), _GROWTH * size, short + (long - short) / _SECTION)
    return lower, too_short, _Bracket(size=size, short=short, long=long, trials=trials + 1)


def _direction(old: _LbfgsState, at: _Point, moved: Array, box: _Box) -> tuple[Array, Any]:
    """The next move and memory. That is cleared unless the last move met positive curvature."""
    downhill, two_loop = box.downhill(at), _two_loop()
    curved = moved & ((box.downhill(old.at) - downhill) @ (at.x - old.at.x) > 0)
    uphill, memory = two_loop.update(
        -downhill, _where(curved, old.memory, two_loop.init(at.x)), at.x
    )
    move = box.projected(at.x, -jnp.where(downhill == 0, 0, uphill))
    move = jnp.where(move @ downhill > 0, move, downhill)
    return move / jnp.maximum(box.length(move), 1), memory


def _two_loop() -> Any:
    import optax  # it takes a while, and few fits need it

    return optax.scale_by_lbfgs()


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
