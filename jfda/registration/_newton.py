"""A small minimisation for each curve, all at once, with implicit gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.optimise.implicit import at_root
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import epsilon, precise

#: Most curves need under ten steps. This many lets one cross a long, curved valley.
_MOST_STEPS = 100
#: A failed step raises the damping to at least this share of the Hessian's diagonal. It then rises
#: by the second factor with each failure, and falls by the third with each success.
_LEAST_DAMPING, _RISE, _FALL = 1e-3, 6, 4

#: From the parameters, (n, k), and the data, to each curve's value, gradient and Hessian.
Objective = Callable[[Array, Any], tuple[Array, Array, Array]]


class _State(NamedTuple):
    best: Array
    at_best: tuple[Array, Array, Array]
    trial: Array
    damping: Array
    done: Array
    steps: Any


def minimise(
    objective: Objective, data: Any, start: Float[Array, "n k"], reach: float
) -> tuple[Float[Array, "n k"], Bool[Array, " n"]]:
    """Damped Newton steps of at most `reach`: each curve's minimum, and whether it got there."""
    held, start = lax.stop_gradient((data, start))
    (n, k), tolerance = start.shape, epsilon(start) ** (2 / 3)

    def where(rows: Array, new: Array, old: Array) -> Array:
        return jnp.where(rows.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    def step(state: _State) -> _State:
        found = objective(state.trial, held)
        better = (found[0] < state.at_best[0]) & ~state.done
        best = where(better, state.trial, state.best)
        value, gradient, hessian = map(where, [better] * 3, found, state.at_best)
        raised = jnp.maximum(_RISE * state.damping, _LEAST_DAMPING)
        damping = jnp.where(better, state.damping / _FALL, raised)
        ridge = damping * abs(jnp.diagonal(hessian, axis1=1, axis2=2)).mean(axis=1)
        inverse, log_det = linalg.swept(hessian + ridge[:, None, None] * jnp.eye(k, dtype=dtype))
        convex = jnp.isfinite(log_det)
        move = where(convex, -jnp.sum(inverse * gradient[:, None], -1), jnp.zeros_like(best))
        settled = convex & (-jnp.sum(move * gradient, -1) <= tolerance * (1 + value))
        move = move * reach / jnp.maximum(abs(move).max(axis=1, keepdims=True), reach)
        return _State(
            best=best,
            at_best=(value, gradient, hessian),
            trial=where(state.done, state.trial, best + move),
            damping=damping,
            done=state.done | settled | ~jnp.isfinite(value),
            steps=state.steps + 1,
        )

    dtype = start.dtype
    first = _State(
        best=start,
        at_best=(jnp.full(n, jnp.inf, dtype), jnp.zeros_like(start), jnp.zeros((n, k, k), dtype)),
        trial=start,
        damping=jnp.zeros(n, dtype),
        done=jnp.zeros(n, bool),
        steps=jnp.int32(0),
    )
    last = lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), step, first)
    solution = where(last.done, last.trial, last.best)
    if beyond_gradients():
        return solution, last.done
    inverse, log_det = linalg.swept(objective(solution, held)[2])
    inverse = where(jnp.isfinite(log_det), inverse, jnp.zeros_like(inverse))
    solve = precise(lambda b: jnp.sum(inverse * b[:, None], -1))
    return at_root(lambda z: objective(z, data)[1], solution, solve=solve), last.done
