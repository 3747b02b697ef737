"""Regression and classification with a curve as the predictor."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.multiclass import check_classification_targets

from jfda._core.inputs.families import FamilyName, LinkName
from jfda._types import BasisCandidates, PenaltyLike
from jfda.regression import glm
from jfda.regression._engine.smoothness import LamGrids, Lams
from jfda.sklearn._base import CurveEstimator, by_row


class FunctionalRegressor(RegressorMixin, CurveEstimator):
    """Predict a number from the integral of each curve times a smooth coefficient curve.

    The arguments are those of `jfda.glm`.

    Attributes:
        fit_: The `GLMFit`, in which the curve is called "x".
        lam_: The smoothing parameter, in the units of `t`.
        t_: The times of the columns.
    """

    def __init__(
        self,
        *,
        t: ArrayLike | None = None,
        family: FamilyName = "gaussian",
        link: LinkName | None = None,
        basis: BasisCandidates | None = None,
        penalty: PenaltyLike = 2,
        lam: Lams = "reml",
        lam_grid: LamGrids = None,
    ) -> None:
        self.t = t
        self.family = family
        self.link = link
        self.basis = basis
        self.penalty = penalty
        self.lam = lam
        self.lam_grid = lam_grid

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the curves `X`, (n, p), and the responses `y`, (n,)."""
        curves, responses = self._validated(
            X, y, y_numeric=True, ensure_min_samples=2, ensure_min_features=2
        )
        t, weights = self._times(curves), _read_weights(sample_weight, len(curves))
        self.fit_ = glm(
            curves, responses, weights=weights, **self.get_params(deep=False) | {"t": t}
        )
        self.t_, self.lam_ = t, float(self.fit_.lam["x"])
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The mean response of each curve, (n,)."""
        X = self._new_curves(X)
        return by_row(self.fit_.predict, X)


class FunctionalClassifier(ClassifierMixin, CurveEstimator):
    """Classify curves by functional logistic regression: one class against the rest, if over two.

    The arguments are those of `jfda.glm`.

    Attributes:
        classes_: The labels, sorted.
        fits_: One `GLMFit` for two classes, or else one for each. The curve is called "x".
        lam_: The smoothing parameter of each fit, in the units of `t`.
        t_: The times of the columns.
    """

    def __init__(
        self,
        *,
        t: ArrayLike | None = None,
        basis: BasisCandidates | None = None,
        penalty: PenaltyLike = 2,
        lam: Lams = "reml",
        lam_grid: LamGrids = None,
    ) -> None:
        self.t = t
        self.basis = basis
        self.penalty = penalty
        self.lam = lam
        self.lam_grid = lam_grid

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to the curves `X`, (n, p), and their labels `y`, (n,)."""
        curves, y = self._validated(X, y, ensure_min_samples=2, ensure_min_features=2)
        check_classification_targets(y)
        t, weights = self._times(curves), _read_weights(sample_weight, len(curves))
        classes, codes = np.unique(y, return_inverse=True)
        labels, totals = tuple(classes.tolist()), np.bincount(codes, weights)
        if len(labels) == 1:
            raise ValueError(f"y has only one class, {labels[0]!r}. Classifying needs at least two")
        if not totals.all():
            lost = labels[totals.argmin()]
            raise ValueError(f"sample_weight is zero for all of class {lost!r}. Drop its rows")
        options = self.get_params(deep=False) | {"t": t, "family": "binomial", "weights": weights}
        if len(labels) == 2:
            fits = [glm(curves, codes == 1, **options)._replace(classes=labels)]
        else:
            fits = [glm(curves, codes == code, **options) for code in range(len(labels))]
        self.fits_, self.classes_, self.t_ = tuple(fits), classes, t
        self.lam_ = np.array([float(fit.lam["x"]) for fit in fits])
        return self

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The log odds of `classes_[1]`, (n,), or of each of over two classes, (n, classes)."""
        X = self._new_curves(X)
        odds = by_row(lambda X: np.column_stack([f._linear_predictor(X) for f in self.fits_]), X)
        return odds[:, 0] if len(self.fits_) == 1 else odds

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probability of each class, (n, classes), scaled so that rows sum to one."""
        return softmax(log_expit(self._odds_by_class(X)), axis=1)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likeliest label of each curve, (n,)."""
        best = self._odds_by_class(X).argmax(axis=1)
        return self.classes_[best]

    def _odds_by_class(self, X: ArrayLike) -> np.ndarray:
        odds = self.decision_function(X)
        return np.column_stack([-odds, odds]) if odds.ndim == 1 else odds


def _read_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(n)
    given = np.asarray(sample_weight)
    if given.shape not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {given.shape}, but X has {n} rows")
    weights = check_array(
        np.broadcast_to(given, n), ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must be zero or positive, and not all zero")
    return weights
