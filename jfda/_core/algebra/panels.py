"""The product with a banded design, one run of times at a time.

In each run, or panel, only a few B-splines are not zero. If Q is an orthonormal frame for those,
the panel's rows of the columns are Q R. So y @ columns is the short products y[:, panel] @ Q, side
by side, times the stacked R. Both factors are orthonormal, so float32 loses nothing to them, as it
would to the design and its transform.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.runtime.precision import HostArray, is_traced
from jfda._core.runtime.pytree import Pytree

#: More panels are narrower bands, but each is a call and adds rows to the second product. From 4 to
#: 16 the time hardly changes.
_COUNT = 8
#: Thin products run far below the processor's peak, so panels must cost under this share of the
#: dense product's multiplications.
_MOST_COST = 0.5
#: They must also save this many for each value, to pay for copying it into its panel. With 64
#: B-splines they save 50 and are no quicker; with 100 they save 78.
_LEAST_SAVED = 64
#: On a shorter grid the second product takes back what the panels save.
_LEAST_POINTS = 512


class Panels(Pytree):
    """The weighted columns, as a block-diagonal matrix of frames times `mixing`."""

    #: One for each panel: its times by its non-zero functions.
    frames: tuple[HostArray, ...]
    mixing: HostArray

    def split(self, x: Float[Array, "*rows p"]) -> list[Array]:
        """Each panel's part of the last axis."""
        ends = list(itertools.accumulate(len(frame) for frame in self.frames))
        return [x[..., start:end] for start, end in itertools.pairwise([0, *ends])]

    def product(self, runs: list[Array]) -> Float[Array, "n K"]:
        """`y @ weigh(weights, columns)`, from `split(y)`."""
        parts = [run @ frame for run, frame in zip(runs, self.frames, strict=True)]
        return jnp.concatenate(parts, axis=1) @ self.mixing


def in_panels(design: HostArray, columns: HostArray, weights: Any = None) -> Panels | None:
    """Factorise columns that lie in the design's span, or None if the dense product is better."""
    p, size = design.shape
    if p < _LEAST_POINTS or is_traced(design, columns, weights) or jax.default_backend() != "cpu":
        return None
    if weights is not None and weights.ndim == 2:
        return None
    runs = [slice(*ends) for ends in itertools.pairwise(np.arange(_COUNT + 1) * p // _COUNT)]
    bands = [design[run][:, design[run].any(axis=0)] for run in runs]
    cost = sum(band.size + band.shape[1] * size for band in bands) / p
    if cost > min(_MOST_COST * size, size - _LEAST_SAVED):
        return None
    root = np.ones((p, 1)) if weights is None else np.sqrt(weights)[:, None]
    frames, mixing = [], []
    for run, band in zip(runs, bands, strict=True):
        frame = np.linalg.qr(root[run] * band)[0]
        frames.append(root[run] * frame)
        mixing.append(frame.T @ (root[run] * columns[run]))
    return Panels(frames=tuple(frames), mixing=np.concatenate(mixing))
