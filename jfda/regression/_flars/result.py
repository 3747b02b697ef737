"""The result of `flars`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.results import summary
from jfda._core.results.fit import Fit
from jfda._core.runtime.precision import is_traced
from jfda._core.runtime.pytree import Pytree, static
from jfda._types import PerName, Predictors, Times
from jfda.regression._flars.setup import Candidates
from jfda.regression._terms.base import Term
from jfda.regression._terms.predictors import named, new_columns
from jfda.regression._terms.steps import light


class FLARSPath(Pytree):
    """One entry for each step, from step 1. Candidates are numbered as in `FLARSFit.names`.

    Attributes:
        entered: The candidate that entered, or -1 once none was left.
        active: (steps, candidates), True for those in the model after the step.
        distance: The standard deviation of the step's change to the fitted values.
        correlation: That of the step's direction with the residual that it left.
        cd: Correlation times distance.
        lams: The step's smoothing parameter.
        rss: The residual sum of squares after the step.
        df: With stop="cp", the degrees of freedom without the intercept's; else None.
        cp: With stop="cp", Mallows' Cp; else None.
        cv_rmse: With stop="cv", the root mean square of the held-out errors; else None.
    """

    entered: Int[Array, " steps"]
    active: Bool[Array, "steps candidates"]
    distance: Float[Array, " steps"]
    correlation: Float[Array, " steps"]
    cd: Float[Array, " steps"]
    lams: Float[Array, " steps"]
    rss: Float[Array, " steps"]
    df: Float[Array, " steps"] | None
    cp: Float[Array, " steps"] | None
    cv_rmse: Float[Array, " steps"] | None


class FLARSFit(Fit):
    """A path of models, and the step at which the stopping rule left it.

    Names need concrete values. Under a transform use `.support` and `.path.entered`.

    Attributes:
        step: How many steps the rule kept.
        path: A `FLARSPath`, with what happened at every step.
        status: A `Status`.
    """

    step: Int[Array, ""]
    path: FLARSPath
    _candidates: Candidates
    #: Both stacks' coefficients after each step, from step 0.
    _thetas: tuple[Array, Array]
    _mean: Float[Array, ""]
    _stop: str = static()

    @property
    def names(self) -> tuple[str, ...]:
        """Every candidate, in the order of x."""
        return self._candidates.names

    @property
    def support(self) -> Bool[Array, " candidates"]:
        """Whether each of `names` is selected."""
        last = jnp.maximum(self.step - 1, 0)[..., None, None]
        return jnp.take_along_axis(self.path.active, last, axis=-2)[..., 0, :]

    @property
    def entry_order(self) -> list[str]:
        """The names in the order in which they entered, over the whole path."""
        self._require_one()
        if is_traced(self.path.entered):
            raise TypeError("names are not known under a transform. Use .support or .path.entered")
        return [self.names[i] for i in np.asarray(self.path.entered) if i >= 0]

    @property
    def selected(self) -> list[str]:
        """The names in the chosen model, in the order in which they entered."""
        return self._active(self.step)

    @property
    def coefficients(self) -> dict[str, Any]:
        """The selected predictors' coefficients in the user's units: numbers, or `Curves`."""
        return self.coefficients_at(None)

    @property
    def intercept(self) -> Array:
        """The chosen model's prediction where every predictor is zero."""
        return self._mean + sum(jnp.sum(t.at_zero() * theta) for t, theta in self._terms(None))

    def coefficients_at(self, step: int | Array | None) -> dict[str, Any]:
        """The coefficients after that many steps. Under a transform every candidate has one."""
        return {term.name: term.coefficient(theta) for term, theta in self._terms(step)}

    def predict(
        self,
        x: Predictors,
        step: int | Array | None = None,
        *,
        t: PerName[Times] | None = None,
        mask: PerName[ArrayLike] | None = None,
    ) -> Array:
        """The response's mean for new rows, after `step` steps or else at the chosen one.

        `x` needs only the predictors in that model. Pass `t` for curves on other times.
        """
        given: dict[str, Any]
        given = named(x) if self.names[1:] or hasattr(x, "keys") else {self.names[0]: x}
        pairs = self._terms(step)
        if not pairs:
            return jnp.full(len(next(iter(given.values()))), self._mean)
        terms, thetas = zip(*pairs, strict=True)
        blocks = new_columns(terms, given, t, mask)
        return _predicted(self._mean, blocks, thetas)

    def _measure(self, name: str) -> Array | None:
        """The path's "cd", "rss", "cp" or "cv", if the fit computed it."""
        path = self.path
        return {"cd": path.cd, "rss": path.rss, "cp": path.cp, "cv": path.cv_rmse}[name]

    def _require_one(self) -> None:
        if np.ndim(self.step):
            raise ValueError("this is a batch of fits. Use jax.vmap, or pick one with jax.tree.map")

    def _active(self, step: Any) -> list[str]:
        order = self.entry_order[: int(step)] if not is_traced(step) else self.entry_order
        active = np.asarray(self.path.active)[int(step) - 1]
        return [name for name in order if active[self.names.index(name)]]

    def _terms(self, step: Any) -> list[tuple[Term, Array]]:
        self._require_one()
        steps = len(self.path.entered)
        if step is None:
            step = self.step
        elif not is_traced(step) and checks.integer(step, "step") > steps:
            raise ValueError(f"step is {step}, but the path has {steps}. Raise max_steps")
        scalars, curves = self._thetas
        if is_traced(self, step):
            names = list(self.names)
            at = jnp.where(step < 0, steps + 1, step)  # out of range gives NaN
            thetas: Any = [jnp.take(theta, at, axis=0) for theta in (scalars, curves)]
        else:
            names, thetas = self._active(step), [np.asarray(v)[int(step)] for v in self._thetas]
        return [self._candidates.term(name, thetas) for name in names]

    def _lines(self) -> list[str]:
        path, chosen = self.path, self.selected
        scores = np.asarray(self._measure(self._stop))
        rows = [
            (name, str(i + 1), np.asarray(path.rss)[i], scores[i], "yes" * (name in chosen))
            for i, name in enumerate(self.entry_order)
        ]
        head = f"{len(chosen)} of {summary.count(len(self.names), 'candidate')} selected"
        return [head, *summary.table(("entered", "step", "rss", self._stop, "selected"), rows)]


@light
def _predicted(mean: Array, blocks: list[Array], thetas: tuple[Array, ...]) -> Array:
    return mean + sum(block @ theta for block, theta in zip(blocks, thetas, strict=True))
