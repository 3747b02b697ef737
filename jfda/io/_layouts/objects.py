"""The objects of an R or MATLAB file, as named arrays or as a table."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda.io._layouts.arrays import Labels, from_arrays
from jfda.io._layouts.detect import arrange
from jfda.io._layouts.spread import padded
from jfda.io._names import shape
from jfda.io._options import ReadOptions, quoted
from jfda.io._tables.typed import from_columns


class Frame(dict[str, Any]):
    """R's data frame."""


@dataclasses.dataclass(frozen=True)
class Labelled:
    """An array, with names or None for each axis."""

    values: np.ndarray
    labels: list[np.ndarray | None]


def from_objects(objects: dict[str, Any], options: ReadOptions) -> Dataset:
    found = dict(_leaves("", objects))
    if options.table is not None:
        within = {k: v for k, v in found.items() if f".{options.table}." in f".{k}."}
        if not within:
            raise ValueError(f"table={options.table!r} must name one of {quoted(found)}")
        found = within
    frames = {name: x for name, x in found.items() if isinstance(x, Frame)}
    matrices = {name: x for name, x in found.items() if isinstance(x, Labelled)}
    if len(frames) == 1 and not matrices:
        return _from_frame(frames.popitem()[1], options)
    arrays = {name: x for name, x in found.items() if isinstance(x, np.ndarray)}
    sizes = {size for matrix in matrices.values() for size in matrix.values.shape}
    for name, frame in frames.items():  # beside a matrix, a frame holds its covariates
        columns = {k: x for k, x in frame.items() if k and isinstance(x, np.ndarray)}
        if not columns or any(len(column) not in sizes for column in columns.values()):
            raise ValueError(f"which object? Pass table=, one of {quoted([*frames, *matrices])}")
        arrays |= {f"{name}.{k}": column for k, column in columns.items()}
    labels: dict[str, Labels] = {name: matrix.labels for name, matrix in matrices.items()}
    arrays |= {name: matrix.values for name, matrix in matrices.items()}
    return from_arrays(_shortened(arrays), options, _shortened(labels, arrays))


def _shortened(named: dict[str, Any], among: dict[str, Any] | None = None) -> dict[str, Any]:
    """Without the name of the list or struct that holds them all."""
    outer = {name.partition(".")[0] if "." in name else None for name in among or named}
    if len(outer) != 1 or None in outer:
        return named
    return {name.partition(".")[2]: x for name, x in named.items()}


def _leaves(name: str, x: Any) -> Iterator[tuple[str, np.ndarray | Labelled | Frame]]:
    """Vectors, matrices and frames, named by their path, as in growth.age."""
    if (
        isinstance(x, np.ndarray)
        and x.dtype == object
        and not all(isinstance(s, str) for s in x.flat)
    ):
        x = list(x.flat)  # MATLAB's cells
    if isinstance(x, list) and x and all(isinstance(item, dict) for item in x):  # a struct array
        x = {k: [item.get(k) for item in x] for k in x[0]}
    if isinstance(x, Frame):
        yield name, x
    elif isinstance(x, dict) and name and len(x) > 2 and _numbers_trials(x):
        yield name, Labelled(padded(list(x.values())), [np.array(list(x)), None])
    elif isinstance(x, dict):
        for k, item in x.items():
            yield from _leaves(f"{name}.{k}" if name else k, item)
    elif isinstance(x, list) and x:
        if all(_is_plain(item) and np.size(item) == 1 for item in x):
            yield name, np.array([np.asarray(item).item() for item in x])
        elif all(map(_is_curve, x)):
            yield (
                name,
                Labelled(padded([np.ravel(item) for item in x]), [np.arange(1, len(x) + 1), None]),
            )
    elif isinstance(x, Labelled) and x.values.ndim == 3 and x.labels[2] is not None:
        for k, variable in enumerate(x.labels[2]):
            yield f"{name}.{variable}", Labelled(x.values[..., k], x.labels[:2])
    elif isinstance(x, Labelled) and x.values.dtype != object:
        yield name, x.values.ravel() if x.values.size == max(x.values.shape) else x
    elif isinstance(x, np.ndarray) and x.ndim and x.size:
        yield name, x if x.ndim == 1 else Labelled(x, [None] * x.ndim)


def _is_plain(x: Any) -> bool:
    return isinstance(x, str | int | float | np.generic | np.ndarray)


def _is_curve(x: Any) -> bool:
    return _is_plain(x) and np.ndim(x) < 2 and np.asarray(x).dtype.kind in "iuf"


def _numbers_trials(x: dict[str, Any]) -> bool:
    return len(set(map(shape, x))) == 1 and all(_is_curve(v) and np.ndim(v) for v in x.values())


def _from_frame(frame: Frame, options: ReadOptions) -> Dataset:
    """A column that is a matrix holds the curves, and is spread out as write.csv does it."""
    named: list[tuple[str, np.ndarray]] = []
    for name, column in frame.items():
        if isinstance(column, np.ndarray):
            named.append((name, column))
        elif isinstance(column, Labelled) and column.values.ndim == 2:
            own = column.labels[1]
            for k, values in enumerate(column.values.T):
                label = str(k + 1 if own is None else own[k])
                named.append((label if label.startswith(name) else f"{name}.{label}", values))
        else:
            options.warn(f"column {name!r} is a list, and was left out")
    if len({len(column) for _, column in named}) > 1:
        raise ValueError("the data frame's columns differ in length")
    wide = any(isinstance(x, Labelled) and x.values.shape[1] > 2 for x in frame.values())
    return arrange(from_columns(named, options), options, "rows" if wide else None)
