"""Elastic registration, whose template is the Karcher mean."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import safe_sqrt
from jfda.registration._dynamic import best_warps, root_slopes, warped
from jfda.registration._interpolate import at_knots, most_typical, weighted_mean

#: The mean has settled when its square-root slope moves by this share of its norm. Paths are
#: discrete, so a few may flip for ever, and rounds beyond the second number change nothing else.
_SETTLED, _MOST_ROUNDS = 0.01, 20


def karcher_mean(aligned: Float[Array, "n V nodes"], weights: Array) -> Float[Array, "V nodes"]:
    """The curve with the mean square-root slope of aligned curves, and their mean level."""
    q = weighted_mean(root_slopes(aligned), weights)
    curve = jnp.pad(jnp.cumsum(q * safe_sqrt(jnp.sum(q**2, 0)), -1), ((0, 0), (1, 0))) / q.shape[-1]
    return curve + jnp.mean(weighted_mean(aligned, weights) - curve, -1, keepdims=True)


@kernel(tight_loops=True)
def learn(x: Float[Array, "n V K"], weights: Array, given: Any) -> Float[Array, "V nodes"]:
    """The template at the knots: the given one, or the Karcher mean."""
    if given is not None:
        return at_knots(given)
    values = at_knots(lax.stop_gradient(x))

    def one_round(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        template, _, rounds = state
        mean = karcher_mean(warped(values, best_warps(values, template)), weights)
        old, new = root_slopes(template), root_slopes(mean)
        return mean, jnp.sum((new - old) ** 2) > _SETTLED**2 * jnp.sum(new**2), rounds + 1

    first = values[most_typical(root_slopes(values), weights)], jnp.array(True), 0
    return lax.while_loop(lambda state: state[1] & (state[2] < _MOST_ROUNDS), one_round, first)[0]


@kernel(tight_loops=True)
def align(x: Float[Array, "n V K"], template: Array) -> tuple[Array, Array]:
    """Each curve's warp at the knots, and that it converged."""
    return best_warps(at_knots(x), template), jnp.ones(len(x), bool)
