"""A local minimum in a few log lambdas, by Newton steps inside bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.implicit import at_root, held_constant
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import epsilon

#: From a point and a warm start to a score, and the warm start for points nearby.
Objective = Callable[[Array, Any], tuple[Array, Any]]

#: The spacing of the Hessian's differences: wide enough for float32's gradients to differ.
_NUDGE = 0.02
#: The longest step along an eigenvector, since a criterion is nearly flat far from its minimum.
_LONGEST = 3.0
#: A step that raises the score is tried again this many times shorter.
_SHORTEN = 4
#: A rise of this many epsilons is rounding, which near the minimum hides all but the slope.
_ROUNDING = 1e3
_MOST_STEPS = 60
#: After the most steps, a next one this short would change lambda by a tenth, and the fit hardly.
_NEAR_ENOUGH = 0.1


class _DescentState(NamedTuple):
    x: Float[Array, " m"]
    score: Array
    warm: Any
    #: The step to try next.
    move: Float[Array, " m"]
    settled: Bool[Array, ""]
    steps: Any


def descend(
    objective: Objective, x: Float[Array, " m"], warm: Any, bounds: Float[Array, "2 m"]
) -> tuple[Float[Array, " m"], Any, Bool[Array, ""]]:
    """A local minimum inside the bounds, its warm start, and whether the steps settled.

    The gradient is by autodiff. The Hessian only steers, so differences of gradients will do, and
    they compile far faster than second derivatives.
    """
    x, warm, (low, high) = lax.stop_gradient((x, warm, bounds))
    eps = epsilon(x)
    # Rounding limits a minimum's position to about sqrt(eps), and its slope to about eps.
    least_move, least_slope = 3 * eps**0.5, 3 * eps
    nudges = _NUDGE * jnp.eye(len(x) + 1, len(x), -1, x.dtype)

    def gradient(x: Array, warm: Any) -> tuple[Array, tuple[Array, Any]]:
        def scored(x: Array) -> Any:
            score, warmer = objective(x, warm)
            return score, (score, warmer)

        return jax.jacfwd(scored, has_aux=True)(x)

    fixed = held_constant(gradient, x, warm)

    def step(now: _DescentState) -> _DescentState:
        trial = jnp.clip(now.x + now.move, low, high)
        found = lax.map(lambda nudge: fixed(trial + nudge, now.warm), nudges)
        slopes, (scores, warms) = lax.stop_gradient(found)
        slope, score, warm = slopes[0], scores[0], jax.tree.map(lambda w: w[0], warms)
        free = ~(((trial <= low) & (slope > 0)) | ((trial >= high) & (slope < 0)))
        newton = _newton_step(slope, (slopes[1:] - slope) / _NUDGE, free)

        ceiling = now.score + _ROUNDING * eps * (1 + abs(now.score))
        better = (score <= ceiling) & jnp.isfinite(slope).all()
        accepted = now._replace(x=trial, score=score, warm=warm, move=newton)
        refused = now._replace(move=now.move / _SHORTEN)
        after = jax.tree.map(lambda a, b: jnp.where(better, a, b), accepted, refused)
        flat = better & (abs(slope * free).max() < least_slope)
        settled = (abs(after.move).max() < least_move) | flat
        return after._replace(settled=settled, steps=now.steps + 1)

    start = _DescentState(
        x=x,
        score=jnp.array(jnp.inf, x.dtype),
        warm=warm,
        move=jnp.zeros_like(x),
        settled=jnp.bool(False),
        steps=0,
    )
    end = lax.while_loop(lambda now: ~now.settled & (now.steps < _MOST_STEPS), step, start)
    x, warm = lax.stop_gradient((end.x, end.warm))
    if not beyond_gradients():
        x = at_root(lambda x: gradient(x, warm)[0], x, (x > low) & (x < high))
    return x, warm, end.settled | (abs(end.move).max() < _NEAR_ENOUGH)


def _newton_step(slope: Array, hessian: Array, free: Bool[Array, " m"]) -> Float[Array, " m"]:
    """-|H|^-1 slope in the free entries. Absolute eigenvalues make it lead downhill."""
    values, vectors = linalg.eigh(jnp.nan_to_num(hessian) * jnp.outer(free, free))
    along = jnp.nan_to_num(slope * free) @ vectors
    curvature = jnp.maximum(abs(values), abs(along) / _LONGEST + 1e-30)
    return (-vectors @ (along / curvature)) * free
