"""Curves from named arrays: a matrix, and vectors of times, ids and covariates."""

import dataclasses
import re

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.dataset import Dataset
from jfda.io._layouts.detect import arrange
from jfda.io._layouts.unlabelled import warn_if_transposed
from jfda.io._names import AXIS_WORD
from jfda.io._options import Names, ReadOptions, require_size, single
from jfda.io._tables.table import numbered
from jfda.io._tables.typed import from_columns

#: Names, or None, for each axis of an array.
Labels = list[np.ndarray | None]
_TIMES = re.compile(r"(?i)(?:.*\.)?(?:l?t|times?|argvals)")
_AXIS = re.compile(r"(?i)(?:.*\.)?(?:x|age|.*times?)")
_IDS = re.compile(r"(?i)(?:.*\.)?(?:l?id|ids)")


def from_arrays(
    arrays: dict[str, np.ndarray], options: ReadOptions, labels: dict[str, Labels] | None = None
) -> Dataset:
    options.refuse("arrays", "header", "skip", "covariates")
    if options.layout == "long":
        raise ValueError("an array's layout is 'rows' or 'columns'")
    arrays = dict(arrays)
    time = _name(arrays, options.time, "time", [k for k in arrays if _TIMES.fullmatch(k)])
    id = _name(arrays, options.id, "id", [k for k in arrays if _IDS.fullmatch(k)])
    t, ids = (None if name is None else arrays.pop(name) for name in (time, id))
    # Beside a matrix, a vector named y is a response and not the curves.
    names = [name for name, array in arrays.items() if array.ndim > 1] or list(arrays)
    usual = names if len(names) == 1 else [name for name in names if name.lower() in ("y", "ly")]
    if (name := _name(arrays, options.value, "value", usual)) is None:
        question = f"which array holds the curves? Pass value=, one of {names[:20]}"
        raise ValueError(question if names else "no curves: the file holds no array of them")
    lone, y = arrays[name].ndim == 1, _curves(arrays.pop(name))
    if lone:  # one curve, whatever the layout
        options = dataclasses.replace(options, layout="rows")
    rows, columns = (labels or {}).get(name, [None, None])[:2]
    if t is None:
        # NumPy's curves are in rows, but R's and MATLAB's are as often in columns.
        either = labels is not None and options.layout is None
        t = _axis(arrays, y.shape if either else (y.shape[options.layout != "columns"],), either)
    if t is None and columns is not None:
        first = [] if rows is None else [("", rows.astype(str).astype(object))]
        table = from_columns([*first, *zip(columns, y.T, strict=True)], options)
        data = arrange(table, dataclasses.replace(options, value=None, id=None))
        return _with_vectors(data.y, data.t, data.ids if ids is None else ids, arrays)
    fits = [t is not None and t.shape == (size,) for size in y.shape]
    if options.layout == "columns" or (options.layout is None and fits == [True, False]):
        y, t, rows = y.T, None if t is None else t.T, columns
    elif rows is None and fits != [False, True]:
        warn_if_transposed(y, options)
    t = np.linspace(0, 1, y.shape[1]) if t is None else t
    if t.dtype == object:  # R's dates
        t = t.astype("M8[ms]")
    t = np.asarray(checks.raw_times(t, "time"), float)
    if t.shape not in (y.shape[1:], y.shape):
        raise ValueError(
            f"times of shape {t.shape} do not fit {len(y)} curves of {y.shape[1]} points. Check "
            "time= and layout="
        )
    return _with_vectors(y, t, rows if ids is None else ids, arrays)


def _with_vectors(
    y: np.ndarray, t: np.ndarray, ids: np.ndarray | None, arrays: dict[str, np.ndarray]
) -> Dataset:
    n = len(y)
    if ids is not None and ids.shape != (n,):
        raise ValueError(f"ids of shape {ids.shape} do not fit {n} curves")
    covariates = {
        name: array.astype(float if array.dtype.kind in "biuf" else str)
        for name, array in arrays.items()
        if array.shape == (n,)
    }
    return Dataset(
        y=y, t=t, ids=numbered(n) if ids is None else ids.astype(str), covariates=covariates
    )


def _axis(arrays: dict[str, np.ndarray], sizes: tuple[int, ...], either: bool) -> np.ndarray | None:
    """Remove and return the one vector in order that has the name and the length of an axis."""
    fitting = [k for k, a in arrays.items() if a.ndim == 1 and len(a) in sizes and _in_order(a)]
    named = [name for name in fitting if _AXIS.fullmatch(name) or AXIS_WORD.search(name)]
    if len(named) == 1:
        return arrays.pop(named[0])
    for name in named or fitting:
        other = ", or else layout='rows' or 'columns'" if either else ""
        raise ValueError(f"{name!r} may hold the times. Pass time={name!r}{other}")
    return None


def _in_order(array: np.ndarray) -> bool:
    if array.dtype.kind not in "iufMm":
        return False
    return bool(
        (array[1:] > array[:-1]).all() or (len(array) > 7 and (array[1:] < array[:-1]).all())
    )


def _name(arrays: dict[str, np.ndarray], given: Names, option: str, usual: list[str]) -> str | None:
    """The array that the option names, or else the one with a usual name."""
    if (name := single(given, option)) is not None:
        ends = [k for k in arrays if f".{k}".lower().endswith(f".{name.lower()}")]
        usual = [name] if name in arrays else ends
    if len(usual) > 1 or (name is not None and not usual):
        raise ValueError(f"{option}= must name one of the arrays {(usual or list(arrays))[:20]}")
    return usual[0] if usual else None


def _curves(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind not in "biuf" or y.ndim not in (1, 2) or not y.size:
        raise ValueError(f"expected real numbers of shape (curves, times), got {y.dtype} {y.shape}")
    require_size(8 * y.size)
    if np.isinf(y).any():
        row, column = np.argwhere(np.isinf(np.atleast_2d(y)))[0] + 1
        raise ValueError(f"row {row}, column {column} is infinite. Use NaN for a missing value")
    return np.atleast_2d(y).astype(float, copy=False)
