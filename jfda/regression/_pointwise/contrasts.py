"""The contrasts that are reported, and whether the data determine them at a time."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import epsilon, namespace
from jfda.regression._terms.base import Term

#: Gaps can leave a column without data, so normal equations get a ridge of this many epsilons.
_RIDGE = 16
#: With less than this share of its error left in its residuals, a unit has fitted itself.
ALONE = 0.01


def contrasts_of(terms: Sequence[Term], dtype: np.dtype) -> Float[Array, "d d"]:
    """From the coefficients of 1 and the standardised columns to those in the user's units."""
    return _contrasts([(term.at_zero(), term.scale) for term in terms], np.ones(1, dtype))


@anywhere
def _contrasts(terms: list[tuple[Any, Any]], one: Any) -> Any:
    xp = namespace(terms, one)
    first = xp.concatenate([one, *(zero for zero, _ in terms)])
    scales = xp.concatenate([one, *(xp.ones_like(zero) / scale for zero, scale in terms)])
    return xp.vstack([first, xp.diag(scales)[1:]]).astype(one.dtype)


def ridge(information: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    diagonal = jnp.diagonal(information, axis1=-2, axis2=-1)
    floor = diagonal + epsilon(diagonal) * (1 + diagonal.max(axis=-1, keepdims=True))
    return (
        _RIDGE * epsilon(diagonal) * floor[..., None] * np.eye(floor.shape[-1], dtype=floor.dtype)
    )


def is_determined(solved: Float[Array, "... d"], information: Array) -> Bool[Array, "..."]:
    """Whether the data, rather than the ridge, limit a contrast. `solved` is H^-1 times it."""
    by_data, by_ridge = (
        jnp.sum(solved @ x * solved, axis=-1) for x in (information, ridge(information))
    )
    return by_data > 100 * by_ridge
