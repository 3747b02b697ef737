"""Weights that integrate values observed on a grid."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jfda._core.runtime.precision import HostArray, is_traced


def trapezoid(u: HostArray) -> Float[HostArray, " p"]:
    """Weights for times in any order. Tied times share theirs equally."""
    xp = jnp if is_traced(u) else np
    ordered = xp.sort(u)
    first, after = xp.searchsorted(ordered, u, "left"), xp.searchsorted(ordered, u, "right")
    width = ordered[xp.minimum(after, len(u) - 1)] - ordered[xp.maximum(first - 1, 0)]
    return width / 2 / (after - first)
