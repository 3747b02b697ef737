"""The leading eigenvector of a diagonal matrix after each of many rank-one downdates.

The top eigenvalue of diag(m) - ww' lies between m_2 and m_1. With `below` its distance from m_1
and `above` its distance from m_2, it solves the secular equation

    w_1^2 / below = 1 + sum over j > 1 of w_j^2 / (m_2 - m_j + above)

and its eigenvector is w_j / (m_j - eigenvalue). Each step replaces the sum by one pole at m_2 with
the same value and slope, and solves the quadratic that is left. That converges monotonically and
quadratically. Both distances are carried, since either can be too small to find by subtraction.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jfda._core.runtime.precision import epsilon
from jfda._core.runtime.pytree import Pytree

#: A safeguard: enough for a root that is only halved at each step to reach float64's last digit.
_MOST_STEPS = 60
#: Eigenvalues within this many roundings of each other are tied.
_TIE_ROUNDINGS = 4


class _SecularEquation(Pytree):
    """The poles, as m_1 - m_2 and m_2 - m_j, and the squares of w_1, w_2 and the other w_j."""

    gap: Float[Array, ""]
    further: Float[Array, "K-2 1"]
    first: Float[Array, " n"]
    second: Float[Array, " n"]
    rest: Float[Array, "K-2 n"]


class _SecularRoot(Pytree):
    above: Float[Array, " n"]
    #: `below` over w_1^2, which stays finite at w_1 = 0.
    relative_below: Float[Array, " n"]
    #: Minus the slope of the sum.
    slope: Float[Array, " n"]


class _SecularSearch(Pytree):
    above: Float[Array, " n"]
    previous: Float[Array, " n"]
    steps: Int[Array, ""]


def downdated(
    values: Float[Array, " K"], squares: Float[Array, "K n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The top eigenvalue, and the squared product of w with its unit eigenvector.

    `values` descend from 1, and each column of `squares` is one w, squared. The product is 0
    where the downdate misses the top eigenvector: w_1 = 0, a tie, or a second one that overtakes.
    """
    eps = epsilon(values)
    tied = values[0] - values[1] < _TIE_ROUNDINGS * eps
    gap = jnp.where(tied, 1, values[0] - values[1])
    equation = _SecularEquation(
        gap=gap,
        further=jnp.maximum(values[1] - values[2:, None], 0) + eps * gap,
        first=squares[0],
        second=squares[1] + eps**1.5 * gap,  # without a pole at m_2 the root could pass it
        rest=squares[2:],
    )
    # At the root a step does not depend on its start, so two give exact second derivatives.
    near = _approach(lax.stop_gradient(equation))
    root = _step(equation, _step(equation, near).above)
    below = squares[0] * root.relative_below
    product = below * root.relative_below / (1 + below * root.relative_below * root.slope)
    return values[0] - jnp.where(tied, 0, below), jnp.where(tied, 0, product)


def _approach(equation: _SecularEquation) -> Float[Array, " n"]:
    """`above` to a quarter of its digits, which two more quadratic steps complete."""
    tolerance = epsilon(equation.first) ** 0.25

    def going(now: _SecularSearch) -> Array:
        moving = abs(now.above - now.previous) > tolerance * now.above
        return (now.steps < _MOST_STEPS) & moving.any()

    def advance(now: _SecularSearch) -> _SecularSearch:
        above = _step(equation, now.above).above
        return _SecularSearch(above=above, previous=now.above, steps=now.steps + 1)

    start = jnp.full_like(equation.first, equation.gap)
    first = _SecularSearch(above=start, previous=2 * start, steps=jnp.int32(0))
    return lax.while_loop(going, advance, first).above


def _step(equation: _SecularEquation, above: Array) -> _SecularRoot:
    """Solve w_1^2 / below = level + pole / above, whose right side matches the true one here."""
    gap, further, first, second = equation.gap, equation.further, equation.first, equation.second
    slopes = equation.rest / (further + above) ** 2
    others = slopes.sum(axis=0)
    level = 1 + jnp.sum(slopes * further, axis=0)
    pole = second + others * above**2
    # The quadratic is level above^2 + linear above - pole gap. Each sign has its stable formula.
    linear = first + pole - level * gap
    radical = jnp.sqrt(linear**2 + 4 * level * pole * gap)
    wide = radical + jnp.where(linear > 0, linear, -linear)
    above = jnp.where(linear > 0, 2 * pole * gap / wide, wide / (2 * level))
    return _SecularRoot(
        above=above,
        relative_below=2 * gap / (level * gap + first + pole + radical),
        slope=second / above / above + others,
    )
