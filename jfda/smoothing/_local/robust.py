"""Cleveland's (1979) iterations: weigh each point by the bisquare of its residual, and refit."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.precision import epsilon, ratio
from jfda.smoothing._local.setup import Design, present
from jfda.smoothing._local.weights import SmootherRows, apply_rows
from jfda.smoothing._local.windows import Rule

#: A residual of this many times the median one has no weight.
_REJECTED = 6
#: Residuals below this many epsilons of a typical value are rounding, and keep their weight.
_ROUNDING = 30
#: One wild value can spoil every residual in its window. This many bandwidths reach beyond those.
_WIDER = 3


def robust_rows(group: Design, targets: Array, h: Array, rule: Rule) -> SmootherRows:
    """As `apply_rows`, but a window that the robustness weights leave too thin is widened."""
    none = jnp.full(len(h), -1)
    if group.robustness is None:
        return apply_rows(group, targets, h, none, rule)
    both = lax.map(lambda h: apply_rows(group, targets, h, none, rule), jnp.stack([h, _WIDER * h]))
    thin = (~both.accurate[0]).astype(int)
    return jax.tree.map(lambda x: x[thin, jnp.arange(len(h))], both)


def robustness(group: Design, h: Array, rule: Rule, iterations: int) -> Float[Array, " p"]:
    """The weights of one curve's points, where `h` is the bandwidth at each."""
    seen, y = present(group.times), group.y[:, 0]

    def median(x: Array) -> Array:
        ordered = jnp.sort(jnp.where(seen, x, jnp.finfo(x.dtype).max))
        middle = (ordered[(group.count - 1) // 2] + ordered[group.count // 2]) / 2
        return jnp.where(group.count > 0, middle, 0)

    rounding = _ROUNDING * epsilon(y) * lax.stop_gradient(median(abs(y)))

    def reweigh(_: Any, weights: Array) -> Array:
        rows = robust_rows(group._replace(robustness=weights), group.times, h, rule)
        residual = jnp.where(rows.accurate, abs(y - rows.values[:, 0]), 0)
        limit = _REJECTED * jnp.maximum(median(residual), rounding)
        return (seen & (residual <= limit)) * (
            1 - ratio(jnp.minimum(residual, limit), limit) ** 2
        ) ** 2

    return lax.fori_loop(0, iterations, reweigh, seen.astype(y.dtype))
