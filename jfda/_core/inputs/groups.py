"""The `groups` and `visits` arguments: the subject and the occasion of each row."""

from typing import Any

import numpy as np

from jfda._core.inputs import checks
from jfda._core.runtime.precision import is_traced


def read_groups(groups: Any, n: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """The sorted ids, and each row's position among them. One id stands for every row."""
    return _read_ids(groups, "groups", n, shapes=[(), (n,)])


def read_visits(visits: Any, n: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """The same for occasions. One alone is refused, since it may be meant as their number."""
    return _read_ids(visits, "visits", n, shapes=[(n,)])


def _read_ids(value: Any, name: str, n: int, shapes: Any) -> tuple[tuple[Any, ...], np.ndarray]:
    if not isinstance(value, list | tuple) and is_traced(value):
        raise TypeError(f"{name} sets shapes, so it cannot be traced. Close over it instead")
    labels = checks.labels(value, name)
    if labels.shape not in shapes:
        raise ValueError(f"{name} needs an id for each of {n} rows, but has shape {labels.shape}")
    ids, codes = np.unique(np.broadcast_to(labels, n), return_inverse=True)
    return tuple(ids.tolist()), codes


def match(subjects: tuple[Any, ...], ids: tuple[Any, ...]) -> np.ndarray:
    """Each id's position among the known subjects, or -1."""
    if ids and isinstance(ids[0], str) != isinstance(subjects[0], str):
        raise TypeError(
            f"groups has ids such as {ids[0]!r}, but the fit knows ones such as {subjects[0]!r}, "
            "so no subject would be recognised. Convert them"
        )
    known = {label: i for i, label in enumerate(subjects)}
    return np.array([known.get(label, -1) for label in ids], int)


def require_repeats(codes: np.ndarray, instead: str) -> None:
    """Refuse groups that do not make two levels."""
    counts = np.bincount(codes)
    if len(counts) < 2:
        raise ValueError(f"groups names one subject, so nothing varies between them. Use {instead}")
    if counts.max() < 2:
        raise ValueError(
            f"no subject in groups has two curves, so nothing varies within one. Use {instead}"
        )
