"""Which curves belong to which subject and visit."""

from typing import Any, NamedTuple

import numpy as np

from jfda._core.inputs.sample import Sample
from jfda._core.runtime.padding import pad_rows, padded_size

#: Visits are compared as if this share of the variance lay between subjects. That is all but the
#: comparison within subjects, and still decides visits that no subject links.
_SHARE_BETWEEN = 0.99


class Incomplete(NamedTuple):
    """The subjects who have a gap, and all their rows, in order."""

    subjects: np.ndarray
    rows: np.ndarray
    #: Each row's position among those subjects.
    codes: np.ndarray

    @classmethod
    def of(cls, sample: Sample, codes: np.ndarray) -> "Incomplete":
        """Under a traced mask, or on own times, that is everybody."""
        hidden = sample.coverage is None or sample.t.ndim == 2
        subjects = np.unique(codes if hidden else codes[sample.coverage.incomplete])  # type: ignore[union-attr]
        rows = np.flatnonzero(np.isin(codes, subjects))
        return cls(subjects=subjects, rows=rows, codes=np.searchsorted(subjects, codes[rows]))

    def padded(self, rows: Any, by_subject: Any, cost: int) -> tuple[Any, Any, Any]:
        """Zeros added to arrays by row and by subject, and the codes of those rows.

        The new rows belong to the last new subject.
        """
        size = padded_size(rows, cost)
        subjects = padded_size(np.zeros(len(self.subjects) + 1), cost)
        codes = pad_rows(self.codes.astype(np.int32), size, subjects - 1)
        return pad_rows(rows, size, 0), codes, pad_rows(by_subject, subjects, 0)


def visit_weights(visits: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """From the curves to each visit's shift from the mean, by generalised least squares.

    A visit's plain mean would hold the peculiarities of those who came to it.
    """
    design, counts = np.eye(visits.max() + 1)[visits], np.bincount(codes)
    if design.shape[1] > len(codes) - len(counts):
        raise ValueError(
            f"visits has {design.shape[1]} labels, whose means leave nothing to vary within "
            "subjects. Give occasions that subjects share, such as 1, 2 and 3"
        )
    sums = np.zeros((len(counts), design.shape[1]))
    np.add.at(sums, codes, design)
    pooled = 1 / (counts + (1 - _SHARE_BETWEEN) / _SHARE_BETWEEN)
    weighted = design - (pooled[:, None] * sums)[codes]
    weights = np.linalg.solve(design.T @ weighted, weighted.T)
    return weights - design.mean(axis=0) @ weights
