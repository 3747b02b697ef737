"""Match the rows of several arguments by their labels: a pandas index, or a `Dataset`'s ids."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jfda._core.inputs.dataset import Dataset
from jfda._core.results.status import warn


def matching_rows(others: Mapping[str, Any], value: Any, label: str) -> np.ndarray | None:
    """The rows of `value` that match those of the first of `others` to have labels.

    None keeps them as they are.
    """
    if (ours := _labels(value)) is None:
        return None
    indices = {name: index for name, one in others.items() if (index := _labels(one)) is not None}
    if not indices:
        return None
    name = next((name for name in indices if not _is_default(indices[name])), next(iter(indices)))
    if len(ours) != len(theirs := indices[name]) or ours == theirs:
        return None
    both, default = f"{label} and {name}", _is_default(ours) or _is_default(theirs)
    position = {key: i for i, key in enumerate(ours)}
    same = position.keys() == set(theirs)
    if same and not default and len(position) == len(ours):
        warn(f"{both} have the same labels in different orders. {label} was put in the other's")
        return np.array([position[key] for key in theirs])
    if same or (position.keys() & theirs and not default):
        cause = "one index is the default range" if default else "some labels repeat"
        warn(
            f"{both} label their rows differently, but were matched by position, since "
            f"{cause if same else 'not all labels are in both'}. Align them with .loc, or pass "
            "arrays if the positions are right"
        )
    return None


def matched(others: Mapping[str, Any], value: Any, label: str) -> Any:
    """`value` with its rows in that order."""
    return taken(value, matching_rows(others, value, label))


def taken(value: Any, rows: np.ndarray | None) -> Any:
    """These rows of a pandas object, a `Dataset`, an array or a list."""
    if rows is None:
        return value
    if isinstance(value, list | tuple):
        return [value[i] for i in rows]
    return getattr(value, "iloc", value)[rows]


def curves_taken(y: Any, t: Any, mask: Any, rows: np.ndarray | None) -> tuple[Any, Any, Any]:
    """These rows of some curves, and of their times and mask where those have one for each."""
    if rows is not None:
        t, mask = (taken(x, rows) if is_by_row(x) else x for x in (t, mask))
    return taken(y, rows), t, mask


def is_by_row(option: Any) -> bool:
    """Whether a curve's times or mask have a row for each curve."""
    listed = isinstance(option, list | tuple) or getattr(option, "dtype", None) == np.dtype(object)
    if listed and len(option):
        return np.ndim(next(iter(option))) > 0
    return np.ndim(option) > 1


def _labels(value: Any) -> list[Any] | None:
    if isinstance(value, Dataset):
        return value.ids.tolist()
    return value.index.tolist() if hasattr(value, "iloc") else None


def _is_default(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))
