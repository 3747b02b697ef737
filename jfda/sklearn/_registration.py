"""Registration as a transformer."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin

from jfda._core.inputs import checks
from jfda._types import CurvesLike, Number
from jfda.registration import register
from jfda.sklearn._transformers import CurveTransformer


class Registration(OneToOneFeatureMixin, CurveTransformer):
    """Replace each curve by itself aligned to a template, at the same times.

    `fit` learns the template, and `transform` aligns any curves to it, filling their gaps. The
    arguments are those of `jfda.register`. Landmarks cannot be split with the rows, so that method
    is not offered.

    Attributes:
        fit_: The `RegistrationFit` of the training curves.
        template_: The template at `t_`.
        t_: The times of the columns.
    """

    def __init__(
        self,
        *,
        t: ArrayLike | None = None,
        method: Literal["smooth", "shift", "elastic"] = "smooth",
        template: CurvesLike | None = None,
        periodic: bool = False,
        period: Number | None = None,
        flexibility: int | None = None,
    ) -> None:
        self.t = t
        self.method = method
        self.template = template
        self.periodic = periodic
        self.period = period
        self.flexibility = flexibility

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn the template from the curves `X`, (n, p). `y` is ignored."""
        checks.option(self.method, "method", ("smooth", "shift", "elastic"))
        curves = self._validated(X, ensure_min_features=2)
        t = self._times(curves)
        self.fit_ = register(curves, **self.get_params(deep=False) | {"t": t})
        self.t_, self.template_ = t, np.array(self.fit_.template(t), curves.dtype)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The aligned curves, (n, p)."""
        curves = self._new_curves(X)
        return np.array(self.fit_.transform(curves), curves.dtype)
