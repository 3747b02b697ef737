"""The result of `multilevel_regression`."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jfda._core.inputs.groups import match, read_groups
from jfda._core.results.summary import count
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import namespace
from jfda._core.runtime.pytree import static
from jfda._types import Predictors
from jfda.basis import Curves
from jfda.regression._multilevel.solve import PointwiseEstimates
from jfda.regression._pointwise.result import SmoothedEffects
from jfda.regression._terms import predictors
from jfda.regression._terms.labels import in_order_of


class MultilevelRegressionFit(SmoothedEffects):
    """A regression of repeated curves on scalars and categories.

    Attributes:
        intercept: The mean curve where every scalar is 0 and every category at its first level.
        coefficients: `Curves` by name, as in `function_on_scalar`.
        random_effects: `Curves` with a row for each of `subjects`, under "intercept" and the name
            of each random slope.
        subjects: The sorted ids.
        pointwise: The unsmoothed fit at each time.
        lam: The smoothing parameters by name.
        df: The degrees of freedom of the coefficient curves.
        status: A `Status`.
    """

    random_effects: dict[str, Curves]
    subjects: tuple[Any, ...] = static()
    pointwise: PointwiseEstimates
    #: For the standardised columns, of which those in `_random_columns` have random effects.
    _fixed: Float[Array, "d K"]
    _random: Float[Array, "q m K"]
    _random_columns: tuple[int, ...] = static()
    _blocks: list[Array]
    _subject_of: Int[Array, " n"]

    @property
    def fitted(self) -> Curves:
        """The model's curve for each training row, with its subject's random effects."""
        return self._curves(self._blocks, self._subject_of)

    def predict(self, x: Predictors, groups: ArrayLike | None = None) -> Curves:
        """The mean curve for each new row: its subject's own, if `groups` names a known one."""
        if not self._terms and groups is None:
            raise ValueError("the fit has no predictors, so pass groups, or use its intercept")
        blocks = predictors.new_columns(self._terms, x) if self._terms else []
        n = len(blocks[0]) if blocks else np.size(groups)  # type: ignore[arg-type]
        if groups is None:
            return self._curves(blocks, np.full(n, -1))
        ids, codes = read_groups(*in_order_of(predictors.named(x), groups=groups), n)  # type: ignore[call-arg]
        return self._curves(blocks, match(self.subjects, ids)[codes])

    def _curves(self, blocks: list[Array], subjects: Any) -> Curves:
        found = _predicted(blocks, subjects, self._fixed, self._random, random=self._random_columns)
        return Curves(self.intercept.basis, found)

    def _lines(self) -> list[str]:
        return [
            f"{count(len(self._subject_of), 'curve')} of {count(len(self.subjects), 'subject')} "
            f"in {self.intercept.basis!r}",
            f"random effects: {', '.join(self.random_effects)}",
            *self._table(),
        ]


@anywhere
def _predicted(blocks: Any, subjects: Any, fixed: Any, effects: Any, *, random: Any) -> Any:
    xp = namespace(blocks, subjects, fixed, effects)
    design = xp.column_stack([xp.ones(len(subjects), fixed.dtype), *blocks])
    own = design[:, np.array(random)] * (subjects >= 0)[:, None]
    return design @ fixed + xp.einsum("nq,qnk->nk", own, xp.asarray(effects)[:, subjects])
