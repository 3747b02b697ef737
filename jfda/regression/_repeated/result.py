"""The result of `repeated_stimulus_glm`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core.results.summary import table
from jfda._core.results.tails import Significance
from jfda._types import Predictors
from jfda.regression._glm.result import GLMFit
from jfda.regression._glm.summary import Summary
from jfda.regression._repeated.solve import (
    StimulusSolution,
    stimulated_test,
    without_each,
)
from jfda.regression._repeated.term import Stimulated
from jfda.regression._terms.predictors import spans

WEIGHTS = "stimulus_weights"


class RepeatedStimulusFit(GLMFit):
    """A `GLMFit` with a weight for each stimulus.

    Its degrees of freedom and its errors are those of the model linearised in the coefficients and
    the weights together. `stderr` and `band` also take the name "stimulus_weights".
    """

    _solution: StimulusSolution = None  # type: ignore[assignment]

    @property
    def stimulus_weights(self) -> Float[Array, " q"]:
        """Each stimulus's weight. Their root mean square is 1, and their sum is positive."""
        return self._solution.gamma

    @property
    def loo_deviance(self) -> Array:
        """The deviance of predictions from refits without each subject, at the same lambdas.

        It is infinite if a refit does not converge.
        """
        return self._without_each()[2]

    def test(self, name: str, *, undersmooth: bool | None = None) -> Significance:
        """As for `glm`. The stimulated curve's test is always chi-square, and uses no estimate."""
        if name == WEIGHTS:
            raise ValueError(
                f"the weights have unit size, so they cannot be zero. Test {self._term.name!r}"
            )
        if name != self._term.name:
            return super().test(name, undersmooth=undersmooth)
        return stimulated_test(self._single.padded(), self._solution.padded(), self._term.roughness)

    def compare(self, smaller: GLMFit) -> Significance:
        """As for `glm`, against a fit that also has the stimulated curve."""
        if isinstance(smaller, GLMFit) and not isinstance(smaller, RepeatedStimulusFit):
            raise ValueError(
                "without the stimulated curve its weights are undefined, so the drop in deviance "
                f"is neither F nor chi-square. Use test({self._term.name!r})"
            )
        return super().compare(smaller)

    def summary(self) -> str:
        """The tables of `glm`, and then the stimulus weights with their standard errors."""
        text = super().summary()
        pairs = zip(self.stimulus_weights.tolist(), self.stderr(WEIGHTS).tolist(), strict=True)
        rows = [[str(stimulus), *pair] for stimulus, pair in enumerate(pairs)]
        return Summary("\n".join([text, "", *table(["stimulus", "weight", "stderr"], rows)]))

    @property
    def _term(self) -> Stimulated:
        return next(term for term in self._terms if isinstance(term, Stimulated))

    @property
    def _width(self) -> int:
        """The number of columns before those that change the weights."""
        return 1 + sum(term.width for term in self._terms)

    def _eta(self, x: Predictors, t: Any, offset: Any, mask: Any) -> Array:
        found = self._single._replace(theta=self._single.theta[: self._width])
        return GLMFit._eta(self._replace(_estimate=found), x, t, offset, mask)

    def _left_out(self) -> tuple[Array, Array]:
        return self._without_each()[:2]

    def _without_each(self) -> tuple[Array, Array, Array]:
        solution = self._solution.padded()
        return without_each(self._single.padded(len(solution.model.curves)), solution)

    def _basis_score(self) -> Array:
        return self.loo_deviance

    def _tests_by_f(self, curve: str) -> bool:
        return curve != self._term.name and super()._tests_by_f(curve)

    def _at_zero(self) -> Array:
        term, found = self._term, self._estimate
        each = term.each_at_zero() @ found.theta[spans(self._terms)[term.name]] / found.unit
        return jnp.append(super()._at_zero(), each @ self._solution.turns)

    def _loadings(self, name: str, t: Any) -> tuple[Array, Array]:
        if name != WEIGHTS:
            return super()._loadings(name, t)
        found = self._estimate
        errors = self._solution.turns @ found.loadings[self._width :] / found.unit
        return self.stimulus_weights, errors

    def _lines(self) -> list[str]:
        head, *rest = super()._lines()
        return [f"{head}, {len(self.stimulus_weights)} stimuli", *rest]
