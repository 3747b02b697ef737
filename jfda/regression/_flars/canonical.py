"""The penalised canonical correlation of a response with a group of scalars and curves."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jfda._core.results import summary
from jfda._core.results.fit import Fit
from jfda._core.results.status import announce, first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import is_traced, ratio, safe_sqrt
from jfda.regression._flars.setup import Candidates, Stacks, read_problem
from jfda.regression._flars.smoothers import joint_fit, read_lams
from jfda.regression._flars.solve import restandardised


class CanonicalCorrelation(Fit):
    """The correlation, and the combination of the predictors that reaches it."""

    correlation: Float[Array, ""]
    #: That combination for each row, centred. Its variance plus its penalty is 1.
    scores: Float[Array, " n"]
    lam: Float[Array, ""]
    _candidates: Candidates
    _thetas: tuple[Array, Array]

    @property
    def coefficients(self) -> dict[str, Any]:
        """Each predictor's weight in `scores`, in the user's units: a number, or `Curves`."""
        if self.lam.ndim:
            raise ValueError("this is a batch of results. Use jax.vmap to read its coefficients")
        pairs = (self._candidates.term(name, self._thetas) for name in self._candidates.names)
        return {term.name: term.coefficient(theta) for term, theta in pairs}

    def _lines(self) -> list[str]:
        predictors = summary.count(len(self._candidates.names), "predictor")
        return [f"{summary.figure(self.correlation)} with {predictors}"]


def canonical_correlation(
    x: Any,
    y: Any,
    t: Any = None,
    *,
    representation: str = "basis",
    basis: Any = None,
    lam: Any = "gcv",
    ridge: Any = 1.0,
    mask: Any = None,
) -> CanonicalCorrelation:
    """The largest cov(u, y) / sqrt((var(u) + penalty) var(y)) over linear combinations u of `x`.

    Its square is y'Hy / y'y, for the centred response and the penalised hat matrix H. With scalars
    alone it is the multiple correlation. The arguments are those of `flars`.

    Reference: Cheng, Shi and Eyre, Nonlinear mixed-effects scalar-on-function models and variable
    selection, section 2.2.

    >>> import jfda
    >>> result = jfda.canonical_correlation([1.0, 2.0, 3.0, 4.0], [1.0, 3.0, 2.0, 4.0])
    >>> round(float(result.correlation), 3)
    0.8
    """
    candidates, stacks, _, y = read_problem(x, y, t, mask, representation, basis, ridge)
    free = sum(1 if levels is None else len(levels) - 1 for levels in candidates.levels)
    if free >= len(y) - 1:
        raise ValueError(
            f"x has {free} scalar columns, which fit any response on {len(y)} rows perfectly. "
            "Select among them with flars"
        )
    status, correlation, scores, lam, thetas = _correlate(stacks, y, read_lams(lam, y.dtype))
    if not is_traced(y) and not y.any():
        raise ValueError("y is constant, so it has no correlation with anything")
    announce(status)
    return CanonicalCorrelation(
        status=status,
        correlation=correlation,
        scores=scores,
        lam=lam,
        _candidates=candidates,
        _thetas=thetas,
    )


@kernel()
def _correlate(stacks: Stacks, y: Array, lams: Array) -> tuple[Any, ...]:
    y, rows = ratio(y, lax.stop_gradient(abs(y).max())), jnp.ones_like(y)
    (scalars, curves), factors = zip(
        *(restandardised(stack, rows) for stack in (stacks.scalars, stacks.curves)), strict=True
    )
    thetas, fitted, lam = joint_fit(scalars, curves, None, y, lams, len(y))
    explained = fitted @ y
    scale = ratio(jnp.ones_like(lam), safe_sqrt(explained / (len(y) - 1)))
    weights = tuple(scale * f[:, None] * theta for f, theta in zip(factors, thetas, strict=True))
    status = first_failure(
        INVALID=(lams <= 0).any(),
        NONFINITE=nonfinite(scalars.sum(), curves.sum(), y, weights),
        UNIDENTIFIED=~y.any(),
    )
    return status, safe_sqrt(ratio(explained, y @ y)), scale * fitted, lam, weights
