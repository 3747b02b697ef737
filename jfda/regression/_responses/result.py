"""What the results of regressions with curves as responses share."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.results.fit import Fit
from jfda._core.results.summary import count, figure, table
from jfda._core.runtime.host import product
from jfda.basis import Curves
from jfda.regression._responses.solve import ResponseSolution
from jfda.regression._terms import predictors
from jfda.regression._terms.base import Categorical, Term

INTERCEPT = "intercept"


class ResponseFit(Fit):
    """A linear model whose responses are curves."""

    intercept: Curves
    coefficients: dict[str, Any]
    lam: dict[str, Any]
    df: dict[str, Array]
    _terms: tuple[Term, ...]
    _solution: ResponseSolution
    #: From the solution's coordinates to coefficients in the basis.
    _transform: Float[Array, "K K"]

    @property
    def fitted(self) -> Curves:
        """The model's mean curve for each training row."""
        return self._curves(self._solution.design)

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """Each category's levels. The first is the baseline, and the rest have coefficients."""
        return {term.name: term.levels for term in self._terms if isinstance(term, Categorical)}

    def _predict(self, x: Any, s: Any = None, mask: Any = None) -> Curves:
        blocks = predictors.new_columns(self._terms, x, s, mask)
        return self._curves(predictors.joined(blocks, blocks[0][:, 0]))

    def _curves(self, design: Array) -> Curves:
        return Curves(self.intercept.basis, product(design, self._solution.coefficients.T))

    def _lines(self) -> list[str]:
        def shown(lam: Any) -> str:
            return ", ".join(map(figure, lam if isinstance(lam, tuple) else [lam]))

        names = [INTERCEPT, *(term.name for term in self._terms)]
        rows = [(name, self.df[name], shown(self.lam[name])) for name in names]
        head = f"{count(len(self._solution.design), 'curve')} in {self.intercept.basis!r}"
        return [head, *table(("term", "df", "lambda"), rows)]


def at_zero(terms: Sequence[Term]) -> Float[Array, " D"]:
    """The row of the design that the intercept describes."""
    parts = [term.at_zero() for term in terms]
    return jnp.concatenate([jnp.ones_like(parts[0][:1]), *parts])
