"""The best warp between square-root slopes, by dynamic programming (Srivastava and others 2011).

Warping keeps the norm of q = x' / sqrt|x'|, so the nearest curve to the template is that with the
largest integral of q_template (q o h) sqrt(h'). A path joins nodes of the grid by steps of a cells
of the template and b of the curve. With q constant on cells, a step's gain is a filter of b of the
curve's cells, whose weights come from the template. Rows of nodes are scanned in a band around the
diagonal, with the curves on the last axis.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.runtime.chunks import chunk_size, in_chunks
from jfda._core.runtime.precision import ratio, safe_sqrt
from jfda.registration._interpolate import linear

_LONGEST = 6
#: The 23 steps, with those nearest the diagonal last, where they win ties.
_STEPS = sorted(
    ((a, b) for a in range(1, _LONGEST + 1) for b in range(1, _LONGEST + 1) if math.gcd(a, b) == 1),
    key=lambda step: -max(step) / min(step),
)
#: A total's last bits hold the step that led to it, so that one maximum finds both.
_STEP_BITS = 31
#: The cost of stretching, beside slopes of norm 1. It only keeps flat stretches from wandering.
_STIFFNESS = 1e-3
#: Over the first many cells, a path is found on the second many, and refined within three of them.
_MOST_AT_ONCE, _COARSE, _REFINED_WITHIN = 128, 100, 3


def root_slopes(x: Float[Array, "... V nodes"]) -> Float[Array, "... V cells"]:
    """q on each cell, for curves on equal steps over [0, 1]."""
    slopes = jnp.diff(x) * (x.shape[-1] - 1)
    return ratio(slopes, safe_sqrt(safe_sqrt(jnp.sum(slopes**2, -2, keepdims=True))))


def warped(x: Float[Array, "n V nodes"], warps: Float[Array, "n m"]) -> Float[Array, "n V m"]:
    """x o h, along broken lines."""
    position = warps[:, None] * (x.shape[-1] - 1)
    left = jnp.clip(position.astype(jnp.int32), 0, x.shape[-1] - 2)
    start, rise = (jnp.take_along_axis(f, left, -1, mode="clip") for f in (x, jnp.diff(x)))
    return start + (position - left) * rise


@functools.cache
def _overlaps() -> np.ndarray:
    """For each step, sqrt(h') times the overlap of the template's cells with the curve's."""
    a, b = np.array(_STEPS).T[:, :, None, None]
    i, j = np.ogrid[:_LONGEST, :_LONGEST]
    shared = np.minimum(np.minimum((i + 1) / a, (j + 1) / b), 1) - np.maximum(i / a, j / b)
    return (np.sqrt(a * b) * np.maximum(shared, 0)).astype(np.float32)


def _choices(q: Float[Array, "V cells n"], template: Float[Array, "V cells"], band: int) -> Array:
    """The best step into node (i, i + d), at [i - 1, band + d, curve]."""
    (variables, cells, n), width, margin = q.shape, 2 * band + 1, _LONGEST - 1
    behind = np.arange(cells)[:, None] + margin - np.arange(_LONGEST)
    recent = jnp.pad(template, ((0, 0), (margin, 0)))[:, behind]
    filters = jnp.einsum("kab,via->ikvb", _overlaps(), recent)
    q = jnp.pad(q, ((0, 0), (band + margin, band), (0, 0)))

    def padded(totals: Array) -> Array:
        return jnp.pad(totals, ((margin, margin), (0, 0)), constant_values=-1e3)

    def row(earlier: list[Array], given: tuple[Array, Array]) -> tuple[list[Array], Array]:
        i, weights = given
        window = lax.dynamic_slice_in_dim(q, i, width + margin, 1)
        totals = []
        for k, (a, b) in enumerate(_STEPS):
            cost = _STIFFNESS * (a**0.5 - b**0.5) ** 2 / cells
            total = earlier[a - 1][margin + a - b :][:width] - cost
            for v, j in np.ndindex(variables, b):
                total += weights[k, v, j] * window[v, margin - j :][:width]
            totals.append(lax.bitcast_convert_type(total, jnp.int32) & ~_STEP_BITS | k)
        # Positive floats are in the order of their bits, and the others are out of reach.
        best = functools.reduce(jnp.maximum, totals)
        reached = padded(lax.bitcast_convert_type(best, jnp.float32))
        return [reached, *earlier[:-1]], (best & _STEP_BITS).astype(jnp.int8)

    nowhere = jnp.full((width + 2 * margin, n), -1e3, jnp.float32)
    start = [nowhere.at[margin + band].set(1), *[nowhere] * margin]
    return lax.scan(row, start, (jnp.arange(cells), filters))[1]


def _path(x: Float[Array, "n V nodes"], template: Float[Array, "V nodes"], band: int) -> Array:
    """The best warps at the nodes, among those within `band` cells of the identity."""

    def scaled(x: Array) -> Array:
        """To a norm that keeps every total between 1/2 and 3/2."""
        q = root_slopes(x)
        return ratio(q, jnp.sqrt(2 * jnp.sum(q**2, (-2, -1), keepdims=True))).astype(jnp.float32)

    n, cells = len(x), x.shape[-1] - 1
    choices = _choices(jnp.moveaxis(scaled(x), 0, -1), scaled(template), band)

    def back(state: Any, given: tuple[Array, Array]) -> tuple[Any, Array]:
        """(i, j) is the start of the step that spans this cell."""
        (i, j, slope), (cell, choice) = state, given
        a, b = jnp.array(_STEPS, jnp.int32)[choice[j - i + band, jnp.arange(n)]].T
        turns = i > cell
        i, j = i - a * turns, j - b * turns
        slope = jnp.where(turns, b.astype(x.dtype) / a, slope)
        return (i, j, slope), j + (cell - i) * slope

    end = jnp.full(n, cells, jnp.int32)
    rows = jnp.arange(cells, dtype=jnp.int32), choices
    nodes = lax.scan(back, (end, end, jnp.ones(n, x.dtype)), rows, reverse=True)[1]
    return jnp.pad(nodes.T / cells, ((0, 0), (0, 1)), constant_values=1)


def best_warps(x: Float[Array, "n V nodes"], template: Float[Array, "V nodes"]) -> Array:
    """The warps, at the nodes, that bring curves nearest to a template. They have no gradient."""
    x, template = lax.stop_gradient((x, template))
    cells = x.shape[-1] - 1

    def refined(x: Array) -> Array:
        fine, coarse = (jnp.linspace(0, 1, k + 1, dtype=x.dtype) for k in (cells, _COARSE))
        # Averages, since a narrow peak could fall between samples.
        weights = jnp.maximum(1 - _COARSE * abs(fine[:, None] - coarse), 0)
        weights = weights / weights.sum(0)
        rough = linear(fine, coarse, _path(x @ weights, template @ weights, _COARSE // 2))
        rest = _path(warped(x, rough), template, -(-_REFINED_WITHIN * cells // _COARSE))
        return warped(rough[:, None], rest)[:, 0].at[:, -1].set(1)

    at_once = jax.tree_util.Partial(_path, template=template, band=cells // 2)
    return in_chunks(refined if cells > _MOST_AT_ONCE else at_once, x, chunk_size(_COARSE * 160))
