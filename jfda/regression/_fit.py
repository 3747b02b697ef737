"""The result of `glm`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jfda._core import bands, checks
from jfda._core.precision import kernel, precise
from jfda._core.pytree import static
from jfda._core.search import Path
from jfda._core.summary import Fit, count, figure
from jfda.basis import Curves
from jfda.regression._estimate import Estimate, score
from jfda.regression._families import Family
from jfda.regression._predictors import joined, new_columns, spans
from jfda.regression._terms import Categorical, Term


class GLMFit(Fit):
    """A fitted generalised linear model.

    Attributes:
        lam: Each curve's smoothing parameter, by name.
        path: The lambdas that were tried, with a column for each curve if there are several, and
            the criterion at each.
        classes: The labels of failure and success, for a binary response.
        basis_scores: The cross-validation score of each basis, if several were given.
        status: A `Status`.
    """

    lam: dict[str, Array]
    path: Path
    _terms: tuple[Term, ...]
    _estimate: Estimate
    _method: str = static()
    classes: tuple[Any, ...] | None = static(default=None)
    basis_scores: Any = None

    @property
    @precise
    def intercept(self) -> Array:
        """The linear predictor where every predictor is zero, or at its first level."""
        return self._at_zero() @ self._estimate.theta

    @property
    @precise
    def coefficients(self) -> dict[str, Any]:
        """By name: a number, an array for the levels after the first, or a single `Curves`."""
        where, theta = spans(self._terms), self._estimate.theta
        return {t.name: t.coefficient(theta[..., where[t.name]]) for t in self._terms}

    @property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each categorical predictor. The first is the baseline."""
        return {t.name: t.levels for t in self._terms if isinstance(t, Categorical)}

    @property
    def df(self) -> Array:
        """The effective degrees of freedom, the intercept included."""
        return self._estimate.df

    @property
    def deviance(self) -> Array:
        """The deviance: for a Gaussian response, the residual sum of squares."""
        return self._estimate.deviance

    @property
    def loo_deviance(self) -> Array:
        """The deviance of predictions from exact refits without each row, at the same lambdas."""
        return score(self._estimate, "loo")

    @property
    def fitted(self) -> Float[Array, " n"]:
        """The mean response of each training row."""
        return self._family.mean(self._estimate.eta)

    @precise
    def predict(self, x: Any, t: Any = None, *, offset: Any = 0.0, mask: Any = None) -> Array:
        """The mean response of new rows. Their curves are on the training times, or on `t`."""
        blocks = new_columns(self._terms, x, t, mask)
        return _predict(
            blocks, self._estimate.theta, checks.numeric(offset, "offset"), self._family
        )

    @precise
    def stderr(self, name: str, t: Any = None) -> Array:
        """The standard error of "intercept", a coefficient, or a coefficient curve at `t`.

        It is Bayesian, so it allows for the bias of smoothing. `t` defaults to the curve's times.
        """
        return bands.stderr(self._loadings(name, t)[1])

    @precise
    def band(
        self, name: str, t: Any = None, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Lower and upper limits for a coefficient, at each time in `t` or at all at once."""
        return bands.band(*self._loadings(name, t), level, simultaneous)

    @property
    def _family(self) -> Family:
        return self._estimate.problem.family

    def _at_zero(self) -> Float[Array, " d"]:
        return jnp.concatenate([jnp.ones(1, self.df.dtype), *(t.at_zero() for t in self._terms)])

    def _loadings(self, name: str, t: Any) -> tuple[Array, Array]:
        """An estimate, and its error as loadings on standard normals along a last axis."""
        terms, loadings = {term.name: term for term in self._terms}, self._estimate.loadings
        if checks.option(name, "name", [*terms, "intercept"]) not in terms:
            return self.intercept, self._at_zero() @ loadings
        term, value = terms[name], self.coefficients[name]
        errors = term.coefficient(loadings[spans(self._terms)[name]].T)
        if isinstance(value, Curves):
            at = term.times if t is None else t  # type: ignore[attr-defined]
            value, errors = value(at), errors(at)
        return value, jnp.moveaxis(errors, 0, -1)

    def _lines(self) -> list[str]:
        family = self._family
        return [
            f"{family.name} with {family.link} link, {count(len(self._estimate.y), 'row')}",
            f"deviance {figure(self.deviance)}, df {figure(self.df)} ({self._method})",
        ]


@kernel()
def _predict(blocks: list[Array], theta: Array, offset: Any, family: Family) -> Array:
    like = blocks[0][:, 0] if blocks else jnp.zeros(jnp.size(offset), theta.dtype)
    return family.mean(joined(blocks, like) @ theta + jnp.asarray(offset, theta.dtype))
