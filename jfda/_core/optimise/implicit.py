"""Implicit differentiation: every iterative solution gets its gradient here."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jfda._core.algebra import linalg
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import precise


def at_root(
    equation: Callable[[Array], Array],
    solution: Array,
    free: Any = True,
    *,
    elementwise: bool = False,
    solve: Callable[[Array], Array] | None = None,
) -> Array:
    """Give a solution of `equation(x) = 0` the derivative that the equation implies.

    `solution` is a vector found by any means, or any array if the equations are `elementwise`.
    Entries that are not `free` rest on a bound, and stay there. `solve` applies the inverse of a
    symmetric Jacobian that the caller has already factorised.
    """
    solution = jax.lax.stop_gradient(solution)

    @precise
    def pinned(x: Array) -> Array:
        return jnp.where(free, equation(x), x - solution)

    @precise
    def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
        if solve is not None:
            return jax.lax.custom_linear_solve(
                linear, target, lambda _, b: solve(b), symmetric=True
            )
        if elementwise:
            slope = linear(jnp.ones_like(target))
            return target / jnp.where(slope == 0, jnp.inf, slope)
        jacobian = jax.vmap(linear, out_axes=1)(jnp.eye(len(target), dtype=target.dtype))
        flat = jnp.all(jacobian == 0, axis=1)
        return linalg.solve(jacobian + jnp.diag(flat), target)

    return jax.lax.custom_root(pinned, solution, lambda _, x: x, tangent_solve)


def held_constant(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function` with no derivative in what it closes over, for the loop that finds a solution.

    Stopping the gradient of its results is not enough: JAX still carries tangents into the loop,
    and cannot then take a second derivative.
    """
    if beyond_gradients():
        return function
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    constants, structure = jax.lax.stop_gradient(closed.consts), jax.tree.structure(shapes)

    def call(*arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, leaves)

    return call
