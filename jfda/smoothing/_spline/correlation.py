"""The correlation of AR(1) noise, by REML with lambda profiled out.

With L the whitening, X = LBT in the coordinates that make the penalty diagonal, and
M = X'X + lambda R, minus twice the restricted log-likelihood is

    contrasts log(penalised SSE) + log|M| - log|lambda R| - 2 log|L|.

A sharp feature is improbable under the penalty, and REML may then take the curves for a random walk
of noise, or the noise for signal. Curves on one grid give a second opinion: what is left of them
without their common shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import HostArray, ratio, unit
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement
from jfda.smoothing._linear.criteria import reml
from jfda.smoothing._linear.markov import Chain, correlated, whiten
from jfda.smoothing._linear.systems import MOST_PENALTY, Reference

#: The correlation is a multiple of one over this, below 1. A discrete choice needs no gradient.
_PARTS = 100
#: A search narrows a grid this many times, with that many points for rho and for lambda.
_ROUNDS, _RHOS, _LAMS = 3, 6, 8
#: Lambda runs from where the roughest direction loses the first share, to where the smoothest
#: keeps the second.
_LEAST_LOST, _LEAST_KEPT = 1e-3, 1e-3
#: From this many curves the second opinion counts, if it differs by more than that. Above the last
#: it has more likely been misled itself, by the curves' own features.
_ENOUGH, _DISAGREES, _CREDIBLE = 4, 0.1, 0.9


class Group(Pytree):
    """Curves that share their times and weights. Every field has a first axis of such groups."""

    #: Zero at gaps, and in the curves that pad a group.
    y: Float[Array, "p curves"]
    count: HostArray
    weights: Float[Array, " p"]
    u: Float[Array, " p"] | None
    links: Chain


@kernel()
def best_correlation(groups: Group, placement: Placement, reference: Reference) -> Array:
    """The correlation at one step that the groups share."""
    groups, placement, reference = lax.stop_gradient((groups, placement, reference))
    groups, roughness = _standardised(groups, reference), reference.spectrum.roughness
    points, count, dtype = jnp.sum(groups.weights > 0, axis=1), groups.count, groups.y.dtype
    contrasts = count @ (points - jnp.sum(roughness == 0)).astype(dtype)
    smoothest = jnp.where(roughness > 0, roughness, jnp.maximum(roughness.max(), 1)).min()
    roughest = jnp.maximum(roughness[jnp.clip(points.max(), 1, len(roughness)) - 1], smoothest)
    bounds = jnp.log(jnp.stack([_LEAST_LOST / roughest, 1 / (_LEAST_KEPT * smoothest)]))

    def profiled(values: Array, rho: Array) -> Array:
        def whitened(group: Group) -> tuple[Array, ...]:
            chain = correlated(group.links, rho)
            design = placement.design(group.u) @ reference.spectrum.transform
            x, y = (whiten(x, group.weights, chain) for x in (design, group.y))
            return x, y, x.T @ x, x.T @ y, jnp.log1p(-(chain[2] ** 2)).sum()

        *problems, jacobian = jax.vmap(whitened)(groups._replace(y=values))

        def deviance(log_lam: Array) -> Array:
            penalty = jnp.minimum(jnp.exp(log_lam) * roughness, MOST_PENALTY)
            sse, log_det = jax.vmap(functools.partial(_fit, penalty))(*problems)
            sse, log_det = jnp.where(count > 0, jnp.stack([sse, log_det]), 0)
            return reml(contrasts, sse.sum(), count @ (log_det + jacobian))

        return _least(deviance, bounds, _LAMS)[1]

    def search(values: Array) -> Array:
        ends = jnp.array([0, 1 - 1 / _PARTS], dtype)
        return _least(functools.partial(profiled, values), ends, _RHOS)[0]

    opinions = [groups.y] if groups.u is not None else [groups.y, _without_common_shape(groups)]
    rhos = lax.map(search, jnp.stack(opinions))
    overruled = (count.sum() >= _ENOUGH) & (abs(rhos[-1] - rhos[0]) > _DISAGREES)
    overruled &= rhos[-1] < _CREDIBLE
    return (contrasts > 0) * jnp.round(jnp.where(overruled, rhos[-1], rhos[0]) * _PARTS) / _PARTS


def _without_common_shape(groups: Group) -> Array:
    """Each curve's residual from its regression on the mean curve."""
    real = jnp.arange(groups.y.shape[2]) < groups.count[:, None, None]
    seen = ((groups.weights > 0)[..., None] & real).astype(groups.y.dtype)

    def mean(x: Array, axis: Any) -> Array:
        return ratio(jnp.sum(seen * x, axis, keepdims=True), seen.sum(axis, keepdims=True))

    y = groups.y - mean(groups.y, 1)
    shape = mean(y, (0, 2))
    shape = shape - mean(shape, 1)
    return seen * (y - shape * ratio(mean(y * shape, 1), mean(shape**2, 1)))


def _standardised(groups: Group, reference: Reference) -> Group:
    """Curves of size 1 that start at 0, with a total weight of 1. Short ones do not count."""
    seen = groups.weights > 0
    count = groups.count * (seen.sum(axis=1) > jnp.sum(reference.spectrum.roughness == 0))
    weights = ratio(groups.weights, count @ groups.weights.sum(axis=1) / unit(count.sum()))
    first = jnp.take_along_axis(groups.y, seen.argmax(axis=1)[:, None, None], axis=1)
    y = (groups.y - reference.frees_constants * first) * seen[..., None]
    return groups._replace(y=ratio(y, abs(y).max()), weights=weights, count=count)


def _fit(penalty: Array, x: Array, y: Array, gram: Array, crossed: Array) -> tuple[Array, Array]:
    """A group's penalised SSE, and log|M| - log|lambda R|."""
    factor = linalg.cholesky(gram + jnp.diag(penalty))
    coefficients = linalg.cho_solve(factor, crossed)
    sse = jnp.sum((y - x @ coefficients) ** 2) + jnp.sum(penalty @ coefficients**2)
    return sse, jnp.log(jnp.diagonal(factor) ** 2 / unit(penalty)).sum()


def _least(function: Callable[[Array], Array], bounds: Array, points: int) -> tuple[Array, Array]:
    """Where a function is least, and its value: ever finer grids, and then a parabola."""

    def narrow(ends: Array, _: None) -> tuple[Array, Any]:
        grid = jnp.linspace(ends[0], ends[1], points)
        values = jnp.nan_to_num(lax.map(function, grid), nan=jnp.inf, posinf=jnp.inf)
        best = jnp.argmin(values)
        return grid[jnp.clip(best + jnp.array([-1, 1]), 0, points - 1)], (grid, values, best)

    grid, values, best = (x[-1] for x in lax.scan(narrow, bounds, length=_ROUNDS)[1])
    middle = jnp.clip(best, 1, points - 2)
    left, centre, right = lax.dynamic_slice(values, [middle - 1], [3])
    slope, bend = (right - left) / 2, left + right - 2 * centre
    shift, convex = jnp.clip(-slope / bend, -1, 1), (bend > 0) & (bend < jnp.inf)
    return (
        jnp.where(convex, grid[middle] + shift * (grid[1] - grid[0]), grid[best]),
        jnp.where(convex, centre + shift * (slope + shift * bend / 2), values[best]),
    )
