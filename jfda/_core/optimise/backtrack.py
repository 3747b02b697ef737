"""Step halving."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class TrialStep(NamedTuple):
    """A share of a full step, and the objective there."""

    size: Array
    value: Array


def backtrack(objective: Callable[[Array], Array], ceiling: Array, shortest: float) -> TrialStep:
    """The first of the sizes 1, 1/2, 1/4, ... whose objective is at most `ceiling`.

    If there is none, it is the first size that is at most `shortest`.
    """

    def refused(trial: TrialStep) -> Array:
        return ~(trial.value <= ceiling) & (trial.size > shortest)

    def halve(trial: TrialStep) -> TrialStep:
        size = trial.size / 2
        return TrialStep(size=size, value=objective(size))

    # The full step is the loop's first, so that the objective is compiled once.
    double = TrialStep(size=jnp.array(2, ceiling.dtype), value=jnp.array(jnp.nan, ceiling.dtype))
    return lax.while_loop(refused, halve, double)
