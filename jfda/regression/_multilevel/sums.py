"""Reduce each subject's curves to a few sums at each time.

With Z = QR for a subject's random columns, and V = I + Z LL' Z' its covariance over the noise's,

    [X y]' V^-1 [X y] = W + U' (I + R LL' R')^-1 U

where U = Q'[X y], and W is the cross-product of what Q leaves of [X y]. Nothing in that cancels,
and the number of curves is gone.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.runtime.host import anywhere, group_sums
from jfda._core.runtime.precision import constant, epsilon, namespace, ratio, safe_sqrt, unit


class SubjectSums(NamedTuple):
    """By time and subject. Without gaps, what is free of y has one time that stands for all."""

    #: U, and W without its last row.
    between_x: Float[Array, "#p m q d"]
    between_y: Float[Array, "p m q"]
    within_x: Float[Array, "#p m d d"]
    within_xy: Float[Array, "p m d"]
    #: The last entry of W, summed over the subjects, and the number of values.
    within_y: Float[Array, " p"]
    values: Float[Array, " #p"]


class Standardised(NamedTuple):
    """y is the design times `start`, plus `size` times the responses that were summed."""

    start: Float[Array, "p d"]
    size: Float[Array, " p"]


@anywhere
def reduce(
    blocks: list[Any], y: Any, mask: Any, codes: Any, *, subjects: int, random: tuple[int, ...]
) -> tuple[SubjectSums, Standardised]:
    """`random` lists the design's columns that are also those of Z."""
    xp = namespace(blocks, y, mask)
    seen = xp.ones_like(y[:, :1]) if mask is None else mask.astype(y.dtype)
    design = xp.column_stack([xp.ones_like(y[:, 0]), *blocks])
    y, scaling = _standardised(design, y if mask is None else xp.where(mask, y, 0), seen)
    x = seen[:, :, None] * design[:, None]

    def sums(rows: Any) -> Any:
        return group_sums(rows, codes, subjects)

    between = []
    for j in random:  # Gram-Schmidt within each subject
        squares = sums(x[..., j] ** 2)
        varies = squares > epsilon(y) * sums(seen * design[:, j : j + 1] ** 2)
        q = x[..., j] * (varies / safe_sqrt(unit(squares)))[codes]
        between.append((sums(q[..., None] * x), sums(q * y)))
        x, y = x - q[..., None] * between[-1][0][codes], y - q * between[-1][1][codes]
    columns = [x[..., j] for j in range(design.shape[1])]
    found = SubjectSums(
        between_x=xp.stack([pair[0] for pair in between], axis=2).swapaxes(0, 1),
        between_y=xp.stack([pair[1] for pair in between], axis=2).swapaxes(0, 1),
        within_x=xp.stack([sums(c[..., None] * x) for c in columns], axis=2).swapaxes(0, 1),
        within_xy=xp.stack([sums(c * y) for c in columns], axis=2).swapaxes(0, 1),
        within_y=xp.sum(y**2, axis=0),
        values=seen.sum(axis=0),
    )
    return found, scaling


def _standardised(design: Any, y: Any, seen: Any) -> tuple[Any, Standardised]:
    """Residuals of size 1 from a rough fit, so that sums of squares lose no digits."""
    xp, (rough, known) = namespace(design, y, seen), constant((design, y))
    level = ratio(known.sum(axis=0), seen.sum(axis=0))
    gram = rough.T @ rough + epsilon(y) * len(y) * np.eye(design.shape[1], dtype=y.dtype)
    start = linalg.solve(gram, rough.T @ (seen * (known - level)))
    start = xp.vstack([start[0] + level, start[1:]])
    residual = seen * (y - design @ start)
    size = unit(constant(abs(residual).max(axis=0)))
    return residual / size, Standardised(start=start.T, size=size)
