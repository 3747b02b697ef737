"""The search for several lambdas at once: Newton steps on the criterion's gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import epsilon

#: From a point and a warm start to a score, and the warm start for points nearby.
Objective = Callable[[Array, Any], tuple[Array, Any]]

_NUDGE, _LONGEST, _MOST_STEPS = 0.02, 3.0, 60


def descend(
    objective: Objective, x: Float[Array, " m"], warm: Any, bounds: Float[Array, "2 m"]
) -> tuple[Float[Array, " m"], Any, Bool[Array, ""]]:
    """A local minimum inside the bounds, its warm start, and whether the steps settled.

    The gradient is by autodiff. The Hessian only steers, so differences of gradients will do, and
    they compile far faster than second derivatives.
    """
    x, warm, (low, high) = lax.stop_gradient((x, warm, bounds))
    eps = epsilon(x)
    nudges = _NUDGE * jnp.eye(len(x) + 1, len(x), -1, x.dtype)

    def gradient(x: Array, warm: Any) -> tuple[Array, tuple[Array, Any]]:
        def scored(x: Array) -> Any:
            score, warmer = objective(x, warm)
            return score, (score, warmer)

        return jax.jacfwd(scored, has_aux=True)(x)

    def step(state: Any) -> Any:
        x, best, warm, move, _, count = state
        trial = jnp.clip(x + move, low, high)
        found = lax.map(lambda nudge: gradient(trial + nudge, warm), nudges)
        slopes, (scores, warms) = lax.stop_gradient(found)
        slope, score = slopes[0], scores[0]
        free = ~(((trial <= low) & (slope > 0)) | ((trial >= high) & (slope < 0)))
        hessian = jnp.nan_to_num((slopes[1:] - slope) / _NUDGE) * jnp.outer(free, free)
        values, vectors = linalg.eigh(hessian)
        along = jnp.nan_to_num(slope * free) @ vectors
        newton = -vectors @ (along / jnp.maximum(abs(values), abs(along) / _LONGEST + 1e-30))
        # Near the minimum, rounding hides the change in the score but not its slope.
        better = (score <= best + 1e3 * eps * (1 + abs(best))) & jnp.isfinite(slope).all()
        accepted = trial, score, jax.tree.map(lambda w: w[0], warms), newton * free
        x, best, warm, move = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), accepted, (x, best, warm, move / 4)
        )
        settled = (abs(move).max() < 3 * eps**0.5) | (better & (abs(slope * free).max() < 3 * eps))
        return x, best, warm, move, settled, count + 1

    start = x, jnp.array(jnp.inf, x.dtype), warm, jnp.zeros_like(x), jnp.bool(False), 0
    x, _, warm, move, settled, _ = lax.while_loop(
        lambda state: ~state[4] & (state[5] < _MOST_STEPS), step, start
    )
    x, warm = lax.stop_gradient((x, warm))
    if not beyond_gradients():
        x = at_root(lambda x: gradient(x, warm)[0], x, (x > low) & (x < high))
    return x, warm, settled | (abs(move).max() < 0.1)
