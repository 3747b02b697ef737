"""Take curves and their times out of what holds them: `Curves`, a `Dataset` or a data frame."""

from typing import Any

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.dataset import Dataset
from jfda._core.inputs.headers import read_headers
from jfda._core.results.fit import Fit
from jfda._core.results.status import warn
from jfda._core.runtime.precision import is_traced

#: Headers stand for given times if none is further from its own than this share of the least step.
_ROUNDED_HEADER = 0.25
_ID_NAMES, _TIME_NAMES = {"id", "subject"}, {"t", "time", "wavelength", "wavenumber"}


def unpacked(y: Any, t: Any, mask: Any, name: str, usual: Any = None) -> tuple[Any, Any, Any]:
    """The values, times and mask. `usual` is the times of training, for curves that have none."""
    if isinstance(t, int):
        raise TypeError(f"t must hold times, got {t}. Pass a number of components by its name")
    if isinstance(y, Fit):
        y = getattr(y, "curves", y)
    if hasattr(y, "_sampled"):
        return *y._sampled(usual if t is None else t), mask
    if isinstance(y, Dataset):
        return y.y, y.t if t is None else t, mask
    if hasattr(y, "columns") or _is_series(y):
        return _from_frame(y, t, mask, name, usual)
    if t is None and isinstance(y, list | tuple) and y and all(map(_is_series, y)):
        found = [read_headers(row.index, of_series=True) for row in y]
        if all(timed for _, timed in found):
            return y, [times for times, _ in found], mask
    return y, usual if t is None else t, mask


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1 and value.dtype != object


def _from_frame(y: Any, t: Any, mask: Any, name: str, usual: Any) -> tuple[Any, Any, Any]:
    headers = y.index if _is_series(y) else y.columns
    (own, timed), given = read_headers(headers, _is_series(y)), usual if t is None else t
    if own is None:
        _check_layout(y, headers, name, given)
        return y, given, mask
    index = np.flatnonzero(~np.isnan(own))
    if len(index) < len(own):
        if given is not None and np.shape(given)[-1:] == own.shape:
            return y, given, mask
        others = [repr(headers[int(i)]) for i in np.flatnonzero(np.isnan(own))]
        warn(f"{checks.listing(others, 'column')} of {name}: not a time, and so left out")
    own = own[index]
    if not timed:
        index = index[np.argsort(own, kind="stable")] if t is None and _shuffled(own) else index
    elif given is None:
        given = own
    elif not is_traced(given) and not checks.is_ragged(given) and np.ndim(given) == 1:
        times = checks.times(given)
        if (order := _matching(own, times)) is not None:
            index = index[order]
        elif t is None and (len(own) != len(times) or _same_axis(own, times)):
            given = own
    if np.array_equal(index, np.arange(len(headers))):
        return y, given, mask
    if mask is not None and np.shape(mask)[-1:] == (len(headers),):
        mask = checks.numeric(mask, "mask")[..., index]
    taken = y.take(index, axis=y.ndim - 1) if hasattr(y, "iloc") else y[:, index.tolist()]
    return taken, given, mask


def _shuffled(numbers: np.ndarray) -> bool:
    return not (np.diff(numbers) > 0).all() and not (np.diff(numbers) < 0).all()


def _check_layout(y: Any, headers: Any, name: str, t: Any) -> None:
    """A frame whose headers are no times may not have a curve in each row."""
    words = {str(header).lower() for header in headers[:8]}
    if words & _ID_NAMES and words & _TIME_NAMES:
        raise ValueError(
            f"{name} looks like a long table, with a row for each reading. "
            f"jfda.io.read_curves({name}) turns it into curves"
        )
    rows = str(getattr(getattr(y, "index", None), "name", "")).lower()
    if t is None and not _is_series(y) and (found := ({rows} | words) & _TIME_NAMES):
        warn(
            f"{name} seems to have a row for each {min(found)!r}, but each row was fitted as a "
            f"curve. If the columns are the curves, use jfda.io.read_curves({name}) or {name}.T"
        )


def _matching(own: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """The column for each time, if the headers are these times in some order."""
    if own.shape != times.shape:
        return None
    columns, ranks = np.argsort(own, kind="stable"), np.argsort(times, kind="stable")
    close = abs(own[columns] - times[ranks]) <= _ROUNDED_HEADER * np.diff(times[ranks]).min()
    return columns[np.argsort(ranks)] if close.all() else None


def _same_axis(own: np.ndarray, times: np.ndarray) -> bool:
    """Whether headers are other times in the units of training, rather than labels or counts."""
    inside = times.min() <= own.min() and own.max() <= times.max()
    return inside and np.ptp(own) > np.ptp(times) / 2
