"""The fitted model of repeated curves, which scores them wherever they are observed."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jfda._core.inputs.sample import Sample
from jfda._core.runtime.host import anywhere, take_rows, transposed, with_rows
from jfda._core.runtime.padding import first_rows
from jfda._core.runtime.precision import namespace, to_dtype
from jfda._core.runtime.pytree import Pytree, thaw
from jfda._core.runtime.rows import Reducer, reduce_rows
from jfda.basis import Curves
from jfda.decomposition._multilevel import scores
from jfda.decomposition._multilevel.scores import Earlier
from jfda.decomposition._multilevel.setup import Incomplete
from jfda.decomposition._shared.model import centred_map


class MultilevelModel(Pytree):
    """The mean at each visit, and the leading modes between subjects and then within them."""

    means: Curves
    modes: Curves
    #: The noise, with the variance of the modes that were left out.
    noise: Float[Array, ""]
    #: The times of training, frozen, or the grid to which they were rounded.
    t: Any

    def score(
        self, sample: Sample, codes: np.ndarray, visits: np.ndarray, earlier: Earlier
    ) -> tuple[Array, Array]:
        """The standard normal scores on all the modes: for each subject, and for each curve."""
        sample.require_points()
        dtype, some = self.noise.dtype, Incomplete.of(sample, codes)
        modes = transposed(self.modes(thaw(self.t)))
        found: Any = (
            earlier.between,
            np.zeros((len(codes), modes.shape[1] - earlier.between.shape[1])),
        )
        # `Earlier` counts curves on the training times, so others need the general solve.
        if len(some.rows) < len(codes) and not self._trained_on(sample.t):
            some = Incomplete(subjects=np.unique(codes), rows=np.arange(len(codes)), codes=codes)
        if len(some.rows) < len(codes):
            right = projected(sample, some, self.means, visits, modes)
            found = scores.complete(right, codes, earlier, modes, self.noise)
        if not len(some.rows):
            return found
        part = sample.rows(some.rows)
        xp = namespace(part.t)
        t = xp.where(xp.isnan(part.t), xp.nanmin(part.t), part.t)
        y, mask = centred(part.y, part.mask, self.means(t), visits[some.rows])
        own = None if self._trained_on(t) else _by_curve(self.modes(t), mask)
        known = take_rows(earlier, some.subjects)
        rows = some.padded((y, mask, own), known, modes.size)
        between, within = scores.with_gaps(*rows, modes, self.noise)
        return (
            with_rows(found[0], some.subjects, first_rows(between, len(some.subjects))),
            with_rows(to_dtype(found[1], dtype), some.rows, first_rows(within, len(some.rows))),
        )

    def _trained_on(self, t: Any) -> bool:
        mine = thaw(self.t)
        return t is mine or (namespace(t, mine) is np and np.array_equal(t, mine))


def projected(sample: Sample, some: Incomplete, means: Curves, visits: Any, onto: Any) -> Array:
    """The centred curves times a matrix. The rows of incomplete subjects are not to be used."""
    at, dtype = means(sample.t), onto.dtype
    valid = with_rows(np.ones(len(sample.y), dtype), some.rows, 0)
    reducer = Reducer(centred_map, (take_rows(at, 0), onto))
    return less_shifts(reduce_rows(reducer, sample.y, dtype, valid)[0], at, visits, onto)


@anywhere
def less_shifts(products: Any, means: Any, visits: Any, onto: Any) -> Any:
    """From products of curves less the first mean, those of curves less their visit's."""
    return products - ((means - means[0]) @ onto)[visits] if len(means) > 1 else products


@anywhere
def centred(y: Any, mask: Any, means: Any, visits: Any) -> tuple[Any, Any]:
    """Curves less the means of their visits, with 0 at gaps, and a mask even if they have none."""
    xp = namespace(y, mask, means, visits)
    mask = xp.ones(y.shape, bool) if mask is None else mask
    own = means[visits] if means.ndim == 2 else means[visits, np.arange(len(y))]
    return xp.where(mask, y - own, 0).astype(means.dtype), mask


@anywhere
def _by_curve(modes: Any, mask: Any) -> Any:
    xp = namespace(modes, mask)
    return xp.broadcast_to(xp.moveaxis(modes, 0, -1), (*mask.shape, len(modes)))
