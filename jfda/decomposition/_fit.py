"""The result of every FPCA."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jfda._core import checks
from jfda._core.precision import precise, product, working_dtype
from jfda._core.pytree import static
from jfda._core.search import Path
from jfda._core.summary import Fit, count, figure, table
from jfda.basis import Curves
from jfda.decomposition._model import Model


class FPCAFit(Fit):
    """Functional principal components.

    Eigenfunctions are orthonormal in L2 on the domain. Each is positive where it first reaches
    half of its largest absolute value.

    Attributes:
        mean: The smoothed mean, a single `Curves`.
        eigenfunctions: `Curves` of shape (k,).
        eigenvalues: Those of the covariance operator, with divisor n.
        scores: (n, k), shrunken toward zero as far as the noise requires.
        explained_variance_ratio: Each eigenvalue's share of all of them, kept or not.
        noise_variance: The variance of the white noise on each observation.
        lam: The covariance's smoothing parameter.
        df: The degrees of freedom of its smoother.
        path: The values of lambda that were tried, and the criterion at each.
        status: A `Status`.
    """

    mean: Any
    eigenfunctions: Any
    eigenvalues: Float[Array, " k"]
    scores: Float[Array, "n k"]
    explained_variance_ratio: Float[Array, " k"]
    noise_variance: Any
    lam: Any
    df: Any
    path: Path
    _model: Model
    _method: str = static()

    @property
    def n_components(self) -> int:
        return self.eigenvalues.shape[-1]

    @precise
    def covariance(self, s: Any, t: Any = None) -> Float[Array, "..."]:
        """The smoothed covariance between the times `s` and `t`, from every component."""
        return self._model.covariance(s, s if t is None else t)

    @precise
    def transform(self, y: Any, t: Any = None, *, mask: Any = None) -> Float[Array, "... k"]:
        """The scores of new curves, observed at `t` or else at the training times."""
        sample = self._model.read(y, t, mask)
        scores = self._model.score(sample)
        return scores[0] if sample.single else scores

    @precise
    def inverse_transform(self, scores: Any) -> Curves:
        """The mean plus the eigenfunctions, weighted by `scores` of shape (..., k)."""
        scores = checks.numeric(scores, "scores")
        if scores.shape[-1:] != (self.n_components,):
            raise ValueError(
                f"scores have shape {scores.shape}, but their last axis must match the "
                f"{count(self.n_components, 'component')}"
            )
        modes = self.eigenfunctions.coefficients
        deviations = product(scores.astype(working_dtype(scores, modes)), modes.T)
        return Curves(self.mean.basis, self.mean.coefficients + deviations)

    def _lines(self) -> list[str]:
        shares = np.asarray(self.explained_variance_ratio)
        rows = zip(self.eigenvalues, shares, np.cumsum(shares), strict=True)
        return [
            f"{count(len(self.scores), 'curve')} in {self._model.mean.basis!r}",
            f"lambda {figure(self.lam)} ({self._method}), df {figure(self.df)}, "
            f"noise variance {figure(self.noise_variance)}",
            *table(
                ("component", "eigenvalue", "variance", "cumulative"),
                ((str(i), e, f"{s:.1%}", f"{c:.1%}") for i, (e, s, c) in enumerate(rows, 1)),
            ),
        ]
