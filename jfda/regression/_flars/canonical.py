"""The penalised canonical correlation of a response with a group of scalars and curves."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jfda._core.results import summary
from jfda._core.results.entry import estimator
from jfda._core.results.fit import Fit
from jfda._core.results.status import announce
from jfda._core.runtime.padding import first_rows
from jfda._types import BasisLike, Number, PerName, Predictors, Times
from jfda.regression._flars.representations import Representation
from jfda.regression._flars.setup import Candidates, read_problem
from jfda.regression._flars.smoothers import read_lams
from jfda.regression._flars.solve import correlate


class CanonicalCorrelation(Fit):
    """The correlation, and the combination of the predictors that reaches it.

    Attributes:
        correlation: The penalised canonical correlation with the response.
        scores: (n,), that combination for each row, centred. Its variance plus its penalty is 1.
        lam: The smoothing parameter that the curves share.
    """

    correlation: Float[Array, ""]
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


@estimator
def canonical_correlation(
    x: Predictors,
    y: ArrayLike,
    t: PerName[Times] | None = None,
    *,
    representation: Representation = "basis",
    basis: PerName[BasisLike] | None = None,
    lam: Literal["gcv"] | Number = "gcv",
    ridge: Number = 1.0,
    mask: PerName[ArrayLike] | None = None,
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
    n = int(np.prod(np.shape(y)))
    candidates, stacks, _, y = read_problem(x, y, t, mask, representation, basis, ridge)
    free = sum(1 if levels is None else len(levels) - 1 for levels in candidates.levels)
    if free >= n - 1:
        raise ValueError(
            f"x has {free} scalar columns, which fit any response on {n} rows perfectly. "
            "Select among them with flars"
        )
    status, correlation, scores, lam, thetas = correlate(stacks, y, read_lams(lam, y.dtype))
    announce(status, UNIDENTIFIED="y is constant, so it has no correlation with anything")
    return CanonicalCorrelation(
        status=status,
        correlation=correlation,
        scores=first_rows(scores, n),
        lam=lam,
        _candidates=candidates,
        _thetas=thetas,
    )
