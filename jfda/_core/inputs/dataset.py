"""Curves with their labels, as data sets and files give them."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jfda._core.results.summary import count


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Observed curves. `data[rows]` picks some, with their times, ids and covariates.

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

    def __getitem__(self, rows: ArrayLike | slice) -> "Dataset":
        index = rows if isinstance(rows, slice) else np.asarray(rows)
        kept = np.atleast_1d(np.arange(len(self.y))[index])
        covariates = {name: values[kept] for name, values in self.covariates.items()}
        t = self.t if self.t.ndim == 1 else self.t[kept]
        return Dataset(y=self.y[kept], t=t, ids=self.ids[kept], covariates=covariates)

    def __repr__(self) -> str:
        n, p = self.y.shape
        extra = f"; covariates {', '.join(self.covariates)}" if self.covariates else ""
        return f"Dataset: {count(n, 'curve')} of {count(p, 'point')}{extra}"
