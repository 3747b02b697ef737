"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.dataset import Dataset
from jfda.io._options import Names, ReadOptions, require_size, single
from jfda.io._table import numbered


def read_npy(path: Path, options: ReadOptions) -> Dataset:
    options.refuse("a .npy file", "id", "time", "value")
    with path.open("rb") as file:
        y = _curves(_load(file, "the file"), options)
    return Dataset(y=y, t=np.linspace(0, 1, y.shape[1]), ids=numbered(len(y)))


def read_npz(path: Path, options: ReadOptions) -> Dataset:
    arrays = _unpack(path)
    t = _take(arrays, options.time, "time", ("t", "time", "times"))
    ids = _take(arrays, options.id, "id", ("id", "ids"))
    # Beside a matrix, a vector named y is a response and not the curves.
    names = [name for name, array in arrays.items() if array.ndim > 1] or list(arrays)
    usual = names if len(names) == 1 else [name for name in names if name.lower() == "y"]
    values = _take(arrays, options.value, "value", tuple(name.lower() for name in usual))
    if values is None:
        raise ValueError(f"which array holds the curves? Pass value=, one of {names}")
    y = _curves(values, options)
    n, p = y.shape
    if t is None:
        if unused := [name for name, a in arrays.items() if a.shape == (p,) and _rises(a)]:
            raise ValueError(f"{unused[0]!r} may hold the times. Pass time={unused[0]!r}")
        t = np.linspace(0, 1, p)
    t = np.asarray(checks.raw_times(t.T if options.layout == "columns" else t, "time"), float)
    if t.shape not in ((p,), (n, p)):
        raise ValueError(
            f"times of shape {t.shape} do not fit {n} curves of {p} points. If each column is a "
            "curve, pass layout='columns'"
        )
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


def _rises(array: np.ndarray) -> bool:
    return array.dtype.kind in "iufMm" and bool((array[1:] > array[:-1]).all())


def _unpack(path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            require_size(sum(member.file_size for member in archive.infolist()))
            for name in archive.namelist():
                with archive.open(name) as file:
                    arrays[name.removesuffix(".npy")] = _load(file, repr(name))
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"not a whole .npz file: {error}") from None
    return arrays


def _take(
    arrays: dict[str, np.ndarray], given: Names, option: str, usual: tuple[str, ...]
) -> np.ndarray | None:
    """Remove and return the array that the option names, or else one with a usual name."""
    name = single(given, option)
    wanted = usual if name is None else (name.lower(),)
    found = [name] if name in arrays else [key for key in arrays if key.lower() in wanted]
    if len(found) > 1 or (name is not None and not found):
        raise ValueError(f"{option}= must name one of the arrays {found or list(arrays)}")
    return arrays.pop(str(found[0])) if found else None


def _load(file: IO[bytes], name: str) -> np.ndarray:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError):
        raise ValueError(
            f"{name} is not a whole .npy array of numbers or text. Pickles are never read"
        ) from None


def _curves(y: np.ndarray, options: ReadOptions) -> np.ndarray:
    if options.layout == "long":
        raise ValueError("an array's layout is 'rows' or 'columns'")
    if y.dtype.kind not in "biuf" or y.ndim not in (1, 2) or not y.size:
        raise ValueError(f"expected real numbers of shape (curves, times), got {y.dtype} {y.shape}")
    if np.isinf(y).any():
        row, column = np.argwhere(np.isinf(np.atleast_2d(y)))[0] + 1
        raise ValueError(f"row {row}, column {column} is infinite. Use NaN for a missing value")
    return np.atleast_2d(y.T if options.layout == "columns" else y).astype(float, copy=False)
