"""scikit-learn estimators. Each row of `X` is a curve, and each column one of the times `t`."""

from jfda._core.runtime.extras import require as _require

_require("sklearn", "sklearn")

from jfda.sklearn._registration import Registration  # noqa: E402
from jfda.sklearn._regression import FunctionalClassifier, FunctionalRegressor  # noqa: E402
from jfda.sklearn._transformers import FPCA, Smoother  # noqa: E402

__all__ = ["FPCA", "FunctionalClassifier", "FunctionalRegressor", "Registration", "Smoother"]
