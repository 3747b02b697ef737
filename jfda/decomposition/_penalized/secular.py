"""The leading eigenvector of a diagonal matrix after each of many rank-one downdates.

The top eigenvalue of diag(m) - ww' lies between m_2 and m_1. With `below` its distance from m_1
and `above` its distance from m_2, it solves the secular equation

    w_1^2 / below = 1 + sum over j > 1 of w_j^2 / (m_2 - m_j + above)

and its eigenvector is w_j / (m_j - eigenvalue). Each step replaces the sum by one pole at m_2 with
the same value and slope, and solves the quadratic that is left. That converges monotonically and
quadratically. Both distances are carried, since either can be too small to find by subtraction.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.precision import epsilon

_MOST_STEPS = 60


def downdated(
    values: Float[Array, " K"], squares: Float[Array, "K n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The top eigenvalue, and the squared product of w with its unit eigenvector.

    `values` descend from 1, and each column of `squares` is one w, squared. The product is 0
    where the downdate misses the top eigenvector: w_1 = 0, a tie, or a second one that overtakes.
    """
    eps = epsilon(values)
    tied = values[0] - values[1] < 4 * eps
    gap = jnp.where(tied, 1, values[0] - values[1])
    further = jnp.maximum(values[1] - values[2:, None], 0) + eps * gap
    # Without a pole at m_2 the root could pass it.
    problem = gap, further, squares[0], squares[1] + eps**1.5 * gap, squares[2:]
    fixed = lax.stop_gradient(problem)

    def unsettled(state: tuple[Any, ...]) -> Array:
        steps, old, new = state
        return (steps < _MOST_STEPS) & jnp.any(abs(new - old) > eps**0.25 * new)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return state[0] + 1, state[2], _step(state[2], *fixed)[0]

    start = jnp.full_like(fixed[2], fixed[0])
    above = lax.while_loop(unsettled, advance, (0, 2 * start, start))[2]
    # At the root a step does not depend on its start, so two give exact second derivatives.
    above = _step(above, *problem)[0]
    above, reach, slope = _step(above, *problem)
    below = squares[0] * reach
    product = below * reach / (1 + below * reach * slope)
    return values[0] - jnp.where(tied, 0, below), jnp.where(tied, 0, product)


def _step(
    above: Array, gap: Array, further: Array, first: Array, second: Array, rest: Array
) -> tuple[Array, Array, Array]:
    """A better `above`; `below` over w_1^2, which stays finite at w_1 = 0; and the sum's slope."""
    slopes = rest / (further + above) ** 2
    others = slopes.sum(axis=0)
    level, pole = 1 + jnp.sum(slopes * further, axis=0), second + others * above**2
    excess = first + pole - level * gap
    root = jnp.sqrt(excess**2 + 4 * level * pole * gap)
    wide = root + jnp.where(excess > 0, excess, -excess)
    above = jnp.where(excess > 0, 2 * pole * gap / wide, wide / (2 * level))
    return above, 2 * gap / (level * gap + first + pole + root), second / above / above + others
