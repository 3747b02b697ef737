"""Columns that have types, as those of a data frame do."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jfda.io._numbers import Notation
from jfda.io._options import ReadOptions, require_size
from jfda.io._tables.assemble import assemble
from jfda.io._tables.table import Table


class Columns:
    """Each holds numbers, or text as objects."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        n = len(columns[0]) if columns else 0
        require_size(8 * n * len(columns))
        self.numbers = np.arange(1, n + 1, dtype=np.int32)
        self._columns = columns
        self._worded = np.array([column.dtype == object for column in columns], bool)
        self._matrix = np.zeros((len(columns), n))
        for j in np.flatnonzero(~self._worded).tolist():
            self._matrix[j] = columns[j]

    def count(self, rows: np.ndarray) -> int:
        return len(rows) * len(self._columns)

    def texts(self, rows: np.ndarray, places: np.ndarray) -> list[str]:
        cells = zip(*(self._columns[j][rows].tolist() for j in places), strict=True)
        return [as_text(cell) for row in cells for cell in row]

    def values(self, rows: np.ndarray, places: np.ndarray, notation: Notation) -> np.ndarray:
        values = self._matrix[np.ix_(places, rows)]
        for k in np.flatnonzero(self._worded[places]):
            values[k] = notation.numbers(self._columns[places[k]][rows].tolist())
        return values.T

    def written(self, places: Sequence[int]) -> list[int]:
        return [j for j in places if self._worded[j]]


def from_columns(named: Sequence[tuple[Any, np.ndarray]], options: ReadOptions) -> Table:
    options.refuse("named columns", "header", "skip")
    grid = Columns([column for _, column in named])
    return assemble([as_text(name) for name, _ in named], grid, grid.numbers - 1, options)


def as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell is None else str(cell).strip()
