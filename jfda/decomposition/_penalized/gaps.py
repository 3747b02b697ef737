"""Complete curves on one grid, in the place of curves with gaps or their own times.

A working FPCA gives each gap its conditional expectation. What is not known of the gaps is added
to the covariance, since expectations vary less than curves do. Own times are first rounded to a
grid, which adds a little noise.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs.sample import Sample
from jfda._core.results.status import announce
from jfda._core.runtime.chunks import chunk_size, sum_in_chunks
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.padding import pad_rows, padded_size
from jfda._core.runtime.precision import namespace
from jfda.basis import Difference
from jfda.basis._internal import distinct_times
from jfda.decomposition._face.api import by_face
from jfda.decomposition._shared.model import masked_products
from jfda.decomposition._shared.options import FPCAOptions, method_for, read_lam
from jfda.decomposition._shared.result import FPCAFit
from jfda.decomposition._shared.rounding import on_grid
from jfda.decomposition._sparse.api import by_likelihood

#: The working fit has this many components beyond those wanted, if the data have room for them.
_SPARE_COMPONENTS = 6


class Gridded(NamedTuple):
    """Curves on one grid, and the times of the original that they keep, unless it had its own."""

    sample: Sample
    keep: np.ndarray | None
    #: The curves at all of the grid's times, if they have gaps to fill.
    with_gaps: Sample | None


class Completed(NamedTuple):
    """The same curves, made complete."""

    sample: Sample
    keep: np.ndarray | None
    #: The working fit, and where it stands in for the data, if anywhere.
    working: FPCAFit | None = None
    missing: Any = None

    def unknown(self, dual: Float[Array, "p K"]) -> Any:
        """The covariance of the errors in the curves' coordinates, summed over the curves."""
        if self.working is None:
            return np.zeros((dual.shape[1],) * 2, dual.dtype)
        rows = self.missing, self.working.score_covariance
        functions = self.working.eigenfunctions(self.sample.t)
        return _unknown(pad_rows(rows, padded_size(rows, dual.size), 0), functions, dual)


def gridded(whole: Sample) -> Gridded:
    """Times at which no curve is observed are left out, not filled."""
    whole.require_points()
    if whole.t.ndim == 2:
        return gridded(on_grid(whole))._replace(keep=None)
    if (keep := whole.shared_columns()) is not None:
        return Gridded(sample=whole.columns(keep), keep=keep, with_gaps=None)
    some, keep = whole.observed_columns()
    return Gridded(sample=some, keep=keep, with_gaps=whole)


def completed(data: Gridded, k: int) -> Completed:
    """Fill any gaps from a working fit, for k components."""
    some, keep, whole = data
    if whole is None:
        return Completed(sample=some, keep=keep)
    room = min(len(whole.y) - 1, distinct_times(whole) // 2)
    options = FPCAOptions(
        n_components=max(min(k + _SPARE_COMPONENTS, room), 1),
        pve=1.0,
        basis=None,
        penalties=(Difference(2),),
        **read_lam("auto", None, None, "auto"),
    )
    by_method = by_face if method_for(whole, options) == "face" else by_likelihood
    working = by_method(whole, options)[0]
    announce(working.status)
    y, missing = _filled(some.y, some.mask, working.inverse_transform(working.scores)(some.t))
    sample = dataclasses.replace(some, y=y, mask=None)
    return Completed(sample=sample, keep=keep, working=working, missing=missing)


@anywhere
def _filled(y: Any, mask: Any, expected: Any) -> tuple[Any, Any]:
    return namespace(y, mask, expected).where(mask, y, expected), ~mask


@kernel(brief=True)
def _unknown(
    rows: tuple[Array, Array], functions: Float[Array, "m p"], dual: Float[Array, "p K"]
) -> Float[Array, "K K"]:
    products = masked_products(functions.T, dual, len(rows[0]))

    def some(rows: tuple[Array, Array], weights: Array) -> Array:
        loadings = products(rows[0].astype(dual.dtype))  # from errors of scores to coordinates
        spread = (weights[:, None, None] * rows[1]) @ loadings
        return jnp.tensordot(loadings, spread, ((0, 1), (0, 1)))

    return sum_in_chunks(some, rows, chunk_size(len(functions) * dual.shape[1] + len(dual)))
