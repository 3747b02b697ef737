"""Curves with their labels, as data sets and files give them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jfda._core.results.summary import count


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Observed curves.

    Attributes:
        y: (n, p), a curve in each row, with NaN where nothing was observed.
        t: Their times: (p,), or (n, p) padded with NaN.
        ids: (n,), the curves' names as text.
        covariates: Other values of each curve, (n,), by name.
    """

    y: np.ndarray
    t: np.ndarray
    ids: np.ndarray
    covariates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        n, p = self.y.shape
        extra = f"; covariates {', '.join(self.covariates)}" if self.covariates else ""
        return f"Dataset: {count(n, 'curve')} of {count(p, 'point')}{extra}"
