"""The solution of x = step(x), by Anderson's acceleration, with its implicit gradient.

Each new point is the mix of the last few steps' results whose changes cancel best.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jfda._core.algebra.linalg import small_inverses
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import T, precise, unit

#: The steps that are mixed. More gain little, and grow dependent.
_DEPTH = 4
#: Keeps the mix finite when those steps are dependent all the same.
_RIDGE = 1e-5
#: A change that grows by this factor shows that the earlier steps mislead.
_SETBACK = 2


class Anderson(NamedTuple):
    """The point to try next, the last step's result and change, and their earlier differences."""

    x: Float[Array, " d"]
    result: Float[Array, " d"]
    change: Float[Array, " d"]
    results: Float[Array, "depth d"]
    changes: Float[Array, "depth d"]
    error: Array
    steps: Array

    @classmethod
    def at(cls, x: Array) -> "Anderson":
        history, far = jnp.zeros((_DEPTH, len(x)), x.dtype), jnp.array(jnp.inf, x.dtype)
        return cls(
            x=x, result=x, change=x, results=history, changes=history, error=far, steps=jnp.int32(0)
        )

    def advanced(self, result: Array) -> "Anderson":
        """The state after a step from `x` gave this result."""
        change = result - self.x
        error = jnp.sqrt(change @ change)
        # The first step leaves the start, which is too far off for a straight line.
        trusted = (self.steps > 1) & (error < _SETBACK * self.error)
        results = trusted * jnp.vstack([result - self.result, self.results[:-1]])
        changes = trusted * jnp.vstack([change - self.change, self.changes[:-1]])
        gram = changes @ changes.T
        gram = gram + jnp.diag(unit(_RIDGE * jnp.diagonal(gram)))
        mix = small_inverses(gram[None])[0] @ (changes @ change)
        return Anderson(
            x=result - mix @ results,
            result=result,
            change=change,
            results=results,
            changes=changes,
            error=error,
            steps=self.steps + 1,
        )


def fixed_point(step: Callable[[T], T], start: T, tolerance: Any, most: int) -> tuple[T, Array]:
    """The fixed point of a map of pytrees, and the norm of the last change."""
    x, unravel = ravel_pytree(start)

    @precise
    def change(x: Array) -> Array:
        return ravel_pytree(step(unravel(x)))[0] - x

    @precise
    def iterate(change: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        found = lax.while_loop(
            lambda state: (state.error > tolerance) & (state.steps < most),
            lambda state: state.advanced(state.x + change(state.x)),
            Anderson.at(x),
        )
        return found.result, found.error

    def invert(linear: Callable[[Array], Array], target: Array) -> Array:
        size = unit(abs(target).max())
        return size * iterate(lambda x: linear(x) - target / size, -target / size)[0]

    def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
        return lax.custom_linear_solve(linear, target, invert, invert)

    if beyond_gradients():
        x, error = iterate(change, x)
    else:
        x, error = lax.custom_root(change, x, iterate, tangent_solve, has_aux=True)
    return unravel(x), jax.lax.stop_gradient(error)
