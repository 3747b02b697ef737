"""Noise whose correlation falls as rho^distance: AR(1), on any times.

Given the point before it, each point is independent of all earlier ones. So taking from each value
what the one before predicts leaves white noise, and the errors' inverse covariance W = L'L never
has to be formed.
"""

from typing import Any, TypeAlias

import numpy as np

from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import namespace, safe_sqrt
from jfda._core.runtime.pytree import Pytree

#: For each point: the observed points before and after it, and its correlation with the first.
Chain: TypeAlias = tuple[Any, Any, Any]

#: Distances are at least this many steps, so that no two points are perfectly correlated.
_LEAST_DISTANCE = 0.01


class Markov(Pytree):
    """Stands in for the weight matrix of such noise, whose inverse variances are `weights`."""

    weights: Any
    chain: Chain

    ndim = 2

    def __matmul__(self, rows: Any) -> Any:
        return whiten_back(whiten(rows, self.weights, self.chain), self.weights, self.chain)


def diagonal(weights: Any) -> Any:
    """The weight of each time, from a vector, a matrix or a `Markov`."""
    if isinstance(weights, Markov):
        return weights.weights
    return weights if weights.ndim == 1 else weights.diagonal()


def whiten(x: Any, weights: Any, chain: Chain | None) -> Any:
    """Lx, for one curve, whose points are on the first axis."""
    x = _times(safe_sqrt(weights), x)
    if chain is None:
        return x
    before, _, carry = chain
    x = namespace(x, chain).asarray(x)
    return _times((1 - carry**2) ** -0.5, x - _times(carry, x[before]))


def whiten_back(x: Any, weights: Any, chain: Chain | None) -> Any:
    """L'x."""
    if chain is not None:
        _, after, carry = chain
        x = _times((1 - carry**2) ** -0.5, x)
        x = x - namespace(x, chain).asarray(_times(carry, x))[after]
    return _times(safe_sqrt(weights), x)


def _times(factors: Any, x: Any) -> Any:
    return factors.reshape(-1, *[1] * (x.ndim - 1)) * x


@anywhere
def neighbours(steps: Any, seen: Any) -> Chain:
    """Chains with the distance in the place of the correlation: infinite if no point is before.

    `steps` are the times, in units of a usual step. Replicates count as a step apart.
    """
    xp = namespace(steps, seen)
    steps = xp.where(seen, steps, 0)
    order = xp.argsort(xp.where(seen, steps, np.inf), axis=-1, stable=True)
    rank = xp.argsort(order, axis=-1)
    before, after = (xp.take_along_axis(xp.roll(order, k, axis=-1), rank, axis=-1) for k in (1, -1))
    distance = steps - xp.take_along_axis(steps, before, axis=-1)
    distance = xp.where(distance == 0, 1, xp.maximum(distance, _LEAST_DISTANCE))
    distance = xp.where(seen & (rank > 0), distance, np.inf)
    return before.astype(np.int32), after.astype(np.int32), distance


@anywhere
def correlated(links: Chain, rho: Any) -> Chain:
    """The chains of `neighbours`, for this correlation at one step."""
    before, after, distance = links
    xp = namespace(links, rho)
    linked = (distance < np.inf) & (rho > 0)
    carry = xp.where(linked, xp.where(linked, rho, 1) ** xp.where(linked, distance, 0), 0)
    return before, after, carry.astype(distance.dtype)
