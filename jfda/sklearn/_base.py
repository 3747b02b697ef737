"""What the estimators share: reading `X`, and keeping its shapes few."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jfda._core.inputs import checks
from jfda._core.inputs.containers import unpacked
from jfda._core.inputs.headers import read_headers
from jfda._core.inputs.sample import read_times

FLOATS = (np.float64, np.float32)
#: Rows are padded to a multiple of this, which is coarse enough for folds to have one shape.
_ROW_STEP = 256
#: Beyond this many values, a padded copy costs too much memory.
_MOST_PADDED = 2**22


class CurveEstimator(BaseEstimator):
    """An estimator of curves on the shared times `t`, with NaN at gaps."""

    t: Any
    #: The times in the headers of a training frame.
    _headers: np.ndarray | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _validated(self, *data: Any, **options: Any) -> Any:
        data = tuple(map(_unmasked, data))
        headers, timed = read_headers(getattr(data[0], "columns", []))
        if options.get("reset", True):
            self._headers = headers if timed and not np.isnan(headers).any() else None
        elif timed and self._headers is not None:
            data = (unpacked(data[0], self._headers, None, "X")[0],)
        return validate_data(self, *data, dtype=FLOATS, ensure_all_finite="allow-nan", **options)

    def _times(self, X: np.ndarray) -> np.ndarray:
        """The checked times of the training curves."""
        if checks.is_ragged(self.t) or np.ndim(self.t) > 1:
            raise ValueError(
                "t must hold one time for each column of X, since scikit-learn cannot split it "
                "with the rows. Put the curves on the union of their times, with NaN at gaps"
            )
        _require_points(X)
        return np.array(read_times(self._headers if self.t is None else self.t, X.shape, "X"))

    def _new_curves(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "t_")
        X = self._validated(X, reset=False)
        _require_points(X)
        return X


def _unmasked(X: Any) -> Any:
    """NaN for masked values, whose mask scikit-learn would drop."""
    rows = X if isinstance(X, list | tuple) else [X]
    return checks.numeric(X, "X") if any(map(np.ma.is_masked, rows)) else X


def _require_points(X: np.ndarray) -> None:
    unsure = np.flatnonzero(np.isnan(X[:, 0]))
    if len(empty := unsure[np.isnan(X[unsure]).all(axis=1)]):
        raise ValueError(f"{checks.listing(empty, 'row')} of X: every value is NaN. Drop such rows")


def padded(X: np.ndarray) -> np.ndarray:
    """`X` with rows added up to a round number, so that folds share what JAX compiles.

    They are the mean curve, which leaves the mean and the gaps common to all curves as they are.
    """
    extra = -len(X) % _ROW_STEP
    if not extra or (len(X) + extra) * X.shape[1] > _MOST_PADDED:
        return X
    with np.errstate(invalid="ignore"):
        mean = np.nansum(X, axis=0, dtype=np.float64) / np.sum(~np.isnan(X), axis=0)
    return np.concatenate([X, np.tile(mean.astype(X.dtype), (extra, 1))])


def by_row(function: Callable[[np.ndarray], Any], X: np.ndarray) -> np.ndarray:
    """A function that treats each row alone, as a writable array of X's type."""
    return np.asarray(function(padded(X)))[: len(X)].astype(X.dtype)
