"""One weighted fit of each curve, and the loop that repeats it until each curve has settled."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.precision import T, unit
from jfda._core.runtime.pytree import Pytree
from jfda.basis._internal import Placement
from jfda.smoothing._linear import systems
from jfda.smoothing._linear.systems import Chunk, CurveSolutions, Reference

#: A search starts where a curve's roughest direction loses this share, and ends where the
#: smoothest penalised one keeps one part in that many.
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 0.01, 1e4
#: Unsettled curves are gathered from this many chunks, so that few steps run half empty.
_POOLED_CHUNKS = 32


class Design(Pytree):
    """A basis at the curves' times, and its penalty."""

    placement: Placement
    reference: Reference

    @property
    def nullity(self) -> Array:
        """How many functions the penalty leaves free."""
        return jnp.sum(self.reference.spectrum.roughness == 0)

    def chunk_size(self, points: int) -> int:
        """How many curves of so many points are fitted at once."""
        size = len(self.reference.one)
        cost = (points + size) * (size if self.reference.rows is None else 16)
        return chunk_size(cost * (4 if self.placement.shared is None else 1))

    def fit(self, chunk: Chunk, lam: Array) -> tuple[CurveSolutions, Float[Array, "m p"]]:
        """Each curve's penalised least-squares fit, and its values at the curve's times."""
        reference, shared = self.reference, (self.placement, self.reference)
        total = lax.stop_gradient(unit(chunk.weights.sum(axis=1)))
        weights = chunk.weights / total[:, None]
        level = jnp.sum(weights * chunk.y, axis=1, keepdims=True)
        level = lax.stop_gradient(jnp.where(reference.frees_constants, level, 0))
        centred = Chunk(y=chunk.y - level, weights=weights, u=chunk.u)
        lam = jnp.minimum(lam / total, systems.MOST_PENALTY)
        solved = systems.solve(centred, systems.prepare(centred, *shared), lam, *shared)
        fitted = self.placement.values(solved.coefficients, chunk.u) + level
        return solved._replace(
            coefficients=solved.coefficients + level * reference.one,
            penalty=solved.penalty * total,
            log_determinant=solved.log_determinant + len(reference.one) * jnp.log(total),
        ), fitted

    def bounds(self, points: Array, total_weight: Array) -> Float[Array, "2 ..."]:
        """The range of log lambda, for curves with so many points and so much weight."""
        roughness = lax.stop_gradient(self.reference.spectrum.roughness)
        smoothest = jnp.where(roughness > 0, roughness, jnp.maximum(roughness.max(), 1)).min()
        roughest = roughness[jnp.clip(points, 1, len(roughness)).astype(int) - 1]
        low = _LEAST_SHRINKAGE / jnp.maximum(roughest, smoothest)
        ends = jnp.stack(jnp.broadcast_arrays(low, _MOST_SHRINKAGE / smoothest))
        return jnp.log(ends) + jnp.log(unit(total_weight))


def until_settled(
    step: Callable[[Any, T], tuple[T, Array]], rows: Any, start: T, steps: int, most: int
) -> tuple[T, Bool[Array, " n"]]:
    """Each curve's last state, and whether it settled within so many steps.

    `step(rows, state)` gives the next state of at most `most` curves, and which are still moving.
    Only those are taken again, so a slow curve does not hold up the others.
    """

    def settle(given: Any) -> Any:
        rows, start = given
        n = len(jax.tree.leaves(start)[0])

        def advance(carried: Any) -> Any:
            state, moving, taken = carried
            index = jnp.flatnonzero(moving & (taken < steps), size=min(n, most), fill_value=n)
            some = jax.tree.map(lambda x: x.at[index].get(mode="clip"), (rows, state, taken))
            new = *step(*some[:2]), some[2] + 1
            return jax.tree.map(lambda x, part: x.at[index].set(part, mode="drop"), carried, new)

        first = start, jnp.ones(n, bool), jnp.zeros(n, jnp.int32)
        state, moving, _ = lax.while_loop(lambda c: (c[1] & (c[2] < steps)).any(), advance, first)
        return state, ~moving

    return in_chunks(settle, (rows, start), _POOLED_CHUNKS * most)
