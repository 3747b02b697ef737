"""Smoothing and principal components as transformers."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from jfda._core.inputs import checks
from jfda._types import BasisLike, Number, PenaltyLike
from jfda.decomposition._fpca.api import SECOND_DIFFERENCES, fpca
from jfda.decomposition._shared.options import Lam, Method
from jfda.sklearn._base import FLOATS, CurveEstimator, by_row
from jfda.smoothing._spline.api import smooth
from jfda.smoothing._spline.options import Criterion


class CurveTransformer(TransformerMixin, CurveEstimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class Smoother(OneToOneFeatureMixin, CurveTransformer):
    """Replace each curve by its smooth, or a derivative of that, at the same times.

    `fit` settles the basis and lambda, and `transform` applies them to any curves, filling their
    gaps. The arguments other than `derivative` are those of `jfda.smooth`.

    Attributes:
        fit_: The `SmoothFit` of the training curves.
        lam_: The smoothing parameter, in the units of `t`.
        t_: The times of the columns.
    """

    def __init__(
        self,
        *,
        t: ArrayLike | None = None,
        derivative: int = 0,
        basis: BasisLike | None = None,
        penalty: PenaltyLike = 2,
        lam: Number | Criterion = "gcv",
        lam_grid: ArrayLike | None = None,
        df: Number | None = None,
        df_discount: float = 1.0,
    ) -> None:
        self.t = t
        self.derivative = derivative
        self.basis = basis
        self.penalty = penalty
        self.lam = lam
        self.lam_grid = lam_grid
        self.df = df
        self.df_discount = df_discount

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Choose the basis and lambda from the curves `X`, (n, p). `y` is ignored."""
        curves = self._validated(X, ensure_min_features=2)
        t, options = self._times(curves), self.get_params(deep=False)
        checks.integer(options.pop("derivative"), "derivative")
        self.fit_ = smooth(curves, **options | {"t": t})
        self.t_, self.lam_ = t, float(self.fit_.lam)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The smoothed curves, (n, p)."""

        def smoothed(X: np.ndarray) -> Any:
            basis = self.fit_.curves.basis
            fit = smooth(X, self.t_, basis=basis, penalty=self.penalty, lam=self.lam_)
            return fit.curves(self.t_, self.derivative)

        return by_row(smoothed, self._new_curves(X))


class FPCA(ClassNamePrefixFeaturesOutMixin, CurveTransformer):
    """Replace each curve by its functional principal component scores.

    The arguments are those of `jfda.fpca`, whose penalty `penalty=None` stands for.

    Attributes:
        fit_: The `FPCAFit` of the training curves.
        n_components_: How many components were kept.
        components_: The eigenfunctions at `t_`, (k, p). They are orthonormal as functions.
        mean_: The smoothed mean at `t_`.
        explained_variance_: The eigenvalues, with divisor n.
        explained_variance_ratio_: Each one's share of all of them, kept or not.
        t_: The times of the columns.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        t: ArrayLike | None = None,
        pve: float = 0.99,
        basis: BasisLike | None = None,
        penalty: PenaltyLike | None = None,
        lam: Lam = "auto",
        lam_grid: ArrayLike | None = None,
        debias: bool | None = None,
        center: bool = True,
        method: Method = "auto",
    ) -> None:
        self.n_components = n_components
        self.t = t
        self.pve = pve
        self.basis = basis
        self.penalty = penalty
        self.lam = lam
        self.lam_grid = lam_grid
        self.debias = debias
        self.center = center
        self.method = method

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the components of the curves `X`, (n, p). `y` is ignored."""
        curves = self._validated(X, ensure_min_samples=2, ensure_min_features=2)
        t, penalty = (
            self._times(curves),
            SECOND_DIFFERENCES if self.penalty is None else self.penalty,
        )
        fit = fpca(curves, **self.get_params(deep=False) | {"t": t, "penalty": penalty})
        self.fit_, self.t_, self.n_components_ = fit, t, fit.n_components
        self.components_ = np.array(fit.eigenfunctions(t), curves.dtype)
        self.mean_ = np.array(fit.mean(t), curves.dtype)
        self.explained_variance_ = np.array(fit.eigenvalues, curves.dtype)
        self.explained_variance_ratio_ = np.array(fit.explained_variance_ratio, curves.dtype)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The curves' scores, (n, k)."""
        X = self._new_curves(X)
        return by_row(self.fit_.transform, X)

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """The curves at `t_`, (n, p), that have the scores `X`."""
        check_is_fitted(self, "t_")
        scores = check_array(X, dtype=FLOATS)
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"X must hold scores, one column for each of the {self.n_components_} components; "
                f"got shape {scores.shape}"
            )
        return (self.mean_ + scores @ self.components_).astype(scores.dtype)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_
