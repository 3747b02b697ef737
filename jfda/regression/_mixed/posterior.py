"""Subjects' random effects at new inputs, given their visits."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda.regression._engine.estimate import Estimate
from jfda.regression._mixed import blocks
from jfda.regression._mixed.solve import RandomPart

#: Below this, the quantiles of Student's t are too large to be of use, and their series fails.
_LEAST_DF = 2


def locate(layout: blocks.Layout, codes: np.ndarray, asked: np.ndarray) -> list[Any]:
    """For each bucket, the new rows whose subjects it holds, and their chunks and columns there."""
    found = []
    for bucket in layout.buckets:
        firsts = np.asarray(bucket)[:, 0]
        slots = np.full(codes.max() + 2, -1)  # the last is for new subjects, whose code is -1
        slots[codes[firsts[firsts >= 0]]] = np.flatnonzero(firsts >= 0)
        rows = np.flatnonzero(slots[asked] >= 0)
        found.append(np.stack([rows, *np.divmod(slots[asked[rows]], firsts.shape[1])], axis=1))
    return found


@kernel()
def posterior(
    found: Estimate,
    random: RandomPart,
    origin: Array,
    layout: blocks.Layout,
    located: list[Int[Array, "rows 3"]],
    design: Float[Array, "n d"],
    inputs: Float[Array, "n h"],
) -> tuple[Array, Array, Array]:
    """A new response's mean, and the variances of its subject's effect and of the coefficients."""
    relative, visits = random.kernel._scaled(1 / found.dispersion), random.visits
    columns = jnp.column_stack([visits.design, visits.residuals])

    def factorise(chunk: blocks.Cells) -> Any:
        root = blocks.whitener(blocks.covariance(relative, origin, chunk))
        return root, blocks.times(chunk.columns, root)

    def condition(bucket: blocks.Cells, where: Array) -> Array:
        roots, white = lax.map(factorise, bucket)

        def some(where: Array) -> Array:
            row, chunk, column = where.T
            known = bucket.inputs[chunk, ..., column].swapaxes(0, 1)
            cross = relative._between(known, inputs[row].T[..., None], origin)
            cross = jnp.where(bucket.rows[chunk, :, column] >= 0, cross, 0)
            cross = jnp.einsum("ni,nij->nj", cross, roots[chunk, ..., column])
            along = jnp.einsum("nj,nqj->nq", cross, white[chunk, ..., column])
            return jnp.column_stack([along, jnp.sum(cross**2, axis=1)])

        return in_chunks(some, where, chunk_size(roots[0, ..., 0].size + white[0, ..., 0].size))

    learnt = jnp.zeros((len(design), design.shape[1] + 2), design.dtype)
    buckets = layout.spread(visits.inputs, columns)
    for bucket, where in zip(buckets, located, strict=True):
        if len(where):
            learnt = learnt.at[where[:, 0]].set(condition(bucket, where))
    # With k the covariance between a new visit and the subject's own, and e their residuals:
    smoothed_design = learnt[:, :-2]  # k' C^-1 Z
    effect = learnt[:, -2]  # k' C^-1 e
    explained = learnt[:, -1]  # k' C^-1 k
    prior = relative._between(inputs.T, inputs.T, origin)
    mean = design @ found.theta + effect
    variance = found.dispersion * jnp.maximum(prior - explained, 0)
    errors = (design - smoothed_design) @ found.loadings
    return mean, variance, jnp.sum(errors**2, axis=1)


@kernel()
def borrowed(
    found: Estimate,
    random: RandomPart,
    origin: Array,
    layout: blocks.Layout,
    codes: Int[Array, " visits"],
    inputs: Float[Array, "n h"],
    similarity: Float[Array, "*n subjects"],
) -> Float[Array, " n"]:
    """The weighted mean of the known subjects' random effects at each row's inputs."""
    relative, visits = random.kernel._scaled(1 / found.dispersion), random.visits
    whitened = blocks.whiten(relative, origin, layout, visits.inputs, visits.residuals[:, None])
    shares = similarity / similarity.sum(axis=-1, keepdims=True)

    def some(rows: Array) -> Array:
        cross = relative._between(inputs[rows].T[..., None], visits.inputs.T[:, None], origin)
        own = shares[rows] if shares.ndim == 2 else jnp.tile(shares, (len(rows), 1))
        return (cross * own[:, codes]) @ whitened.weighted[:, 0]

    return in_chunks(some, jnp.arange(len(inputs)), chunk_size(len(codes)))


@kernel(brief=True)
def effective_df(
    loadings: Float[Array, "... d"],
    every: Float[Array, "d d"],
    noise: Array,
    between: Float[Array, "d d"],
    subjects: Any,
    within: Array,
) -> Array:
    """Satterthwaite's degrees of freedom for estimates with these loadings, of `every` column's.

    One share of their variance comes from the subjects' effects, and is known only as well as the
    number of subjects allows. The rest comes from the noise, with `within` degrees of freedom.
    """
    every = every / jnp.sqrt(noise)
    between = every.T @ between @ every
    rows = ratio(loadings, abs(loadings).max()).reshape(-1, len(every))
    share = jnp.clip(ratio(jnp.vdot(rows @ between, rows), jnp.vdot(rows, rows)), 0, 1)
    between_df = jnp.maximum(subjects - jnp.trace(between), _LEAST_DF)
    return jnp.minimum(1 / (share**2 / between_df + (1 - share) ** 2 / within), within)
