"""A block-diagonal covariance I + K, worked on subject by subject.

Subjects of like size share a bucket, padded to its largest and cut into chunks that fit a cache.
The subjects of a chunk lie along the last axis, so that each step on tiny blocks is a vector
operation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jfda._core.algebra import linalg
from jfda._core.runtime.chunks import chunk_size
from jfda._core.runtime.padding import size_for
from jfda._core.runtime.pytree import Pytree
from jfda.kernels._covariances import Kernel
from jfda.regression._terms.steps import room

#: The largest block that is factorised in plain array operations.
_TINY = 16
#: Padding that wastes fewer operations than this costs less than compiling another bucket.
_NEGLIGIBLE = 2**21
#: About how many arrays of a block's size the likelihood's gradient holds at once.
_COPIES = 16
#: The noise makes a pivot of I + K at least 1, so one below this is rounding.
_LEAST_PIVOT = 0.5


class Cells(NamedTuple):
    """A bucket of subjects, or one chunk of it: each cell's row or -1, inputs and columns."""

    rows: Int[Array, "*chunks m s"]
    inputs: Float[Array, "*chunks h m s"]
    columns: Float[Array, "*chunks q m s"]


class Layout(Pytree):
    """For each bucket, the row in each cell or -1; and each row's place among all the cells."""

    buckets: tuple[Int[Array, "chunks m s"], ...]
    places: Int[Array, " n"]

    def spread(self, inputs: Float[Array, "n h"], columns: Float[Array, "n q"]) -> list[Cells]:
        """Rows laid out in each bucket, with zeros as padding."""

        def laid(values: Array, rows: Array) -> Array:
            return jnp.moveaxis(values[rows] * (rows >= 0)[..., None], -1, 1)

        return [
            Cells(rows=b, inputs=laid(inputs, b), columns=laid(columns, b)) for b in self.buckets
        ]

    def collect(self, cells: list[Float[Array, "chunks q m s"]]) -> Float[Array, "n q"]:
        """Undo `spread`. Rows that only pad, and so have no cell, are zero."""
        flat = [jnp.moveaxis(c, 1, -1).reshape(-1, c.shape[1]) for c in cells]
        return jnp.concatenate(flat).at[self.places].get(mode="fill", fill_value=0)


def lay_out(codes: Int[np.ndarray, " n"], size: int | None = None) -> Layout:
    """Bucket the subjects 0, 1, ... so that padding at most doubles any block that matters.

    With a `size`, it is for that many rows, and has spare subjects so as to serve nearby numbers.
    """
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    firsts, left = np.cumsum(sizes) - sizes, np.arange(len(sizes))
    buckets: list[np.ndarray] = []
    while len(left):
        width = int(sizes[left].max())
        taken = sizes[left] > width / 2
        if width <= _TINY // 2 or np.sum(~taken) * width**3 < _NEGLIGIBLE:
            taken[:] = True
        members, left = left[taken], left[~taken]
        count = len(members)
        if size is not None:
            if taken.all() and not buckets and room.get().visits <= max(2 * width, _TINY):
                count, width = max(count, room.get().subjects), max(width, room.get().visits)
            count = size_for(count, _COPIES * width**3)
        visits = np.arange(width)[:, None]
        rows = np.where(
            visits < sizes[members], order.take(firsts[members] + visits, 0, None, "clip"), -1
        )
        chunks = -(-count // chunk_size(_COPIES * width**2))
        spare = count + -count % chunks - len(members)
        rows = np.pad(rows, [(0, 0), (0, spare)], constant_values=-1)
        buckets.append(rows.reshape(width, chunks, -1).swapaxes(0, 1).astype(np.int32))
    cells = np.concatenate([bucket.ravel() for bucket in buckets])
    places = np.full(size or len(codes), len(cells), np.int32)
    places[cells[cells >= 0]] = np.flatnonzero(cells >= 0)
    return Layout(tuple(buckets), places)  # type: ignore[arg-type]


def covariance(kernel: Kernel, origin: Array, chunk: Cells) -> Float[Array, "m m s"]:
    """I + K for each subject of a chunk. Padding is independent of all else."""
    rows, points = chunk.rows, chunk.inputs
    real = (rows >= 0).astype(points.dtype)
    between = kernel._between(points[:, :, None], points[:, None], origin)
    identity = jnp.eye(len(rows), dtype=points.dtype)[..., None]
    return real[:, None] * real * between + identity


def times(a: Float[Array, "i k s"], b: Float[Array, "k j s"]) -> Any:
    """A matrix product for each subject."""
    if len(b) > _TINY:
        return jnp.einsum("iks,kjs->ijs", a, b)
    return sum(a[:, k, None] * b[k] for k in range(len(b)))


def whitener(blocks: Float[Array, "m m s"]) -> Float[Array, "m m s"]:
    """The upper triangle T with TT' the inverse of each block, which whitens row vectors."""
    m = len(blocks)
    identity = jnp.eye(m, dtype=blocks.dtype)
    if m > _TINY:
        lower = linalg.cholesky(jnp.moveaxis(blocks, -1, 0))
        return linalg.solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True).T

    # Gaussian elimination, which leaves its row operations in the cells that it has cleared.
    index = np.arange(m)[:, None]

    def eliminate(j: Any, cells: Array) -> Array:
        multiples = jnp.where(index > j, cells[j] / jnp.maximum(cells[j, j], _LEAST_PIVOT), 0)[
            :, None
        ]
        cleared = (index[:, None] > j) & (index == j)
        return jnp.where(cleared, -multiples, cells - multiples * cells[j])

    cells = lax.fori_loop(0, m - 1, eliminate, blocks)
    pivots = jnp.maximum(cells[index[:, 0], index[:, 0]], _LEAST_PIVOT)
    unit = jnp.where(index[:, None] < index, cells.swapaxes(0, 1), identity[..., None])
    return unit * lax.rsqrt(pivots)


def log_determinant(whiteners: Float[Array, "m m s"]) -> Array:
    """That of the whole covariance."""
    index = np.arange(len(whiteners))
    return -2 * jnp.log(whiteners[index, index]).sum()


def gram(a: Float[Array, "q m s"], b: Float[Array, "r m s"]) -> Any:
    """Inner products over every cell."""
    if a.shape[1] > _TINY:
        return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T
    # XLA would fuse a reshape into the loop that makes `a`, which then does not vectorise.
    return sum(a[:, j] @ b[:, j].T for j in range(a.shape[1]))


class Whitened(NamedTuple):
    """For C = I + K: white columns, C^-1 columns, the diagonal of C^-1, and log |C|."""

    white: Float[Array, "n q"]
    weighted: Float[Array, "n q"]
    precision: Float[Array, " n"]
    log_determinant: Array


def whiten(
    kernel: Kernel, origin: Array, layout: Layout, inputs: Array, columns: Float[Array, "n q"]
) -> Whitened:
    def one(chunk: Cells) -> Any:
        root = whitener(covariance(kernel, origin, chunk))
        white = times(chunk.columns, root)
        parts = white, times(white, root.swapaxes(0, 1)), jnp.sum(root**2, axis=1)[None]
        return jnp.concatenate(parts), log_determinant(root)

    buckets = layout.spread(inputs, columns)
    cells, logs = zip(*(lax.map(one, bucket) for bucket in buckets), strict=True)
    rows, q = layout.collect(list(cells)), columns.shape[1]
    return Whitened(
        white=rows[:, :q],
        weighted=rows[:, q:-1],
        precision=rows[:, -1],
        log_determinant=jnp.concatenate(logs).sum(),
    )
